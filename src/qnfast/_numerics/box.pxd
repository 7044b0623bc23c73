# The bounds of the variables.
from libc.math cimport INFINITY, fabs

cdef struct Box:
    const double* lower  # NULL without bounds
    const double* upper


cdef inline double clip(const Box* box, Py_ssize_t j, double x) noexcept nogil:
    return min(max(x, box.lower[j]), box.upper[j]) if box.lower else x


cdef inline double room(const Box* box, Py_ssize_t j, double x, double sign) noexcept nogil:
    """The distance from x to the upper bound of variable j if sign > 0, else to the lower."""
    if box.lower == NULL:
        return INFINITY
    return box.upper[j] - x if sign > 0 else x - box.lower[j]


cdef inline double boundary_fraction() noexcept nogil:
    """The fraction of the distance to a bound that a cautious step covers. A full Newton step
    overshoots on a logarithm, and at a bound (an amplitude of 0) other variables may lose their
    effect."""
    return 0.9


cdef inline double inward(const Box* box, Py_ssize_t j, double x, double step) noexcept nogil:
    """Returns `step` if x + step is within the bounds. Otherwise returns a step toward the farther
    bound, of length |step| or as long as fits."""
    if fabs(step) <= room(box, j, x, step):
        return step
    cdef double below = room(box, j, x, -1), above = room(box, j, x, 1)
    return min(fabs(step), above) if above >= below else -min(fabs(step), below)
