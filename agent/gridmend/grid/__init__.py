"""What the network is: site file, immutable model, zones, live state and plans."""
