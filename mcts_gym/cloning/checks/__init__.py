"""The checks of a clone: before it is planned in, and at each real step."""
