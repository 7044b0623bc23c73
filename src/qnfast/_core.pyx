"""The minimization iteration: test, direction, search, update.

It runs without the GIL. Whatever is not the steady iteration belongs to the monitor.
"""
cimport cython
from libc.limits cimport LLONG_MAX
from libc.math cimport INFINITY, NAN
from libc.string cimport memset

from qnfast._globalize.searches cimport ACCEPT, NEED_SLOPE, TRY, Verdict
from qnfast._kernels.layout cimport Layout
from qnfast._kernels.loops cimport copy, fill
from qnfast._kernels.vectors cimport Serializer, qn_pair, to_array
from qnfast._models.hessians cimport keeps_direction
from qnfast._numerics.scales cimport guess_scales
from qnfast._protocol.codes cimport MAXITER, RUNNING, STOPPED, WRONG_GRADIENT
from qnfast._protocol.driver cimport Outcome, counts_of, vector_or_null
from qnfast._protocol.request cimport BOTH, Request, clear_request
from qnfast._solvers.minimize.run cimport (
    MOVE, SEARCH, SEARCHING, STARTING, STOP, TEST, WAIT, Monitor, Neighbour,
)

from qnfast._models.hessians import SECANTS

include "_solvers/minimize/iterate.pxi"
include "_solvers/minimize/history.pxi"
include "_solvers/minimize/line.pxi"
include "_solvers/minimize/revision.pxi"
include "_solvers/minimize/model.pxi"
include "_solvers/minimize/held.pxi"
include "_solvers/minimize/thresholds.pxi"
include "_solvers/minimize/first_order.pxi"
include "_solvers/minimize/second_order.pxi"
include "_solvers/minimize/diagnosis.pxi"
include "_solvers/minimize/monitor.pxi"
include "_solvers/minimize/stall.pxi"
include "_solvers/minimize/block.pxi"
include "_solvers/minimize/checkpoint.pxi"


cdef inline int follow(Minimizer self, int action) except -1 nogil:
    """Goes on until there is a new request."""
    while action != WAIT:
        if action == TEST:
            self.run.request.milestones = self.run.nit + 1
            action = test_iterate(self)
        elif action == SEARCH:
            action = start_search(self)
        elif action == MOVE:
            action = step(self, False)
        elif action == STOP:
            return finish(self, self.run.monitor.verdict)
    return 0


cdef inline int start_search(Minimizer self) except -1 nogil:
    if self.run.model.age >= self.period:
        reset_model(self, True)
    if not aim(self):
        reset_model(self, False)
        if not aim(self):
            return stall(self, False)
    return WAIT if place_trial(self) else stall(self, True)


cdef inline bint aim(Minimizer self) noexcept nogil:
    """Makes the direction, and begins a search along it if it is downhill."""
    if not self.plain:
        revise_direction(self)
    return begin_search(self)


cdef inline int continue_search(Minimizer self) except -1 nogil:
    cdef Run* run = self.run
    if run.nit == run.line.trials == 0 and not run.trial_f < INFINITY and doubt_units(self):
        return SEARCH
    cdef Verdict verdict = judge_trial(self)
    if verdict == ACCEPT:
        return step(self, True)
    note_trial(self)
    if run.line.refuted:
        make_best(run, run.f, True)
    if verdict == NEED_SLOPE:
        run.request.want = BOTH
        return WAIT
    return WAIT if verdict == TRY and place_trial(self) else stall(self, True)


cdef inline int step(Minimizer self, bint accepted) except -1 nogil:
    """Moves to the trial, and updates the model."""
    cdef Run* run = self.run
    cdef double noise = rounding(run)
    cdef qn_pair pair
    self.hessian.claim()
    cdef double* s = self.hessian.s
    cdef double* y = self.hessian.y
    run.simd.difference(run.n, run.x, run.request.x, run.g, run.request.derivatives, s, y, &pair)
    note_new_iterate(self)
    move_to_trial(run)
    if not accepted:  # so no search has taken its fingerprint
        remember_iterate(run)
    run.free_g, run.gnorm = run.g, pair.g_max
    if run.request.box.lower:
        project(run, s, y)
    run.nit += 1
    run.s_max, run.x_max = pair.s_max, pair.x_max
    run.recent_s_max = max(pair.s_max, run.recent_s_max / 2)
    run.alpha = run.line.alpha if accepted else NAN
    note_step(self, accepted, noise, pair.sy)
    update_model(self, &pair, accepted, noise)
    return TEST


cdef int finish(Minimizer self, int reason) except -1 nogil:
    if self.run.monitor.phase == STARTING:
        use_given_matrix(self)
    self.run.request.reason = reason
    return 0


@cython.final
cdef class Minimizer(Driver):
    def __init__(self, plan, HessianApproximation hessian not None, Search search not None,
                 diagonal):
        """`diagonal` is the shape of H0, or None."""
        cdef Py_ssize_t n = hessian.n
        initial, direction, scaling = plan.initial, plan.direction, plan.scaling
        self.hessian, self.search, self.shareable = hessian, search, hessian.doubles_in_block > 0
        self.revision = None if direction is None else Revision(n, direction.q, direction.r)
        lower, upper, x_scale, max_step = plan.lower, plan.upper, plan.x_scale, plan.max_step
        self.arrays = lower, upper, x_scale, max_step, diagonal
        self.max_step = vector_or_null(max_step, n)
        self.box.lower, self.box.upper = vector_or_null(lower, n), vector_or_null(upper, n)
        self.x_scale, self.first_diagonal = vector_or_null(x_scale, n), vector_or_null(diagonal, n)
        self.plain = hessian.definite and direction is None
        self.secant, self.scales = SECANTS[plan.secant], scaling.initial
        self.scales_y = keeps_direction(self.secant)
        self.needs_curvature = hessian.rule.needs_curvature
        search.doubts_leaps = self.scales and plan.search._DESCENDS
        given = initial is not None or plan.preconditioner is not None
        automatic = plan.automatic_scaling
        self.trusts_initial = automatic and given
        self.initial_scale = 1 if initial is None else initial.scale
        self.guesses_units = automatic and not given and diagonal is None
        self.conjugates = plan.conjugates and not plan.form.forgets
        self.period = min(<long long>(plan.restart or LLONG_MAX), hessian.period or LLONG_MAX)
        self.automatic, self.maxiter = plan.gtol is None, plan.maxiter
        self.accepts_floor = self.automatic or plan.accepts_floor
        self.gtol = DEFAULT_GTOL if self.automatic else plan.gtol
        self.norm, self.ftol, self.xrtol = plan.norm, plan.ftol, plan.xrtol
        self.checker = Checker.__new__(Checker)
        self.allocate()

    cdef void lay_out(self, Layout* layout) noexcept nogil:
        lay_out_run(self, layout)
        if self.run:
            self.select(&self.run.request)

    cdef void select(self, Request* request) noexcept nogil:
        self.request, self.run = request, <Run*>request
        self.hessian.select(self.run.matrix, &self.run.tally)

    cdef int start(self, const double* x0) except -1 nogil:
        cdef Run* run = self.run
        clear_request(&run.request)
        memset(&run.f, 0, <char*>&run.noisy_point_f - <char*>&run.f)
        run.check.round = run.inquiry.round = 0
        run.f, run.free_g, run.line.alpha = NAN, run.g, 1  # for a first step that no search makes
        clear_history(run)
        forget_slopes(run)
        fill(run.size, 0, run.d)
        fill(run.n, NAN, run.g)
        copy(run.n, x0, run.x)
        remember_iterate(run)
        copy(run.n, run.request.x, run.x)
        guess_scales(&run.request.scales, run.n, run.x, self.x_scale)
        clear_model(self)
        ask_for_start(run)
        return 0

    cdef int tell(self) except -1 nogil:
        if self.box.lower:
            limit_infinite_slopes(self.run)
        if self.run.monitor.phase == SEARCHING:
            return follow(self, continue_search(self))
        return follow(self, tell_monitor(self))

    cdef void notice(self, const double* x, const double* values, Py_ssize_t j) noexcept nogil:
        cdef Run* run = self.run
        if -INFINITY < values[0] < (run.trial_f if run.neighbour.index < 0 else run.neighbour.f):
            run.neighbour = Neighbour(j, x[j], values[0])

    cdef int interrupt(self, int reason) except -1 nogil:
        if self.request.reason != RUNNING and reason != STOPPED:
            return 0
        if self.request.reason == RUNNING and self.request.have:
            note_trial(self)
        return finish(self, reason)

    cdef void conclude(self, Outcome* outcome) noexcept nogil:
        cdef Run* run = self.run
        cdef int reason = run.request.reason
        if reason >= MAXITER:
            restore_best(run)
        outcome.x, outcome.g, outcome.f = run.x, run.g, run.f
        outcome.counts = counts_of(&run.request, run.nit, run.nreset)
        outcome.counts.nskip, outcome.counts.nsafeguard = run.nskip, run.tally.nsafeguard
        outcome.counts.detail = (run.inquiry.first if reason == WRONG_GRADIENT
                                 else run.monitor.falling > 0)

    cdef int export(self, double* out) except -1 nogil:
        return self.hessian.export(out)

    cdef int serialize(self, Serializer serializer) except -1:
        return serialize_run(self, serializer)

    def durable_state(self):
        return durable_state(self)

    def restore(self, dict state, exact):
        restore(self, state, None if exact is None else Serializer(exact))

    def progress(self):
        """A row of the trace: nit, fun, gnorm, alpha, step, nfev, njev."""
        run = self.run
        return run.nit, run.f, run.gnorm, run.alpha, run.s_max, run.request.nfev, run.request.njev

    def point(self):
        """Copies of x and g."""
        return to_array(self.run.x, self.run.n), to_array(self.run.g, self.run.n)

    def best(self):
        """x, f and g as a result would have them now, for a run with a given gradient."""
        run = self.run
        if RUNNING < run.request.reason < MAXITER or run.best.is_current or (
                run.best.lowest.f == INFINITY):
            return to_array(run.x, run.n), run.f, to_array(run.g, run.n)
        point = run.best_point
        return to_array(point, run.n), run.best.lowest.f, to_array(point + run.size, run.n)

    def take_inverse(self):
        """H of a run that has ended. To save memory it is not copied, so the driver is spent."""
        return self.hessian.take_inverse()
