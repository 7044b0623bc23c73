"""Computes the inverse of the Hessian at a minimum, by finite differences."""
