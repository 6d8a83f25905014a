"""A seeded simulation of the state machine under random failures: `python -m gridmend.sim.failures SITE`."""
