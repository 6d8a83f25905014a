"""Holds each step to the interlocks and to full AC power flow."""
