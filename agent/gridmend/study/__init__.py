"""Plans for every fault before it happens."""
