"""Vets an OpenDSS model, runs it, and reads it into a `Network`."""
