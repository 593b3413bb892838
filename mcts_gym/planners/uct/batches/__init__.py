"""UCT's loop for a network that is asked about many leaves at once."""
