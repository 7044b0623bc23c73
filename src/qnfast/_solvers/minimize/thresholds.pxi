# Which decrease is significant, and which step negligible, whatever the units.
from libc.math cimport fabs, ldexp

from qnfast._numerics.scales cimport size_of
from qnfast._numerics.significance cimport least_scale, negligible_length, significant, variation
from qnfast._solvers.minimize.run cimport Run
from qnfast._verify.second_order cimport MOST_PRODUCTS

cdef const double ROUNDINGS_OF_X = 2  # no shorter step can be aimed
cdef const int BIAS = 1023  # of a double's exponent


cdef inline double total_decrease(const Run* run) noexcept nogil:
    return run.first_f - run.f


cdef inline double variation_of(const Run* run) noexcept nogil:
    """The run's decrease. A start near the minimum leaves little of that, so where the second-order
    check cannot measure the rest, a cold start's counts: what the curvature adds over x's size."""
    if run.n <= MOST_PRODUCTS:
        return total_decrease(run)
    return max(total_decrease(run), min(run.monitor.stiffness, fabs(run.f)))


cdef inline double significant_share(const Run* run) noexcept nogil:
    """Of the run's decrease, however small f is."""
    return significant(variation_of(run), variation_of(run))


cdef inline double significant_decrease(const Run* run) noexcept nogil:
    """An exact gradient can go on below the rounding of f, but differences hardly."""
    cdef double decrease = significant(run.f, variation_of(run))
    return max(decrease, rounding(run) / 10) if run.error else decrease


cdef inline double response_of(const Run* run, Py_ssize_t i) noexcept nogil:
    """(f0 - f) / max |g[i]|: how far x[i] would have to go, at its steepest slope of the run, to
    bring the whole decrease. 0 where that is not known."""
    if run.peaks == NULL or run.peaks[i] <= 0:
        return 0
    return ldexp(variation(run.f, variation_of(run)), BIAS - run.peaks[i])


cdef double scale_of(const Run* run, Py_ssize_t i) noexcept nogil:
    """The distance over which x[i] changes f's shape, as far as the run has shown it. Its size
    overstates that for a variable with an offset, as a date has."""
    cdef const double* spans = run.request.differences.spans
    cdef double size = size_of(&run.request.scales, run.x, i), response = response_of(run, i)
    if response:
        size = min(size, max(response, least_scale(run.x[i])))
    return min(size, spans[i]) if spans and spans[i] else size


cdef double scaled_error(const Run* run) noexcept nogil:
    """The error of a gradient by differences, times the scales of the variables."""
    cdef double largest = 0
    cdef Py_ssize_t i
    for i in range(run.n if run.error else 0):
        largest = max(largest, scale_of(run, i))
    return min(run.scaled_error, run.error * largest)


cdef bint is_negligible(const Run* run, const double* step, double decrease,
                        double margin) noexcept nogil:
    """Whether a step with that predicted decrease would be negligible even `margin` times as long.
    """
    cdef double grain = ROUNDINGS_OF_X * epsilon_of_x(run), share
    cdef Py_ssize_t i
    if margin * margin * decrease <= significant_decrease(run):
        return True
    share = max(grain, negligible_length(run.f, variation_of(run), decrease, margin))
    for i in range(run.n):
        if not fabs(step[i]) <= max(grain * fabs(run.x[i]), share * scale_of(run, i)) and can_move(
                run, i, step[i]):
            return False
    return True
