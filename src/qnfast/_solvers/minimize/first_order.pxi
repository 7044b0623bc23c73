# The first-order stopping test. If the user gives gtol, the test is |g| <= gtol. Otherwise gtol has
# a default value, and the step d = -Hg must also be negligible. A second-order check then follows.
#
#     negligible   too short to matter to f or to x
#     f0           f(x0)
#     variation    the amount by which f is known to vary, usually f0 - f
#     B            the Hessian approximation, inv(H)
# Uses: iterate, run, thresholds
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, pow

from qnfast._kernels.vectors cimport norm
from qnfast._numerics.scales cimport extent_of
from qnfast._numerics.significance cimport default_gtol, has_polished, significant
from qnfast._protocol.codes cimport DECREASE, RUNNING, STEP
from qnfast._verify.second_order cimport CLEAR_SNR, MAX_PRODUCTS

# If f is falling toward 0 and max |g| < GTOL_REACH * gtol, gtol is taken to be within reach. The
# run then continues, even if its steps are negligible.
cdef const double GTOL_REACH = 1e5
# Even if |g| > gtol, g counts as small when, for every i,
#     |g[i] * x[i]| <= SETTLED_SLOPE * min(|f|, variation)
cdef const double SETTLED_SLOPE = 2e-6
# If every |g[i] * x[i]| <= START_SLOPE * |f| at x0, then x0 may already be a minimizer. For
# example, x0 may be the result of an earlier run.
cdef const double START_SLOPE = 1e-5
# A safety factor. The true Newton step may be longer than d, so MARGIN * d must be negligible.
cdef const double MARGIN = 3
# f counts as 0 if f <= VANISHED_FRACTION * (f0 - f). If f is a sum of squares, its residuals are
# then little more than rounding errors.
cdef const double VANISHED_FRACTION = 1e-24
# A distant x0 makes f0 - f large, so the test with VANISHED_FRACTION could pass too early. Whenever
# max |x| has shrunk by the factor SHRINKAGE_OF_X, the current f therefore replaces f0 in that test.
cdef const double SHRINKAGE_OF_X = 10
# Some functions tend to 0 only as x diverges, such as the logistic loss on separable classes.
# Reaching VANISHED_FRACTION would then take hundreds of steps, and cancellation would spoil f. So
# while x diverges, DIVERGED_FRACTION replaces VANISHED_FRACTION.
#
# x counts as diverging once "outward" steps outnumber the others by DIVERGING_STEPS. A step is
# outward if both of these hold:
#     new max |x| / old max |x| > OUTWARD_GROWTH   (about 1.03 where f decays exponentially)
#     new f / old f < OUTWARD_DECAY                (about 0.5 where f decays exponentially)
cdef const double DIVERGED_FRACTION = 1e-10
cdef const int DIVERGING_STEPS = 5
cdef const double OUTWARD_GROWTH = 1.01
cdef const double OUTWARD_DECAY = 0.9
# If f0 < WARM_FRACTION * x'Bx, then x0 already had seven correct digits, and f counts as 0.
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
    """Whether |g| + `error` <= gtol, where `error` is the error of g. If the user gave no gtol, the
    step d must be negligible too."""
    cdef double gnorm = run.gnorm if run.norm == INFINITY else gradient_norm(run)
    return gnorm + error <= run.gtol and (not run.automatic or step_is_negligible(run))


cdef inline bint has_settled(Run run) noexcept nogil:
    """Whether d has been negligible for so many iterations that the run may end with |g| > gtol.

    An iteration does not count if f is still falling toward 0 and gtol is within reach. The last
    decrease of f is tested first, since that test needs no pass over the vectors.
    """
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
    # A short d does not prove convergence, since H may have missed a direction of low curvature. So
    # one of three further conditions must hold:
    #     - f is nearing 0;
    #     - g is small;
    #     - over half of all steps were negligible, which suggests that rounding keeps g large.
    return is_nearing_zero(run) or has_little_slope(run) or (
        not run.error and 2 * monitor.polishing > run.nit + min(run.n, 100))


cdef bint has_little_slope(Run run) noexcept nogil:
    return is_level(run, SETTLED_SLOPE * min(fabs(run.f), variation_of(run)))


cdef double gradient_norm(Run run) noexcept nogil:
    """The norm of the projected gradient, in the p-norm that the user chose. If max |g| already
    shows that this norm exceeds gtol, returns max |g| instead."""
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
    """Whether |g[i]| * L[i] <= `most` for every i. L[i] is the smaller of two lengths: the
    magnitude of x[i], and the distance from x[i] to its bound in the downhill direction."""
    cdef Py_ssize_t i
    for i in range(run.n):
        if not fabs(run.g[i]) * min(extent_of(&run.request.scales, &run.x[0], i),
                                    downhill_room(run, i)) <= most:
            return False
    return True


cdef inline bint is_nearing_zero(Run run) noexcept nogil:
    return 0 <= run.f <= STEPS_TO_ZERO * predicted_decrease(run)


cdef bint has_vanished(Run run) noexcept nogil:
    """Whether f is nonnegative and so small that it counts as 0. The length of d then does not
    matter."""
    cdef double decrease = run.monitor.top_f - run.f
    if run.n > MAX_PRODUCTS and 0 <= run.f <= run.first_f < (
            WARM_FRACTION * run.monitor.least_stiffness):
        return True
    if run.monitor.diverging >= DIVERGING_STEPS:
        return 0 <= run.f <= DIVERGED_FRACTION * decrease
    return run.f <= VANISHED_FRACTION * decrease and is_nearing_zero(run)


cdef bint is_at_rest(Run run) noexcept nogil:
    """Whether the user's function works in single precision and the step d is negligible. In single
    precision, gtol may be out of reach. Without this test, the run would continue until a line
    search failed."""
    if run.nit == 0 or epsilon_of_x(run) == DBL_EPSILON:
        return False
    cdef double predicted = predicted_decrease(run)
    cdef double margin = CLEAR_SNR if predicted > rounding(run) else MARGIN
    return is_negligible(run, run.d, predicted, margin)


cdef int test_step(Run run, const double* s) noexcept nogil:
    """Returns DECREASE if the last step met `ftol`, STEP if it met `xrtol`, and RUNNING
    otherwise."""
    if run.ftol and 0 <= run.last_f - run.f <= run.ftol * max(fabs(run.last_f), fabs(run.f), 1):
        return DECREASE
    if run.xrtol and norm(run.size, s) <= run.xrtol * (run.xrtol + norm(run.size, &run.x[0])):
        return STEP
    return RUNNING
