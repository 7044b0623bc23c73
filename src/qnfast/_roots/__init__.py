"""The equation solver: its driver, and the forms in which it keeps the Jacobian."""
