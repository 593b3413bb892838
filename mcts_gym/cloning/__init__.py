"""Planning in a private copy of an environment that has no model."""
