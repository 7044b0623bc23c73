# An ordinary SQP iteration. It solves the quadratic program (QP), tests the iterate for
# convergence, and makes the updates that follow a step.
#
# H is the approximate inverse Hessian. `gnorm` is the norm of the Lagrangian's gradient. `decrease`
# is the decrease of f that the QP predicts. An elastic QP replaces conflicting constraints by
# penalties. A variable's length scale is the distance over which the functions change shape. The
# second-order check measures the curvature at a point that meets the first-order conditions.
# Uses: conditions, hessian, iterate, kinks, points, run
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs

from qnfast._kernels.views cimport max_norm, weighted_norm
from qnfast._numerics.precision cimport MIN_ROUNDINGS
from qnfast._numerics.scales cimport first_step, one_if_zero
from qnfast._numerics.significance cimport has_polished, significant
from qnfast._protocol.codes cimport DECREASE, GRADIENT
from qnfast._verify.progress cimport MAX_RESETS, is_new_low, note_gradient

# If `decrease` is below this fraction of |f|, f is assumed to be converging to a nonzero value.
cdef const double PLATEAU_RATIO = 1e-2
cdef const double STUCK_ALPHA = 0.01  # a step length alpha below this counts as poor progress


cdef bint solve_qp(Run run) except -1 nogil:
    """Finds the step and the iterate's multipliers. Returns False if no step is found. If the
    linearized constraints conflict slightly, their limits are widened. If they still conflict, an
    elastic QP is solved."""
    cdef Py_ssize_t i
    cdef double factor = 0 if run.restoration.active else 1 / run.conditions.unit
    run.cuts.review()
    if not run.steps.solve():
        if run.restoration.active or run.has_predicted:
            return False
        run.cuts.drop_beyond(0)
        if not (run.feasibility.is_reportable() and run.feasibility.widen() and run.steps.solve()
                or run.steps.solve_elastic()):
            return False
    run.conditions.measure()
    run.cuts.gather(run.at.u, run.extra)
    for i in range(run.at.m):
        run.extra[i] *= factor
        # The solver replaces a constraint of the form |h(x)| or h(x)^2 by a constraint on h. The
        # user gets the multiplier of h, since h^2 = 0 has no finite multiplier.
        if run.at.is_folded(i):
            run.extra[i] = -run.folds.outward[i] * fabs(run.extra[i])
    run.check.review()
    if run.kinks and not run.restoration.active and run.at.has_kinked_row():
        run.scaling.limit_lengths(run.conditions.r_terms)
    return True


cdef Action test_iterate(Run run) except RAISED nogil:
    """Tests for convergence. Returns BEGIN_SEARCH if the iteration is to go on with a step."""
    cdef bint feasible = run.feasibility.is_feasible() and not run.steps.elastic
    # The second-order check may be unable to explore the whole null space of the active
    # constraints. H may then stay wrong, so a step must be STEP_MARGIN times shorter to count as
    # negligible.
    cdef bint close = (feasible or run.feasibility.is_nearly_feasible()) and (
        run.conditions.is_negligible(1 if run.check.is_spanned() else STEP_MARGIN))
    if run.conditions.decrease < PLATEAU_RATIO * fabs(run.at.f):
        forget_start(run)
    if feasible:
        run.restoration.note_feasible()
        note_gradient(&run.progress, run.conditions.gnorm)
        run.converged = close
        if run.conditions.gnorm <= run.conditions.gtol * run.conditions.unit:
            return run.refine(True) if run.can_refine() else run.succeed(GRADIENT)
    if not run.conditions.is_negligible(RECHECK_MARGIN):
        run.check.valid = False
    if close and run.has_predicted:
        return run.refine(False)
    if (close or is_power_of_two(run.nit)) and mend_scales(run, close):
        return ITERATE
    if close and not run.check.valid and not run.steps.elastic:
        return BEGIN_SECOND_ORDER
    if run.converged and run.can_refine() and run.conditions.gtol >= 0:
        return run.refine(True)
    if run.converged and (run.conditions.allows_noise or run.conditions.meets_absolute(run.polished)
                          or has_settled(run)):
        return CONCLUDE
    return BEGIN_SEARCH


cdef inline bint is_power_of_two(long long count) noexcept nogil:
    """Whether `count` is a power of two, or is 0."""
    return not count & (count - 1)


cdef bint has_settled(Run run) noexcept nogil:
    """Whether the run may stop although `gnorm` is not small. `decrease` must be negligible, and
    the run must have used all the extra steps allowed for reducing `gnorm`. Always False if the
    user has given `gtol`."""
    cdef double tol = min(run.conditions.min_decrease(), run.conditions.ftol * run.conditions.unit)
    return run.conditions.gtol < 0 and run.conditions.decrease <= tol and (
        has_polished(run.polishing, run.nit))


cdef bint has_vanished(Run run) noexcept nogil:
    """Whether f has in effect reached 0 at a feasible point. |f| must be at most the user's `ftol`.
    |f| must also be negligible compared with the merit function's largest rise in recent line
    searches."""
    return fabs(run.f) <= run.conditions.ftol < INFINITY and run.conditions.gtol < 0 and (
        fabs(run.at.f) < significant(run.merit.max_rise, run.merit.max_rise)
        and run.feasibility.is_feasible() and not run.restoration.active)


cdef bint mend_scales(Run run, bint close) except -1 nogil:
    """Resets H if a diagonal entry of H is far too small. Also resets H if a variable's magnitude
    was badly underestimated. Returns whether H was reset."""
    cdef double rounding = 0
    if run.request.differences.used:
        rounding = MIN_ROUNDINGS * DBL_EPSILON * fabs(run.at.f)
    cdef bint enlarged = run.scaling.enlarge_undersized(
        run.conditions.r, run.conditions.r_terms,
        run.conditions.min_decrease() if close else INFINITY, rounding)
    if enlarged:
        update_scales(run)
    if run.nreset >= MAX_RESETS or not enlarged and (run.qp.guessed or run.at.f >= run.mended_f):
        return False
    run.qp.diagonal(run.steps.roots)
    if not (run.scaling.is_too_small(run.steps.roots) or enlarged):
        return False
    run.nreset += 1
    run.mended_f = run.at.f - run.conditions.min_decrease()
    run.steps.scaled = True
    run.check.valid = False
    run.qp.reset(run.steps.roots)
    return True


cdef Action take_step(Run run) except RAISED nogil:
    """Updates H, and moves the iterate to the point that the line search has accepted."""
    run.alpha = run.merit.alpha
    run.jumped = False
    run.polished = run.converged
    learn_from_step(run)
    accept_trial(run)
    run.nit += 1
    run.step = max_norm(run.s)
    run.last_decrease = fabs(run.merit.rise)
    run.recent_step = max(run.step, run.recent_step / 2)
    run.polishing = run.polishing + 1 if run.converged else 0
    # An elastic QP's multipliers are only penalty weights, and say nothing about the Lagrangian. H
    # is therefore reset after an elastic step.
    if run.steps.elastic:
        run.steps.guess_hessian(first_step())
    note_progress(run)
    if not run.at.scales.given and is_power_of_two(run.nit):
        run.scaling.enlarge_near_zeros()
        update_scales(run)
    # A nonzero `kink_step` is the length of a step that seemed to cross a kink, in length scales.
    # It is measured again here, because the jump in the gradient may have shrunk those scales.
    if run.kink_step:
        note_kink_step(run, run.at.scaled_norm(run.s))
    run.kink_suspicions += run.jumped or run.kink_step > 0
    if run.jumped and not run.kink_step:
        run.forget_jumps()
        run.diagnoser.retrace(run.s)
        return ADVANCE_DIAGNOSIS
    if run.alpha < STUCK_ALPHA and run.progress.idle > 1 and has_vanished(run):
        return run.succeed(DECREASE)
    if run.alpha < STUCK_ALPHA and run.at.scaled_norm(run.s) < LINE_STEP and run.can_refine():
        return run.refine(True)
    return ITERATE


cdef int learn_from_step(Run run) except -1 nogil:
    """Updates H with the pair (s, y), and updates the other records of the steps taken."""
    cdef double change, length = run.at.scaled_norm(run.s)
    # The QP's multipliers depend on H. While H is only an initial guess, the least-squares
    # multipliers `at.u` are used instead.
    if run.qp.guessed:
        change = observe_pair(run, run.at.u, run.alpha, run.at.x)
    else:
        change = observe_pair(run, run.qp.u, run.alpha, run.at.x)
    run.last_change = fabs(change)
    if not run.steps.elastic:
        run.nskip += not run.qp.learn(run.alpha, run.merit.correction_factor(), run.y, True)
    if run.alpha >= 1 and run.request.differences.used and is_linear(run, length):
        run.steps.scale_hessian(MAX_GROWTH)
    if run.scaling.edge_factors(run.x, run.steps.factors):
        run.qp.rescale(run.steps.factors)
    run.cuts.move(run.s)
    run.check.recent.store(run.s, run.y, change, run.r, run.conditions.rounding())
    if run.steps.elastic or run.qp.guessed:
        run.check.recent.clear()
    run.check.travelled = run.check.travelled + length
    run.diagnoser.move(length)
    return 0


cdef inline bint is_linear(Run run, double length) noexcept nogil:
    """Whether the Lagrangian was linear along the last step. If so, the caller enlarges H in all
    directions. A damped BFGS update enlarges H only along the step. With that update alone, a
    linear program would take several steps along each edge of its polytope."""
    if run.kinks or length < LINE_STEP or not run.feasibility.is_feasible():
        return False
    return weighted_norm(run.at.lengths, run.y) < MIN_DAMPING * weighted_norm(
        run.at.lengths, run.conditions.r_terms)


cdef void note_progress(Run run) noexcept nogil:
    cdef Py_ssize_t i
    cdef double violation = 0
    run.merit.remember(run.restoration.min_gain())
    run.progress.idle = run.progress.idle + 1 if run.merit.idle else 0
    run.new_cuts = run.passes = 0
    for i in range(run.at.m):
        violation += run.at.violation(i) / one_if_zero(run.merit.row_scales[i])
    if run.feasibility.is_nearly_feasible():
        run.stuck, run.low_violation = 0, INFINITY
    elif is_new_low(violation, run.low_violation):
        run.stuck, run.low_violation = 0, violation
    elif run.steps.elastic or run.alpha < STUCK_ALPHA:
        run.stuck += 1
