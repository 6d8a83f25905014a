"""Examines a site, and finds all its problems together."""
