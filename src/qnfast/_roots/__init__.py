"""The equation driver and its parts."""
