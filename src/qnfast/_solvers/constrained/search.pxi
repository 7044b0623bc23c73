# Runs the line search: asks for the user's functions at each trial point, and acts on the values. g
# is the gradient of f, and H is the approximate inverse Hessian of the Lagrangian.
# Uses: kinks, merit, points, run
from qnfast._kernels.views cimport assign, dot, max_norm
from qnfast._numerics.surprise cimport confirms, is_sudden, is_surprising, leap, neighbour
from qnfast._protocol.request cimport BOTH, VALUES

# If more than this many full steps have met a NaN or an inf, the solver looks for the edges of the
# functions' domain.
cdef const int MAX_UNDEFINED = 4
# Finite differences skip the variables that stay on a bound, if at least this many do. Skipping
# saves calls of f, but H then learns less curvature. With fewer variables, the saving is too small.
cdef const Py_ssize_t MIN_SKIPPED = 8
# All of g is computed again once the predicted decrease of f has shrunk to this fraction. The
# fraction is relative to the prediction made when all of g was last computed.
cdef const double REFRESH_FRACTION = 0.01


cdef Action begin_search(Run run) noexcept nogil:
    run.cuts.gather(run.qp.u, run.merit.u)
    if not run.merit.begin(run.steps.elastic, run.conditions.rounding()):
        return STALL
    choose_skipped(run)
    return next_trial(run, TRY)


cdef void choose_skipped(Run run) noexcept nogil:
    cdef Py_ssize_t j, count = 0
    if not run.has_predicted:
        run.refreshed_decrease = run.conditions.decrease
    if run.request.differences.used and not run.restoration.active and not run.progress.idle and (
            run.conditions.decrease > REFRESH_FRACTION * run.refreshed_decrease):
        for j in range(run.at.n):
            run.skipped[j] = run.qp.side[run.at.rows + j] != 0 and not run.qp.d[j]
            count += run.skipped[j]
    if count < MIN_SKIPPED:
        run.skip_none()


cdef Action next_trial(Run run, Verdict verdict) noexcept nogil:
    """If `verdict` is TRY, asks for the values at a new trial point. If a point has been accepted,
    asks for the derivatives there."""
    if verdict == REVERT:
        run.merit.alpha = run.merit.saved_alpha
        run.qp.place(run.merit.alpha, 0, run.x)
        assign(run.values, run.merit.saved_values)
    if verdict in (ACCEPT, REVERT):
        run.request.want = BOTH
        return WAIT
    if verdict == TRY and run.qp.place(run.merit.alpha, run.merit.correction_factor(), run.x):
        return run.ask(SEARCHING, VALUES)
    return STALL


cdef Action tell_search(Run run) except RAISED nogil:
    cdef double claimed = run.claimed
    run.claimed = 0
    if run.merit.saved_alpha and not run.is_defined() and not run.has_derivatives():
        return next_trial(run, REVERT)
    if run.is_forbidden():
        return next_trial(run, run.merit.pull_back(run.c))
    if not run.is_defined():
        run.undefined += run.merit.alpha == 1
        if run.undefined > MAX_UNDEFINED and run.scaling.find_edges(run.x):
            run.probed = 0
            return ITERATE
        return next_trial(run, run.merit.retreat())
    if run.has_derivatives():
        return TAKE_STEP
    cdef double f = trial_objective(run)
    if run.qp.guessed and run.passes == 1 and correct_guess(run, f):
        return ITERATE
    if needs_cut(run):
        return run.ask_constraints(CUTTING, BOTH)
    cdef Verdict verdict = run.merit.judge(f, run.c)
    if claimed and not confirms(-run.merit.rise, claimed, run.at.f, run.merit.noise):
        verdict = run.merit.retreat()
    elif verdict == ACCEPT and not claimed and needs_neighbour(run, -run.merit.rise):
        run.claimed, run.merit.alpha = -run.merit.rise, neighbour(run.merit.alpha)
        verdict = TRY
    elif verdict == ACCEPT and run.request.differences.used:
        verdict = run.merit.improve(run.values)
    return next_trial(run, verdict)


cdef bint needs_neighbour(Run run, double decrease) noexcept nogil:
    """Whether the merit function fell so unexpectedly that a nearby point must confirm the fall."""
    cdef double predicted = run.merit.alpha * run.merit.predicted
    if not (decrease > run.merit.noise and run.nit) or run.restoration.active:
        return False
    if is_surprising(decrease, predicted, run.last_decrease, run.merit.noise):
        return True
    return run.request.differences.inexact and (
        leap(run.recent_step, max_norm(run.s)) < 1 or is_sudden(decrease, run.last_decrease))


cdef bint correct_guess(Run run, double f) except -1 nogil:
    """Shrinks the initial H if the first trial point shows far more curvature than H assumes.
    Returns whether H was shrunk. The initial H is guessed from |g|, so it is far too large near the
    unconstrained minimum of f. A feasible start just backtracks instead. From an infeasible start,
    a backtracked step would barely reduce the violation."""
    cdef double measured = 2 * (f - run.at.f - dot(run.at.g, run.s))
    cdef double guessed = run.merit.alpha * run.merit.alpha * run.qp.curvature
    if run.nit or not measured > POLE_RATIO * guessed or run.qp.reaches_bound() or (
            run.steps.elastic or run.feasibility.is_nearly_feasible()):
        return False
    run.steps.scale_hessian(guessed / measured)
    return True
