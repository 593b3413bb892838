"""Planning in a private copy of an environment that has no model.

`ClonedModel` is what a planner samples, and `Clone` runs its work. `copying` makes a copy,
`snapshots` saves and restores it, and `checks` compares it with the real environment.
"""
