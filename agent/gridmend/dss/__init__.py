"""OpenDSS: reads a model into `grid` and runs AC power flow on a state."""

from gridmend.dss.environ import pin_environment

pin_environment()
