"""The two board games: Clobber and Amazons."""
