"""The generative model that planners sample: its interface, its description and its contract."""
