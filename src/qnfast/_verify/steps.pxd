# Chooses the step h of a finite difference (Gill, Murray, Saunders and Wright, "Computing
# forward-difference intervals for numerical optimization"). `span` is the function's length scale,
# and |f'''| is taken to be curvature / span. The error of a slope is then
#
#     forward   noise / h + curvature h / 2
#     central   noise / h + curvature h^2 / (6 span)
#
# `noise` is the error of f. The "size" or "scale" of x[j] is its typical magnitude.
from libc.math cimport cbrt, sqrt

from qnfast._numerics.scales cimport Scales, enlarge, extent_of, size_of

cdef enum:
    STEP_GROWTH = 97  # multiplies h if rounding hid its effect on f; not round, so no point recurs
    STEPS_PER_SIZE = 100  # h <= size / 100, since a longer step would not measure a local slope

# The state of the finite difference in one variable, which gives one column of a Jacobian.
cdef struct Column:
    double step  # the next h; 0 once the column is finished
    int side  # +1 or -1 if the points must lie on that side of x; else 0
    double noise, curvature, span
    double last  # the h of the latest measurement
    bint responds  # some step has changed the function by more than its noise


cdef inline void guess_column(Column* column, double resolution, double span) noexcept nogil:
    """Sets the error model when no curvature is known. It assumes curvature = 2 |slope| / span and
    noise = |slope| * resolution. Both are stored divided by |slope|, so the errors are relative."""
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
    """The upper limit on h: a hundredth of the scale of x[j]. That scale is taken as at least 1,
    since a tiny x[j] may really be 0, and as 1e7 if it is `unknown`."""
    return 1e5 if unknown else max(extent_of(scales, x, j), 1) / STEPS_PER_SIZE


cdef inline bint lengthen_step(Column* column, Scales* scales, const double* x, Py_ssize_t j,
                               double longest) noexcept nogil:
    """Increases h, and the scale of x[j], after rounding has hidden the effect of h on f. Returns
    False if the bounds or `longest` allow no longer step."""
    if not (column.step < 2 * column.last < longest):
        return False
    column.step = min(STEP_GROWTH * column.step, longest)
    scales.typical[j] = max(scales.typical[j], min(STEP_GROWTH * size_of(scales, x, j), 1))
    return True


cdef inline double resumed_step(const Column* column, double size) noexcept nogil:
    """A lower limit on h that skips the steps already found too short to change f."""
    return 0 if column.responds else min(column.last, size / STEPS_PER_SIZE)


cdef inline void note_response(Column* column, Scales* scales, Py_ssize_t n, const double* x,
                               Py_ssize_t j, double h) noexcept nogil:
    """Records that a step h has changed f. The first time, makes the scale of x[j] >= 100 h."""
    if not column.responds and STEPS_PER_SIZE * h > size_of(scales, x, j):
        enlarge(scales, n, j, STEPS_PER_SIZE * h)
    column.responds = True
