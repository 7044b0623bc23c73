# Tests for a significant decrease of f and for a negligible step, independent of the units.
#
#     variation    the amount by which f is known to vary: usually f0 - f, where f0 = f(x0)
#     response     of x[i]: variation / (largest |g[i]| so far), the move that changes f that much
#     scale        of x[i]: the move that counts as large, about min(|x[i]|, 10 * response)
# Uses: iterate, run
from libc.math cimport INFINITY, fabs, ldexp

from qnfast._numerics.scales cimport size_of
from qnfast._numerics.significance cimport negligible_length, significant, variation
from qnfast._verify.scales cimport response, size_near_zero, span_by
from qnfast._verify.second_order cimport MAX_PRODUCTS

cdef const double ROUNDINGS_OF_X = 2  # a step below 2 eps |x[i]| is negligible
cdef const int EXPONENT_BIAS = 1023


cdef inline double total_decrease(Run run) noexcept nogil:
    return run.first_f - run.f


cdef inline double variation_of(Run run) noexcept nogil:
    """The variation, f0 - f. A start near the minimum makes that tiny, and the tests too strict.
    For small n the second-order check makes up for this. For larger n, the result is at least
    min(x'Bx, |f|), which is about the decrease from a distant start."""
    if run.n <= MAX_PRODUCTS:
        return total_decrease(run)
    return max(total_decrease(run), min(run.monitor.stiffness, fabs(run.f)))


cdef inline double significant_fraction(Run run) noexcept nogil:
    """1e-8 of the variation. Unlike `significant_decrease`, it does not shrink with |f|."""
    return significant(variation_of(run), variation_of(run))


cdef inline double significant_decrease(Run run) noexcept nogil:
    """1e-8 min(|f|, variation). With a finite-difference gradient, it is at least a tenth of the
    rounding error of f, since such a gradient cannot find a smaller decrease."""
    cdef double decrease = significant(run.f, variation_of(run))
    return max(decrease, rounding(run) / 10) if run.error else decrease


cdef inline double steepest(Run run, Py_ssize_t i) noexcept nogil:
    """The largest |g[i]| of any iterate, rounded down to a power of 2; or 0 if it is unknown."""
    return ldexp(1, run.peaks[i] - EXPONENT_BIAS) if run.peaks and run.peaks[i] > 0 else 0


cdef inline double response_of(Run run, Py_ssize_t i) noexcept nogil:
    """The response of x[i]; or 0 if it is unknown."""
    cdef double move = response(variation(run.f, variation_of(run)), steepest(run, i), 0)
    return move if move < INFINITY else 0


cdef double scale_of(Run run, Py_ssize_t i) noexcept nogil:
    """The scale of x[i], capped by any length scale that finite differences have measured."""
    cdef const double* spans = run.request.differences.spans
    cdef double size = size_near_zero(size_of(&run.request.scales, &run.x[0], i),
                                      min(response_of(run, i), run.x_max))
    size = span_by(size, run.x[i], variation(run.f, variation_of(run)), steepest(run, i), 0)
    return min(size, spans[i]) if spans and spans[i] else size


cdef double scaled_error(Run run) noexcept nogil:
    """A bound on (error of g[i]) * (scale of x[i]), for a finite-difference gradient."""
    cdef double largest = 0
    cdef Py_ssize_t i
    if run.error:
        for i in range(run.n):
            largest = max(largest, scale_of(run, i))
    return min(run.scaled_error, run.error * largest)


cdef bint is_negligible(Run run, const double[::1] step, double decrease,
                        double margin) noexcept nogil:
    """Whether margin * step would change f insignificantly, or else x negligibly. `decrease` is the
    decrease of f that the quadratic model predicts for `step`."""
    cdef double grain = ROUNDINGS_OF_X * epsilon_of_x(run), relative
    cdef Py_ssize_t i
    if margin * margin * decrease <= significant_decrease(run):
        return True
    relative = max(grain, negligible_length(run.f, variation_of(run), decrease, margin))
    for i in range(run.n):
        if (not fabs(step[i]) <= max(grain * fabs(run.x[i]), relative * scale_of(run, i))
                and can_move(run, i, step[i])):
            return False
    return True
