# Measures the curvature of f along one direction, called an "axis", by finite differences.
#
# A "line" is seven points x + k * h * direction, for consecutive integers k. `run.table` holds f at
# those points. If the user gives a gradient, `run.table` holds the "slopes" instead, which are the
# directional derivatives along the axis. Differences of these entries give the curvature and its
# error.
#
# The first two points after x show whether h is too short for the rounding error of f. If so, they
# also show how much longer h must be. The first complete line is therefore usually accurate. If
# noise or truncation error spoils that line, shorter and longer h are tried. The most accurate line
# is kept.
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

cdef const double MAX_STEP = 0.1  # h * direction changes x[i] by at most this * max(|x[i]|, 1)
# The search for h stops shortening h at this fraction of `search.first`. That is the first h that
# was long enough to overcome rounding error.
cdef const double MIN_STEP_RATIO = 1e-9
# The search for h ends once the relative error of the curvature is at most TARGET_ERROR.
cdef const double TARGET_ERROR = 1e-5
# The slopes at three points are enough if they are nearly linear in k. The test is
# |second difference| <= MAX_BEND * |first difference|. The relative truncation error of the
# curvature is then at most about MAX_BEND^2.
cdef const double MAX_BEND = 3e-4
# An axis's curvature is compared with the largest that any one component of the axis would give. If
# the ratio is below this limit, the axis counts as flat. The rounding of x alone can cause a
# curvature that small.
cdef const double MIN_CURVATURE = 1e-14


cdef Action begin_search(Run run) noexcept nogil:
    """Begins the search for the best h along the axis `run.j`.

    Along the coordinate direction of x[i], the search starts at h = 1e-4 * |x[i]|. With a far
    shorter h, rounding could keep one term of f constant along the whole line. The values would
    look smooth, so the error would go unnoticed.
    """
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
    """Begins a line with step h. Returns False if h rounds to 0.

    A line is centred on x only if the bounds are at least 4 * h away. That room is needed because
    an off-diagonal entry of the Hessian may take two steps along each of two axes.

    A line of slopes is never centred. If f is symmetric about x, the slopes at k = -1, 0, 1 look
    linear however long h is.
    """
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
    """The rounding error of an entry of `run.table` with the given `magnitude`. A slope near 0
    still has a rounding error, because it is a sum of terms that cancel. The size of those terms is
    about sqrt(f * curvature)."""
    if run.has_gradient:
        magnitude = max(magnitude, sqrt(fabs(run.f * second)) / fabs(run.search.h))
    return epsilon_of(run.request.digits) * magnitude


cdef bint judge_step(Run run) noexcept nogil:
    """Judges h from a line's first three points. Returns whether more points are needed.

    If differencing the three values loses over half their digits, the line restarts with a longer
    h. If the values are slopes and are nearly linear in k, the three points can be enough.
    """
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
    """Keeps the line just completed if it is the most accurate so far. Then begins another line if
    that may help, and returns whether it did."""
    cdef Axis* axis = &run.axes[run.j]
    cdef Reading reading = read_line(&run.line, 1, run.table, 0)
    cdef double signal = reading.slope if run.has_gradient else reading.second
    cdef double least = max(rounding_error(run, reading.level, signal * run.search.h),
                            0 if reading.constant else reading.quantum / 2)
    # `gain` bounds the factor by which the difference formula magnifies the noise.
    cdef double gain = TRIAL_RATIO * (1 if run.line.centred else 4)
    cdef double error = gain * max(reading.noise, least) / fabs(signal) if signal else INFINITY
    if error < axis.error:
        keep_line(run, signal, error)
        if not run.has_gradient:
            axis.slope = reading.slope
    if run.round and (
            fabs(axis.second) * (1 + axis.error) < MIN_CURVATURE * separate_second(run, axis)):
        return False
    # Fourth differences of both signs indicate noise. But if `error` is large, they may instead
    # mean that h is too long.
    cdef bint noisy = reading.alternates and MIN_ROUNDINGS * error < 1
    return next_line(run, error, reading.noise > TRIAL_RATIO * least and not noisy, True)


cdef bint next_line(Run run, double error, bint may_be_long, bint defined) noexcept nogil:
    """Begins another line if that may lower the error, and returns whether it did. Shorter h are
    tried first, since a long h can step right over the dip of f around x."""
    cdef Axis* axis = &run.axes[run.j]
    cdef Search* search = &run.search
    cdef double h = fabs(search.h)
    cdef bint usable = CLEAR_SNR * axis.error < 1, past_best = usable and error > axis.error
    # A curvature is `usable` if its relative error is below 1%. Only a narrow range of h may
    # achieve that. When `error` suggests that this range is near, h changes by a smaller ratio.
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
    """Saves the current line as the best one for the axis `run.j`.

    Without a gradient, `signal` is the second difference of f. With a gradient, `signal` is the
    first difference of the slopes. Row `run.j` of `run.H` then receives the first difference of the
    gradients, which estimates Hessian * h * direction.
    """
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
