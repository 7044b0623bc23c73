# A decrease far beyond what the slope predicts is either a real cliff or an artefact of
# cancellation in the user's formula. One more value, at a close "neighbour" of the trial point,
# tells which: on a cliff it differs a little, and after cancellation either greatly or not at all.
from libc.float cimport FLT_EPSILON
from libc.math cimport fabs


cdef inline bint is_surprising(double decrease, double predicted, double usual,
                               double noise) noexcept nogil:
    """Whether the decrease far exceeds the slope's prediction, which is impossible for a convex f.
    `usual` is the decrease of the previous step."""
    return decrease > 2 * predicted and decrease > 100 * max(min(predicted, usual), noise)


cdef inline bint may_leap(double f, double last_decrease, bint inexact) noexcept nogil:
    """Whether unusually long steps must be confirmed at a neighbour: if the gradient is `inexact`,
    or if decreases are so small relative to f that cancellation can fake them."""
    return inexact or last_decrease < 1e-4 * fabs(f)


cdef inline double leap(double recent, double length) noexcept nogil:
    """The alpha beyond which a step of alpha * `length` is unusually long, given the length of
    `recent` steps. With 10 for 5, one run in 150 is lost on a likelihood that cancels."""
    return 5 * recent / length


cdef inline bint is_sudden(double decrease, double usual) noexcept nogil:
    """Whether a decrease so far exceeds the `usual` one that it is as suspect as a long step."""
    return decrease > 1e4 * usual


cdef inline double neighbour(double step) noexcept nogil:
    return (1 - 1e-5) * step  # single precision can still tell the two steps apart


cdef inline bint confirms(double decrease, double claimed, double f, double noise) noexcept nogil:
    """Whether the `decrease` at the neighbour confirms the one `claimed` at the trial point."""
    if decrease == claimed:  # plausible only if rounding can hide the expected difference
        return 1e-6 * claimed < min(noise, 4 * FLT_EPSILON * fabs(f))
    return fabs(decrease - claimed) <= 0.01 * claimed + noise  # allows 1000 times the mean slope
