"""Reads recorded logs, in the forms in which brokers, historians and spreadsheets save them."""
