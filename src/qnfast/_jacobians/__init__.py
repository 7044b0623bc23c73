"""Approximations to a Jacobian: how each is stored, solved with and updated."""
