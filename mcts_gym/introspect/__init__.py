"""Tools that look into users' code, objects and random generators."""
