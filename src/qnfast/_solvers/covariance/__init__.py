"""The inverse of a Hessian at a minimum, by differences."""
