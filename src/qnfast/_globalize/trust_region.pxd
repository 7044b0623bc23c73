# How a trust region judges a step, for equations and for fits.
#
#     decrease   the fraction of the sum of squares that a step removes
#     ratio      the actual decrease over the one that the model predicted


cdef inline bint is_acceptable(double ratio) noexcept nogil:
    return ratio > 1e-4  # these three thresholds are MINPACK's


cdef inline bint is_poor(double ratio) noexcept nogil:
    return not ratio > 0.1


cdef inline bint is_good(double ratio) noexcept nogil:
    return ratio > 0.5


cdef inline double shrunk_radius(double length, double slope, double decrease) noexcept nogil:
    """After a refused step: at the minimum of the parabola along it, whose slope at 0 is -2 slope,
    but from 0.1 to 0.5 of its length."""
    return length * min(max(slope / (2 * slope - decrease), 0.1), 0.5)
