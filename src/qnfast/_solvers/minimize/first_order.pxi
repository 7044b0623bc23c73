# The first-order test: the user's, or the default one, after which the second-order check decides.
# docs/stopping.md states them for users.
# Uses: iterate, run, thresholds
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, pow

from qnfast._kernels.vectors cimport norm
from qnfast._numerics.scales cimport extent_of
from qnfast._numerics.significance cimport default_gtol, has_polished, significant
from qnfast._protocol.codes cimport DECREASE, RUNNING, STEP
from qnfast._verify.second_order cimport CLEAR_SNR, MAX_PRODUCTS

# Steps that still drive f toward 0 go on while max |g| < GTOL_REACH gtol.
cdef const double GTOL_REACH = 1e5
# A run has settled only if |g[i] x[i]| <= SETTLED_SLOPE min(|f|, variation) for every i.
cdef const double SETTLED_SLOPE = 2e-6
# x0 may be a minimum if |g[i] x[i]| <= START_SLOPE |f|, as an earlier run would have left it.
cdef const double START_SLOPE = 1e-5
# H's step must be negligible even MARGIN times as long, so that the Newton step seldom is not.
cdef const double MARGIN = 3
# f has vanished if f <= VANISHED_FRACTION (f0 - f): a fit's residuals are then near their rounding.
cdef const double VANISHED_FRACTION = 1e-24
# A distant start inflates f0 - f, so f0 is taken anew whenever max |x| shrinks by this factor.
cdef const double SHRINKAGE_OF_X = 10
# Where f tends to 0 only as x diverges, as on separable classes, 1e-24 would take hundreds of steps
# and end in cancellation. So DIVERGED_FRACTION replaces it once DIVERGING_STEPS more steps have
# been outward than not. A step is outward if max |x| grows by OUTWARD_GROWTH and f falls to
# OUTWARD_DECAY of its value; on an exponential tail those factors are about 1.03 and 0.5.
cdef const double DIVERGED_FRACTION = 1e-10
cdef const int DIVERGING_STEPS = 5
cdef const double OUTWARD_GROWTH = 1.01
cdef const double OUTWARD_DECAY = 0.9
# f has also vanished if f0 < WARM_FRACTION |x|'|B||x|, since x0 was then right to seven digits.
cdef const double WARM_FRACTION = 1e-15
cdef const double STEPS_TO_ZERO = 8  # f is nearing 0 if f <= STEPS_TO_ZERO g'Hg / 2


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
    """Whether |g| + error <= gtol. By default, the model's step must be negligible too."""
    cdef double gnorm = run.gnorm if run.norm == INFINITY else gradient_norm(run)
    return gnorm + error <= run.gtol and (not run.automatic or step_is_negligible(run))


cdef inline bint has_settled(Run run) noexcept nogil:
    """Whether the run may end although |g| > gtol: the model's step has been negligible for a few
    steps. Steps do not count toward those while f still falls toward 0 and gtol is within reach.
    The test of the last decrease comes first, since it needs no pass over the vectors."""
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
    # H may have missed a direction of low curvature, unless |g[i] x[i]| is small too. Where
    # rounding keeps g from becoming so small, half of all steps must have been negligible.
    return is_nearing_zero(run) or has_little_slope(run) or (
        not run.error and 2 * monitor.polishing > run.nit + min(run.n, 100))


cdef bint has_little_slope(Run run) noexcept nogil:
    return is_level(run, SETTLED_SLOPE * min(fabs(run.f), variation_of(run)))


cdef double gradient_norm(Run run) noexcept nogil:
    """The projected gradient in the user's norm; or a lower bound on that which exceeds gtol."""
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
    """Whether the model's step is negligible. At x0 its length is a guess, so the slope decides."""
    if run.nit == 0 and (run.model.guessed or run.monitor.overruled):
        return not run.monitor.overruled and is_level(run, START_SLOPE * fabs(run.f))
    if has_vanished(run):
        return True
    return not (run.monitor.overruled and is_nearing_zero(run)) and is_negligible(
        run, run.d, predicted_decrease(run), MARGIN)


cdef bint is_level(Run run, double most) noexcept nogil:
    """Whether |g[i]| max(|x[i]|, typical[i]) <= most for every i. A nearer bound replaces the
    second factor."""
    cdef Py_ssize_t i
    for i in range(run.n):
        if not fabs(run.g[i]) * min(extent_of(&run.request.scales, &run.x[0], i),
                                    downhill_room(run, i)) <= most:
            return False
    return True


cdef inline bint is_nearing_zero(Run run) noexcept nogil:
    return 0 <= run.f <= STEPS_TO_ZERO * predicted_decrease(run)


cdef bint has_vanished(Run run) noexcept nogil:
    """Whether f is so near 0, from above, that it does not matter how far x would still move."""
    cdef double decrease = run.monitor.top_f - run.f
    if run.n > MAX_PRODUCTS and 0 <= run.f <= run.first_f < (
            WARM_FRACTION * run.monitor.least_stiffness):
        return True
    if run.monitor.diverging >= DIVERGING_STEPS:
        return 0 <= run.f <= DIVERGED_FRACTION * decrease
    return run.f <= VANISHED_FRACTION * decrease and is_nearing_zero(run)


cdef bint is_at_rest(Run run) noexcept nogil:
    """Whether f works in single precision, and a further step would show in neither f nor x. gtol
    may then be out of reach, and this saves waiting for a line search to fail."""
    if run.nit == 0 or epsilon_of_x(run) == DBL_EPSILON:
        return False
    cdef double predicted = predicted_decrease(run)
    cdef double margin = CLEAR_SNR if predicted > rounding(run) else MARGIN
    return is_negligible(run, run.d, predicted, margin)


cdef int test_step(Run run, const double* s) noexcept nogil:
    """STEP or DECREASE if that optional test holds for the last step, else RUNNING."""
    if run.ftol and 0 <= run.last_f - run.f <= run.ftol * max(fabs(run.last_f), fabs(run.f), 1):
        return DECREASE
    if run.xrtol and norm(run.size, s) <= run.xrtol * (run.xrtol + norm(run.size, &run.x[0])):
        return STEP
    return RUNNING
