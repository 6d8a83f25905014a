"""Plans that are made while nothing is happening, and their use at a fault."""
