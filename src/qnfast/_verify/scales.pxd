# Estimates the scale of a variable x[j] from the largest slope and curvature seen along x[j].
# The formulas use four quantities:
#
#     change     A typical change in the function's value. For a residual or a constraint v[i] with
#                Jacobian J, this is |v[i]| + sum |J[i, j] * x[j]|.
#     response   The distance that x[j] must move to alter the function by `change`. This is
#                min(change / slope, sqrt(change / curvature)).
#     span       The distance along x[j] over which the function changes shape.
#     size       The magnitude of x[j]. The size exceeds the span if x[j] includes a large offset.
#
# A slope or a curvature that is not known is passed as 0.
from libc.math cimport INFINITY, exp2, fabs, sqrt

from qnfast._kernels.bits cimport exponent_of
from qnfast._numerics.scales cimport Scales, enlarge, is_zero, size_of
from qnfast._numerics.significance cimport least_scale

cdef enum:
    SCALE_MARGIN = 10  # a safety factor for inferring a size or a span from a response


cdef inline double response(double change, double slope, double curvature) noexcept nogil:
    if not change > 0:
        return INFINITY
    return min(change / slope, sqrt(change) / sqrt(curvature)) if curvature else change / slope


cdef inline double span_by(double size, double x, double change, double slope,
                           double curvature) noexcept nogil:
    """Estimates the span of a variable whose value is x. The span normally equals `size`. It is
    shorter if a shorter move already alters the function by 10 * `change`."""
    return min(size, max(response(SCALE_MARGIN * change, slope, curvature), least_scale(x)))


cdef inline double size_near_zero(double size, double response) noexcept nogil:
    """Corrects the size of a variable that is 0 up to rounding, like sin(pi). Such a variable is
    recognized by a size so small that a move of that length hardly changes the function."""
    return max(size, min(response, 1)) if size < 1e-5 * response else size


cdef inline void observe_response(Scales* scales, Py_ssize_t n, const double* x, Py_ssize_t j,
                                  double start, double x_max, double response) noexcept nogil:
    """If the size of x[j] is far below its response, increases the size to a tenth of the response.

    The new size is capped at a tenth of `x_max`, the largest magnitude of any variable. If the
    initial value `start` of x[j] is not 0, the new size is also capped at |start|.
    """
    cdef double size = min(response, x_max) / SCALE_MARGIN
    scales.typical[j] = size_near_zero(scales.typical[j], response)
    if not is_zero(start):
        size = min(size, fabs(start))
    if response < INFINITY and size > SCALE_MARGIN * size_of(scales, x, j):
        enlarge(scales, n, j, size)


cdef inline bint is_underscaled(double size, double response, double slope, double change,
                                double least) noexcept nogil:
    """Whether `size` badly underestimates how far a variable should move. That can happen when a
    variable starts near 0 but its natural values are large.

    Two conditions must both hold. The response must be far larger than `size`. A move of about the
    response must be able to lower f by more than `least`.
    """
    cdef double fall = fabs(slope) * response
    return response > 64 * size and fall * (fall / change) > least


cdef inline (double, double) stiffness_of(Py_ssize_t n, const double* x, const double* y,
                                          double sy) noexcept nogil:
    """Returns two estimates of x'Bx, where B is the Hessian, from one secant pair (s, y).

    Both rest on the bound B[j, j] >= y[j]^2 / s'y. The first is (sum |x[j] * y[j]|)^2 / s'y. The
    second replaces each nonzero term of that sum by the geometric mean of those terms. A few
    variables with large offsets therefore cannot inflate the second estimate.
    """
    cdef double count = 0, total = 0, powers = 0, term
    cdef Py_ssize_t j
    if sy > 0:
        for j in range(n):
            if term := fabs(x[j] * y[j] / sy):
                count, total, powers = count + 1, total + term, powers + exponent_of(term)
    return total * total * sy, (count * exp2(powers / max(count, 1))) ** 2 * sy
