# Estimates the scale of a variable from the largest slope and curvature seen along it.
#
#     change     a typical change of the function; for residual or constraint v[i] with Jacobian J,
#                |v[i]| + sum |J[i, j] x[j]|
#     response   min(change / slope, sqrt(change / curvature)): the distance that x[j] must move to
#                alter the function by `change`
#     span       the length scale: the distance over which the function changes shape along x[j]
#     size       the magnitude of x[j]. It exceeds the span if x[j] has a large offset
#
# A slope or a curvature that is not known is passed as 0.
from libc.math cimport INFINITY, exp2, fabs, sqrt

from qnfast._kernels.bits cimport exponent_of
from qnfast._numerics.scales cimport Scales, enlarge, is_zero, size_of
from qnfast._numerics.significance cimport least_scale

cdef enum:
    SCALE_MARGIN = 10  # the safety factor between a response and a scale inferred from it


cdef inline double response(double change, double slope, double curvature) noexcept nogil:
    if not change > 0:
        return INFINITY
    return min(change / slope, sqrt(change) / sqrt(curvature)) if curvature else change / slope


cdef inline double span_by(double size, double x, double change, double slope,
                           double curvature) noexcept nogil:
    """The span of a variable of value x: its size, or less if its response is far shorter."""
    return min(size, max(response(SCALE_MARGIN * change, slope, curvature), least_scale(x)))


cdef inline double size_near_zero(double size, double response) noexcept nogil:
    """Corrects the size of a variable that is 0 but for rounding, as sin(pi) is. If a move by
    `size` has almost no effect (size < 1e-5 * response), returns at least min(response, 1)."""
    return max(size, min(response, 1)) if size < 1e-5 * response else size


cdef inline void observe_response(Scales* scales, Py_ssize_t n, const double* x, Py_ssize_t j,
                                  double start, double x_max, double response) noexcept nogil:
    """If the size of x[j] is far below its response, increases it to a tenth of the response. The
    new size stays below x_max, and below |start| unless the variable started at 0."""
    cdef double size = min(response, x_max) / SCALE_MARGIN
    scales.typical[j] = size_near_zero(scales.typical[j], response)
    if not is_zero(start):
        size = min(size, fabs(start))
    if response < INFINITY and size > SCALE_MARGIN * size_of(scales, x, j):
        enlarge(scales, n, j, size)


cdef inline bint is_underscaled(double size, double response, double slope, double change,
                                double least) noexcept nogil:
    """Whether a variable's size is far below its response, and a move of about the response could
    lower f by more than `least`. This happens when a variable in large units starts near 0."""
    cdef double fall = fabs(slope) * response
    return response > 64 * size and fall * (fall / change) > least


cdef inline (double, double) stiffness_of(Py_ssize_t n, const double* x, const double* y,
                                          double sy) noexcept nogil:
    """Two estimates of x'Bx from one secant pair, using B[j, j] >= y[j]^2 / s'y. The first is (sum
    |x[j] y[j]|)^2 / s'y. The second replaces each nonzero |x[j] y[j]| by their geometric mean, so
    that a few variables with large offsets cannot inflate it."""
    cdef double count = 0, total = 0, powers = 0, term
    cdef Py_ssize_t j
    if sy > 0:
        for j in range(n):
            if term := fabs(x[j] * y[j] / sy):
                count, total, powers = count + 1, total + term, powers + exponent_of(term)
    return total * total * sy, (count * exp2(powers / max(count, 1))) ** 2 * sy
