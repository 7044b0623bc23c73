# A decrease far beyond what the slope predicts is a cliff, or else a formula that has cancelled.
# The value at a close neighbour tells which: on a cliff it is a little different, and where the
# formula has broken down it is very different, or exactly the same.
from libc.float cimport FLT_EPSILON
from libc.math cimport fabs


cdef inline bint is_surprising(double decrease, double predicted, double usual,
                               double noise) noexcept nogil:
    """`usual` is the last step's decrease. A convex function never exceeds the predicted one."""
    return decrease > 2 * predicted and decrease > 100 * max(min(predicted, usual), noise)


cdef inline bint may_leap(double f, double last_decrease, bint inexact) noexcept nogil:
    """Whether a long step needs a neighbour too: where differences may have led it astray, and
    where decreases are so small against f that cancellation can fake them."""
    return inexact or last_decrease < 1e-4 * fabs(f)


cdef inline double leap(double recent, double length) noexcept nogil:
    """The multiple of a step of that length which is long against the `recent` ones. With twice as
    much, a likelihood that cancels is still lost once in 150."""
    return 5 * recent / length


cdef inline bint is_sudden(double decrease, double usual) noexcept nogil:
    """Whether a decrease is a leap by itself, where one may be."""
    return decrease > 1e4 * usual


cdef inline double neighbour(double step) noexcept nogil:
    return (1 - 1e-5) * step  # which single precision can still tell apart


cdef inline bint bears_out(double decrease, double claimed, double f,
                           double noise) noexcept nogil:
    if decrease == claimed:  # it must be so small that the difference may be lost in rounding
        return 1e-6 * claimed < min(noise, 4 * FLT_EPSILON * fabs(f))
    return fabs(decrease - claimed) <= 0.01 * claimed + noise  # a slope of 1000 times the average
