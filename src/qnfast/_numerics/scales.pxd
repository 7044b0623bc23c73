# The scales of the variables, against which a step counts as long or short.
#
#     typical[j]   the typical |x[j]|: x_scale[j] if the user gives it. Otherwise |x0[j]|, or 1 for
#                  a start at 0, until a measurement replaces that guess
#     size         max(|x[j]|, min(typical[j], ceiling)): the scale for tests and finite differences
#     extent       max(|x[j]|, typical[j]): the scale for the first step
#
# _verify/scales.pxd has the formulas by which a run corrects the scales.
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt

from qnfast._kernels.bits cimport exponent_of
from qnfast._numerics.box cimport Box

cdef struct Scales:
    double* typical
    double ceiling  # caps `typical` at 1 while it is a guess, which a far x0 inflates; else inf
    bint given  # the user has given x_scale
    const double* largest  # max |x[j]| over the run; NULL if the driver does not track it
    const double* spans  # the distances over which the functions change shape; NULL if unknown


cdef inline bint is_zero(double start) noexcept nogil:
    """Whether a starting value is too near 0 to indicate the units of its variable."""
    return not fabs(start) > 1e-100


cdef inline double one_if_zero(double value) noexcept nogil:
    return 1 if value == 0 else value


cdef inline void guess_scales(Scales* scales, Py_ssize_t n, const double* x0,
                              const double* x_scale) noexcept nogil:
    """`x_scale` may be NULL."""
    cdef Py_ssize_t j
    scales.given = x_scale != NULL
    scales.ceiling = INFINITY if x_scale else 1
    for j in range(n):
        if x_scale:
            scales.typical[j] = x_scale[j]
        else:
            scales.typical[j] = 1 if is_zero(x0[j]) else fabs(x0[j])


cdef inline double size_of(const Scales* scales, const double* x, Py_ssize_t j) noexcept nogil:
    return max(fabs(x[j]), min(scales.typical[j], scales.ceiling))


cdef inline double extent_of(const Scales* scales, const double* x, Py_ssize_t j) noexcept nogil:
    return max(fabs(x[j]), scales.typical[j])


cdef inline double first_step() noexcept nogil:
    """|s| / |x0| for the first step s of a minimization. With exactly 1, the step would often land
    on 0 or on a pole."""
    return 0.9


cdef inline double shortest_step() noexcept nogil:
    """The least |s| / |x| at which a step s still measures the curvature."""
    return 1e-4


cdef inline double first_move(double x) noexcept nogil:
    """The most that the first step may change a variable of value x, both in the variable's units.
    |x0| may be due to an offset or to one variable, and a step of that length would throw the
    others across poles. Without this cap, CUTEst would take a twelfth fewer evaluations."""
    return first_step() * max(1, shortest_step() * fabs(x))


cdef inline void enlarge(Scales* scales, Py_ssize_t n, Py_ssize_t j, double size) noexcept nogil:
    """Raises the scale of x[j] to at least `size`."""
    cdef Py_ssize_t k
    if size > scales.ceiling:  # lift the ceiling, after applying it to all the guesses
        for k in range(n):
            scales.typical[k] = min(scales.typical[k], scales.ceiling)
        scales.ceiling = INFINITY
    scales.typical[j] = max(scales.typical[j], size)


cdef inline double small_step(const Scales* scales, const double* x, Py_ssize_t j,
                              double fraction) noexcept nogil:
    """A step in x[j] of `fraction` times its scale, but short enough for a function to be nearly
    linear, and long enough to change the last four bits of x[j]."""
    cdef double size = size_of(scales, x, j)
    # Rounding error is eps |x| / h and truncation error h / L, so the best h goes as sqrt(|x| L).
    if scales.given or scales.spans:
        size = sqrt(size) * sqrt(scales.spans[j] if scales.spans else scales.typical[j])
    cdef double longest = 1e-3 * max(size, scales.largest[j]) if scales.largest else 2e-2 * size
    return max(min(fraction * size, longest), 16 * DBL_EPSILON * fabs(x[j]))


cdef inline bint units_differ(Py_ssize_t n, const double* x, const double* g) noexcept nogil:
    """Whether the variables seem to be in different units. A change of units keeps x[j] g[j], so
    the test is var(log2 |x|) > 5 and var(log2 |x g|) < var(log2 |g|) / 2."""
    cdef double count = 0, a, b, sum_a = 0, sum_b = 0, aa = 0, ab = 0, bb = 0
    cdef Py_ssize_t k, j, sample = min(n, 1024)
    for k in range(sample):
        j = k if sample == n else k * n // sample
        if x[j] and g[j]:
            a, b = exponent_of(x[j]), exponent_of(g[j])
            count, sum_a, sum_b = count + 1, sum_a + a, sum_b + b
            aa, ab, bb = aa + a * a, ab + a * b, bb + b * b
    if count < 2:
        return False
    aa, ab, bb = aa - sum_a * sum_a / count, ab - sum_a * sum_b / count, bb - sum_b * sum_b / count
    return aa > 5 * count and aa + 2 * ab + bb < 0.5 * bb


cdef inline bint move_inside(const Scales* scales, const Box* box, Py_ssize_t n,
                             double* x) noexcept nogil:
    """Moves each variable that lies on a bound inside, by 1e-3 min(extent, upper - lower). Returns
    whether any variable has moved."""
    cdef Py_ssize_t j
    cdef double before, shift
    cdef bint moved = False
    if box.lower == NULL:
        return False
    for j in range(n):
        before = x[j]
        shift = 1e-3 * min(extent_of(scales, x, j), box.upper[j] - box.lower[j])
        if before != box.lower[j]:
            shift = -shift if before == box.upper[j] else 0
        x[j] += shift
        moved |= x[j] != before
    return moved


cdef inline bint is_unbounded(double f, double x_max, double first_x_max) noexcept nogil:
    """Whether f is about to overflow, or x has grown beyond any change of units."""
    return f < -1e300 or x_max > 1e50 * max(first_x_max, 1)
