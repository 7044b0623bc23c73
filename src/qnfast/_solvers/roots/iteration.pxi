# The iteration for equations: test, Newton step, move, update.
#
# The strategy takes the steps, and asks for a new estimate of the Jacobian when updates fail. Where
# a descent ends without a root, the diagnosis finds out why, and the starts say where to go on.
# Each function that returns an int leaves a new request behind, or a reason to stop.
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs, isfinite

from qnfast._kernels.loops cimport all_finite, copy, inner, length, top
from qnfast._models.jacobians cimport Jacobian
from qnfast._numerics.scales cimport Scales, guess_scales, move_inside
from qnfast._protocol.codes cimport (
    BAD_GRADIENT, BAD_START, DOMAIN_EDGE, FLAT, LOCAL_MINIMUM, MAXITER, NOISE_FLOOR, NO_PROGRESS,
    PRECISION, RESIDUAL, RUNNING, WRONG_GRADIENT,
)
from qnfast._protocol.request cimport BOTH, VALUES, ask

cdef const long long UNREPORTED = 5000  # steps that are no iterates may be so many, or maxiter
# The merit's gradient has vanished if a step of this length has less than this predicted decrease.
cdef const double NEARBY = 1e-3, STATIONARY = 1e-5
cdef const double STEP_RATIO = 1e3  # between two tries of a scalar estimate's step


cdef inline int ask_for(Run* run, Phase phase) noexcept nogil:
    run.phase = phase
    ask(&run.request, VALUES)
    return 0


cdef inline bint is_monotone(const Run* run) noexcept nogil:
    """So that only a point whose norm is the lowest yet counts as an iterate."""
    return run.strategy == TRUST_REGION and run.settings.searches


cdef int take_answer(Run* run) except -1 nogil:
    if run.phase == ESTIMATING:
        return take_jacobian(run)
    run.trial_norm = note_point(run, run.request.x, run.request.values)
    if run.phase == STEPPING:
        return follow(run, judge_in_region(run) if run.strategy == TRUST_REGION
                      else judge_griewank(run) if run.strategy == GRIEWANK else judge_mixing(run))
    if run.phase == CONFIRMING:
        return after_confirmation(run, tell_confirmation(run))
    if run.phase == DIAGNOSING:
        return after_diagnosis(run, tell_inquiry(run))
    if run.phase == LOOKING_AHEAD:
        return after_decay(run, tell_decay(run))
    if run.phase == SCALING or run.phase == SOLVING:
        return take_secant(run)
    return take_zeros(run) if run.phase == ZEROING else take_start(run)


cdef int iterate(Run* run) except -1 nogil:
    cdef bint given = run.settings.given
    cdef bint spent = run.nit >= run.settings.maxiter or (
        run.moves - run.nit > max(run.settings.maxiter, UNREPORTED))
    if given and meets_tolerances(run, run.x, run.r, run.step):
        return succeed(run, RESIDUAL)
    if run.outdated:
        return end(run, MAXITER) if spent else estimate(run)
    find_newton_step(run)
    if not given and looks_like_root(run):
        return after_confirmation(run, begin_confirmation(run))
    if spent:
        return end(run, MAXITER)
    if not given and run.norm < DECAYED * min(run.first_norm, 1):
        return give_up(run, FLAT)
    if not given and place_zeros(run):
        return ask_for(run, ZEROING)
    if not given and begin_decay(run):
        return ask_for(run, LOOKING_AHEAD)
    return step(run)


cdef int step(Run* run) except -1 nogil:
    return follow(run, place_in_region(run) if run.strategy == TRUST_REGION
                  else place_griewank(run) if run.strategy == GRIEWANK else place_mixing(run))


cdef int follow(Run* run, int action) except -1 nogil:
    if action == EVALUATE:
        return ask_for(run, STEPPING)
    if run.iterated:
        run.iterated, run.moves = False, run.moves + 1
        if not is_monotone(run) or run.norm < run.reported_norm:
            run.nit, run.reported_norm = run.nit + 1, run.norm
            run.request.milestones += 1
    if action != PROCEED and run.strategy == TRUST_REGION and not (
            run.whole or run.settings.supplied or run.by_products):
        run.by_products = True  # from the best point, since steps that may rise can stray far
        copy(run.n, run.best_x, run.request.x)
        return ask_for(run, STARTING)
    if action == PROCEED or action == RENEW:
        run.outdated = action == RENEW
        run.nreset += run.outdated
        return iterate(run)
    if run.strategy != run.settings.last:
        run.strategy = run.settings.last
        place_last_start(run, run.best_x)
        return ask_for(run, STARTING)
    if action == AT_EDGE:
        return give_up(run, DOMAIN_EDGE)
    run.trouble = action
    return inquire(run) if run.fresh else estimate(run)


cdef int take_start(Run* run) except -1 nogil:
    cdef bint first = run.request.milestones == 0
    if run.trial_norm == INFINITY:
        if not first:
            return go_on(run) if run.starts.retried else give_up(run, NO_PROGRESS)
        copy(run.n, run.request.values, run.best_r)
        return recover_start(run, BAD_START)
    begin_descent(run)
    use_plain_scales(run)
    begin_region(run)
    begin_test(run)
    run.search.lowest, run.search.stuck = INFINITY, 0
    run.trouble, run.outdated = PROCEED, not (first and run.settings.has_jac0)
    if first:
        copy(run.n, run.r, run.r0)
        run.first_norm = run.reported_norm = run.norm
        run.request.milestones, run.has_jacobian = 1, not run.outdated
        if isfinite(run.settings.scalar_jac0):
            (<Jacobian>run.B).reset(run.settings.scalar_jac0)
        elif not run.outdated:
            with gil:
                (<RootDriver>run.driver).load((<RootDriver>run.driver).jac0)
        if run.norm == 0:
            return succeed(run, RESIDUAL)
    return iterate(run)


cdef int recover_start(Run* run, int reason) noexcept nogil:
    """From a first point where r or B is not finite: off the bounds, once."""
    cdef Scales guessed = run.request.scales
    guess_scales(&guessed, run.n, run.x0, run.settings.x_scale)
    copy(run.n, run.x0, run.request.x)
    if run.starts.inside or not move_inside(&guessed, &run.request.box, run.n, run.request.x):
        return end(run, reason)
    run.starts.inside, run.request.milestones, run.descents = True, 0, 0
    return ask_for(run, STARTING)


cdef int take_zeros(Run* run) except -1 nogil:
    if not is_rounding(run, run.request.x, run.request.values):
        return step(run)
    weigh_trial(run)
    run.fresh = False
    move_to_trial(run, 1)
    return follow(run, PROCEED)


# Estimates of the Jacobian.


cdef int estimate(Run* run) except -1 nogil:
    set_typical(run)
    run.has_jacobian = False
    if not run.settings.supplied:
        (<RootDriver>run.driver).turn_to_differences()
        if not run.whole:
            run.secant_step = difference_step(run)
            return place_secant(run, run.r, SCALING)
    copy(run.n, run.x, run.request.x)
    copy(run.n, run.r, run.request.values)
    run.phase, run.request.want = ESTIMATING, BOTH
    run.request.have = BOTH if (<RootDriver>run.driver).comes_with_residual else VALUES
    return 0


cdef int place_secant(Run* run, const double* direction, Phase phase) noexcept nogil:
    """A short step: along r, for a scalar B to fit, or for a product with the Jacobian."""
    cdef double t = run.secant_step * top(run.n, NULL, run.request.scales.typical) / (
        top(run.n, NULL, direction) or 1)
    cdef Py_ssize_t j
    for j in range(run.n):
        run.request.x[j] = nearby(run, j, t * direction[j])
    return ask_for(run, phase)


cdef int take_secant(Run* run) except -1 nogil:
    """B = +-|y| / |s|. A step that left the domain is turned round and shortened, and one whose y
    has under three digits is lengthened, but only from its first length, which is positive."""
    cdef double* s = run.work[0]
    cdef double* y = run.work[1]
    cdef Py_ssize_t j
    for j in range(run.n):
        s[j], y[j] = run.request.x[j] - run.x[j], run.request.values[j] - run.r[j]
    if run.phase == SOLVING:
        return take_product(run, s, y)
    cdef double change = length(run.n, NULL, y)
    if run.trial_norm == INFINITY and fabs(run.secant_step) > DBL_EPSILON:
        run.secant_step *= -1 if run.secant_step > 0 else 1 / STEP_RATIO
    elif change < STEP_RATIO * DBL_EPSILON * run.norm and (
            0 < STEP_RATIO * run.secant_step < 1):
        run.secant_step *= STEP_RATIO
    else:
        run.request.njev += 1
        (<Jacobian>run.B).reset(copysign(change / (length(run.n, NULL, s) or 1),
                                         inner(run.n, s, y)))
        if not run.by_products:
            return take_estimate(run)
        begin_krylov(run)
        return take_product(run, s, y)
    return place_secant(run, run.r, SCALING)


cdef int take_product(Run* run, double* s, double* y) except -1 nogil:
    if not tell_krylov(run, s, y):
        return take_estimate(run)
    run.secant_step *= 1 if run.inexact else 2
    return place_secant(run, run.krylov_work if run.inexact else run.r, SOLVING)


cdef int take_jacobian(Run* run) except -1 nogil:
    if run.settings.supplied:
        with gil:
            (<RootDriver>run.driver).load_supplied()
    else:
        (<Jacobian>run.B).entries_changed()
    return take_estimate(run)


cdef int take_estimate(Run* run) except -1 nogil:
    cdef bint renews = run.strategy == TRUST_REGION
    run.fresh = run.has_jacobian = True
    run.aimed, run.outdated, run.singular = run.inexact, False, False
    magnitudes(run, run.request.scales.typical, run.work[1])
    if not all_finite(run.n, run.work[1]):
        return recover_start(run, BAD_GRADIENT) if run.moves == 0 and run.descents == 1 else (
            give_up(run, BAD_GRADIENT))
    if not run.whole:
        use_plain_scales(run)
    elif renews or run.trouble != PROCEED:
        learn_scales(run, not (run.starts.patient and run.scaled))
    if run.trouble != PROCEED:
        return inquire(run)
    return follow(run, review_region(run) if renews else PROCEED)


# The end of a descent.


cdef int after_confirmation(Run* run, int action) except -1 nogil:
    if action == EVALUATE:
        return ask_for(run, CONFIRMING)
    if run.test.finding == CONFIRMED:
        return give_up(run, NO_PROGRESS) if has_diverged(run) else succeed(run, success_reason(run))
    if run.test.finding == FADED:
        return give_up(run, FLAT)
    return follow(run, RENEW if run.strategy == TRUST_REGION and not run.fresh else PROCEED)


cdef int after_decay(Run* run, int action) except -1 nogil:
    if action == EVALUATE:
        return ask_for(run, LOOKING_AHEAD)
    return give_up(run, FLAT) if action == STALLED else step(run)


cdef int inquire(Run* run) except -1 nogil:
    """Into the trouble. The diagnosis judges each equation alone, and so would pass differences
    whose small errors spoil the Newton step. Those become central first."""
    if run.strategy == TRUST_REGION and is_ill_conditioned(run) and not (
            run.settings.supplied or run.settings.checks or run.request.differences.accurate):
        run.request.differences.accurate, run.trouble = True, PROCEED
        begin_region(run)
        return follow(run, RENEW)
    return after_diagnosis(run, begin_inquiry(run, False))


cdef int after_diagnosis(Run* run, int action) except -1 nogil:
    cdef int trouble = run.trouble
    if action == EVALUATE:
        return ask_for(run, DIAGNOSING)
    run.trouble = PROCEED
    if run.inquiry.cause == NOISE and not has_diverged(run):
        return end(run, PRECISION) if run.settings.given else succeed(run, NOISE_FLOOR)
    if run.inquiry.cause == BAD_STEPS and run.strategy == TRUST_REGION:
        begin_region(run)
        return follow(run, RENEW)
    if trouble == SUSPICIOUS:
        return follow(run, PROCEED)
    if not run.settings.given and may_be_root(run):
        return after_confirmation(run, begin_confirmation(run))
    if trouble == TOO_SLOW and not run.starts.patient:
        return give_up(run, RUNNING)
    return give_up(run, LOCAL_MINIMUM if is_stationary(run, trouble) else NO_PROGRESS)


cdef bint is_stationary(Run* run, int trouble) noexcept nogil:
    """A trust region that stalls has shown it, by steps down the gradient that brought nothing."""
    if run.inquiry.cause != GENUINE or not run.whole:
        return False
    return trouble == STALLED and is_monotone(run) or solve_subproblem(run, NEARBY) < STATIONARY


cdef int give_up(Run* run, int reason) except -1 nogil:
    """Ends a descent. RUNNING means that it could be taken up again."""
    if run.starts.taken == 0 and (reason == BAD_GRADIENT or reason == DOMAIN_EDGE):
        return end(run, reason)
    note_end_of_descent(run, reason)
    return go_on(run)


cdef int go_on(Run* run) noexcept nogil:
    if place_next_start(run):
        return ask_for(run, STARTING)
    return end(run, WRONG_GRADIENT if run.inquiry.wrong else run.starts.reason or NO_PROGRESS)


cdef int succeed(Run* run, int reason) noexcept nogil:
    run.request.reason, run.at_iterate = reason, True
    return 0


cdef int end(Run* run, int reason) noexcept nogil:
    run.request.reason = reason
    if (run.settings.given and reason >= NO_PROGRESS and reason != BAD_START
            and meets_tolerances(run, run.best_x, run.best_r, 0)):
        run.request.reason = RESIDUAL  # x cannot move any further, so its step is 0
    return 0
