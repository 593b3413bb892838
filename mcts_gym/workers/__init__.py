"""The processes that share an agent's decisions."""
