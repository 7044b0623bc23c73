# The curvature along one axis, from the line of _numerics/noise.pxd whose error is least.
#
# The first two points of a line show whether its step is long enough for the rounding of f, and if
# not, by how much. So the first whole line is mostly accurate. If noise or truncation spoils it,
# shorter and longer ones are tried.
from libc.math cimport INFINITY, fabs, sqrt

from qnfast._kernels.loops cimport add, copy, fill, inner
from qnfast._numerics.box cimport room
from qnfast._numerics.noise cimport LINE_POINTS, Reading, begin_line, read_line, tell_line
from qnfast._numerics.precision cimport RESOLVED, epsilon_of
from qnfast._verify.second_order cimport CLEAR, STRIDE

# Of |x|. Over a far shorter one, a term that rounding holds constant would leave a smooth line.
cdef const double FIRST_STEP = 1e-4
cdef const double LONGEST_STEP = 0.1  # of max(|x|, 1)
cdef const double SHORTEST_STEP = 1e-9  # of the first
cdef const double TARGET_ERROR = 1e-5  # of a curvature: no better line is looked for
cdef const double STRAIGHT = 3e-4  # the bend of three slopes. The truncation error is its square
# Of the curvatures of an axis's variables: less may come from the rounding of x itself.
cdef const double NO_CURVATURE = 1e-14


cdef void begin_search(Run* run) noexcept nogil:
    cdef Axis* axis = &run.axes[run.j]
    cdef Search* search = &run.search
    cdef double a, h = axis.h, size = INFINITY
    cdef Py_ssize_t k
    search.below = search.above = INFINITY
    for k in range(run.n):
        if a := axis.direction[k]:
            size = min(size, max(fabs(run.x[k]), 1) / fabs(a))
            search.below = min(search.below, room(&run.request.box, k, run.x[k], -a) / fabs(a))
            search.above = min(search.above, room(&run.request.box, k, run.x[k], a) / fabs(a))
    search.longest = min(LONGEST_STEP * size, max(search.below, search.above) / (LINE_POINTS - 1))
    if run.round == 0:
        h = FIRST_STEP * (fabs(run.x[axis.variable]) or 1e-3)
    search.first, axis.error, axis.second = 0, INFINITY, 0
    use_step(run, h)


cdef bint use_step(Run* run, double h) noexcept nogil:
    """Begins a line. A centred one has room for a move by two steps along each of two axes. Slopes
    are taken on one side, since about a symmetric well they would look straight at any step."""
    cdef Axis* axis = &run.axes[run.j]
    cdef Search* search = &run.search
    cdef double x = run.x[axis.variable]
    cdef double at_x = inner(run.n, axis.direction, run.g) if run.has_gradient else run.f
    h = min(h, search.longest)
    cdef bint centred = not run.has_gradient and 4 * h <= min(search.below, search.above)
    h = h if centred or search.above >= search.below else -h
    search.h = h if run.round else (x + h) - x
    begin_line(&run.line, centred, 1, &at_x, run.table)
    return search.h != 0


cdef bint continue_search(Run* run, bint defined) noexcept nogil:
    """Takes the request's answer. Returns whether there is another point to ask for."""
    cdef double value = run.value
    if not defined:
        run.search.first = run.search.first or fabs(run.search.h)
        return next_line(run, INFINITY, True, False)
    if run.has_gradient:
        value = inner(run.n, run.axes[run.j].direction, run.request.derivatives)
        if run.line.told < NEAREST:
            copy(run.n, run.request.derivatives, run.gradients + run.line.told * run.n)
    tell_line(&run.line, 1, &value, run.table)
    if run.line.told == 2 and not run.search.first:
        return judge_step(run)
    return run.line.told < LINE_POINTS - 1 or judge_line(run)


cdef inline double rounding(const Run* run, double level, double second) noexcept nogil:
    """Of the table. A slope near 0 is a sum of terms, which are about sqrt(f f'')."""
    if run.has_gradient:
        level = max(level, sqrt(fabs(run.f * second)) / fabs(run.search.h))
    return epsilon_of(run.request.digits) * level


cdef bint judge_step(Run* run) noexcept nogil:
    """By three points. The difference is to have half of the digits of the values. Slopes that
    lie on a straight line need no more points."""
    cdef Search* search = &run.search
    cdef const double* v = run.table + (2 if run.line.centred else 0)
    cdef double second = (v[2] - v[1]) - (v[1] - v[0]), slope = (v[1] - v[0]) - second / 2
    cdef double signal = fabs(slope if run.has_gradient else second)
    cdef double noise = rounding(run, max(fabs(v[0]), fabs(v[2])), slope * search.h)
    cdef double shortfall = noise / sqrt(epsilon_of(run.request.digits)) / signal
    cdef double error = max(fabs(second), STRIDE * noise) / signal
    if not shortfall < STRIDE and may_lengthen(search):
        shortfall = shortfall if run.has_gradient else sqrt(shortfall)
        return use_step(run, fabs(search.h) * (shortfall if shortfall < RESOLVED else RESOLVED))
    search.first = fabs(search.h)
    if run.has_gradient and run.j < run.clear and error <= STRAIGHT:
        keep_line(run, slope, error)
        return False
    return True


cdef inline bint may_lengthen(const Search* search) noexcept nogil:
    return 2 * fabs(search.h) < search.longest and search.h != 0


cdef bint judge_line(Run* run) noexcept nogil:
    cdef Axis* axis = &run.axes[run.j]
    cdef Reading reading = read_line(&run.line, 1, run.table, 0)
    cdef double signal = reading.slope if run.has_gradient else reading.second
    cdef double least = max(rounding(run, reading.level, signal * run.search.h),
                            0 if reading.constant else reading.quantum / 2)
    cdef double gain = STRIDE * (1 if run.line.centred else 4)  # of the noise, with a margin
    cdef double error = gain * max(reading.noise, least) / fabs(signal) if signal else INFINITY
    if error < axis.error:
        keep_line(run, signal, error)
        if not run.has_gradient:
            axis.slope = reading.slope
    if run.round and fabs(axis.second) * (1 + axis.error) < NO_CURVATURE * own_second(run, axis):
        return False
    # Differences that alternate show noise, unless the line is so long that it shows nothing.
    cdef bint noisy = reading.alternates and RESOLVED * error < 1
    return next_line(run, error, reading.noise > STRIDE * least and not noisy, True)


cdef bint next_line(Run* run, double error, bint may_be_long, bint defined) noexcept nogil:
    """Shorter lines come first, since a long one can pass over the well that x lies in."""
    cdef Axis* axis = &run.axes[run.j]
    cdef Search* search = &run.search
    cdef double h = fabs(search.h)
    cdef bint usable = CLEAR * axis.error < 1, past_best = usable and error > axis.error
    # Noise and truncation may leave only a narrow range of steps, which a whole stride would miss.
    cdef double ratio = sqrt(STRIDE) if not usable and error < STRIDE else STRIDE
    if axis.error <= TARGET_ERROR:
        return False
    if h <= search.first:
        if may_be_long and not past_best and h > SHORTEST_STEP * search.first:
            if use_step(run, h / ratio):
                return True
        if usable and fabs(axis.h) < search.first:
            return False
        search.h = h = search.first
    elif past_best or not defined:
        return False
    return may_lengthen(search) and use_step(run, h * ratio)


cdef void keep_line(Run* run, double signal, double error) noexcept nogil:
    """`signal` is the difference of the table that gives the curvature. With a gradient, that of
    the gradients goes to H, as a vector of the variables."""
    cdef Axis* axis = &run.axes[run.j]
    cdef const double* v = run.table + (3 if run.line.centred else 0)
    cdef double* column = run.H + run.j * run.n
    cdef double[NEAREST] weights = [4, -3, 4. / 3, -1. / 4]
    cdef int k
    axis.h, axis.centred, axis.error, axis.second = run.search.h, run.line.centred, error, signal
    if not run.has_gradient:
        axis.ahead, axis.further = v[1] - v[0], v[2] - v[0]
        axis.behind = v[-1] - v[0] if axis.centred else 0
        return
    axis.slope, axis.second = v[0] * axis.h, signal * axis.h
    if run.line.told == 2:
        weights[:] = [2, -1. / 2, 0, 0]
    fill(run.n, 0, column)
    for k in range(min(run.line.told, NEAREST)):
        add(run.n, weights[k], run.gradients + k * run.n, column)
        add(run.n, -weights[k], run.g, column)
