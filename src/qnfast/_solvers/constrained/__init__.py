"""The solver for constrained minimization."""
