"""ArchiveSearch: the best path to each cell of states, explored onwards."""
