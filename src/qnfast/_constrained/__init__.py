"""The drivers for general constraints, and their parts."""
