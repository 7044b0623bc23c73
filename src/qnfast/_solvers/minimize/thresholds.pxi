# Decides whether a decrease of f is significant, and whether a step is too short to matter
# ("negligible"). Neither test depends on the units of f or x.
#
#     variation          the amount by which f is known to vary: usually f0 - f, where f0 = f(x0)
#     response of x[i]   the distance that x[i] must move to change f by the variation,
#                        estimated as variation / (the largest |g[i]| so far)
#     scale of x[i]      the distance that counts as a large move: about min(|x[i]|, 10 * response)
# Uses: iterate, run
from libc.math cimport INFINITY, fabs, ldexp

from qnfast._numerics.scales cimport size_of
from qnfast._numerics.significance cimport negligible_length, significant, variation
from qnfast._verify.scales cimport response, size_near_zero, span_by
from qnfast._verify.second_order cimport MAX_PRODUCTS

cdef const double ROUNDINGS_OF_X = 2  # a change in x[i] below 2 * eps * |x[i]| is negligible
cdef const int EXPONENT_BIAS = 1023


cdef inline double total_decrease(Run run) noexcept nogil:
    return run.first_f - run.f


cdef inline double variation_of(Run run) noexcept nogil:
    """The variation of f, which is normally f0 - f.

    If x0 is near the minimizer, f0 - f is tiny, and the stopping tests become too strict. For small
    n, the second-order check can still confirm the minimum. For large n it cannot, so the result is
    at least min(x'Bx, |f|), where B is the Hessian. That value is about the decrease that a distant
    x0 would give.
    """
    if run.n <= MAX_PRODUCTS:
        return total_decrease(run)
    return max(total_decrease(run), min(run.monitor.stiffness, fabs(run.f)))


cdef inline double significant_fraction(Run run) noexcept nogil:
    """Returns 1e-8 * variation. Unlike `significant_decrease`, this stays large as f nears 0."""
    return significant(variation_of(run), variation_of(run))


cdef inline double significant_decrease(Run run) noexcept nogil:
    """The smallest decrease of f that is significant: 1e-8 * min(|f|, variation). If g comes from
    finite differences, the result is at least a tenth of the rounding error of f. Such a g is too
    inexact to find a smaller decrease."""
    cdef double decrease = significant(run.f, variation_of(run))
    return max(decrease, rounding(run) / 10) if run.error else decrease


cdef inline double steepest(Run run, Py_ssize_t i) noexcept nogil:
    """The largest |g[i]| at any iterate so far, rounded down to a power of 2. Returns 0 if that is
    unknown."""
    return ldexp(1, run.peaks[i] - EXPONENT_BIAS) if run.peaks and run.peaks[i] > 0 else 0


cdef inline double response_of(Run run, Py_ssize_t i) noexcept nogil:
    """The distance that x[i] must move to change f by the variation. Returns 0 if that is
    unknown."""
    cdef double move = response(variation(run.f, variation_of(run)), steepest(run, i), 0)
    return move if move < INFINITY else 0


cdef double scale_of(Run run, Py_ssize_t i) noexcept nogil:
    """The distance that counts as a large move of x[i]. Finite differences may have measured the
    distance over which f changes shape along x[i]. If so, the result is at most that distance."""
    cdef const double* spans = run.request.differences.spans
    cdef double size = size_near_zero(size_of(&run.request.scales, &run.x[0], i),
                                      min(response_of(run, i), run.x_max))
    size = span_by(size, run.x[i], variation(run.f, variation_of(run)), steepest(run, i), 0)
    return min(size, spans[i]) if spans and spans[i] else size


cdef double scaled_error(Run run) noexcept nogil:
    """An upper bound on (error of g[i]) * (scale of x[i]) over all i. Returns 0 unless g comes from
    finite differences."""
    cdef double largest = 0
    cdef Py_ssize_t i
    if run.error:
        for i in range(run.n):
            largest = max(largest, scale_of(run, i))
    return min(run.scaled_error, run.error * largest)


cdef bint is_negligible(Run run, const double[::1] step, double decrease,
                        double margin) noexcept nogil:
    """Whether `step` is too short to matter, even when multiplied by the safety factor `margin`.

    The result is True if f would hardly change. It is also True if x would hardly change.
    `decrease` is the decrease of f that the quadratic model predicts for `step`.
    """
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
