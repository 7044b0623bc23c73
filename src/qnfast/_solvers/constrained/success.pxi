# Decides how a run ends once its iterate has passed the first- and second-order tests. Three of the
# solver's assumptions are tested first:
#
#     1. Its cutting planes ("cuts") are valid at the iterate.
#     2. Each supposed "edge" is real. An edge is a value of x[j] where a function is undefined.
#     3. No equality constraint is an inequality in disguise, such as max(0, c) == 0.
#
# Then the derivatives are checked. A "kink" is a jump in a gradient. `at.lengths` holds the length
# scales: the distance along each variable over which the functions change shape.
# Uses: conditions, curvature, iterate, iteration, points, run, scales
from libc.math cimport INFINITY, NAN, copysign, fabs

from qnfast._kernels.loops cimport top
from qnfast._kernels.views cimport address, assign, max_norm, set_all
from qnfast._numerics.precision cimport is_single
from qnfast._numerics.significance cimport is_too_noisy, significant
from qnfast._protocol.codes cimport (
    DECREASE, DOMAIN_EDGE, GRADIENT, KINK, NOISE_FLOOR, PRECISION, UNBOUNDED, WRONG_GRADIENT,
)
from qnfast._protocol.request cimport VALUES
from qnfast._verify.progress cimport is_running_away


cdef Action conclude(Run run) except RAISED nogil:
    if drop_far_cuts(run):
        return ITERATE
    if place_probe(run):
        return run.ask(PROBING, VALUES)
    if not run.crossed and place_crossing(run):
        run.values[0] = 0
        return run.ask_constraints(CROSSING, VALUES)
    if run.diagnoser.f_has_kink:
        return run.end(KINK)
    if is_running_away(run.at.n, &run.at.x[0], &run.conditions.r[0], &run.at.box, run.first_x_max,
                       run.at.f, max(run.at.f_range, fabs(run.first_f - run.at.f))):
        return run.end(UNBOUNDED)
    cdef bint unresolved = is_unresolved(run)
    if (unresolved or run.diagnoser.f_had_kink) and not run.sought_kink:
        return seek_kink(run)
    if unresolved or is_too_noisy(run.conditions.noise, run.at.f, run.at.f_range):
        return run.end(KINK if run.suspects_kink() else PRECISION)
    if not run.conditions.allows_noise and run.conditions.meets_absolute(run.polished):
        return run.succeed(GRADIENT)
    if not run.conditions.allows_noise and has_settled(run):
        return run.succeed(DECREASE)
    return run.succeed(NOISE_FLOOR if run.conditions.gtol < 0 else PRECISION)


cdef bint drop_far_cuts(Run run) except -1 nogil:
    """Drops the cuts that were made far from the iterate. Does nothing if f and the scales have
    barely changed since the last drop. Returns True if a dropped cut was active, or if some
    constraint has kinks. In both cases the scales and the Hessian are reset too."""
    cdef double least = run.conditions.min_decrease() * STEP_MARGIN * STEP_MARGIN
    # Length scales that are far too long inflate the assumed error of the cuts, and so `least`.
    cdef bint too_long = max_ratio(run.at.lengths, run.scaling.max_lengths) > MAX_SIZE_RATIO
    if not (fabs(run.at.f - run.uncut_f) > least or too_long):
        return False
    run.uncut_f = run.at.f
    if not (run.cuts.drop_beyond(LINE_STEP) or run.at.has_kinked_row()):
        return False
    run.new_cuts = 0
    run.check.valid = False
    assign(run.at.scratch, run.at.lengths)
    forget_start(run)
    run.scaling.limit_lengths(run.conditions.r_terms)
    update_scales(run)
    # If the length scales have shrunk greatly, the remaining cuts count as far away too.
    if run.at.scaled_norm(run.at.scratch) > MAX_SIZE_RATIO:
        run.cuts.drop_beyond(0)
    run.steps.guess_at_kinks(run.conditions.r_terms)
    return True


cdef bint place_probe(Run run) noexcept nogil:
    """Finds the next x[j] that is stopped by a supposed edge at 0. To test that edge, sets `run.x`
    to the iterate with x[j] negated. Returns False if no such x[j] is left."""
    cdef Py_ssize_t j
    for j in range(run.probed, run.at.n):
        if run.qp.side[run.at.rows + j] and (
                run.at.box.lower[j] < run.at.edge[j] < run.at.box.upper[j]):
            assign(run.x, run.at.x)
            run.x[j] = max(-run.at.x[j], run.at.box.lower[j])
            run.probed = j
            return True
    return False


cdef Action tell_probe(Run run) noexcept nogil:
    """Removes the edge under test if all the functions are defined at the point beyond it."""
    cdef Py_ssize_t j = run.probed
    run.probed += 1
    if not run.is_defined():
        return CONCLUDE
    run.at.edge[j] = NAN
    run.escapes += 1
    return RESTART if run.escapes <= run.at.n + MAX_ESCAPES else run.end(DOMAIN_EDGE)


cdef bint place_crossing(Run run) except -1 nogil:
    """Sets `run.x` to a point that tests the equalities suspected of the form max(0, c) == 0. The
    point lies just off each such equality, on the side where f decreases. Returns False if no
    equality is suspected."""
    cdef Py_ssize_t i
    run.crossed = True
    set_all(run.qp.changes, 0)
    for i in range(run.at.m):
        if run.qp.side[i] and run.feasibility.may_be_clipped(i):
            run.qp.changes[i] = -copysign(LINE_STEP * run.qp.scale(i), run.at.u[i])
    if not max_norm(run.qp.changes):
        return False
    run.qp.correct()
    return run.qp.place(0, 1, run.x)


cdef Action tell_crossing(Run run) noexcept nogil:
    """Turns each suspected equality into an inequality if it holds exactly at the test point."""
    cdef Py_ssize_t i
    for i in range(run.at.m):
        if run.qp.changes[i] and run.user_c[i] == run.at.user_low[i]:
            run.crossed = False
            if run.qp.changes[i] < 0:
                run.feasibility.set_limits(i, -INFINITY, run.at.user_low[i])
            else:
                run.feasibility.set_limits(i, run.at.user_low[i], INFINITY)
    return CONCLUDE if run.crossed else RESTART


cdef bint is_unresolved(Run run) noexcept nogil:
    """Whether the variables are so nearly collinear that finite differences could miss a decrease
    of f. Returns False if the constraints seem to have kinks, since a kink can look like
    collinearity."""
    if run.kinks or run.kink_suspicions and top(run.at.m, NULL, address(run.at.u)) > 0:
        return False
    return run.check.valid and run.check.collinear and run.check.is_unresolved(
        max(run.check.now.least, significant(run.at.f_range, run.at.f_range)))


cdef Action seek_kink(Run run) noexcept nogil:
    """Samples a line for a kink, once per run, before rounding is blamed for inaccurate finite
    differences, or before an f that had a kink may succeed. The spacing is based on the variables'
    magnitudes, not on `at.lengths`, because a kink makes `at.lengths` too short."""
    run.sought_kink = True
    run.derivative_check.clear()
    return run.diagnose(LINE_STEP / run.at.relative_norm(run.at.lengths))


cdef Action succeed(Run run) noexcept nogil:
    if run.request.differences.used and not run.at.supplied:
        run.derivative_check.clear()  # the user has given no derivative that could be wrong
    elif run.derivative_check.suspect and run.can_refine():
        return run.refine(True)
    return run.end_after_check(run.verdict if run.feasibility.is_reportable() else PRECISION)


cdef Action check_derivatives(Run run) noexcept nogil:
    """Asks for the derivative check's next point. If no point is needed, ends the run with
    `run.verdict` as the reason."""
    if is_single(run.request.digits) or run.kinks or run.diagnoser.f_has_kink or (
            not run.derivative_check.place(run.x)):
        return run.end(run.verdict)
    return run.ask(CHECKING, VALUES)


cdef Action tell_derivative_check(Run run) noexcept nogil:
    # An unchanged or undefined value cannot show whether the derivatives are wrong.
    if trial_objective(run) == run.at.f or not run.is_defined():
        return run.end(run.verdict)
    lagrangian_gradient(run, run.g, run.at.c, run.at.A, run.at.u, run.r)
    if not run.derivative_check.tell(lagrangian_change(run, run.at.u), run.r):
        return CHECK_DERIVATIVES
    if not (run.at.differenced if run.restoration.active else run.request.differences.inexact):
        return run.end(WRONG_GRADIENT)
    if run.derivative_check.diagnosis.met_corner or run.suspects_kink():
        return run.end(KINK)
    if run.sought_kink or run.restoration.active:
        return run.end(PRECISION)
    return seek_kink(run)
