"""What simulates: the field, its gateways, the seeded failures, the embedded broker and the demo."""
