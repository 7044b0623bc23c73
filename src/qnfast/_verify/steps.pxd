# The step of a finite difference (Gill, Murray, Saunders and Wright, "Computing forward-difference
# intervals for numerical optimization"). With |f'''| taken as curvature / span, a slope's error is
#
#     forward   noise / h + curvature h / 2
#     central   noise / h + curvature h^2 / (6 span)
#
# Each column of a Jacobian has one record of these three. An objective, a fit and a system differ
# only in how they are measured.
from libc.math cimport cbrt, sqrt

from qnfast._numerics.scales cimport Scales, enlarge, extent_of, size_of

cdef enum:
    FURTHER = 97  # the factor on a step that was lost; not round, so that no point recurs
    STEPS_PER_SIZE = 100  # at least: a longer step would measure no slope

cdef struct Column:
    double step  # the next one; 0 once the column is closed
    int side  # +-1 where only that side may be used, else 0
    double noise, curvature, span
    double last  # the step of the latest measurement
    bint responds  # some step has changed the function by more than its noise


cdef inline void guess_column(Column* column, double resolution, double span) noexcept nogil:
    """Without a curvature: the slope changes by twice itself over the span, and a move of
    `resolution` is lost in the noise. Errors are then shares of the slope."""
    column.noise, column.curvature, column.span = resolution, 2 / span, span


cdef inline double step_error(const Column* column, double h, int points) noexcept nogil:
    return column.noise / h + column.curvature * h * (0.5 if points == 1 else h / column.span / 6)


cdef inline double best_step(const Column* column, int points) noexcept nogil:
    """The roots are taken apart, since a square of x may overflow."""
    if points == 1:
        return sqrt(2 * column.noise) / sqrt(column.curvature)
    return cbrt(3 * (column.noise / column.span) / (column.curvature * column.span)) * column.span


cdef inline double longest_step(const Scales* scales, const double* x, Py_ssize_t j,
                                bint unknown) noexcept nogil:
    """A small x[j] may stand for 0. If nothing at all is known of its size, that may be 1e7."""
    return 1e5 if unknown else max(extent_of(scales, x, j), 1) / STEPS_PER_SIZE


cdef inline bint lengthen_step(Column* column, Scales* scales, const double* x, Py_ssize_t j,
                               double longest) noexcept nogil:
    """After a change that was lost to rounding. False if bounds or `longest` leave no room."""
    if not (column.step < 2 * column.last < longest):
        return False
    column.step = min(FURTHER * column.step, longest)
    scales.typical[j] = max(scales.typical[j], min(FURTHER * size_of(scales, x, j), 1))
    return True


cdef inline double resumed_step(const Column* column, double size) noexcept nogil:
    """The least step of a variable that has had no effect yet, so that no lost one is repeated."""
    return 0 if column.responds else min(column.last, size / STEPS_PER_SIZE)


cdef inline void note_response(Column* column, Scales* scales, Py_ssize_t n, const double* x,
                               Py_ssize_t j, double h) noexcept nogil:
    """A variable whose first effect takes a step of h is at least a hundred such steps large."""
    if not column.responds and STEPS_PER_SIZE * h > size_of(scales, x, j):
        enlarge(scales, n, j, STEPS_PER_SIZE * h)
    column.responds = True
