"""States that hold arrays, and continuous actions, in the form that kernels take: whole numbers."""
