# Chooses the step h of a finite difference (Gill, Murray, Saunders and Wright, "Computing
# forward-difference intervals for numerical optimization"). The error of the estimated slope is
#
#     forward difference   noise / h + curvature * h / 2
#     central difference   noise / h + curvature * h^2 / (6 * span)
#
# `noise` is the error in a value of f, and `curvature` is |f''|. `span` is the distance over which
# f changes shape: the third derivative of f is assumed to be curvature / span.
# The "size" of a variable x[j] is its typical magnitude.
from libc.math cimport cbrt, sqrt

from qnfast._numerics.scales cimport Scales, enlarge, extent_of, size_of

cdef enum:
    # If h is too short to change f, h is multiplied by this factor. The factor is not a round
    # number, so that no point is evaluated twice.
    STEP_GROWTH = 97
    STEPS_PER_SIZE = 100  # h <= size / 100, since a longer step would not measure a local slope

# The state of the finite difference in one variable, which gives one column of a Jacobian.
cdef struct Column:
    double step  # the next h; 0 once the column is finished
    int side  # +1 or -1 if f may be evaluated on only that side of x; otherwise 0
    double noise, curvature, span
    double last  # the h of the latest measurement
    bint responds  # whether some step has changed f by more than its noise


cdef inline void guess_column(Column* column, double resolution, double span) noexcept nogil:
    """Guesses the noise and the curvature, for use before the curvature has been measured.

    The guesses are noise = |slope| * resolution and curvature = 2 * |slope| / span. Both are stored
    divided by |slope|, so `step_error` then gives a relative error.
    """
    column.noise, column.curvature, column.span = resolution, 2 / span, span


cdef inline double step_error(const Column* column, double h, int points) noexcept nogil:
    return column.noise / h + column.curvature * h * (0.5 if points == 1 else h / column.span / 6)


cdef inline double best_step(const Column* column, int points) noexcept nogil:
    """The h that minimizes `step_error`. The formulas avoid h^2 and h^3, which may overflow."""
    if points == 1:
        return sqrt(2 * column.noise) / sqrt(column.curvature)
    return cbrt(3 * (column.noise / column.span) / (column.curvature * column.span)) * column.span


cdef inline double longest_step(const Scales* scales, const double* x, Py_ssize_t j,
                                bint unknown) noexcept nogil:
    """The upper limit on h: a hundredth of the magnitude of x[j]. A magnitude below 1 counts as 1,
    since a tiny x[j] may be 0 up to rounding. If the magnitude is `unknown`, the limit is 1e5."""
    return 1e5 if unknown else max(extent_of(scales, x, j), 1) / STEPS_PER_SIZE


cdef inline bint lengthen_step(Column* column, Scales* scales, const double* x, Py_ssize_t j,
                               double longest) noexcept nogil:
    """Increases h and the size of x[j], after h was too short to change f. Returns False if h
    cannot grow, because of the bounds on x[j] or the limit `longest`."""
    if not (column.step < 2 * column.last < longest):
        return False
    column.step = min(STEP_GROWTH * column.step, longest)
    scales.typical[j] = max(scales.typical[j], min(STEP_GROWTH * size_of(scales, x, j), 1))
    return True


cdef inline double resumed_step(const Column* column, double size) noexcept nogil:
    """A lower limit on the next h. It avoids retrying steps that were too short to change f."""
    return 0 if column.responds else min(column.last, size / STEPS_PER_SIZE)


cdef inline void note_response(Column* column, Scales* scales, Py_ssize_t n, const double* x,
                               Py_ssize_t j, double h) noexcept nogil:
    """Records that a step h has changed f. If h is the first step to do so, the size of x[j] is
    increased to at least 100 * h."""
    if not column.responds and STEPS_PER_SIZE * h > size_of(scales, x, j):
        enlarge(scales, n, j, STEPS_PER_SIZE * h)
    column.responds = True
