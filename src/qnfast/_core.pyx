"""The main loop of a minimization: convergence test, search direction, line search, update of H.

The solver never calls the user's function. To get f or g at a new point, called the "trial point",
the solver fills in `run.request` and returns. The caller evaluates that point, and then calls
`tell`.

The loop runs without the GIL. Each stage of the loop returns an `Action`, which names the stage
that `follow` runs next. `run` holds the state, and is defined in run.pxi.
"""
cimport cython
from libc.math cimport INFINITY, NAN
from libc.string cimport memset

from qnfast._globalize.searches cimport ACCEPT, NEED_SLOPE, TRY, Search, Verdict
from qnfast._kernels.loops cimport copy, fill
from qnfast._kernels.vectors cimport Serializer, copy_of, from_array, qn_pair, simd
from qnfast._kernels.views cimport address, assign, is_finite, set_all
from qnfast._models.hessians cimport HessianApproximation
from qnfast._numerics.scales cimport guess_scales
from qnfast._protocol.codes cimport BAD_GRADIENT, MAXITER, RUNNING, STOPPED, WRONG_GRADIENT
from qnfast._protocol.driver cimport Driver, Outcome, counts_of
from qnfast._protocol.request cimport BOTH, clear_request

include "_solvers/minimize/run.pxi"
include "_solvers/minimize/iterate.pxi"
include "_solvers/minimize/history.pxi"
include "_solvers/minimize/line.pxi"
include "_solvers/minimize/revision.pxi"
include "_solvers/minimize/thresholds.pxi"
include "_solvers/minimize/held.pxi"
include "_solvers/minimize/model.pxi"
include "_solvers/minimize/first_order.pxi"
include "_solvers/minimize/monitor.pxi"
include "_solvers/minimize/diagnosis.pxi"
include "_solvers/minimize/stall.pxi"
include "_solvers/minimize/second_order.pxi"
include "_solvers/minimize/success.pxi"
include "_solvers/minimize/checkpoint.pxi"


cdef inline int follow(Minimizer self, Run run, int action) except -1 nogil:
    """Carries out actions until the solver needs a new value of f or g, or the run has ended."""
    while action != WAIT:
        if action == TEST:
            run.request.milestones = run.nit + 1
            action = test_iterate(run)
        elif action == SEARCH:
            action = start_search(run, self.revision)
        elif action == MOVE:
            action = step(run, False)
        elif action == ANSWERED:
            action = take_answer(run, self.checker)
        elif action == CHECK:
            self.checker.start()
            action = continue_check(run, self.checker)
        elif action == STALL or action == FAILED_SEARCH:
            action = stall(run, action == FAILED_SEARCH)
        elif action == RESTART:
            action = restart(run)
        else:
            return finish(run, run.monitor.verdict)
    return 0


cdef inline int start_search(Run run, Revision revision) except -1 nogil:
    if run.model.age >= run.period:
        reset_model(run, True)
    if not aim(run, revision):
        reset_model(run, False)
        if not aim(run, revision):
            return STALL
    return WAIT if place_trial(run) else FAILED_SEARCH


cdef inline bint aim(Run run, Revision revision) noexcept nogil:
    """Begins a line search, and returns False if the direction d is not downhill.

    On entry, d = -Hg. If H may be indefinite and d is uphill, d is reversed. If `revision` is not
    None, it adds a steepest descent term to d.
    """
    if not run.hessian.definite and simd.dot(run.size, run.free_g, &run.d[0]) > 0:
        simd.axpby(run.size, -1, &run.d[0], 0, NULL, &run.d[0])
    if revision is not None:
        revision.apply(run)
    return begin_search(run)


cdef inline int continue_search(Run run) except -1 nogil:
    """Passes f at the trial point to the line search, together with the slope if g is known."""
    if run.nit == run.line.trials == 0 and not run.trial_f < INFINITY and doubt_units(run):
        return SEARCH
    cdef Verdict verdict = judge_trial(run)
    if verdict == ACCEPT:
        return step(run, True)
    note_trial(run)
    if run.line.refuted:
        make_best(run, run.f, True)
    if verdict == NEED_SLOPE:
        run.request.want = BOTH
        return WAIT
    return WAIT if verdict == TRY and place_trial(run) else FAILED_SEARCH


cdef inline int step(Run run, bint accepted) except -1 nogil:
    """Moves x to the trial point, and updates H. `accepted` is true if a line search chose the
    point."""
    cdef double noise = rounding(run)
    cdef qn_pair pair
    run.hessian.claim()
    run.simd.difference(run.n, &run.x[0], &run.trial_x[0], &run.g[0], &run.trial_g[0],
                        run.hessian.s, run.hessian.y, &pair)
    note_new_iterate(run)
    move_to_trial(run)
    # If no line search recorded the new x as evaluated, record it here, to avoid a repeat.
    if not accepted:
        remember_iterate(run)
    run.free_g, run.gnorm = &run.g[0], pair.g_max
    if run.request.box.lower:
        project(run, run.hessian.s, run.hessian.y)
    run.nit += 1
    run.s_max, run.x_max = pair.s_max, pair.x_max
    run.recent_s_max = max(pair.s_max, run.recent_s_max / 2)
    run.alpha = run.line.alpha if accepted else NAN
    note_step(run, accepted, noise, pair.sy)
    update_model(run, &pair, accepted, noise)
    return TEST


cdef int take_answer(Run run, Checker checker) except -1 nogil:
    """Receives f or g at a point that is not part of a line search, and returns the next action."""
    cdef Phase phase = run.monitor.phase
    if phase == STARTING:
        return tell_start(run)
    run.monitor.phase = SEARCHING
    if phase in (REFINING, DESCENDING) and not is_finite(run.trial_g):
        return stop(run, BAD_GRADIENT)
    if phase == REFINING:
        return take_refined_gradient(run)
    if phase == DESCENDING:
        if run.check.lines == UNDERSCALED_LINE and run.scales:
            use_responses(run)
        return MOVE
    note_trial(run)
    if phase == CHECKING:
        return tell_check(run, checker)
    if phase == DIAGNOSING:
        tell_inquiry(run)
        return continue_diagnosis(run)
    return MOVE if recall_best(run, run.f) else search_again(run)


cdef int finish(Run run, int reason) except -1 nogil:
    if run.monitor.phase == STARTING:
        use_given_matrix(run)
    run.request.reason = reason
    return 0


cdef int begin(Run run, const double* x0) except -1 nogil:
    """Clears the state of any earlier run, and asks for the evaluation at x0."""
    clear_request(&run.request)
    memset(&run.f, 0, <char*>&run.noisy_point_f - <char*>&run.f)
    run.check.round = run.inquiry.round = 0
    run.f, run.free_g = NAN, &run.g[0]
    run.line.alpha = 1  # in case the first step is taken without a line search
    clear_history(run)
    forget_slopes(run)
    fill(run.size, 0, &run.d[0])
    set_all(run.g, NAN)
    copy(run.n, x0, &run.x[0])
    remember_iterate(run)
    assign(run.x, run.trial_x)
    guess_scales(&run.request.scales, run.n, &run.x[0], address(run.x_scale))
    clear_model(run)
    return ask_for_start(run)


cdef void describe(Run run, Outcome* outcome) noexcept nogil:
    """Fills in the result. If the run has failed, the result is the lowest point seen."""
    cdef int reason = run.request.reason
    if reason >= MAXITER:
        restore_best(run)
    outcome.x, outcome.g, outcome.f = &run.x[0], &run.g[0], run.f
    outcome.counts = counts_of(&run.request, run.nit, run.nreset)
    outcome.counts.nskip, outcome.counts.nsafeguard = run.nskip, run.hessian.rule.tally.nsafeguard
    outcome.counts.detail = (run.inquiry.first if reason == WRONG_GRADIENT
                             else run.monitor.falling > 0)


@cython.final
cdef class Minimizer(Driver):
    cdef Run run
    cdef Checker checker
    cdef Revision revision  # or None

    def __init__(self, plan, HessianApproximation hessian not None, Search search not None,
                 diagonal):
        """If `diagonal` is given, the initial matrix H0 is a multiple of diag(`diagonal`)."""
        self.run = Run(plan, hessian, search, diagonal)
        self.request = &self.run.request
        self.checker = Checker.__new__(Checker, self.run)
        if (direction := plan.direction) is not None:
            self.revision = Revision(hessian.workspace, hessian.n, direction.q, direction.r)

    cdef int start(self, const double* x0) except -1 nogil:
        return begin(self.run, x0)

    cdef int tell(self) except -1 nogil:
        if self.request.box.lower:
            limit_infinite_slopes(self.run)
        if self.run.monitor.phase == SEARCHING:
            return follow(self, self.run, continue_search(self.run))
        return follow(self, self.run, ANSWERED)

    cdef void notice(self, const double* x, const double* values, Py_ssize_t j) noexcept nogil:
        note_neighbour(self.run, j, x[j], values[0])

    cdef int interrupt(self, int reason) except -1 nogil:
        if self.request.reason != RUNNING and reason != STOPPED:
            return 0
        if self.request.reason == RUNNING and self.request.have:
            note_trial(self.run)
        return finish(self.run, reason)

    cdef void conclude(self, Outcome* outcome) noexcept nogil:
        describe(self.run, outcome)

    cdef int export(self, double* out) except -1 nogil:
        return self.run.hessian.export(out)

    cdef int serialize(self, Serializer serializer) except -1:
        return serialize_run(self.run, serializer)

    def durable_state(self):
        return durable_state(self.run)

    def restore(self, dict state, exact):
        from_array(state["x"], &self.run.trial_x[0], self.run.n)
        begin(self.run, &self.run.trial_x[0])
        restore(self.run, state, None if exact is None else Serializer(exact))

    def progress(self):
        """The latest iteration's entry in the trace: (nit, fun, gnorm, alpha, step, nfev, njev)."""
        run = self.run
        return run.nit, run.f, run.gnorm, run.alpha, run.s_max, run.request.nfev, run.request.njev

    def point(self):
        return copy_of(self.run.x), copy_of(self.run.g)

    def best(self):
        """Returns the x, f and g that the result would hold if the run ended here. This method
        assumes that g comes from the user, not from finite differences."""
        run = self.run
        if RUNNING < run.request.reason < MAXITER or run.best.is_current or (
                run.best.lowest.f == INFINITY):
            return copy_of(run.x), run.f, copy_of(run.g)
        return copy_of(run.best_point.x), run.best.lowest.f, copy_of(run.best_point.g)

    def take_inverse(self):
        """Returns the final H itself, since a copy would cost memory. This solver cannot be used
        afterwards."""
        return self.run.hessian.take_inverse()
