"""What the field has said, and how far each report can be trusted (rule 10). Only this package compares clocks."""
