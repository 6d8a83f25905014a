"""The `sparkplug` dialect."""
