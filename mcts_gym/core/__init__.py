"""What every other layer stands on: models, budgets, decisions and the compiled path."""
