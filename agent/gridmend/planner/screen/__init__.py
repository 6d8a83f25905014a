"""AC power flow on a reduced circuit, to throw out bad states cheaply. It passes no step by itself."""
