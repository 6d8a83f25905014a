"""Typed messages and their topics."""
