"""Service restoration for distribution feeders."""
