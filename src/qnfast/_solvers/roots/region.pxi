# The default strategy: Newton steps in the trust region of _globalize/trust_region.pxd, and a new
# estimate of B when updates fail.
#
# The constants were chosen on the CUTEst list, the systems of More, Garbow and Hillstrom and a set
# of applied ones, from perturbed starts and in other units. None is sharp.
from libc.math cimport INFINITY

from qnfast._globalize.trust_region cimport is_acceptable, is_good, is_poor, shrunk_radius
from qnfast._kernels.loops cimport copy, length, top
from qnfast._models.jacobians cimport Jacobian

cdef const double FIRST_RADIUS = 10
# The Newton direction does not depend on the weights, and does better than a Steihaug step until it
# is cut to this share.
cdef const double STEIHAUG_BELOW = 0.01
# A large sparse system is often so ill-conditioned that neither an update nor a Steihaug step is
# any guide. But an estimate costs little beside its size: it gets one after each step that was cut.
cdef const int CHEAP = 10  # variables for each evaluation of an estimate
cdef const double CHEAP_STEIHAUG_BELOW = 1e-4
cdef const double NEGLIGIBLE = 1e-6  # a decrease; a million such steps would be needed
cdef const double TINY_LENGTH = 1e-5  # a smooth function is linear over it: a failure means noise
cdef const double LEAST_RADIUS = 1e-16  # rounding
# A rise in the merit that is refused even without a search. So is any rise, once full steps have
# shown that they go round in circles.
cdef const double MOST_RISE = 100

# On the bound for the error of B d, whose terms have a curvature that is only guessed.
cdef const double ERROR_MARGIN = 10

# When to estimate again:
cdef const int FAILURES = 2  # in a row
# A trial whose merit rose so much would spoil B, and ends its use.
cdef const double MOST_UPDATED_RISE = 10
# Steps that contract less are slow; an estimate's worth may be so.
cdef const double FAST_CONTRACTION = 0.5
# When to give a descent up: after so many estimates, in which the merit kept this share. A first
# descent gets few, and a patient one many.
cdef const int FEW_ESTIMATES = 2, MANY_ESTIMATES = 20
cdef const double FIRST_SHARE = 0.9, PATIENT_SHARE = 0.5
cdef const int LEAST_CALLS = 25  # evaluations; where they come cheap, a root near x0 is worth more

# With a scalar for an estimate, the updates are all that B knows. Steps that may rise, and so
# need not be cut, teach it most: such systems then take half the evaluations.
cdef const double RISE = 10  # over the lowest merit since the estimate
cdef const int SCALAR_SLOW = 20, SCALAR_FAILURES = 4
cdef const double SCALAR_UPDATED_RISE = 1e3


cdef inline double grown_radius(double radius, double length) noexcept nogil:
    """After a good step."""
    return max(radius, 2 * length)


cdef void begin_region(Run* run) noexcept nogil:
    cdef Region* region = &run.region
    region.lowest, region.stuck = run.merit, -1
    region.radius = region.last_length = region.failures = region.slow = 0
    region.tested = region.blocked = region.suspected = False


cdef Action review_region(Run* run) noexcept nogil:
    """After an estimate: PROCEED or TOO_SLOW."""
    cdef Region* region = &run.region
    cdef bint patient = run.starts.patient
    cdef double last, share = PATIENT_SHARE if patient else FIRST_SHARE
    region.failures, region.slow, region.lowest = 0, 0, run.merit
    if region.last_length:  # in the new scales, the radius keeps its ratio to the last step
        last = top(run.n, run.unit, run.s)
        region.radius, region.last_length = region.radius * (last / region.last_length), last
    if region.stuck >= 0 and not run.merit < share * length(run.n, run.weight, run.mark):
        region.stuck += 1
    else:
        copy(run.n, run.r, run.mark)
        region.stuck, region.marked_at = 0, run.request.nfev
    if region.stuck >= MANY_ESTIMATES or region.stuck >= FEW_ESTIMATES and not patient and (
            run.request.nfev - region.marked_at >= LEAST_CALLS):
        return TOO_SLOW
    return PROCEED


cdef double solve_subproblem(Run* run, double radius) noexcept nogil:
    """Leaves the step in work[3], and returns its predicted decrease."""
    cdef Subproblem given
    given.x, given.r, given.weight, given.scale = run.x, run.r, run.weight, run.scale
    given.box, given.merit = &run.request.box, run.merit
    return steihaug_step(<Jacobian>run.B, &given, radius, run.work)


cdef inline bint estimates_are_cheap(const Run* run) noexcept nogil:
    return run.whole and CHEAP * (<Jacobian>run.B).groups <= run.n


cdef int place_in_region(Run* run) except -1 nogil:
    cdef Region* region = &run.region
    cdef const double* direction = run.d
    cdef bint without_newton = run.singular or region.blocked
    cdef double decrease, share, newton = INFINITY
    cdef double least = CHEAP_STEIHAUG_BELOW if estimates_are_cheap(run) else STEIHAUG_BELOW
    if not run.singular:
        newton = top(run.n, run.unit, direction)
    elif not run.fresh:
        return RENEW
    if not 0 < region.radius < INFINITY:
        share = 1 if run.singular else first_share(run)
        region.radius = min(FIRST_RADIUS, share * newton) if share < 1 else FIRST_RADIUS
    region.alpha, region.cut = min(region.radius / newton, 1), newton > region.radius
    region.length, region.predicted = min(newton, region.radius), region.alpha * (2 - region.alpha)
    if (without_newton or region.tested and region.alpha < least) and (
            run.whole and (<Jacobian>run.B).multiplies):
        decrease = solve_subproblem(run, region.radius)
        if without_newton or decrease > region.predicted:
            direction, region.alpha, region.predicted = run.work[3], 1, decrease
            region.length = top(run.n, run.unit, direction)
            region.cut = region.length > 0.99 * region.radius
    if region.predicted > 0 and place_trial(run, region.alpha, direction):
        return EVALUATE
    if run.clipped and not region.blocked:
        region.blocked = True
        return place_in_region(run)
    return RENEW if not run.fresh else TOO_SLOW if region.predicted > 0 else STALLED


cdef bint is_ill_conditioned(const Run* run) noexcept nogil:
    """Whether r is lost in the second-order terms of a Newton step of modest length, or in the
    error of forward differences along it. That is so where two equations share a huge term, and
    only their sum is left to solve: the weights hide it."""
    cdef double newton = top(run.n, run.unit, run.d)
    return run.whole and not run.singular and newton < 1 and (
        top(run.n, run.weight, run.r) < ERROR_MARGIN * difference_step(run) * newton)


cdef int judge_in_region(Run* run) except -1 nogil:
    cdef Region* region = &run.region
    cdef double merit = weigh_trial(run), left = merit / run.merit
    cdef double decrease = 1 - left * left, ratio = decrease / region.predicted, natural
    if run.fresh and max(region.predicted, decrease, -0.01 * decrease) < NEGLIGIBLE and not (
            region.cut and is_good(ratio)):  # else the radius is only too small
        if region.failures or not region.cut:
            return STALLED
        # A stall must show at this point, and not come of a radius from elsewhere.
        region.failures, region.radius = 1, 10 * max(region.radius, TINY_LENGTH)
        return PROCEED
    if run.inexact and region.cut and is_good(ratio) and not (region.tested or run.clipped):
        region.radius = grown_radius(region.radius, region.length)  # far cheaper than a new d
        return PROCEED
    if not (run.whole or run.inexact or run.starts.patient) and merit < RISE * region.lowest:
        return accept_nonmonotone(run, ratio)
    if is_acceptable(ratio) or (
            not run.settings.searches and left < MOST_RISE and region.stuck < FEW_ESTIMATES):
        return accept(run, ratio, left)
    if merit < INFINITY and not (region.cut or run.clipped) and is_ill_conditioned(run):
        # Deuflhard's natural monotonicity test, which no mixing of the equations can deceive.
        (<Jacobian>run.B).solve(run.request.values, run.weight, run.work[0])
        natural = length(run.n, run.unit, run.work[0]) / length(run.n, run.unit, run.d)
        if natural < FAST_CONTRACTION:
            return accept(run, 1 - natural * natural, natural)
    if run.clipped and not region.blocked:
        region.blocked = True
        if run.fresh:
            return PROCEED
    region.failures, region.tested = region.failures + 1, True
    return backtrack(run, decrease) if run.fresh else distrust_update(run, left)


cdef int accept(Run* run, double ratio, double left) except -1 nogil:
    cdef Region* region = &run.region
    if is_good(ratio):
        region.radius = grown_radius(region.radius, region.length)
    elif is_poor(ratio) and run.settings.searches and not run.clipped:
        region.radius, region.tested = (0.5 if run.fresh else 1) * region.length, True
    move_in_region(run)
    if run.inexact or region.cut and region.tested and estimates_are_cheap(run):
        return RENEW
    if left < FAST_CONTRACTION and run.merit <= region.lowest:
        region.slow, region.suspected = 0, False
    elif not (region.cut and ratio > 0.75):  # such a step cannot blame B
        region.slow += 1
    return RENEW if region.slow >= 3 + min(run.n // 4, 20) else PROCEED


cdef int accept_nonmonotone(Run* run, double ratio) except -1 nogil:
    cdef Region* region = &run.region
    region.slow = 0 if run.trial_merit < 0.99 * region.lowest else region.slow + 1
    if is_good(ratio):
        region.radius = grown_radius(region.radius, region.length)
    move_in_region(run)
    return RENEW if region.slow > SCALAR_SLOW else PROCEED


cdef int move_in_region(Run* run) except -1 nogil:
    cdef Region* region = &run.region
    update_jacobian(run)
    move_to_trial(run, region.alpha)
    region.lowest = min(region.lowest, run.merit)
    region.last_length, region.failures, region.blocked = region.length, 0, False
    return 0


cdef Action backtrack(Run* run, double decrease) noexcept nogil:
    """A fresh B is right, so the step was too long."""
    cdef Region* region = &run.region
    region.radius = shrunk_radius(
        region.length, region.predicted if region.alpha == 1 else region.alpha, decrease)
    if region.failures > MOST_TRIALS or region.radius < LEAST_RADIUS:
        return TOO_SLOW if run.trial_norm < INFINITY else AT_EDGE
    if not region.suspected and region.length < TINY_LENGTH:
        region.suspected = True
        return SUSPICIOUS
    return PROCEED


cdef int distrust_update(Run* run, double left) except -1 nogil:
    """An updated B may be to blame, so the radius stays as long as the last step."""
    cdef Region* region = &run.region
    region.radius = min(region.radius, max(0.5 * region.length, region.last_length))
    if region.failures >= (FAILURES if run.whole else SCALAR_FAILURES) or not (
            left < (MOST_UPDATED_RISE if run.whole else SCALAR_UPDATED_RISE)):
        return RENEW
    update_jacobian(run)
    region.last_length = region.length
    return PROCEED
