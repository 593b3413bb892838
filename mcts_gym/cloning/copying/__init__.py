"""Making the copy: what is private to it, what is shared, and what is left out."""
