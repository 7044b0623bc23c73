# An objective's noise and curvature along each variable, for _verify/steps.pxd. Near a minimum the
# gradient vanishes but its error does not, so both are measured by second differences.
#
# Differences start forward. Once the driver asks for accuracy, one central gradient measures f'',
# which then corrects the forward ones for as long as x stays near.
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt

from qnfast._numerics.noise cimport is_stale
from qnfast._numerics.precision cimport RESOLVED, is_single
from qnfast._numerics.scales cimport size_of
from qnfast._protocol.request cimport Differencing, Request
from qnfast._verify.scales cimport span_by
from qnfast._verify.steps cimport Column, best_step, guess_column, resumed_step

# A run that starts near its minimum has no decrease, so this much of |f| counts as its variation.
# With less, the first central steps would be judged too long and be repeated.
cdef const double LEAST_VARIATION = 1e-4
# The relative error of a stored f'' is LEAST_DRIFT + DRIFT * distance / span. So it serves for a
# fifth of the span, which a last approach stays in.
cdef const double DRIFT = 5
cdef const double LEAST_DRIFT = 1e-3
cdef const double NEARBY = 1e-2  # of the variation: across more, the curvature may have changed
# A variable of so many spans has an offset, as a date has, which f subtracts first and exactly.
cdef const double OFFSET = 1e6

# What differences have shown of f along one variable.
cdef struct Axis:
    double lean  # its share of the move in shifted.pxi
    # From the last central difference, and 0 before it:
    double origin, step, second
    double curvature  # |second|, or more where noise could hide that

# And of f as a whole.
cdef struct Shape:
    double epsilon
    double level, highest  # the largest |f|, and f, at which a gradient was wanted
    double variation  # of f, whatever constant it carries
    double noise, noisy_f  # as far as second differences have shown it, and f then
    double origin_f  # at the last central gradient
    bint nearby  # the central gradient before it was taken at much the same place
    double drift  # the relative error of the stored f'' here; inf while there are none
    Axis* axes
    double* spans  # 0 until one is known to be short


cdef inline double span_of(const Shape* shape, const Request* request,
                           Py_ssize_t j) noexcept nogil:
    return min(request.scales.spans[j] if request.scales.spans
               else size_of(&request.scales, request.x, j), shape.spans[j] or INFINITY)


cdef double observe_objective(Shape* shape, const Request* request) noexcept nogil:
    """Takes in f at x, and returns its noise."""
    cdef double f = request.values[0]
    shape.level, shape.highest = max(shape.level, fabs(f)), max(shape.highest, f)
    shape.variation = max(shape.highest - f, LEAST_VARIATION * fabs(f)) if request.njev else fabs(f)
    if is_stale(shape.noise, shape.noisy_f, f):
        shape.noise = 0
    return max(request.differences.noise, shape.noise, shape.epsilon * fabs(f))


cdef bint needs_central(Shape* shape, Request* request) noexcept nogil:
    cdef Differencing* asked = &request.differences
    cdef double change = fabs(request.values[0] - shape.origin_f) / (shape.variation or 1)
    cdef double moved = sqrt(change)
    cdef Py_ssize_t j
    asked.central |= asked.accurate and is_single(request.digits)  # one side is then too rough
    asked.accurate |= asked.central
    if asked.central or (asked.accurate and shape.drift == INFINITY):
        for j in range(request.n):
            shape.axes[j].origin = request.x[j]
        shape.nearby, shape.origin_f, shape.drift = change < NEARBY, request.values[0], 0
        return True
    for j in range(request.n if asked.accurate else 0):
        moved = max(moved, fabs(request.x[j] - shape.axes[j].origin) / span_of(shape, request, j))
    asked.accurate &= LEAST_DRIFT + DRIFT * moved < 1
    shape.drift = LEAST_DRIFT + DRIFT * moved if asked.accurate else INFINITY
    return False


cdef double cancellation(const Shape* shape, const Request* request, Py_ssize_t j) noexcept nogil:
    """eps |x| sqrt(|f f''|): the noise of a sum of squares r'r whose residuals are small
    differences of terms x dr/dx. Near the minimum of a good fit it is far more than eps |f|."""
    cdef double x = fabs(request.x[j]), f = min(fabs(request.values[0]), shape.variation)
    if not f or x > OFFSET * span_of(shape, request, j):
        return 0
    return DBL_EPSILON * x * f * sqrt(shape.axes[j].curvature / f)


cdef double objective_step(Rounds* now, const Request* request, Py_ssize_t j,
                           double noise) noexcept nogil:
    cdef const Shape* shape = &now.shape
    cdef const Axis* axis = &shape.axes[j]
    cdef Column* column = &now.columns[j]
    cdef double size = size_of(&request.scales, request.x, j), span = span_of(shape, request, j)
    cdef double least = RESOLVED * shape.epsilon * fabs(request.x[j])  # f may round x
    if not (axis.curvature > 0 and (now.points == 2 or request.differences.accurate)):
        guess_column(column, shape.epsilon * size, size)
        return max(best_step(column, now.points), resumed_step(column, size))
    column.noise, column.span = max(noise, cancellation(shape, request, j)), span
    column.curvature = axis.curvature * (shape.drift if now.points == 1 else 1)
    if now.points == 1:
        return min(max(best_step(column, 1), sqrt(shape.epsilon) * span, least), axis.step)
    return max(min(max(best_step(column, 2), 1e-7 * span), 0.05 * span), least)


cdef bint learn_curvature(Shape* shape, Py_ssize_t j, double second, double h, double area,
                          double noise, bint may_doubt) noexcept nogil:
    """Takes in f'' from two steps whose product is `area`. Returns False, and raises shape.noise
    instead, if the second difference failed to shrink with a step a quarter as long as the last."""
    cdef Axis* axis = &shape.axes[j]
    cdef double shrink = axis.step / h, curvature = fabs(second), span
    cdef bint repeated = fabs(second - axis.second) < 0.1 * curvature and not 0.8 < shrink < 1.25
    axis.second, axis.step = second, h
    if (may_doubt and shape.nearby and shrink > 4
            and curvature > 0.1 * shrink * shrink * axis.curvature > 0
            and curvature * area < 0.01 * shape.variation):
        shape.noise = max(shape.noise, curvature * area)
        return False
    axis.curvature = max(curvature, 4 * noise / area)
    span = span_by(INFINITY, 0, shape.variation, 0, axis.curvature)
    # Noise also looks like curvature. So a span is believed only if two different steps agree
    # on it, or if the second difference is a millionth of the variation, which noise seldom is.
    if repeated or 0 < span < 1e3 * h or span > shape.spans[j] > 0:
        shape.spans[j] = span
    return True
