"""Solves r(x) = 0 by quasi-Newton steps d = -inv(B) r, where B approximates the Jacobian.

The solver never calls the user's function. It writes a point to `request`, and its caller evaluates
r there. To "estimate" B is to compute it from scratch. The "merit" is |r|_2 with the equations
weighted. A "descent" is the iteration from one starting point. If a descent stalls, the solver
looks for the cause (the "diagnosis"), and then tries other starting points.
"""
cimport cython
from libc.math cimport INFINITY

from qnfast._kernels.vectors cimport copy_of
from qnfast._kernels.views cimport assign, max_norm
from qnfast._protocol.codes cimport (
    BAD_GRADIENT, BAD_START, DOMAIN_EDGE, FLAT, LOCAL_MINIMUM, MAXITER, NOISE_FLOOR, NO_PROGRESS,
    PRECISION, RESIDUAL, RUNNING,
)
from qnfast._protocol.driver cimport Driver, Outcome, counts_of

include "run.pxi"
include "iterate.pxi"
include "scales.pxi"
include "krylov.pxi"
include "estimates.pxi"
include "success.pxi"
include "confirmation.pxi"
include "shortcuts.pxi"
include "steihaug.pxi"
include "region.pxi"
include "searches.pxi"
include "diagnosis.pxi"
include "starts.pxi"

# The trust region counts a step toward `maxiter` only if |r| reaches a new low. The number of
# uncounted steps is limited to max(maxiter, MAX_UNCOUNTED_MOVES).
cdef const long long MAX_UNCOUNTED_MOVES = 5000
# To test whether x is a stationary point of the merit, the linear model of r is minimized in a
# trust region of radius STATIONARY_LENGTH. x is stationary if the predicted relative decrease in
# merit^2 is under STATIONARY_DECREASE.
cdef const double STATIONARY_LENGTH = 1e-3, STATIONARY_DECREASE = 1e-5


cdef Action tell(Run run) except RAISED nogil:
    """Passes the new residual or Jacobian to the code that asked for it."""
    if run.phase == ESTIMATING:
        return tell_jacobian(run)
    run.trial_norm = note_point(run, &run.trial_x[0], &run.trial_r[0])
    if run.phase == STEPPING:
        if run.strategy == TRUST_REGION:
            return judge_in_region(run)
        return judge_griewank(run) if run.strategy == GRIEWANK else judge_mixing(run)
    if run.phase == STARTING:
        return begin_descent(run)
    if run.phase == FITTING_SCALAR:
        return tell_scalar(run)
    if run.phase == MULTIPLYING:
        return tell_product(run)
    if run.phase == CONFIRMING:
        return tell_confirmation(run)
    if run.phase == DIAGNOSING:
        return tell_inquiry(run)
    return tell_zeros(run) if run.phase == ZEROING else tell_decay(run)


cdef int follow(Run run, Action action) except -1 nogil:
    """Carries out one action after another, until an evaluation is needed or the run has ended."""
    while action != WAIT:
        if action == PROCEED or action == BEGIN:
            action = test_iterate(run, action == BEGIN)
        elif action == TAKE_STEP:
            action = place_step(run)
        elif action == ESTIMATED:
            action = after_estimate(run)
        elif action == CONFIRMED and has_diverged(run):
            action = give_up(run, NO_PROGRESS)
        elif action == CONFIRMED:
            action = succeed(run, success_reason(run))
        elif action == REFUTED:
            action = RENEW if run.strategy == TRUST_REGION and not run.fresh else PROCEED
        elif action == FADED:
            action = give_up(run, FLAT)
        elif action == DIAGNOSED:
            action = after_diagnosis(run)
        elif action == NEXT_START:
            action = start_again(run)
        else:
            action = after_failure(run, action)
    return 0


cdef Action begin_descent(Run run) except RAISED nogil:
    """Begins a descent at the point `trial_x`, where r has just been evaluated."""
    cdef bint first = run.request.milestones == 0
    if run.trial_norm == INFINITY and first:
        assign(run.best_r, run.trial_r)
        return recover_start(run, BAD_START)
    # Further starting points are computed from `kept_x`. If no descent has ended yet, `give_up`
    # must be called to set `kept_x`.
    if run.trial_norm == INFINITY:
        return NEXT_START if run.starts.retried else give_up(run, NO_PROGRESS)
    take_trial(run)
    assign_abs(run.largest, run.x)
    run.descents += 1
    run.fresh = run.scaled = run.decay.tried = False
    run.alpha, run.step, run.contraction = 0, INFINITY, 1
    run.trouble = PROCEED
    use_plain_scales(run)
    begin_region(run)
    run.search.lowest, run.search.idle = INFINITY, 0
    run.test = Test(tolerance=XTOL, zero_fraction=ZERO_FRACTION, refuted_at=0, has_earlier=False,
                    vanished=False, trials=0)
    if not first:
        return BEGIN
    assign(run.r0, run.r)
    run.first_norm = run.reported_norm = run.norm
    run.request.milestones = 1
    run.has_jacobian = run.jac0 is not None
    if run.has_jacobian:
        load_jac0(run)
    if run.norm == 0:
        return succeed(run, RESIDUAL)
    return PROCEED if run.has_jacobian else BEGIN


cdef Action test_iterate(Run run, bint needs_estimate) except RAISED nogil:
    cdef bint exhausted = run.nit >= run.maxiter or (
        run.moves - run.nit > max(run.maxiter, MAX_UNCOUNTED_MOVES))
    if run.has_tolerances and meets_tolerances(run, run.x, run.r, run.step):
        return succeed(run, RESIDUAL)
    if needs_estimate:
        return fail(run, MAXITER) if exhausted else begin_estimate(run)
    find_newton_step(run)
    if not run.has_tolerances and looks_like_root(run):
        return begin_confirmation(run)
    if exhausted:
        return fail(run, MAXITER)
    if not run.has_tolerances:
        if run.norm < DECAYED_RESIDUAL * min(run.first_norm, 1):
            return FADED
        if place_zeros(run):
            return ask_for(run, ZEROING)
        if begin_decay(run):
            return ask_for(run, LOOKING_AHEAD)
    return TAKE_STEP


cdef inline Action place_step(Run run) except RAISED nogil:
    if run.strategy == TRUST_REGION:
        return place_in_region(run)
    return place_griewank(run) if run.strategy == GRIEWANK else place_mixing(run)


cdef Action after_estimate(Run run) except RAISED nogil:
    run.fresh = run.has_jacobian = True
    run.has_newton_step, run.singular = run.inexact, False
    if not learn_scales(run):
        if run.moves == 0 and run.descents == 1:
            return recover_start(run, BAD_GRADIENT)
        return give_up(run, BAD_GRADIENT)
    if run.trouble != PROCEED:
        return diagnose(run)
    return review_region(run) if run.strategy == TRUST_REGION else PROCEED


cdef Action after_failure(Run run, Action failure) except RAISED nogil:
    """Chooses how to recover when steps fail. The first of these options that applies is taken:
    1. Newton-Krylov steps, if B is estimated only as a multiple of I.
    2. A new estimate of B.
    3. A switch to the fallback globalization, `last_strategy`.
    4. A diagnosis of the stall."""
    if run.strategy == TRUST_REGION and not (run.supplied or run.B.entrywise or run.tries_krylov):
        run.tries_krylov = True
        return start_at(run, run.best_x)  # nonmonotone steps may have led x far astray
    if failure == RENEW:
        run.nreset += 1
        return test_iterate(run, True)
    if run.strategy != run.last_strategy:
        run.strategy, run.starts.is_last = run.last_strategy, True
        return start_at(run, run.best_x)
    if failure == AT_EDGE:
        return give_up(run, DOMAIN_EDGE)
    run.trouble = failure
    return diagnose(run) if run.fresh else begin_estimate(run)


cdef Action diagnose(Run run) except RAISED nogil:
    """Begins the diagnosis of a stall. If B is ill-conditioned, central differences are tried
    first. Small errors in such a B can spoil d, and the diagnosis would miss them because it checks
    each row of B separately."""
    if run.strategy == TRUST_REGION and is_ill_conditioned(run) and not (
            run.supplied or run.checks_jacobian or run.request.differences.accurate):
        run.request.differences.accurate = True
        run.trouble = PROCEED
        begin_region(run)
        return RENEW
    return begin_inquiry(run, False)


cdef Action after_diagnosis(Run run) except RAISED nogil:
    cdef Action trouble = run.trouble
    run.trouble = PROCEED
    if run.inquiry.cause == NOISE and not has_diverged(run):
        return fail(run, PRECISION) if run.has_tolerances else succeed(run, NOISE_FLOOR)
    if run.inquiry.cause == BAD_STEPS and run.strategy == TRUST_REGION:
        begin_region(run)
        return RENEW
    if trouble == SUSPICIOUS:
        return PROCEED
    if not run.has_tolerances and may_be_root(run):
        return begin_confirmation(run)
    if trouble == TOO_SLOW and not run.starts.is_last:
        return give_up(run, RUNNING)
    # A trust region that has stalled has already tried steps along the merit's negative gradient.
    # So x needs no further test to count as a local minimizer of the merit.
    if run.inquiry.cause == GENUINE and run.B.entrywise and (
            trouble == STALLED and is_monotone(run)
            or steihaug_step(run, STATIONARY_LENGTH) < STATIONARY_DECREASE):
        return give_up(run, LOCAL_MINIMUM)
    return give_up(run, NO_PROGRESS)


@cython.final
cdef class RootDriver(Driver):
    cdef Run run
    cdef readonly object jacobians

    def __init__(self, plan, jacobians):
        """`jacobians` chooses how B is stored; its class is in _problems/jacobians.py."""
        self.run, self.jacobians = Run(plan, jacobians), jacobians
        self.request = &self.run.request

    cdef int start(self, const double* x0) except -1 nogil:
        self.run.start(x0)
        return 0

    cdef int tell(self) except -1 nogil:
        return follow(self.run, tell(self.run))

    cdef void notice(self, const double* x, const double* values, Py_ssize_t j) noexcept nogil:
        note_point(self.run, x, values)

    cdef int interrupt(self, int reason) except -1 nogil:
        if self.request.reason == RUNNING:
            self.request.reason = reason
        return 0

    cdef void conclude(self, Outcome* outcome) noexcept nogil:
        if self.run.ends_at_iterate:
            report(outcome, self.run.x, self.run.r)
        elif self.request.reason == LOCAL_MINIMUM and not best_is_near_kept(self.run):
            report(outcome, self.run.kept_x, self.run.kept_r)
        else:
            report(outcome, self.run.best_x, self.run.best_r)
        outcome.counts = counts_of(self.request, self.run.nit, self.run.nreset)
        outcome.counts.detail = self.run.ends_at_iterate and self.run.starts.further

    def progress(self):
        """The numbers that describe this iteration in the run's history."""
        run = self.run
        return (run.nit, run.norm, max_norm(run.r), run.alpha, run.step if run.alpha else 0,
                run.request.nfev, run.request.njev)

    def point(self):
        return copy_of(self.run.x), copy_of(self.run.r)

    def jacobian(self):
        """Returns B, or None if B is not set. Also returns None if the run failed after trying
        other starting points."""
        if not self.run.has_jacobian or self.run.starts.taken and not self.run.ends_at_iterate:
            return None
        return self.run.B.matrix()


cdef inline void report(Outcome* outcome, const double[::1] x, const double[::1] r) noexcept nogil:
    outcome.x, outcome.g, outcome.f = &x[0], &r[0], max_norm(r)
