"""Running trials in parallel, and storing each under a digest of its settings."""
