"""Stage 1: the best final state."""
