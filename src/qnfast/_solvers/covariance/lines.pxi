# Measures the curvature of f along one direction, an "axis", by finite differences. A "line" is
# seven equally spaced points x + k * h * direction. `table` holds f at those points, or the slope
# along the axis if there is a gradient. Differences of `table` give the curvature and its error.
#
# The first two new points show whether h is long enough to overcome the rounding of f, and if not,
# how much longer it must be. So the first complete line is usually accurate. If noise or truncation
# error spoils it, shorter and longer h are tried, and the most accurate line is kept.
# Uses: run
from libc.math cimport INFINITY, fabs, sqrt

from qnfast._kernels.loops cimport add, copy, fill, inner
from qnfast._numerics.box cimport room
from qnfast._numerics.noise cimport (
    LINE_POINTS, Reading, begin_line, next_multiple, read_line, tell_line,
)
from qnfast._numerics.precision cimport MIN_ROUNDINGS, epsilon_of
from qnfast._numerics.scales cimport shortest_step
from qnfast._protocol.request cimport BOTH, VALUES
from qnfast._verify.second_order cimport CLEAR_SNR, TRIAL_RATIO

cdef const double MAX_STEP = 0.1  # a step changes x[k] by at most this times max(|x[k]|, 1)
cdef const double MIN_STEP_RATIO = 1e-9  # h is shortened only while h / (the first h) exceeds this
cdef const double TARGET_ERROR = 1e-5  # the search ends at a curvature with this relative error
# Slopes at three points suffice if |second difference / first difference| <= MAX_BEND. The
# curvature's relative truncation error is the square of that ratio.
cdef const double MAX_BEND = 3e-4
# An axis counts as flat if its curvature is below this fraction of the largest that one of its
# variables gives alone. The rounding of x can cause that much curvature.
cdef const double MIN_CURVATURE = 1e-14


cdef Action begin_search(Run run) noexcept nogil:
    """Begins the search for the best h along axis j. A coordinate axis starts at h = 1e-4 * |x|.
    With a far shorter h, rounding could hold a term of f constant, and no noise would reveal it."""
    cdef Axis* axis = &run.axes[run.j]
    cdef Search* search = &run.search
    cdef double a, h = axis.h, size = INFINITY, x = fabs(run.x[axis.variable])
    cdef Py_ssize_t k
    search.below = search.above = INFINITY
    for k in range(run.n):
        if a := run.directions[axis.variable, k]:
            size = min(size, max(fabs(run.x[k]), 1) / fabs(a))
            search.below = min(search.below, room(&run.request.box, k, run.x[k], -a) / fabs(a))
            search.above = min(search.above, room(&run.request.box, k, run.x[k], a) / fabs(a))
    search.longest = min(MAX_STEP * size, max(search.below, search.above) / (LINE_POINTS - 1))
    if run.round == 0:
        h = shortest_step() * (x if x else 1e-3)
    search.first, axis.error, axis.second = 0, INFINITY, 0
    use_step(run, h)
    return ask_line(run)


cdef bint use_step(Run run, double h) noexcept nogil:
    """Begins a line with step h, and returns False if h rounds to 0. A line is centred on x only if
    the bounds are 4 * h away, since a mixed difference may take two steps along each of two axes. A
    line of slopes is never centred: across a symmetric well, they would look linear at any h."""
    cdef Search* search = &run.search
    cdef double x = run.x[run.axes[run.j].variable]
    cdef double at_x = inner(run.n, direction(run, run.j), &run.g[0]) if run.has_gradient else run.f
    h = min(h, search.longest)
    cdef bint centred = not run.has_gradient and 4 * h <= min(search.below, search.above)
    h = h if centred or search.above >= search.below else -h
    search.h = h if run.round else (x + h) - x
    begin_line(&run.line, centred, 1, &at_x, run.table)
    return search.h != 0


cdef Action ask_line(Run run) noexcept nogil:
    place(run, run.j, next_multiple(&run.line) * run.search.h, run.j, 0)
    ask_for(run, BOTH if run.has_gradient else VALUES, ON_LINE)
    if run.skips_values:
        run.request.have, run.trial_f = VALUES, 0
    return WAIT


cdef bint continue_search(Run run, bint defined) noexcept nogil:
    """Records the new value or gradient. Returns whether another point is needed."""
    cdef double value = run.trial_f
    if not defined:
        if not run.search.first:
            run.search.first = fabs(run.search.h)
        return next_line(run, INFINITY, True, False)
    if run.has_gradient:
        value = inner(run.n, direction(run, run.j), &run.trial_g[0])
        if run.line.told < NEAREST:
            copy(run.n, &run.trial_g[0], &run.gradients[run.line.told, 0])
    tell_line(&run.line, 1, &value, run.table)
    if run.line.told == 2 and not run.search.first:
        return judge_step(run)
    return run.line.told < LINE_POINTS - 1 or judge_line(run)


cdef inline double rounding_error(Run run, double magnitude, double second) noexcept nogil:
    """The rounding error of an entry of `table`. Even a slope near 0 has one, since it is a sum of
    cancelling terms of size about sqrt(f * curvature)."""
    if run.has_gradient:
        magnitude = max(magnitude, sqrt(fabs(run.f * second)) / fabs(run.search.h))
    return epsilon_of(run.request.digits) * magnitude


cdef bint judge_step(Run run) noexcept nogil:
    """Judges h from a line's first three points. Restarts with a longer h if their difference keeps
    under half the digits of the values. Returns whether more points are needed, which they are not
    if three slopes are linear in k."""
    cdef Search* search = &run.search
    cdef const double* v = run.table + (2 if run.line.centred else 0)
    cdef double second = (v[2] - v[1]) - (v[1] - v[0]), slope = (v[1] - v[0]) - second / 2
    cdef double signal = fabs(slope if run.has_gradient else second)
    cdef double noise = rounding_error(run, max(fabs(v[0]), fabs(v[2])), slope * search.h)
    cdef double shortfall = noise / sqrt(epsilon_of(run.request.digits)) / signal
    cdef double error = max(fabs(second), TRIAL_RATIO * noise) / signal
    if not shortfall < TRIAL_RATIO and may_lengthen(search):
        shortfall = shortfall if run.has_gradient else sqrt(shortfall)
        return use_step(run, fabs(search.h) * (
            shortfall if shortfall < MIN_ROUNDINGS else MIN_ROUNDINGS))
    search.first = fabs(search.h)
    if run.has_gradient and run.j < run.resolved and error <= MAX_BEND:
        keep_line(run, slope, error)
        return False
    return True


cdef inline bint may_lengthen(const Search* search) noexcept nogil:
    return 2 * fabs(search.h) < search.longest and search.h != 0


cdef bint judge_line(Run run) noexcept nogil:
    """Keeps a complete line if it is the most accurate so far. Returns whether another began."""
    cdef Axis* axis = &run.axes[run.j]
    cdef Reading reading = read_line(&run.line, 1, run.table, 0)
    cdef double signal = reading.slope if run.has_gradient else reading.second
    cdef double least = max(rounding_error(run, reading.level, signal * run.search.h),
                            0 if reading.constant else reading.quantum / 2)
    # The difference formula magnifies the noise by less than this factor.
    cdef double gain = TRIAL_RATIO * (1 if run.line.centred else 4)
    cdef double error = gain * max(reading.noise, least) / fabs(signal) if signal else INFINITY
    if error < axis.error:
        keep_line(run, signal, error)
        if not run.has_gradient:
            axis.slope = reading.slope
    if run.round and (
            fabs(axis.second) * (1 + axis.error) < MIN_CURVATURE * separate_second(run, axis)):
        return False
    # Fourth differences of both signs indicate noise, unless h is so long that the error is large.
    cdef bint noisy = reading.alternates and MIN_ROUNDINGS * error < 1
    return next_line(run, error, reading.noise > TRIAL_RATIO * least and not noisy, True)


cdef bint next_line(Run run, double error, bint may_be_long, bint defined) noexcept nogil:
    """Begins another line if that may lower the error, and returns whether it did. Shorter lines
    are tried first, since a long one can step right over the dip of f around x."""
    cdef Axis* axis = &run.axes[run.j]
    cdef Search* search = &run.search
    cdef double h = fabs(search.h)
    cdef bint usable = CLEAR_SNR * axis.error < 1, past_best = usable and error > axis.error
    # The usable range of h may be narrow. So h changes by less when the error is nearly usable.
    cdef double ratio = sqrt(TRIAL_RATIO) if not usable and error < TRIAL_RATIO else TRIAL_RATIO
    if axis.error <= TARGET_ERROR:
        return False
    if h <= search.first:
        if may_be_long and not past_best and h > MIN_STEP_RATIO * search.first:
            if use_step(run, h / ratio):
                return True
        if usable and fabs(axis.h) < search.first:
            return False
        search.h = h = search.first
    elif past_best or not defined:
        return False
    return may_lengthen(search) and use_step(run, h * ratio)


cdef void keep_line(Run run, double signal, double error) noexcept nogil:
    """Saves the current line as the best for axis j. `signal` is the second difference of f, or
    with a gradient, the first difference of the slopes. In that case, row j of H gets the first
    difference of the gradients, which is the Hessian times the step."""
    cdef Axis* axis = &run.axes[run.j]
    cdef const double* v = run.table + (3 if run.line.centred else 0)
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
    fill(run.n, 0, &run.H[run.j, 0])
    for k in range(min(run.line.told, NEAREST)):
        add(run.n, weights[k], &run.gradients[k, 0], &run.H[run.j, 0])
        add(run.n, -weights[k], &run.g[0], &run.H[run.j, 0])
