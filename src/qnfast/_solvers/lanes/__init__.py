"""Solves many small problems at once, one in each element ("lane") of a SIMD vector."""
