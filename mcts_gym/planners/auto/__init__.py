"""Auto: finding out what kind of problem a model is, and choosing a planner for it."""
