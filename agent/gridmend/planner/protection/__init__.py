"""Rule 12: holds each state to the protection settings, and chooses setting groups."""
