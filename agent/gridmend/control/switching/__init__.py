"""Plans in progress, and the gate through which each command leaves."""
