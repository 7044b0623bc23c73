# Which decrease is significant, and which step negligible, whatever the units.
from libc.math cimport INFINITY, fabs, ldexp

from qnfast._numerics.scales cimport size_of
from qnfast._numerics.significance cimport negligible_length, significant, variation
from qnfast._solvers.minimize.run cimport Run
from qnfast._verify.scales cimport response, size_near_zero, span_by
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


cdef inline double steepest(const Run* run, Py_ssize_t i) noexcept nogil:
    """The largest |g[i]| of the run, to a power of 2. 0 where that is not known."""
    return ldexp(1, run.peaks[i] - BIAS) if run.peaks and run.peaks[i] > 0 else 0


cdef inline double response_of(const Run* run, Py_ssize_t i) noexcept nogil:
    """To the run's whole decrease. 0 where that is not known."""
    cdef double move = response(variation(run.f, variation_of(run)), steepest(run, i), 0)
    return move if move < INFINITY else 0


cdef double scale_of(const Run* run, Py_ssize_t i) noexcept nogil:
    """The span of x[i], as far as the run has shown it."""
    cdef const double* spans = run.request.differences.spans
    cdef double size = size_near_zero(size_of(&run.request.scales, run.x, i),
                                      min(response_of(run, i), run.x_max))
    size = span_by(size, run.x[i], variation(run.f, variation_of(run)), steepest(run, i), 0)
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
