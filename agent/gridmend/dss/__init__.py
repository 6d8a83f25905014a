"""OpenDSS: reads a model into `grid` and runs AC power flow on a state."""
