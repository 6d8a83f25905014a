"""What the agent tells operators: its phase, its state and its alarms."""
