# The first-order stopping test. With the user's gtol it is |g| <= gtol. By default the step d = -Hg
# must also be negligible (too short to matter to f or to x), and a second-order check follows.
# f0 is f(x0). The "variation" is the amount by which f is known to vary, usually f0 - f.
# Uses: iterate, run, thresholds
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, pow

from qnfast._kernels.vectors cimport norm
from qnfast._numerics.scales cimport extent_of
from qnfast._numerics.significance cimport default_gtol, has_polished, significant
from qnfast._protocol.codes cimport DECREASE, RUNNING, STEP
from qnfast._verify.second_order cimport CLEAR_SNR, MAX_PRODUCTS

# While f falls toward 0 and max |g| < GTOL_REACH * gtol, the run goes on trying to reach gtol.
cdef const double GTOL_REACH = 1e5
# Even above gtol, g counts as small if all |g[i] x[i]| <= SETTLED_SLOPE * min(|f|, variation).
cdef const double SETTLED_SLOPE = 2e-6
# x0 may be a minimizer, such as an earlier run's result, if all |g[i] x[i]| <= START_SLOPE |f|.
cdef const double START_SLOPE = 1e-5
# The true Newton step may be longer than d, so even MARGIN * d must be negligible.
cdef const double MARGIN = 3
# f counts as 0 if f <= VANISHED_FRACTION * (f0 - f), where a fit's residuals are mere rounding.
cdef const double VANISHED_FRACTION = 1e-24
# A distant start inflates f0 - f, so f0 is taken anew whenever max |x| shrinks by this factor.
cdef const double SHRINKAGE_OF_X = 10
# f may tend to 0 only as x diverges, as in logistic regression on separable classes. Reaching 1e-24
# would then take hundreds of steps and end in cancellation, so DIVERGED_FRACTION is used. x counts
# as diverging once "outward" steps outnumber the others by DIVERGING_STEPS. An outward step
# multiplies max |x| by over OUTWARD_GROWTH, and f by under OUTWARD_DECAY. Where f decays
# exponentially, the actual factors are about 1.03 and 0.5.
cdef const double DIVERGED_FRACTION = 1e-10
cdef const int DIVERGING_STEPS = 5
cdef const double OUTWARD_GROWTH = 1.01
cdef const double OUTWARD_DECAY = 0.9
# f also counts as 0 if f0 < WARM_FRACTION * x'Bx, since x0 then had seven correct digits.
cdef const double WARM_FRACTION = 1e-15
cdef const double STEPS_TO_ZERO = 8  # f is "nearing 0" if 0 <= f <= STEPS_TO_ZERO * g'Hg / 2


cdef inline void note_divergence(Run run) noexcept nogil:
    cdef Monitor* monitor = &run.monitor
    cdef bint outward = (run.x_max > OUTWARD_GROWTH * monitor.last_x_max) & (
        run.f < OUTWARD_DECAY * run.last_f)
    monitor.diverging = min(max(monitor.diverging + (1 if outward else -1), 0),
                            2 * DIVERGING_STEPS)
    monitor.last_x_max, monitor.far_x_max = run.x_max, max(monitor.far_x_max, run.x_max)
    if monitor.far_x_max > SHRINKAGE_OF_X * max(run.x_max, 1):
        monitor.far_x_max, monitor.top_f = run.x_max, run.f


cdef inline bint passes_first_order(Run run, double error) noexcept nogil:
    """Whether |g| + error <= gtol. If the user gave no gtol, d must be negligible too."""
    cdef double gnorm = run.gnorm if run.norm == INFINITY else gradient_norm(run)
    return gnorm + error <= run.gtol and (not run.automatic or step_is_negligible(run))


cdef inline bint has_settled(Run run) noexcept nogil:
    """Whether the run may end although |g| > gtol, because d has been negligible for several
    iterations. Iterations are not counted while f still falls toward 0 and gtol is within reach.
    The last decrease of f is tested first, since that needs no pass over the vectors."""
    cdef Monitor* monitor = &run.monitor
    cdef double decrease = run.last_f - run.f
    if not (run.nit and decrease <= CLEAR_SNR * significant_fraction(run)):
        monitor.polishing = 0
        return False
    if (decrease > significant(run.f, run.f) and fabs(run.f) < significant_fraction(run)
            and run.gnorm < GTOL_REACH * default_gtol()
            and DBL_EPSILON * monitor.stiffness < default_gtol() * run.x_max):
        return False
    if not is_negligible(run, run.d, predicted_decrease(run), MARGIN):
        return False
    monitor.polishing += 1
    if not has_polished(monitor.polishing, run.nit):
        return False
    # d may be short only because H has missed a direction of low curvature. So also require that f
    # is nearing 0, or that g is small, or (since rounding may keep g large) that half of all steps
    # were negligible.
    return is_nearing_zero(run) or has_little_slope(run) or (
        not run.error and 2 * monitor.polishing > run.nit + min(run.n, 100))


cdef bint has_little_slope(Run run) noexcept nogil:
    return is_level(run, SETTLED_SLOPE * min(fabs(run.f), variation_of(run)))


cdef double gradient_norm(Run run) noexcept nogil:
    """The user's norm of the projected gradient; or just max |g|, if that proves it above gtol."""
    cdef double total = 0, least = INFINITY, part, top = run.gnorm
    cdef Py_ssize_t i
    if top == 0 or (run.norm > 0 and top > run.gtol):
        return top
    for i in range(run.n):
        part = min(fabs(run.g[i]), downhill_room(run, i))
        least = min(least, part)
        total += pow(part / top, run.norm)
    return least if run.norm == -INFINITY else top * pow(total, 1 / run.norm)


cdef bint step_is_negligible(Run run) noexcept nogil:
    """Whether d is negligible. At x0 the length of d is usually a guess, so g is tested instead."""
    if run.nit == 0 and (run.model.guessed or run.monitor.overruled):
        return not run.monitor.overruled and is_level(run, START_SLOPE * fabs(run.f))
    if has_vanished(run):
        return True
    return not (run.monitor.overruled and is_nearing_zero(run)) and is_negligible(
        run, run.d, predicted_decrease(run), MARGIN)


cdef bint is_level(Run run, double most) noexcept nogil:
    """Whether |g[i]| * L <= most for every i, where L is the magnitude of x[i], or the distance
    downhill to its bound if that is less."""
    cdef Py_ssize_t i
    for i in range(run.n):
        if not fabs(run.g[i]) * min(extent_of(&run.request.scales, &run.x[0], i),
                                    downhill_room(run, i)) <= most:
            return False
    return True


cdef inline bint is_nearing_zero(Run run) noexcept nogil:
    return 0 <= run.f <= STEPS_TO_ZERO * predicted_decrease(run)


cdef bint has_vanished(Run run) noexcept nogil:
    """Whether f >= 0 is so small that it counts as 0, however far x could still move."""
    cdef double decrease = run.monitor.top_f - run.f
    if run.n > MAX_PRODUCTS and 0 <= run.f <= run.first_f < (
            WARM_FRACTION * run.monitor.least_stiffness):
        return True
    if run.monitor.diverging >= DIVERGING_STEPS:
        return 0 <= run.f <= DIVERGED_FRACTION * decrease
    return run.f <= VANISHED_FRACTION * decrease and is_nearing_zero(run)


cdef bint is_at_rest(Run run) noexcept nogil:
    """Whether the user's function works in single precision, and d is negligible. gtol may then be
    out of reach, and this test saves waiting for a line search to fail."""
    if run.nit == 0 or epsilon_of_x(run) == DBL_EPSILON:
        return False
    cdef double predicted = predicted_decrease(run)
    cdef double margin = CLEAR_SNR if predicted > rounding(run) else MARGIN
    return is_negligible(run, run.d, predicted, margin)


cdef int test_step(Run run, const double* s) noexcept nogil:
    """Returns DECREASE if the last step met ftol, STEP if it met xrtol, and otherwise RUNNING."""
    if run.ftol and 0 <= run.last_f - run.f <= run.ftol * max(fabs(run.last_f), fabs(run.f), 1):
        return DECREASE
    if run.xrtol and norm(run.size, s) <= run.xrtol * (run.xrtol + norm(run.size, &run.x[0])):
        return STEP
    return RUNNING
