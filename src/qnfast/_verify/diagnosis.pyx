"""Finds why a solver has stalled at x: noise, a kink or a wrong gradient. See diagnosis.pxd.

A "line" is seven points x + k * t * h, for a short step h, a "spacing" t and successive integers k.
A function's "roughness" on a line is its largest fourth difference there. A "staircase" is a
function that changes only in small jumps.

A `Reading` (named `seen`) holds one function's differences on the current line. A `Finding` (named
`found`) holds the conclusions about that function from the lines so far.
"""
import numpy as np

from libc.float cimport DBL_EPSILON, FLT_EPSILON
from libc.math cimport INFINITY, fabs, hypot, isfinite, sqrt
from libc.string cimport memset

from qnfast._numerics.box cimport clip
from qnfast._numerics.noise cimport (
    Reading, begin_line, lowest_bit, next_multiple, read_line, tell_line,
)
from qnfast._numerics.precision cimport to_single
from qnfast._numerics.significance cimport is_too_noisy
from qnfast._protocol.codes cimport (
    DOMAIN_EDGE, FLAT, KINK, NO_PROGRESS, NOISE_FLOOR, PRECISION, WRONG_GRADIENT,
)

# An error in the slope is tolerated if it shifts the minimizer along the line by less than this
# fraction of the distance between two points.
cdef const double MAX_HARMLESS_SHIFT = 0.3


cdef void begin_diagnosis(Diagnosis* diagnosis, double* work, Py_ssize_t m, const double* at_x,
                          bint centred) noexcept nogil:
    cdef Py_ssize_t i
    memset(diagnosis, 0, sizeof(Diagnosis))
    diagnosis.m, diagnosis.t, diagnosis.longest = m, 1, 1
    diagnosis.shortest = 1.0 / LINE_RATIO / LINE_RATIO / LINE_RATIO
    begin_line(&diagnosis.line, centred, m, at_x, work)
    cdef Finding* found = findings(diagnosis, work)
    memset(found, 0, m * sizeof(Finding))
    for i in range(m):
        found[i].open = True


cdef bint place_diagnosis(Diagnosis* diagnosis, Py_ssize_t n, const double* x, const double* h,
                          const Box* box, double* out) noexcept nogil:
    """Writes the next point to `out`. The step between points is computed as (x + t * h) - x. The
    points are then equally spaced in floating point, so their rounding does not look like noise."""
    cdef int k = next_multiple(&diagnosis.line)
    cdef bint probing = diagnosis.stage == ROUNDING_X, moves = False
    cdef double origin, step, point
    cdef Py_ssize_t j
    if diagnosis.stage == DIAGNOSED:
        return False
    # To test whether the functions round x, use the line's last point. The slope at x may be 0, and
    # then rounding x itself would change no value.
    if probing:
        k = 3 if diagnosis.line.centred else LINE_POINTS - 1
    diagnosis.rounding_move = diagnosis.step_error = 0
    for j in range(n):
        origin, point = x[j], x[j] + diagnosis.t * h[j]
        if diagnosis.rounds_x:
            origin, point = to_single(origin), to_single(point)
        step = point - origin
        point = clip(box, j, origin + k * step)
        out[j] = clip(box, j, to_single(point)) if probing else point
        if h[j]:
            diagnosis.step_error = max(diagnosis.step_error, fabs(step / h[j] / diagnosis.t - 1))
        if step:
            moves = True
            diagnosis.rounding_move = max(diagnosis.rounding_move, fabs((out[j] - point) / step))
    if not moves:
        diagnosis.stage = DIAGNOSED
    return moves


cdef void tell_diagnosis(Diagnosis* diagnosis, double* work, const double* values) noexcept nogil:
    if diagnosis.stage == ROUNDING_X:
        diagnosis.probes_rounding = False
        diagnosis.rounds_x = shows_rounding(diagnosis, work, values)
        choose_line(diagnosis, work)
        if diagnosis.rounds_x:  # the caller must restart with an h long enough for single precision
            diagnosis.stage = DIAGNOSED
    elif diagnosis.stage != DIAGNOSED:
        tell_line(&diagnosis.line, diagnosis.m, values, work)
        diagnosis.left_domain |= not isfinite(values[0])
        if diagnosis.lines == 0 and diagnosis.line.told == 2:
            fit_parabolas(diagnosis, work)
        if not next_multiple(&diagnosis.line):
            read_findings(diagnosis, work)
            choose_line(diagnosis, work)


cdef bint is_valid_diagnosis(const Diagnosis* diagnosis, Py_ssize_t m) noexcept nogil:
    return diagnosis.m == m and (
        0 <= diagnosis.line.centred <= 1 and diagnosis.lines >= 0
        and 0 < diagnosis.t <= diagnosis.longest < INFINITY)


cdef bint is_wrong(const Finding* found, double predicted, double terms) noexcept nogil:
    cdef double noise = max(found.noise, found.rounding)
    if found.too_long:
        noise = max(noise, found.roughness)
    return not (found.kink or found.constant) and fabs(found.slope - predicted) > (
        allowance(terms, noise / found.spacing) + found.step_error * terms
        + MAX_HARMLESS_SHIFT * fabs(found.second) * found.spacing)


cdef int cause_of_stall(const Diagnosis* diagnosis, const Finding* found, double predicted,
                        double terms, bint inexact, double f, double total) noexcept nogil:
    cdef double noise = NOISE_SPREAD * max(found.noise, found.rounding)
    if not found.spacing:
        return DOMAIN_EDGE if diagnosis.lines else NO_PROGRESS
    if found.constant:
        return FLAT
    if found.kink:
        return KINK
    if not inexact and is_wrong(found, predicted, terms):
        return WRONG_GRADIENT
    if is_too_noisy(found.noise, f, total):
        return PRECISION
    # If f is quadratic along the line, f can decrease by at most predicted^2 / (2 * found.second).
    if fabs(predicted) * found.spacing <= noise or (
            found.second * found.spacing * found.spacing > noise
            and predicted * (predicted / found.second) / 2 <= noise):
        return NOISE_FLOOR
    return DOMAIN_EDGE if diagnosis.left_domain else NO_PROGRESS


cdef double best_spacing(const Finding* found) noexcept nogil:
    """The t that minimizes a forward difference's error, noise / t + |found.second| * t / 2."""
    cdef double noise = max(found.noise, found.rounding)
    return min(sqrt(2 * noise / fabs(found.second)), found.spacing) if noise else found.spacing


cdef void fit_parabolas(const Diagnosis* diagnosis, double* work) noexcept nogil:
    """Estimates each function's slope and curvature from x and the first two points evaluated."""
    cdef Py_ssize_t i, m = diagnosis.m
    cdef const double* v = work + (2 * m if diagnosis.line.centred else 0)
    cdef Finding* found = findings(diagnosis, work)
    for i in range(m):
        found[i].second = (v[2 * m + i] - v[m + i]) - (v[m + i] - v[i])
        found[i].slope = (v[2 * m + i] - v[i]) / 2
        if not diagnosis.line.centred:
            found[i].slope -= found[i].second
        found[i].spacing, found[i].step_error = 1, diagnosis.step_error


cdef bint shows_rounding(const Diagnosis* diagnosis, const double* work,
                         const double* values) noexcept nogil:
    """Whether the functions round x to single precision.

    `values` come from the line's last point, rounded to single precision. The result is True if
    they all equal the values at the unrounded point. Some value must also be precise enough that
    the rounding could have changed it. Returning True by mistake does no harm.
    """
    cdef Py_ssize_t i, m = diagnosis.m
    cdef const double* last = work + (LINE_POINTS - 1) * m
    cdef bint visible = diagnosis.single
    for i in range(m):
        if values[i] != last[i]:
            return False
        visible |= diagnosis.rounding_move * fabs(last[i] - last[i - m]) > NOISE_SPREAD * max(
            lowest_bit(last[i]), DBL_EPSILON * fabs(last[i]))
    return visible


cdef void choose_line(Diagnosis* diagnosis, double* work) noexcept nogil:
    cdef Finding* found = findings(diagnosis, work)
    cdef bint shorter = False, longer = False, changed = False
    cdef Py_ssize_t i
    for i in range(diagnosis.m):
        # The smallest t allowed is `shortest` times the t of the first line that was not too long.
        shorter |= found[i].open and diagnosis.t / LINE_RATIO >= diagnosis.shortest * (
            diagnosis.t if found[i].too_long else min(found[i].spacing, 1))
        longer |= found[i].spacing > 0 and not (found[i].kink or is_resolved(&found[i]))
        changed |= not found[i].constant
    if diagnosis.probes_rounding and changed and not diagnosis.rounds_x:
        diagnosis.stage = ROUNDING_X
        return
    diagnosis.stage, diagnosis.line.told = DIAGNOSED, 0
    if shorter and diagnosis.t <= 1 and diagnosis.lines < MAX_LINES:
        diagnosis.stage, diagnosis.t = SHORTENING, diagnosis.t / LINE_RATIO
    elif longer and max(diagnosis.t, 1) * LINE_RATIO <= diagnosis.longest:
        diagnosis.stage, diagnosis.t = LENGTHENING, max(diagnosis.t, 1) * LINE_RATIO


cdef inline double noise_floor(const Finding* found, const Reading* seen) noexcept nogil:
    """The error that rounding alone explains in the values on this line."""
    return max(found.rounding, DBL_EPSILON * seen.level, 0 if seen.constant else seen.quantum)


cdef inline bint is_rough(const Finding* found, const Reading* seen) noexcept nogil:
    return seen.noise > NOISE_SPREAD * noise_floor(found, seen)


cdef inline bint is_truncation(const Finding* found, const Reading* seen) noexcept nogil:
    """Whether the roughness comes from the higher derivatives of a smooth function. For a smooth
    function, fourth differences are smaller than third differences. For noise, they are larger and
    alternate in sign."""
    return is_rough(found, seen) and (
        seen.largest_fourth < seen.largest_third / 2 or not seen.alternates)


cdef inline bint bends(const Reading* seen) noexcept nogil:
    """Whether the line's two halves have different slopes. A kink causes this; a jump does not."""
    return min(fabs(seen.after - seen.before), fabs(seen.turn)) > seen.largest_second / 2


cdef inline bint shows_curvature(const Reading* seen) noexcept nogil:
    return seen.median_second > seen.largest_fourth


cdef inline bint has_corner(const Finding* found, const Reading* seen) noexcept nogil:
    """Whether a few of the line's five second differences are far larger than the others.

    A kink or a jump makes one or two of them large. Two kinks can make three large, all of one
    sign. An inflection point makes four large, and does not count.
    """
    cdef bint one_sign = 2 * fabs(seen.turn) > seen.total_second
    return seen.largest_second > KINK_RATIO * max(
        seen.small_second if one_sign else seen.median_second, noise_floor(found, seen))


cdef void read_findings(Diagnosis* diagnosis, double* work) noexcept nogil:
    cdef Finding* found = findings(diagnosis, work)
    cdef bint afresh = diagnosis.lines == 0
    cdef Reading seen
    cdef double noise
    cdef Py_ssize_t i
    if diagnosis.stage == SHORTENING and not afresh:
        for i in range(diagnosis.m):
            seen = read_line(&diagnosis.line, diagnosis.m, work, i)
            if found[i].open and was_too_long(&found[i], &seen, diagnosis.t):
                # If `afresh`, all unfinished functions take new estimates from the current line.
                afresh |= not found[i].curved
                found[i].too_long = True
    for i in range(diagnosis.m):
        seen = read_line(&diagnosis.line, diagnosis.m, work, i)
        if diagnosis.stage == LENGTHENING:
            if not (found[i].kink or is_resolved(&found[i])):
                noise = found[i].noise
                adopt_reading(diagnosis, &found[i], &seen)
                found[i].kink, found[i].noise = False, max(noise, found[i].noise)
        elif diagnosis.lines and found[i].open and seen.constant and found[i].spacing:
            note_staircase(&found[i], LINE_RATIO * diagnosis.t)
        elif found[i].open and (afresh or found[i].too_long):
            adopt_reading(diagnosis, &found[i], &seen)
        elif found[i].open:
            compare_reading(&found[i], &seen, diagnosis.rounds_x)
    diagnosis.lines += 1
    diagnosis.met_corner = diagnosis.met_corner or found[0].kink


cdef bint was_too_long(const Finding* found, const Reading* seen, double t) noexcept nogil:
    """Whether the function was rough on the previous line only because that line was too long.

    A long line can make a smooth function rough in two ways. Its higher derivatives may be large.
    Or its values far from x may be large, and so have large rounding errors. If the previous line
    gave a reliable curvature, the roughness must be ten times smaller on the current line.
    """
    cdef double second = seen.median_second * (found.spacing / t) ** 2
    if NOISE_SPREAD * seen.largest_fourth < found.roughness < NOISE_SPREAD * FLT_EPSILON * (
            change_over_line(found)) and seen.level < change_over_line(found) / NOISE_SPREAD:
        return not found.kink
    if found.too_long or not shows_curvature(seen) or (
            seen.median_second < NOISE_SPREAD * noise_floor(found, seen)):
        return False
    if found.curved and not found.kink:
        return NOISE_SPREAD * seen.largest_fourth < found.roughness
    return second > 2 * found.noise or is_truncation(found, seen)


cdef void adopt_reading(const Diagnosis* diagnosis, Finding* found,
                        const Reading* seen) noexcept nogil:
    """Replaces the function's estimates by those from this line."""
    cdef double t = diagnosis.t
    if not isfinite(seen.slope + seen.second + seen.after + seen.level):
        if not (diagnosis.lines and found.spacing):
            found.spacing, found.too_long = 0, True
        return
    found.slope, found.second = seen.slope / t, seen.second / t / t
    found.spacing, found.step_error, found.roughness = t, diagnosis.step_error, seen.largest_fourth
    found.constant, found.curved = seen.constant, shows_curvature(seen)
    found.kink = has_corner(found, seen)
    found.clipped = bends(seen) and not (seen.before and seen.after)
    found.open = is_rough(found, seen) or found.kink
    # If x is at one end of the line, the kink may lie well away from x. A shorter line avoids it.
    if found.kink:
        found.too_long = not diagnosis.line.centred and diagnosis.shortest < t
    else:
        found.too_long = is_truncation(found, seen)
    found.noise = 0 if seen.constant or found.too_long else seen.quantum / 2
    # Roughness within the rounding error of the line's largest value is not counted as noise.
    if seen.noise > NOISE_SPREAD * DBL_EPSILON * seen.level and not found.too_long:
        found.noise = max(found.noise, seen.noise)
    found.shrunk = False
    # A staircase looks exactly linear if equally many jumps lie between each two adjacent points.
    # So if the function looks exactly linear, ask for a shorter line.
    found.open |= seen.largest_second < NOISE_SPREAD * noise_floor(found, seen) < (
        fabs(seen.slope) / LINE_RATIO)


cdef void note_staircase(Finding* found, double t) noexcept nogil:
    """Handles a function that is constant on the current line but varied on the previous line.

    `t` is the spacing of the previous line. If the function is flat on one side of a known kink,
    the kink explains the constant values. Otherwise it is a staircase, whose jumps count as noise.
    """
    found.open = False
    if found.kink and found.clipped and not found.too_long:
        return
    found.noise = max(found.noise, found.roughness / 8)
    if found.noise < fabs(found.slope) * t / LINE_RATIO:
        found.noise = fabs(found.slope) * t / 2
    found.kink = found.too_long = False


cdef void compare_reading(Finding* found, const Reading* seen, bint rounds_x) noexcept nogil:
    """Tells noise from a kink, by comparing the current line with the previous, longer line.

    If the roughness has not shrunk, it counts as noise. A kink that only the longer line crossed is
    still reported, because it is near x. If the functions round x, a jump counts as noise, because
    no line can then be short enough to isolate one jump.
    """
    cdef bint corner = has_corner(found, seen)
    cdef bint stays = NOISE_SPREAD * seen.largest_fourth > found.roughness
    if stays:
        found.kink &= corner and not rounds_x or found.shrunk
        found.noise = hypot(found.noise, seen.noise) / sqrt(2)
    else:
        found.shrunk = found.kink
        found.kink |= corner and bends(seen)
    found.roughness = seen.largest_fourth
    # No shorter line is needed if the roughness has not shrunk and the slope far exceeds the noise.
    cdef bint clear = fabs(found.slope) * found.spacing > LINE_RATIO * found.noise
    found.open = corner or is_rough(found, seen) and not (shows_curvature(seen) or stays and clear)


def tolerated_mismatch(double terms, double noise):
    return allowance(terms, noise)


assert LINE_POINTS * sizeof(double) + sizeof(Finding) == DIAGNOSIS_ROWS * sizeof(double)


def diagnose(fun, const double[::1] x, const double[::1] h, bint centred=True, double longest=1,
             bint rounds_x=False):
    """Runs the diagnosis on the Python function `fun`. Returns a list with one Finding (as a dict)
    for each output of `fun`, and whether `fun` rounds x to single precision."""
    cdef Diagnosis diagnosis
    cdef Box box = Box(lower=NULL, upper=NULL)
    cdef const double[::1] values = np.array(fun(np.array(x)), float, ndmin=1)
    cdef double[::1] work = np.empty(DIAGNOSIS_ROWS * len(values)), point = np.empty(len(x))
    begin_diagnosis(&diagnosis, &work[0], len(values), &values[0], centred)
    diagnosis.longest, diagnosis.rounds_x, diagnosis.probes_rounding = longest, rounds_x, True
    while place_diagnosis(&diagnosis, len(x), &x[0], &h[0], &box, &point[0]):
        values = np.array(fun(np.array(point)), float).reshape(diagnosis.m)
        tell_diagnosis(&diagnosis, &work[0], &values[0])
    if diagnosis.rounds_x and not rounds_x:
        return diagnose(fun, x, h, centred, longest, True)
    return [findings(&diagnosis, &work[0])[i] for i in range(diagnosis.m)], diagnosis.rounds_x
