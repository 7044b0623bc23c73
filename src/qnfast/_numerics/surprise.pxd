# A decrease far beyond what the slope predicts is a cliff, or else a formula that has cancelled.
# The value at a close neighbour tells which: on a cliff it is a little different, and where the
# formula has broken down it is very different, or exactly the same.
from libc.math cimport fabs


cdef inline bint is_surprising(double decrease, double predicted, double usual,
                               double noise) noexcept nogil:
    """`usual` is the last step's decrease. A convex function never exceeds the predicted one."""
    return decrease > 2 * predicted and decrease > 100 * max(min(predicted, usual), noise)


cdef inline double neighbour(double step) noexcept nogil:
    return (1 - 1e-5) * step  # which single precision can still tell apart


cdef inline bint bears_out(double decrease, double claimed, double noise) noexcept nogil:
    if decrease == claimed:
        return 1e-6 * claimed < noise  # so small that the difference may be lost in rounding
    return fabs(decrease - claimed) <= 0.01 * claimed + noise  # a slope of 1000 times the average
