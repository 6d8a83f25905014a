"""Simulated gateways, which put the simulated field on a broker in a site's own dialect."""
