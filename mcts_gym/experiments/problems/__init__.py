"""The environments that agents are trained and compared in, however they were given."""
