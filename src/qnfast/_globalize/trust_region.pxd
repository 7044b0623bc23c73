# How a trust region judges a step, for equations and for fits.
#
#     decrease   the fraction of the sum of squares that a step removes
#     ratio      the actual decrease over the one that the model predicted


cdef inline bint is_acceptable(double ratio) noexcept nogil:
    return ratio > 1e-4  # this threshold and the next two are MINPACK's


cdef inline bint is_poor(double ratio) noexcept nogil:
    return not ratio > 0.1


cdef inline bint is_good(double ratio) noexcept nogil:
    return ratio > 0.5


cdef inline double shrunk_radius(double length, double slope, double decrease) noexcept nogil:
    """The radius after a step of this length is refused. With t = 1 at the step, the relative sum
    of squares is fitted by a parabola whose derivative at t = 0 is -2 slope. The radius is
    t length at its minimum, with t clipped to [0.1, 0.5]."""
    return length * min(max(slope / (2 * slope - decrease), 0.1), 0.5)
