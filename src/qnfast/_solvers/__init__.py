"""The solvers' iterations, which ask for function values and never call the user's functions."""
