"""Calls the user's Python or compiled functions, takes finite differences, and enforces limits."""
