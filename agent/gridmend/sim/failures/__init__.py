"""A seeded simulation of the agent against a field with troubles: `python -m gridmend.sim.failures`."""
