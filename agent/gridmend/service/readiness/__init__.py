"""Prepares plans while nothing is happening, and says how ready the network is."""
