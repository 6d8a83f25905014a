"""The shell round `control`: broker link, journal, planner process, timers and metrics."""
