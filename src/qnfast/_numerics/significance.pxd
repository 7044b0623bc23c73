# Which decrease of f is significant, and which step negligible, whatever the units. `total` is the
# decrease of the whole run, and a step is measured against the scales of the variables.
from libc.math cimport fabs


cdef inline double default_gtol() noexcept nogil:
    """SciPy's bound on max |g| at a minimum."""
    return 1e-5


cdef inline double significant(double f, double total) noexcept nogil:
    """1e-8 min(|f|, total), so that a constant added to f does not raise it. It moves the
    parameters of a fit by 1e-4 of what doubles its sum of squares."""
    return 1e-8 * max(min(fabs(f), total), 0)


cdef inline double variation(double f, double total) noexcept nogil:
    """A run that starts at its minimum has no decrease. Then 1e-6 |f| stands in for it."""
    return max(total, 1e-6 * fabs(f))


cdef inline double negligible_length(double f, double total, double decrease,
                                     double margin) noexcept nogil:
    """For a step with that predicted decrease, which is to be negligible even `margin` times as
    long. Where the minimum is 0 every decrease is significant, so a step of 1e-4 is negligible. But
    in a curved valley, or where H is too small, each step is short and the way long. So the step
    counts as often as it would take to bring f to 0."""
    if not margin * margin * decrease <= significant(total, total):
        return 0
    return 1e-4 / margin * min(decrease / fabs(f), 1)


cdef inline bint is_too_noisy(double noise, double f, double total) noexcept nogil:
    """Whether f's noise leaves x hardly two digits."""
    return noise > 1e-4 * max(total, fabs(f) / 10)


cdef inline bint has_polished(long long steps, long long nit) noexcept nogil:
    """Whether so many negligible steps are all that an absolute tolerance may ask for."""
    return steps > 6 + nit // 16


cdef inline double least_scale(double x) noexcept nogil:
    """So that a negligible step is still some tens of roundings."""
    return 1e-10 * fabs(x)
