# The first-order test: the user's, or the default one, after which the second-order check decides.
# docs/stopping.md states them for users.
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, pow

from qnfast._kernels.vectors cimport norm
from qnfast._numerics.scales cimport extent_of
from qnfast._numerics.significance cimport has_polished, significant
from qnfast._protocol.codes cimport DECREASE, RUNNING, STEP
from qnfast._solvers.minimize.run cimport Monitor, Run, predicted_decrease
from qnfast._verify.second_order cimport CLEAR, MOST_PRODUCTS

cdef const double DEFAULT_GTOL = 1e-5  # SciPy's
cdef const double WITHIN_REACH = 1e5  # times that gradient
cdef const double SETTLED_SLOPE = 2e-6  # |g| extent, as a share of what f varies by
cdef const double LEVEL = 1e-5  # |g| extent / |f|: a run that has converged leaves about so much
# H's step must be negligible by this margin, so that the measured one seldom overrules it.
cdef const double MARGIN = 3
# f has vanished with this much of its decrease left: a fit's residuals are near their rounding.
cdef const double VANISHED = 1e-24
# A start far out inflates the decrease, so that counts from when x last came so many times nearer.
cdef const double NEARER = 10
# Where x diverges after an infimum of 0, as on separable classes, 1e-24 would take hundreds of
# steps and end in cancellation. So VANISHED_FAR is enough once DIVERGING more steps have been
# outward than not. On an exponential tail, a step halves f and adds some 3% to x.
cdef const double VANISHED_FAR = 1e-10
cdef const int DIVERGING = 5
cdef const double GROWING = 1.01
cdef const double SHRINKING = 0.9
cdef const double WARM = 1e-15  # of the stiffness: an f0 so small has x0 right to seven digits
cdef const double NEARING = 8  # f is nearing 0 if so many steps of the model would remove it


cdef inline void note_divergence(Run* run) noexcept nogil:
    cdef Monitor* monitor = &run.monitor
    cdef bint outward = (run.x_max > GROWING * monitor.last_x_max) & (
        run.f < SHRINKING * run.last_f)
    monitor.diverging = min(max(monitor.diverging + (1 if outward else -1), 0), 2 * DIVERGING)
    monitor.last_x_max, monitor.far_x_max = run.x_max, max(monitor.far_x_max, run.x_max)
    if monitor.far_x_max > NEARER * max(run.x_max, 1):
        monitor.far_x_max, monitor.top_f = run.x_max, run.f


cdef inline bint passes_first_order(Minimizer self, bint with_error) noexcept nogil:
    """`with_error` counts the error of finite differences in."""
    cdef Run* run = self.run
    cdef double gnorm = run.gnorm if self.norm == INFINITY else gradient_norm(self)
    return gnorm + with_error * run.error <= self.gtol and (
        not self.automatic or step_is_negligible(run))


cdef inline bint has_settled(Run* run) noexcept nogil:
    """Whether the step is negligible, and a gradient that is not yet small has had its few steps
    more. Those do not count while f still falls toward 0, and the gradient is within reach. A large
    last decrease answers without a pass over the vectors."""
    cdef Monitor* monitor = &run.monitor
    cdef double decrease = run.last_f - run.f
    if not (run.nit and decrease <= CLEAR * significant_share(run)):
        monitor.polishing = 0
        return False
    if (decrease > significant(run.f, run.f) and fabs(run.f) < significant_share(run)
            and run.gnorm < WITHIN_REACH * DEFAULT_GTOL
            and DBL_EPSILON * monitor.stiffness < DEFAULT_GTOL * run.x_max):
        return False
    if not is_negligible(run, run.d, predicted_decrease(run), MARGIN):
        return False
    monitor.polishing += 1
    if not has_polished(monitor.polishing, run.nit):
        return False
    # H may not yet have seen a soft direction. Only a slope that is small for the size of x rules
    # that out; or else as many steps again, where rounding keeps the slope from that.
    return is_nearing_zero(run) or has_little_slope(run) or (
        not run.error and 2 * monitor.polishing > run.nit + min(run.n, CLEAR))


cdef bint has_little_slope(const Run* run) noexcept nogil:
    return is_level(run, SETTLED_SLOPE * min(fabs(run.f), variation_of(run)))


cdef double gradient_norm(Minimizer self) noexcept nogil:
    """Of the projected gradient, in the user's norm; or a lower bound that exceeds gtol."""
    cdef Run* run = self.run
    cdef double total = 0, least = INFINITY, part, top = run.gnorm
    cdef Py_ssize_t i
    if top == 0 or (self.norm > 0 and top > self.gtol):
        return top
    for i in range(run.n):
        part = min(fabs(run.g[i]), downhill_room(run, i))
        least = min(least, part)
        total += pow(part / top, self.norm)
    return least if self.norm == -INFINITY else top * pow(total, 1 / self.norm)


cdef bint step_is_negligible(const Run* run) noexcept nogil:
    """The model's; or at the start, where its length is a guess, any step."""
    if run.nit == 0 and (run.model.guessed or run.monitor.overruled):
        return not run.monitor.overruled and is_level(run, LEVEL * fabs(run.f))
    if has_vanished(run):
        return True
    return not (run.monitor.overruled and is_nearing_zero(run)) and is_negligible(
        run, run.d, predicted_decrease(run), MARGIN)


cdef bint is_level(const Run* run, double most) noexcept nogil:
    """Whether no variable's slope is worth more over its extent."""
    cdef Py_ssize_t i
    for i in range(run.n):
        if not fabs(run.g[i]) * min(extent_of(&run.request.scales, run.x, i),
                                    downhill_room(run, i)) <= most:
            return False
    return True


cdef inline bint is_nearing_zero(const Run* run) noexcept nogil:
    return 0 <= run.f <= NEARING * predicted_decrease(run)


cdef bint has_vanished(const Run* run) noexcept nogil:
    """Whether f is as good as 0, and nearing it, however far x would still move."""
    cdef double decrease = run.monitor.top_f - run.f
    if run.n > MOST_PRODUCTS and 0 <= run.f <= run.first_f < WARM * run.monitor.least_stiffness:
        return True
    if run.monitor.diverging >= DIVERGING:
        return 0 <= run.f <= VANISHED_FAR * decrease
    return run.f <= VANISHED * decrease and is_nearing_zero(run)


cdef bint is_at_rest(const Run* run) noexcept nogil:
    """In single precision a small gradient may be out of reach. Rather than wait for a search to
    fail, this asks whether a further step could show in f or in x."""
    if run.nit == 0 or epsilon_of_x(run) == DBL_EPSILON:
        return False
    cdef double predicted = predicted_decrease(run)
    cdef double margin = CLEAR if predicted > rounding(run) else MARGIN
    return is_negligible(run, run.d, predicted, margin)


cdef int test_step(Minimizer self, const double* s) noexcept nogil:
    """STEP or DECREASE if that optional test holds for the last step, else RUNNING."""
    cdef Run* run = self.run
    if self.ftol and 0 <= run.last_f - run.f <= self.ftol * max(fabs(run.last_f), fabs(run.f), 1):
        return DECREASE
    if self.xrtol and norm(run.size, s) <= self.xrtol * (self.xrtol + norm(run.size, run.x)):
        return STEP
    return RUNNING
