"""The `points` dialect."""
