"""Switching orders, diagrams and HTML reports."""
