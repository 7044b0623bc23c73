"""Convergence checks and the diagnosis of stalls, shared by all solvers."""
