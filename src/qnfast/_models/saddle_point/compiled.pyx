"""The loops of the sparse solvers. What sets them up is in Python, which costs no build time."""
include "products.pxi"
include "ordering.pxi"
include "ldl.pxi"
