"""Stage 2: the order and timing of the steps, under cold load."""
