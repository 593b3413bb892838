"""Tools that read an environment from outside: its actions, its wrappers and its real steps."""
