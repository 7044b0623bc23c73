"""Sparse systems of the form [P A'; A -N]: by conjugate gradients, or by a factor."""
