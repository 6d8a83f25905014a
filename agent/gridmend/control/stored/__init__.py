"""What the controller leaves in the journal, and how it comes back from that of any release."""
