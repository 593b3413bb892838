"""What is found out about a clone: before it is trusted, and at each real step."""
