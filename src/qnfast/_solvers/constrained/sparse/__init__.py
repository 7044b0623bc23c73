"""Solves the quadratic subproblem of sequential quadratic programming for a sparse Jacobian."""
