"""The one-line diagram, for the console and the reports."""
