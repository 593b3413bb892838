"""What a search runs on: engines, simulators, tables, random numbers and budgets."""
