# From the first-order test to a verdict: the second-order check, the test of what the iteration has
# assumed, and the derivative check.
from libc.math cimport INFINITY, NAN, copysign, fabs, pow, sqrt

from qnfast._kernels.loops cimport copy, fill, top
from qnfast._numerics.precision cimport is_single
from qnfast._numerics.significance cimport is_too_noisy, significant
from qnfast._protocol.codes cimport (
    DECREASE, DOMAIN_EDGE, GRADIENT, KINK, NOISE_FLOOR, NO_PROGRESS, PRECISION, UNBOUNDED,
    WRONG_GRADIENT,
)
from qnfast._protocol.request cimport BOTH, VALUES, ask_constraints
from qnfast._verify.progress cimport is_running_away
from qnfast._verify.second_order cimport CLEAR, LOWER, PRODUCT, TRIAL

cdef const int MOST_FUTILE = 2  # moves off a saddle that lead to no lower minimum


cdef int begin_second_order(SQP self) except -1 nogil:
    cdef Py_ssize_t i
    cdef double error = self.conditions.now.unit * self.request.differences.scaled_error
    cdef bint central = self.request.differences.central
    for i in range(self.at.m if self.at.inexact else 0):
        error += pow(self.feasibility.precision[i], 2 / 3.0 if central else 0.5) * fabs(
            self.at.u[i]) * sqrt(level_of(self.at, i) * self.qp.spanned(i))
    self.check.start(self.scaling.level() or 1, error, central, True)
    for i in range(self.at.n):
        self.skipped[i] = self.request.differences.used and self.check.held[self.at.rows + i]
    return go_on_checking(self)


cdef int go_on_checking(SQP self) except -1 nogil:
    cdef CheckerState* check = self.check.state
    cdef int want
    if check.again:
        self.check.recent.clear()
        check.valid = False
        return iterate(self)
    if check.collinear and not self.request.differences.central:
        self.request.differences.central, check.valid = True, False
        return refine(self, True)
    if self.monitor.escapes >= MOST_FUTILE and self.check.now.stage == TRIAL and (
            not self.check.now.lines):
        if check.concave:
            return self.end(NO_PROGRESS)
        self.check.now.stage = PRODUCT
    if want := self.check.advance():
        self.monitor.phase = MEASURING
        return self.ask(BOTH if self.points.kinks else want)
    if (check.doubtful or is_biased(self)) and is_crude(self):
        check.valid = not check.doubtful
        return refine(self, True)
    if check.doubtful and self.inquiry.now.range <= 0 and may_diagnose(self):
        return diagnose(self, LINE_STEP)
    return iterate(self)


cdef bint is_biased(SQP self) noexcept nogil:
    """Whether the error of forward differences, h f'' / 2, could hide a significant decrease."""
    cdef Py_ssize_t j
    cdef double total = 0, error
    self.qp.diagonal(self.y)
    for j in range(self.at.n):
        error = sqrt(self.conditions.now.epsilon) * self.at.sizes[j] * self.scaling.stiffness[j]
        total += error * self.y[j] * error
    return CLEAR * total > self.conditions.least()


cdef int tell_second_order(SQP self) except -1 nogil:
    cdef CheckerState* check = self.check.state
    cdef double change = NAN, departure = 0, least = self.check.now.least, gap
    cdef Py_ssize_t i
    if is_outside(self) and return_to_rows(self):
        return 0
    if self.check.now.stage == PRODUCT:
        if self.is_defined() and self.has_derivatives():
            change = observe_pair(self, self.at.u, 0, self.request.x)
            for i in range(self.at.n):
                if self.skipped[i]:
                    self.y[i] = -check.t * self.check.r[i]  # B s, as d solves the QP for r
            self.check.take_product(change, self.s, self.r, self.y)
        else:
            self.check.now.done = check.blocked = True
        return go_on_checking(self)
    if self.is_defined():
        change = self.consistency.change(self.goal(self.request.values[0], self.c), self.c,
                                         self.at.u)
    for i in range(self.at.m):
        gap = fabs(excess(self.c[i], self.at.low[i], self.at.high[i]))
        if self.check.held[i] and is_curved(self.at, i):
            departure += fabs(self.at.u[i] * (self.c[i] - self.at.c[i]))
        elif gap > violation(self.at, i) + NEARLY_FEASIBLE * scale_of(self.at, i):
            change = NAN
    if self.check.decrease(change, departure) <= least < -change and return_to_rows(self):
        return 0
    check.change = change
    self.check.tell_trial(self.check.decrease(change, departure),
                          self.request.differences.inexact)
    if self.check.now.stage != LOWER:
        return go_on_checking(self)
    self.monitor.escapes += not self.at.now.f < self.monitor.escape_f - least
    self.monitor.escape_f = min(self.monitor.escape_f, self.at.now.f)
    return visit(self, RESTARTING, self.request.x)


cdef bint return_to_rows(SQP self) except -1 nogil:
    """Asks for the check's point again with a second-order correction, unless it has one."""
    cdef CheckerState* check = self.check.state
    if check.t2 or not self.merit.aim_inward(check.t, 0, self.c):
        return False
    check.t2 = check.t * check.t
    self.qp.place(check.t, check.t2, self.request.x)
    self.ask(self.request.want)
    return True


cdef int conclude(SQP self) except -1 nogil:
    """What the iteration has assumed of cuts, kinks and edges is put to the test first."""
    cdef Monitor* monitor = self.monitor
    cdef Py_ssize_t j
    if fabs(self.at.now.f - monitor.uncut_f) > self.conditions.least() * UNMEASURED * UNMEASURED:
        monitor.uncut_f = self.at.now.f
        if self.cuts.clear(LINE_STEP) or has_kinked_row(self.at):
            monitor.cuts, self.check.state.valid = 0, False
            copy(self.at.n, self.at.spans, self.y)
            self.forget_start()
            self.scaling.measure_responses(self.conditions.terms_of_r)
            self.rescale()
            if self.at.span(self.y) > OVERSIZED:  # no cut is near by these spans
                self.cuts.clear(0)
            self.steps.guess_by_spans(self.conditions.terms_of_r)
            return iterate(self)
    for j in range(monitor.probed, self.at.n):
        if has_edge(self.at, j) and self.qp.side[self.at.rows + j] and (
                self.at.box.lower[j] < self.at.edge[j] < self.at.box.upper[j]):
            copy(self.at.n, self.at.x, self.request.x)
            self.request.x[j] = max(-self.at.x[j], self.at.box.lower[j])
            monitor.phase, monitor.probed = PROBING, j
            return self.ask(VALUES)
    if not monitor.crossed and place_crossing(self):
        monitor.phase, self.request.values[0] = CROSSING, 0
        ask_constraints(self.request, VALUES)
        return 0
    if self.inquiry.now.kink:
        return self.end(KINK)
    if is_running_away(self.at.n, self.at.x, self.conditions.r, &self.request.box,
                       self.now.first_x_max, self.at.now.f,
                       max(self.at.now.change, fabs(self.points.first - self.at.now.f))):
        return self.end(UNBOUNDED)
    if is_unresolved(self):
        if monitor.unexplained:
            return self.end(KINK if suspects_kink(self) else PRECISION)
        return look_for_kink(self)
    if is_too_noisy(self.conditions.now.noise, self.at.now.f, self.at.now.change):
        return self.end(KINK if suspects_kink(self) else PRECISION)
    if self.conditions.meets_absolute(
            self.monitor.polished) and not self.conditions.now.allows_noise:
        return succeed(self, GRADIENT)
    if has_settled(self) and not self.conditions.now.allows_noise:
        return succeed(self, DECREASE)
    return succeed(self, NOISE_FLOOR if self.conditions.gtol < 0 else PRECISION)


cdef int look_for_kink(SQP self) except -1 nogil:
    """Once, before differences are blamed. A kink spoils them too, and has shrunk the spans."""
    self.monitor.unexplained = True
    self.consistency.clear()
    return diagnose(self, LINE_STEP / self.at.length(self.at.spans))


cdef bint is_unresolved(SQP self) noexcept nogil:
    """Whether the error of differences could hide a decrease, among collinear variables. A jump in
    a row's gradient passes for collinearity."""
    cdef double change = self.at.now.change
    cdef bint jumps = self.points.kinks or self.monitor.suspected and top(
        self.at.m, NULL, self.at.u) > 0
    return self.check.state.valid and self.check.state.collinear and not jumps and (
        self.check.is_unresolved(max(self.check.now.least, significant(change, change))))


cdef bint place_crossing(SQP self) except -1 nogil:
    """A point just across the limits of the rows that may be clipped. False if there are none."""
    cdef double* changes = self.merit.changes
    cdef Py_ssize_t i
    fill(self.at.rows, 0, changes)
    for i in range(self.at.m):
        if self.qp.side[i] and self.feasibility.may_be_clipped(i):
            changes[i] = -copysign(LINE_STEP * self.qp.spanned(i), self.at.u[i])
    self.monitor.crossed = True
    if not top(self.at.m, NULL, changes):
        return False
    self.qp.correct(changes)
    return self.qp.place(0, 1, self.request.x)


cdef int tell_crossing(SQP self) except -1 nogil:
    """A row that has stayed at its limit is an inequality from now on."""
    cdef Py_ssize_t i
    cdef double limit
    cdef bint clipped = False
    for i in range(self.at.m):
        limit = self.at.given_low[i]
        if self.merit.changes[i] and self.request.values[1 + i] == limit:
            self.feasibility.set_limits(i, -INFINITY if self.merit.changes[i] < 0 else limit,
                                        limit if self.merit.changes[i] < 0 else INFINITY)
            clipped = True
    self.monitor.crossed = not clipped
    return begin_afresh(self) if clipped else conclude(self)


cdef int tell_probe(SQP self) except -1 nogil:
    cdef Py_ssize_t j = self.monitor.probed
    self.monitor.probed += 1
    if not self.is_defined():
        return conclude(self)
    self.at.edge[j], self.monitor.escapes = NAN, self.monitor.escapes + 1
    return begin_afresh(self) if self.monitor.escapes <= self.at.n + MOST_FUTILE else (
        self.end(DOMAIN_EDGE))


cdef int succeed(SQP self, int verdict) except -1 nogil:
    if self.request.differences.used and not self.at.supplied:
        self.consistency.clear()  # no derivative is the user's
    elif self.consistency.now.raised and is_crude(self):
        return refine(self, True)
    return finish(self, verdict if self.feasibility.is_tolerable() else PRECISION)


cdef int finish(SQP self, int verdict) noexcept nogil:
    """Ends the run with that reason, unless the derivatives prove wrong."""
    if is_single(self.request.digits) or self.points.kinks or self.inquiry.now.kink or (
            not self.consistency.place(self.request.x)):
        return self.end(verdict)
    self.monitor.phase, self.monitor.verdict = CHECKING, verdict
    return self.ask(VALUES)


cdef int tell_consistency(SQP self) except -1 nogil:
    cdef double goal = self.goal(self.request.values[0], self.c)
    cdef bint differenced = self.at.inexact if self.restoration.now.active else (
        self.request.differences.inexact)
    if goal == self.at.now.f or not self.is_defined():  # it cannot tell
        return self.end(self.monitor.verdict)
    self.gradient(self.g, self.at.c, self.at.A, self.at.u, self.r)
    if self.consistency.tell(self.consistency.change(goal, self.c, self.at.u), self.r,
                             self.conditions):
        if not differenced:
            return self.end(WRONG_GRADIENT)
        if self.consistency.now.diagnosis.met_corner or suspects_kink(self):
            return self.end(KINK)
        if self.monitor.unexplained or self.restoration.now.active:
            return self.end(PRECISION)
        return look_for_kink(self)
    return finish(self, self.monitor.verdict)
