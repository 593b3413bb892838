"""Reading the agents and the tasks of a comparison, however they were given."""
