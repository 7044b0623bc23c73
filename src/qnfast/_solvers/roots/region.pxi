# The default method for r(x) = 0: Newton steps d = -inv(B) r in a trust region. The approximate
# Jacobian B is corrected by secant updates. When the updates fail, B is estimated again.
#
#     estimate   a computation of B from scratch at x
#     merit      |weight * r|_2, where the weights cancel the equations' units
#     length     the scaled size of a step p, max |p[j]| / scale[j], which the radius limits
#     decrease   the fraction of merit^2 that a step removes
#     ratio      the actual decrease divided by the predicted one
#     descent    the iteration from one starting point. If it finds no root, another may follow
#     scalar B   a B that is estimated only as a multiple of the identity (`B.entrywise` is False)
#
# The constants were chosen on CUTEst, on the systems of More, Garbow and Hillstrom, and on applied
# problems. The starting points and units were varied. The results are sensitive to no constant.
# Uses: iterate, run, scales, steihaug
from libc.math cimport INFINITY

from qnfast._globalize.trust_region cimport is_acceptable, is_good, is_poor, shrunk_radius
from qnfast._kernels.views cimport assign, weighted_max_norm, weighted_norm
from qnfast._verify.progress cimport is_new_low

# A CG-Steihaug step is tried once the radius is under this fraction of the length of d. With a
# larger radius, it is better to shorten d, whose direction does not depend on the weights.
cdef const double MIN_NEWTON_FRACTION = 0.01
# A large sparse system is often so ill-conditioned that secant updates and CG-Steihaug steps are
# useless. An estimate of B is "cheap" if it costs at most n / CHEAP_GROUP_SIZE evaluations. If
# estimates are cheap, B is estimated again after each step that the radius has shortened.
# CHEAP_NEWTON_FRACTION then replaces MIN_NEWTON_FRACTION.
cdef const int CHEAP_GROUP_SIZE = 10
cdef const double CHEAP_NEWTON_FRACTION = 1e-4
# If a step shorter than this fails, r may be noisy, because a smooth r is linear over such a step.
cdef const double LINEAR_LENGTH = 1e-5
cdef const double MIN_RADIUS = 1e-16  # a shorter step is lost in rounding
# With line_search="none", a step may increase the merit, but by a factor of less than MAX_RISE.
# After FEW_ESTIMATES estimates of B without progress, no increase is allowed, as x may be cycling.
cdef const double MAX_RISE = 100
# If B comes from forward differences with the relative step h, the error of weight * (B d) is taken
# to be ERROR_MARGIN * h * (length of d). The margin allows for the unknown curvature of r.
cdef const double ERROR_MARGIN = 10

# If B has had secant updates, it is estimated again after MAX_FAILURES consecutive rejected steps.
# One rejected step is enough if it multiplies the merit by MAX_UPDATE_RISE or more. A secant update
# with such a step would spoil B.
cdef const int MAX_FAILURES = 2
cdef const double MAX_UPDATE_RISE = 10
cdef const double FAST_CONTRACTION = 0.5  # a step is "fast" if new merit / old merit is below this
# A descent ends after FEW_ESTIMATES estimates of B with no clear fall in the merit. The run's last
# descent is allowed MANY_ESTIMATES.
cdef const int FEW_ESTIMATES = 2, MANY_ESTIMATES = 20
# A slow descent is abandoned for another starting point only after this many evaluations without
# progress. The user would rather have a root near x0.
cdef const int MIN_IDLE_CALLS = 25

# A scalar B relies on secant updates, which learn most from full steps. So with a scalar B, a step
# is accepted if its merit is under NONMONOTONE_RISE times the lowest merit since the last estimate.
# This rule halves the number of evaluations.
cdef const double NONMONOTONE_RISE = 10
# A scalar B has looser limits before it is estimated again. SCALAR_SLOW_STEPS limits consecutive
# slow steps. SCALAR_FAILURES replaces MAX_FAILURES, and SCALAR_UPDATE_RISE replaces
# MAX_UPDATE_RISE.
cdef const int SCALAR_SLOW_STEPS = 20, SCALAR_FAILURES = 4
cdef const double SCALAR_UPDATE_RISE = 1e3


cdef inline void begin_region(Run run) noexcept nogil:
    cdef Region* region = &run.region
    region.lowest, region.idle = run.merit, -1
    region.radius = region.last_length = region.failures = region.slow_steps = 0
    region.tested = region.blocked = region.suspected = False


cdef inline void grow_radius(Region* region) noexcept nogil:
    region.radius = max(region.radius, 2 * region.length)


cdef inline bint estimates_are_cheap(Run run) noexcept nogil:
    return run.B.entrywise and CHEAP_GROUP_SIZE * run.B.groups <= run.n


cdef bint has_progressed(Run run) noexcept nogil:
    """Whether the merit has fallen by 10% since the residual `marked_r` was saved. In the run's
    last descent, the merit must have halved."""
    cdef double marked = weighted_norm(run.weight, run.marked_r)
    if run.starts.is_last:
        return run.merit < FAST_CONTRACTION * marked
    return is_new_low(run.merit, marked)


cdef Action review_region(Run run) noexcept nogil:
    """Rescales the radius after B is estimated. Returns TOO_SLOW if progress has stopped."""
    cdef Region* region = &run.region
    cdef double length
    region.failures = region.slow_steps = 0
    region.lowest = run.merit
    # The new estimate may have changed the variables' scales, and so the length of every step. The
    # radius is multiplied by the same factor as the length of the last step.
    if region.last_length:
        length = weighted_max_norm(run.inverse_scale, run.secant.s)
        region.radius *= length / region.last_length
        region.last_length = length
    if region.idle < 0 or has_progressed(run):
        assign(run.marked_r, run.r)
        region.idle, region.marked_nfev = 0, run.request.nfev
    else:
        region.idle += 1
    if region.idle >= MANY_ESTIMATES or region.idle >= FEW_ESTIMATES and (
            not run.starts.is_last and run.request.nfev - region.marked_nfev >= MIN_IDLE_CALLS):
        return TOO_SLOW
    return PROCEED


cdef int choose_steihaug(Run run) except -1 nogil:
    """Whether to take a CG-Steihaug step in place of d. If so, records that step in `region`."""
    cdef Region* region = &run.region
    cdef bint without_newton = run.singular or region.blocked
    cdef double least = CHEAP_NEWTON_FRACTION if estimates_are_cheap(run) else MIN_NEWTON_FRACTION
    if not (without_newton or region.tested and region.alpha < least) or not (
            run.B.entrywise and run.B.multiplies):
        return False
    cdef double decrease = steihaug_step(run, region.radius)
    if not (without_newton or decrease > region.predicted):
        return False
    region.alpha, region.predicted = 1, decrease
    region.length = weighted_max_norm(run.inverse_scale, run.cg_step)
    region.cut = region.length > 0.99 * region.radius
    return True


cdef Action place_in_region(Run run) except RAISED nogil:
    cdef Region* region = &run.region
    cdef double fraction, newton_length = INFINITY
    if not run.singular:
        newton_length = weighted_max_norm(run.inverse_scale, run.d)
    elif not run.fresh:
        return RENEW
    if not 0 < region.radius < INFINITY:
        fraction = 1 if run.singular else first_fraction(run)
        region.radius = FIRST_RADIUS
        if fraction < 1:
            region.radius = min(FIRST_RADIUS, fraction * newton_length)
    region.alpha = min(region.radius / newton_length, 1)
    region.length, region.cut = min(newton_length, region.radius), newton_length > region.radius
    region.predicted = region.alpha * (2 - region.alpha)
    if choose_steihaug(run):
        if region.predicted > 0 and place_trial(run, 1, run.cg_step):
            return ask_for(run, STEPPING)
    elif region.predicted > 0 and place_trial(run, region.alpha, run.d):
        return ask_for(run, STEPPING)
    if run.clipped and not region.blocked:
        region.blocked = True
        return TAKE_STEP
    if not run.fresh:
        return RENEW
    return TOO_SLOW if region.predicted > 0 else STALLED


cdef bint is_ill_conditioned(Run run) noexcept nogil:
    """Whether the error that forward differences would leave in B d could exceed r. Returns False
    if the length of d is 1 or more.

    Such an error arises when two equations share a huge term that cancels in their sum. The huge
    term makes both weights tiny, so the merit hardly reflects the residual of the sum. Second-order
    terms along d can then exceed r too."""
    cdef double length = weighted_max_norm(run.inverse_scale, run.d)
    return run.B.entrywise and not run.singular and length < 1 and (
        weighted_max_norm(run.weight, run.r) < ERROR_MARGIN * difference_step(run) * length)


cdef int move_in_region(Run run) except -1 nogil:
    cdef Region* region = &run.region
    update_jacobian(run)
    move_to_trial(run, region.alpha)
    region.lowest = min(region.lowest, run.merit)
    region.last_length = region.length
    region.failures, region.blocked = 0, False
    return 0


cdef Action accept(Run run, double ratio, double contraction) except RAISED nogil:
    cdef Region* region = &run.region
    if is_good(ratio):
        grow_radius(region)
    elif is_poor(ratio) and run.searches and not run.clipped:
        region.radius = 0.5 * region.length if run.fresh else region.length
        region.tested = True
    move_in_region(run)
    if run.inexact or region.cut and region.tested and estimates_are_cheap(run):
        return RENEW
    if contraction < FAST_CONTRACTION and run.merit <= region.lowest:
        region.slow_steps, region.suspected = 0, False
    # If the radius shortened a step that B predicted well, slow progress is not B's fault.
    elif not (region.cut and ratio > 0.75):
        region.slow_steps += 1
    return RENEW if region.slow_steps >= 3 + min(run.n // 4, 20) else PROCEED


cdef Action accept_nonmonotone(Run run, double ratio) except RAISED nogil:
    cdef Region* region = &run.region
    region.slow_steps = 0 if run.trial_merit < 0.99 * region.lowest else region.slow_steps + 1
    if is_good(ratio):
        grow_radius(region)
    move_in_region(run)
    return RENEW if region.slow_steps > SCALAR_SLOW_STEPS else PROCEED


cdef Action backtrack(Run run, double decrease) noexcept nogil:
    """Shrinks the radius after a rejected step. B has just been estimated, so B is not at fault."""
    cdef Region* region = &run.region
    region.radius = shrunk_radius(
        region.length, region.predicted if region.alpha == 1 else region.alpha, decrease)
    if region.failures > MAX_TRIALS or region.radius < MIN_RADIUS:
        return TOO_SLOW if run.trial_norm < INFINITY else AT_EDGE
    if not region.suspected and region.length < LINEAR_LENGTH:
        region.suspected = True
        return SUSPICIOUS
    return PROCEED


cdef Action distrust_update(Run run, double contraction) except RAISED nogil:
    """Handles a rejected step when B has had secant updates. B is either updated again or estimated
    anew. Since B may be at fault, the radius does not shrink below the previous step's length."""
    cdef Region* region = &run.region
    region.radius = min(region.radius, max(0.5 * region.length, region.last_length))
    if region.failures >= (MAX_FAILURES if run.B.entrywise else SCALAR_FAILURES) or not (
            contraction < (MAX_UPDATE_RISE if run.B.entrywise else SCALAR_UPDATE_RISE)):
        return RENEW
    update_jacobian(run)
    region.last_length = region.length
    return PROCEED


cdef Action judge_in_region(Run run) except RAISED nogil:
    cdef Region* region = &run.region
    cdef double merit = weigh_trial(run), contraction = merit / run.merit
    cdef double decrease = 1 - contraction * contraction, ratio = decrease / region.predicted
    cdef double natural
    cdef bint radius_is_small = region.cut and is_good(ratio)
    if run.fresh and not radius_is_small and (
            max(region.predicted, decrease, -0.01 * decrease) < MIN_DECREASE):
        if region.failures or not region.cut:
            return STALLED
        # The radius was set at an earlier iterate, so try a longer step before declaring a stall.
        region.failures, region.radius = 1, 10 * max(region.radius, LINEAR_LENGTH)
        return PROCEED
    if run.inexact and radius_is_small and not (region.tested or run.clipped):
        grow_radius(region)  # a longer step along this d costs far less than a new Krylov solve
        return PROCEED
    if not (run.B.entrywise or run.inexact or run.starts.is_last) and (
            merit < NONMONOTONE_RISE * region.lowest):
        return accept_nonmonotone(run, ratio)
    if is_acceptable(ratio) or (
            not run.searches and contraction < MAX_RISE and region.idle < FEW_ESTIMATES):
        return accept(run, ratio, contraction)
    if merit < INFINITY and not (region.cut or run.clipped) and is_ill_conditioned(run):
        # Deuflhard's natural monotonicity test compares the lengths of two Newton steps: one from
        # the new point and one from x. Unlike the merit, this test is unchanged if the equations
        # are replaced by linear combinations of them.
        run.B.solve(run.trial_r, run.weight, run.next_d)
        natural = (weighted_norm(run.inverse_scale, run.next_d)
                   / weighted_norm(run.inverse_scale, run.d))
        if natural < FAST_CONTRACTION:
            return accept(run, 1 - natural * natural, natural)
    if run.clipped and not region.blocked:
        region.blocked = True
        if run.fresh:
            return PROCEED
    region.failures += 1
    region.tested = True
    return backtrack(run, decrease) if run.fresh else distrust_update(run, contraction)
