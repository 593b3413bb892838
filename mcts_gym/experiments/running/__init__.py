"""Playing episodes, on any number of workers, and storing them as they finish."""
