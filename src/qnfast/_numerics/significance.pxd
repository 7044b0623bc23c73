# Thresholds for a significant decrease of f and a negligible step, independent of the units.
# `total` is the decrease of f over the whole run. Steps are relative to the variables' scales.
from libc.math cimport fabs


cdef inline double default_gtol() noexcept nogil:
    """SciPy's bound on max |g| at a minimum."""
    return 1e-5


cdef inline double significant(double f, double total) noexcept nogil:
    """The least significant decrease, 1e-8 min(|f|, total), which a constant added to f cannot
    inflate. In a fit, it corresponds to 1e-4 of the step that doubles the sum of squares."""
    return 1e-8 * max(min(fabs(f), total), 0)


cdef inline double variation(double f, double total) noexcept nogil:
    """How much f varies: the run's decrease, or 1e-6 |f| for a run that starts at its minimum."""
    return max(total, 1e-6 * fabs(f))


cdef inline double negligible_length(double f, double total, double decrease,
                                     double margin) noexcept nogil:
    """The relative length below which a step that predicts `decrease` is negligible, with a safety
    factor of `margin`. Where the minimum is 0 every decrease is significant, so a step below 1e-4
    counts as negligible instead. But in a curved valley, or where H is too small, many short steps
    add up. So the bound is divided by |f| / decrease, the steps needed to bring f to 0."""
    if not margin * margin * decrease <= significant(total, total):
        return 0
    return 1e-4 / margin * min(decrease / fabs(f), 1)


cdef inline bint is_too_noisy(double noise, double f, double total) noexcept nogil:
    """Whether the noise in f is so large that the minimizer has barely two correct digits."""
    return noise > 1e-4 * max(total, fabs(f) / 10)


cdef inline bint has_polished(long long steps, long long nit) noexcept nogil:
    """Whether the run has spent its allowance of negligible steps on an absolute tolerance."""
    return steps > 6 + nit // 16


cdef inline double least_scale(double x) noexcept nogil:
    """The least length scale of a variable at x. A negligible step is then still over 10 ulps."""
    return 1e-10 * fabs(x)
