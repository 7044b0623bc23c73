# What a run learns of a variable's scale, from its steepest slope and its largest curvature.
#
#     response   min(level / slope, sqrt(level / curvature)): how far x[j] must move to change a
#                function by `level`. For a row v[i] that is its terms, |v[i]| + |J[i, :]| |x|
#     span       the distance over which x[j] changes the function's shape. Its size overstates that
#                for a variable with an offset, as a date has
#
# A slope or a curvature that is not known is 0.
from libc.math cimport INFINITY, exp2, fabs, sqrt

from qnfast._kernels.bits cimport exponent_of
from qnfast._numerics.scales cimport Scales, enlarge, is_zero, size_of
from qnfast._numerics.significance cimport least_scale

cdef enum:
    LEVELS_PER_SPAN = 10


cdef inline double response(double level, double slope, double curvature) noexcept nogil:
    if not level > 0:
        return INFINITY
    return min(level / slope, sqrt(level) / sqrt(curvature)) if curvature else level / slope


cdef inline double span_by(double size, double x, double level, double slope,
                           double curvature) noexcept nogil:
    return min(size, max(response(LEVELS_PER_SPAN * level, slope, curvature), least_scale(x)))


cdef inline double size_near_zero(double size, double response) noexcept nogil:
    """Of a variable that may stand for 0, as sin(pi) does. If moving it by `size` changes no
    function by 1e-5 of its terms, that is no sign of small units."""
    return max(size, min(response, 1)) if size < 1e-5 * response else size


cdef inline void observe_response(Scales* scales, Py_ssize_t n, const double* x, Py_ssize_t j,
                                  double start, double x_max, double response) noexcept nogil:
    """A variable that started at 0, or has come there, may also be as large as the others."""
    cdef double size = min(response, x_max) / LEVELS_PER_SPAN
    scales.typical[j] = size_near_zero(scales.typical[j], response)
    size = size if is_zero(start) else min(size, fabs(start))
    if response < INFINITY and size > LEVELS_PER_SPAN * size_of(scales, x, j):
        enlarge(scales, n, j, size)


cdef inline bint is_underscaled(double size, double response, double slope, double level,
                                double least) noexcept nogil:
    """Whether a variable's slope is negligible over its size, but worth a decrease of `least` over
    its response. One in large units that starts near 0 has hardly moved, and so looks small."""
    cdef double fall = fabs(slope) * response
    return response > 64 * size and fall * (fall / level) > least


cdef inline (double, double) stiffness_of(Py_ssize_t n, const double* x, const double* y,
                                          double sy) noexcept nogil:
    """What curvature adds to f over the size of x, by one pair: B[j, j] >= y[j]^2 / s'y. And the
    same by the geometric mean of the terms, which a few variables with an offset cannot inflate."""
    cdef double count = 0, total = 0, powers = 0, term
    cdef Py_ssize_t j
    for j in range(n if sy > 0 else 0):
        if term := fabs(x[j] * y[j] / sy):
            count, total, powers = count + 1, total + term, powers + exponent_of(term)
    return total * total * sy, (count * exp2(powers / (count or 1))) ** 2 * sy
