"""The solver for systems of nonlinear equations."""
