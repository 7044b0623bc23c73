# The remedies for a stall, and for steps that get no nearer to feasibility.
from libc.math cimport INFINITY, cbrt

from qnfast._protocol.codes cimport DOMAIN_EDGE, INFEASIBLE, KINK, MAXITER, NO_PROGRESS
from qnfast._protocol.request cimport VALUES, ask_constraints
from qnfast._verify.progress cimport MOST_REMEDIES, MOST_RESETS, earns_remedies

# Steps, as shares of x.
cdef const double LATER_STEP = 0.01  # the first after a stall
cdef double[2] RESTART_STEPS = [0.1, 1]  # off a saddle of the violation, and then out of its basin


cdef int stall(SQP self) except -1 nogil:
    """The remedies, in turn: the second-order check, better differences, a diagnosis with a new H,
    wider limits or a restoration, and allowance for noise."""
    cdef Monitor* monitor = self.monitor
    cdef Py_ssize_t i
    monitor.progress.idle = 0
    self.forget_start()
    self.rescale()
    if self.points.stale:
        return refine(self, False)
    if monitor.converged and self.check.state.valid and not (
            self.restoration.now.active or self.conditions.gtol >= 0 and is_crude(self)):
        return conclude(self)
    if self.is_differenced() and not self.request.differences.central:
        self.request.differences.central = True
        return refine(self, True)
    if self.restoration.now.active:
        return end_attempt(self)
    if earns_remedies(&monitor.progress, self.now.f, 0) and self.now.nreset < MOST_RESETS:
        monitor.remedies = 0
    monitor.remedies += 1
    if monitor.remedies == 1:
        monitor.progress.remedied_f = self.now.f
        return diagnose(self, LINE_STEP) if may_diagnose(self) else reset_hessian(self)
    for i in range(self.at.m if self.at.dense else 0):
        if is_folded(self.at, i) and not self.conditions.is_negligible(1 / UNMEASURED):
            self.folds.give_up(i)
            return visit(self, RESTARTING, self.at.x)
    if not self.feasibility.is_feasible():
        if self.feasibility.is_tolerable() and self.feasibility.widen():
            return iterate(self)
        return restore(self)
    if self.conditions.now.allows_noise:
        return fail(self)
    self.conditions.now.allows_noise = True
    return iterate(self)


cdef bint may_diagnose(SQP self) noexcept nogil:
    return self.inquiry.now.count < MOST_REMEDIES


cdef int diagnose(SQP self, double step) except -1 nogil:
    cdef bint for_kinks = self.monitor.abrupt > 0
    self.monitor.abrupt = 0
    if self.inquiry.begin(self.now.f, step, for_kinks):
        return go_on_diagnosing(self)
    return reset_hessian(self)


cdef int go_on_diagnosing(SQP self) except -1 nogil:
    cdef bint centred = self.inquiry.now.diagnosis.line.centred
    if self.inquiry.place(self.request.x):
        self.monitor.phase, self.request.values[0] = DIAGNOSING, 0
        if centred:
            return self.ask(VALUES)
        ask_constraints(self.request, VALUES)
        return 0
    if self.inquiry.conclude():
        self.points.kinks = True
        self.restoration.now.active = self.restoration.now.blind
        self.monitor.remedies = 0
        return visit(self, RESTARTING, self.at.x)
    if not centred:
        return iterate(self)
    if self.monitor.unexplained and self.inquiry.now.kink:
        return self.end(KINK)
    if roughness := self.feasibility.roughness():
        self.request.differences.step = cbrt(roughness)
    self.request.differences.noise = self.conditions.now.noise / self.conditions.now.unit
    return reset_hessian(self)


cdef int reset_hessian(SQP self) except -1 nogil:
    self.now.nreset += 1
    self.steps.now.sized, self.check.state.valid = True, False
    self.merit.clear()
    self.steps.guess(LATER_STEP)
    return iterate(self)


cdef int fail(SQP self) except -1 nogil:
    """Checks the derivatives first, along the steepest descent that the constraints allow."""
    if self.points.kinks or self.inquiry.now.kink:
        return self.end(KINK)
    if not self.restoration.now.active:
        self.aim()
        self.steps.harden()
        self.steps.guess(LATER_STEP)
        if self.steps.solve(self.predicted):
            self.conditions.measure()
            self.consistency.doubt(self.qp.d)
    if self.merit.now.undefined:
        return finish(self, DOMAIN_EDGE)
    return finish(self, KINK if suspects_kink(self) else NO_PROGRESS)


cdef bint suspects_kink(SQP self) noexcept nogil:
    """As the cause of a failure. No line need cross the tip of a cone, such as two eigenvalues make
    where they meet."""
    return self.points.kinks or self.inquiry.now.had_kink or self.monitor.suspected >= MOST_REMEDIES


cdef int unsolved(SQP self) except -1 nogil:
    """The factors are spoiled, or not even the linear rows can be met."""
    if not self.qp.now.guessed or self.merit.now.remembered > 1:  # H has been updated
        self.now.nreset += 1
        return begin_afresh(self)
    if not self.restoration.now.keeps_linear or self.feasibility.is_feasible():
        return fail(self)
    self.restoration.now.keeps_linear = False
    return restore(self)


cdef int restore(SQP self) except -1 nogil:
    if self.restoration.now.rounds < MOST_REMEDIES:
        if not self.restoration.now.rounds:
            self.scaling.recover(self.x0)
        self.restoration.begin()
        return begin_afresh(self)
    if self.restoration.now.watchdog_f < INFINITY:
        return visit(self, ENDING, self.restoration.watchdog)
    return fail(self)


cdef int leave_restoration(SQP self) except -1 nogil:
    self.restoration.now.active = False
    if not self.restoration.now.blind:
        return begin_afresh(self)
    self.restoration.now.blind = self.monitor.projected = False
    return visit(self, STARTING, self.at.x)


cdef int run_out(SQP self) except -1 nogil:
    """Of iterations. Where an attempt has found a minimum of the violation, that is the cause."""
    cdef RestorationState* search = self.restoration.now
    cdef Py_ssize_t row
    if search.active and search.plain:
        return self.end(INFEASIBLE)
    if not (search.active and search.attempts and search.watchdog_f == INFINITY
            and self.restoration.value(self.at.c) >= search.lowest):
        return self.end(MAXITER)
    self.restoration.turn_plain(self.feasibility.worst(&row))
    return visit(self, RESTARTING, self.restoration.best)


cdef int end_attempt(SQP self) except -1 nogil:
    """The violation has a minimum here. Looks elsewhere before it gives up."""
    cdef int attempt = self.restoration.now.attempts
    cdef Py_ssize_t row
    if not self.restoration.now.blind and (
            self.monitor.converged or self.feasibility.is_tolerable()) and (
            self.feasibility.widen()):
        return leave_restoration(self)
    if self.restoration.now.plain:
        if not self.monitor.converged:  # the search failed, though a decrease was predicted
            self.consistency.doubt(self.qp.d)
        return finish(self, INFEASIBLE)
    self.restoration.note_attempt()
    if attempt < 2 and not self.restoration.is_convex() and self.steps.place_restart(
            RESTART_STEPS[attempt], self.request.nfev, self.request.x):
        return visit(self, RESTARTING, self.request.x)
    if self.restoration.now.watchdog_f < INFINITY:
        self.restoration.now.active = False
        return visit(self, RESTARTING, self.restoration.watchdog)
    self.restoration.turn_plain(self.feasibility.worst(&row))
    return visit(self, RESTARTING, self.restoration.best)
