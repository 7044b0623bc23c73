"""Sequential quadratic programming: program, test, search, update.

Each method that returns an int leaves a new request behind, or a reason to stop.
"""
cimport cython
from libc.float cimport DBL_EPSILON, FLT_EPSILON
from libc.math cimport INFINITY, fabs, pow

from qnfast._constrained.audit cimport Audit
from qnfast._constrained.conditions cimport MET, NEARLY, UNMET, Standing
from qnfast._constrained.driver cimport ConstrainedDriver
from qnfast._constrained.hessian cimport Hessian
from qnfast._constrained.merit cimport ACCEPT, TRY, Merit, Verdict
from qnfast._constrained.qp cimport Program
from qnfast._constrained.state cimport violation
from qnfast._constrained.subproblem cimport Subproblem
from qnfast._kernels.loops cimport add, copy, inner, top
from qnfast._objectives.request cimport WANT_BOTH, WANT_F, WANT_G, Request, ask, is_single
from qnfast._results.codes cimport (
    DOMAIN_EDGE, GRADIENT, NO_PROGRESS, PRECISION, RUNNING, WRONG_GRADIENT,
)

# Steps, as shares of x.
cdef double FIRST_STEP = 0.9  # as without constraints
cdef double LATER_STEP = 0.01  # the first after a stall
cdef double NEARLY_THERE = 3e-3  # differences turn accurate, as without constraints
cdef double TINY = 1e-6  # such a step shows no curvature, so a probe is made in its place:
cdef double PROBE = 1e-5
cdef double ROUGH_PROBE = 1e-3
cdef double FURTHER = 20  # than the step, if that is less: twice what the test needs to see
cdef double SHORTEST_PROBE = 1e-9  # it leaves y seven digits
cdef double[2] KICKS = [0.1, 1]  # off a saddle of the violation, and then out of its basin
# An iteration has stalled after so many steps without a new low, and one more for each variable
# that H may have to learn, up to a limit. With only the absolute tolerances left, after a few.
cdef int PATIENCE = 12
cdef Py_ssize_t MOST_LEARNED = 100
cdef int LAST_PATIENCE = 2
cdef double NEW_LOW = 0.9
cdef int MOST_STUCK = 5  # steps, before a restoration takes over
cdef double STUCK_ALPHA = 0.01
# Each remedy is tried so often at most, so that every run ends. A reset must have brought
# WORTHWHILE of f to earn another, and a step as much to spare the next a probe.
cdef int MOST_ROUNDS = 6
cdef int MOST_RESETS = 20
cdef double WORTHWHILE = 1e-6
cdef double CAUTION = 10  # how much less far steps may stray, after each return to a haven


cdef enum Phase:
    OPENING
    SEARCHING
    PROBING
    REFRESHING  # better differences at the iterate
    JUMPING  # to a point where the iteration begins anew
    AUDITING
    RETIRING  # to the best feasible point, to end there

cdef struct Notes:
    Phase phase
    Standing standing
    bint gaining  # the last step was worthwhile, however short it was
    bint probed, accurate  # of this iterate
    bint projected, nudged  # x0 was moved: onto the linear rows; off a bound where it is undefined
    int verdict  # that awaits the audit
    int idle  # steps since the merit or the residual last reached a new low
    int stuck  # short or elastic steps since the violation last reached a new low
    int remedies  # tried on the present stall
    int returns  # to the haven
    double low_gnorm, low_violation, reset_f


@cython.final
cdef class SQP(ConstrainedDriver):
    cdef Program program
    cdef Hessian hessian
    cdef Subproblem subproblem
    cdef Merit merit
    cdef Audit audit
    cdef Notes notes
    cdef double* x0

    def __init__(self, plan):
        super().__init__(plan, True)
        self.program = Program(self.at)
        self.hessian, self.merit = Hessian(self.program), Merit(self.program)
        self.subproblem, self.audit = Subproblem(self.hessian, self.restoration), Audit(self.at)
        self.request.x = self.at.allocate(3 * self.at.size)
        self.x0 = self.request.x + 2 * self.at.size
        self.request.g, self.request.typical = self.request.x + self.at.size, self.at.typical
        self.request.lower, self.request.upper = self.at.lower, self.at.upper
        self.request.state = <void*>self.sample
        plan.constraints.write_linear(self.sample.matrix)
        copy(self.at.m * self.at.size, self.sample.A, self.at.A)

    cdef int start(self, const double* x0) except -1 nogil:
        cdef Request* request = &self.request
        self.open(x0)
        self.hessian.sized = self.x_scale is not None or self.units_differ()
        request.nfev = request.njev = request.digits = 0
        request.accurate = request.central = request.inexact = False
        request.noise, request.stretch = 0, 1
        self.notes.nudged = self.notes.remedies = self.notes.returns = 0
        self.notes.reset_f = INFINITY
        copy(self.at.n, self.at.x, self.x0)
        self.notes.projected = self.subproblem.project_start()
        return self._visit(OPENING, self.at.x)

    cdef int tell(self) except -1 nogil:
        cdef Phase phase = self.notes.phase
        if phase == SEARCHING:
            return self._tell_search()
        if phase == PROBING:
            return self._tell_probe()
        if phase == AUDITING:
            return self._tell_audit()
        if not self.is_defined():
            return self._tell_undefined()
        self._arrive()
        if phase == OPENING and self.x_scale is None and self.at.enlarge_strays():
            self.at.take_jacobian(self.at.A, self.program.stale)
            self.hessian.sized = self.units_differ()
        if phase == RETIRING:
            self.restoration.active = self.audit.doubts = False
            return self._fail()
        return self._iterate() if phase == REFRESHING else self._begin_afresh()

    # The steady iteration.

    cdef int _iterate(self) except -1 nogil:
        cdef Notes* notes = &self.notes
        cdef double span
        self.milestones, notes.standing = self.nit + 1, UNMET
        if self.restoration.is_done(self.conditions.is_feasible()):
            self.restoration.active = False
            return self._begin_afresh()
        if not self.subproblem.solve():
            return self._unsolved()
        self.subproblem.measure(self.conditions)
        span = self.at.length(self.program.d)
        self._judge(span)
        self.request.accurate |= span <= NEARLY_THERE
        if (notes.standing != UNMET or span < PROBE) and self._is_rough() and not notes.accurate:
            return self._refresh()
        if notes.standing == MET:
            return self._end_attempt() if self.restoration.active else self._finish(GRADIENT)
        if notes.standing == NEARLY and self.conditions.lenient:
            return self._finish(self.at_floor())
        if self.limit() != RUNNING:
            return self.end(self.limit())
        if notes.stuck >= MOST_STUCK and not self.restoration.active:
            return self._restore()
        if notes.idle > (LAST_PATIENCE if notes.standing == NEARLY
                         else PATIENCE + min(self.at.n, MOST_LEARNED)):
            return self._stall()
        if self._wants_probe(span) and self.subproblem.place_probe(
                self._probe_length(span), self.request.x):
            return self._visit(PROBING, self.request.x)
        if not self.merit.begin(self.subproblem.elastic,
                                FLT_EPSILON if is_single(self.request.digits) else DBL_EPSILON,
                                pow(CAUTION, notes.returns)):
            return self._stall()
        return self._search(TRY)

    cdef void _judge(self, double span) noexcept nogil:
        cdef Py_ssize_t n = self.at.n, q = self.program.basis.q
        cdef double* z = self.program.z
        if self.restoration.active:
            self.notes.standing = MET if self.restoration.is_least(inner(n, z, z)) else UNMET
        elif self.conditions.is_feasible():
            self.restoration.note_feasible()
            self.notes.standing = self.conditions.judge(span, inner(n - q, z + q, z + q))
            if self.conditions.gnorm < NEW_LOW * self.notes.low_gnorm:
                self.notes.idle, self.notes.low_gnorm = 0, self.conditions.gnorm

    cdef int _search(self, Verdict verdict) except -1 nogil:
        if verdict != TRY or not self.merit.place(self.request.x):
            return self._stall()
        self.notes.phase = SEARCHING
        ask(&self.request, WANT_F)
        return 0

    cdef int _tell_search(self) except -1 nogil:
        if not self.is_defined():
            return self._search(self.merit.retreat())
        if self.sample.have & WANT_G:
            return self._step()
        cdef Verdict verdict = self.merit.judge(self._goal(self.request.f, self.sample.c),
                                                self.sample.c)
        if verdict != ACCEPT:
            return self._search(verdict)
        self.request.want = WANT_G
        return 0

    cdef int _step(self) except -1 nogil:
        self.merit.coordinates(self.hessian.z)
        self.hessian.expand()
        # The program's multipliers are the better ones, except that they mirror a guessed H.
        self._set_y(self.at.u if self.hessian.guessed else self.program.u, self.at.x)
        self._arrive()
        self.nit += 1
        self.alpha, self.step = self.merit.alpha, top(self.at.n, NULL, self.hessian.s)
        if self.subproblem.elastic:  # its multipliers are caps, and would teach H nothing
            self.conditions.clear()
            self.hessian.guess(self.at.g, FIRST_STEP)
        else:
            self.conditions.observe(self.hessian.s, self.hessian.y, True)
            self.nskip += not self.hessian.learn(self.alpha)
        self._note_progress()
        return self._iterate()

    cdef void _note_progress(self) noexcept nogil:
        cdef Notes* notes = &self.notes
        cdef Py_ssize_t i
        cdef double broken = 0
        self.merit.remember(self.restoration.least_gain())
        notes.idle = notes.idle + 1 if self.merit.idle else 0
        notes.gaining = not self.merit.idle and self.merit.predicted > WORTHWHILE * fabs(self.at.f)
        for i in range(self.at.m):
            broken += violation(self.at, i) / (self.merit.room[i] or 1)
        if self.conditions.is_nearly_feasible():
            notes.stuck, notes.low_violation = 0, INFINITY
        elif broken < NEW_LOW * notes.low_violation:
            notes.stuck, notes.low_violation = 0, broken
        else:
            notes.stuck += self.subproblem.elastic or self.alpha < STUCK_ALPHA

    # Points.

    cdef int _visit(self, Phase phase, const double* x) noexcept nogil:
        copy(self.at.n, x, self.request.x)
        self.notes.phase = phase
        ask(&self.request, WANT_BOTH)
        return 0

    cdef void _arrive(self) noexcept nogil:
        """Makes the point in the request the iterate."""
        self.adopt()
        self.at.take_jacobian(self.sample.A, self.program.stale)
        self._aim()
        self.notes.probed, self.notes.accurate = False, self.request.accurate

    cdef double _goal(self, double f, const double* c) noexcept nogil:
        return self.restoration.value(c) if self.restoration.active else f

    cdef void _aim(self) noexcept nogil:
        """Sets the f and g that the iteration is to lower."""
        self.at.f = self._goal(self.f, self.at.c)
        self.subproblem.gradient(self.g, self.at.c, self.at.A, NULL, self.at.g)

    cdef void _set_y(self, const double* u, const double* witness) noexcept nogil:
        """From the iterate to the point in the request, one of which is the witness."""
        self.subproblem.gradient(self.request.g, self.sample.c, self.sample.A, u, self.hessian.y)
        self.subproblem.gradient(self.g, self.at.c, self.at.A, u, self.hessian.v)
        add(self.at.n, -1, self.hessian.v, self.hessian.y)
        if not self.restoration.active:
            self.audit.observe(self.audit.rise(self.request.f, self.sample.c, u), self.hessian.v,
                               self.hessian.y, self.hessian.s, witness)

    cdef int _begin_afresh(self) except -1 nogil:
        self._aim()
        self.subproblem.harden()
        self.hessian.guess(self.at.g, FIRST_STEP)
        self.conditions.clear()
        self.merit.clear()
        self.audit.clear()
        self.notes.idle = self.notes.stuck = self.notes.probed = self.notes.gaining = 0
        self.notes.low_gnorm = self.notes.low_violation = INFINITY
        return self._iterate()

    cdef int _tell_undefined(self) except -1 nogil:
        if self.notes.phase == OPENING and self.notes.projected:
            self.notes.projected = False
            copy(self.at.n, self.x0, self.at.x)
            return self._visit(OPENING, self.x0)
        if self.notes.phase == OPENING:
            if self.notes.nudged or not self.move_inside(self.request.x):
                return self.end(self.undefined_start())
            self.notes.nudged = True
            return self._visit(OPENING, self.request.x)
        if self.notes.phase == JUMPING and self.restoration.active and not self.restoration.plain:
            return self._end_attempt()
        return self.end(DOMAIN_EDGE)

    # Near the end.

    cdef bint _is_rough(self) noexcept nogil:
        return self.request.inexact or self.at.inexact

    cdef int _refresh(self) noexcept nogil:
        self.request.accurate = True
        self._visit(REFRESHING, self.at.x)
        self.request.f, self.request.have, self.sample.have = self.f, WANT_F, WANT_F
        copy(self.at.m, self.at.c, self.sample.c)
        if not self.request.inexact:
            copy(self.at.n, self.g, self.request.g)
            self.request.have = WANT_BOTH
        return 0

    cdef bint _wants_probe(self, double span) noexcept nogil:
        if self.notes.gaining or self.notes.probed or self.restoration.active:
            return False
        return ((span < TINY or self.conditions.lenient) and self.notes.standing == UNMET
                and self.conditions.is_feasible())

    cdef double _probe_length(self, double span) noexcept nogil:
        """Where x has a large offset, f changes its shape over far less than x's size."""
        if self.conditions.rough or self.at.inexact:
            return ROUGH_PROBE
        return min(max(FURTHER * span, SHORTEST_PROBE), PROBE)

    cdef int _tell_probe(self) except -1 nogil:
        self.notes.probed = True
        if self.is_defined():
            self._set_y(self.at.u, self.request.x)
            self.conditions.observe(self.hessian.s, self.hessian.y, False)
            self.hessian.learn(0)
        return self._iterate()

    cdef int _finish(self, int verdict) noexcept nogil:
        if is_single(self.request.digits) or not self.audit.ask(self.request.x):
            return self.end(verdict)
        self.notes.phase, self.notes.verdict = AUDITING, verdict
        ask(&self.request, WANT_F)
        return 0

    cdef int _tell_audit(self) noexcept nogil:
        cdef double goal = self._goal(self.request.f, self.sample.c)
        cdef bint differenced = self.at.inexact if self.restoration.active else self.request.inexact
        if goal == self.at.f:  # too coarse to tell
            return self.end(self.notes.verdict)
        self.subproblem.gradient(self.g, self.at.c, self.at.A, self.at.u, self.hessian.v)
        if self.audit.tell(self.audit.rise(goal, self.sample.c, self.at.u), self.hessian.v,
                           self.conditions):
            return self.end(PRECISION if differenced else WRONG_GRADIENT)
        return self._finish(self.notes.verdict)

    # After a stall.

    cdef int _stall(self) except -1 nogil:
        """The remedies, in turn: better differences, a restoration, a new H, and lenience."""
        cdef Notes* notes = &self.notes
        notes.idle = notes.probed = notes.gaining = 0
        if self._is_rough() and not self.request.central:
            self.request.central = True
            return self._refresh()
        if self.restoration.active:
            return self._end_attempt()
        if not self.conditions.is_feasible():
            return self._restore()
        if self.f < notes.reset_f - WORTHWHILE * fabs(self.f) and self.nreset < MOST_RESETS:
            notes.remedies = 0
        notes.remedies += 1
        if notes.remedies == 1:
            notes.reset_f, self.hessian.sized = self.f, True
            self.nreset += 1
            self.merit.clear()
            self.hessian.guess(self.at.g, LATER_STEP)
        elif notes.standing == NEARLY:  # and not because H had grown too small
            return self._finish(self.at_floor())
        elif not self.conditions.lenient:
            self.conditions.lenient = True
        else:
            return self._fail()
        return self._iterate()

    cdef int _fail(self) noexcept nogil:
        return self._finish(DOMAIN_EDGE if self.merit.undefined else NO_PROGRESS)

    cdef int _unsolved(self) except -1 nogil:
        """The factors are spoiled, or not even the linear rows can be met."""
        if not self.hessian.guessed:
            self.nreset += 1
            return self._begin_afresh()
        if not self.restoration.keeps_linear or self.conditions.is_feasible():
            return self.end(NO_PROGRESS)
        self.restoration.keeps_linear = False
        return self._restore()

    cdef int _restore(self) except -1 nogil:
        if self.restoration.rounds < MOST_ROUNDS:
            self.restoration.begin()
            return self._begin_afresh()
        if self.restoration.haven_f < INFINITY:
            return self._visit(RETIRING, self.restoration.haven)
        return self._fail()

    cdef int _end_attempt(self) except -1 nogil:
        """The violation has a minimum here. Looks elsewhere before it gives up."""
        cdef int attempt = self.restoration.attempts
        if self.restoration.plain:
            if self.notes.standing == UNMET:  # the search failed, though the model saw a gain
                self.audit.doubt(self.program.d)
            return self._finish(self.short_of_feasible())
        self.restoration.note_attempt()
        if attempt < 2 and not self.restoration.is_convex() and self.subproblem.place_kick(
                KICKS[attempt], self.request.nfev, self.request.x):
            return self._visit(JUMPING, self.request.x)
        if self.restoration.haven_f < INFINITY:
            self.restoration.active = False
            self.notes.returns += 1
            return self._visit(JUMPING, self.restoration.haven)
        self.restoration.turn_plain()
        return self._visit(JUMPING, self.restoration.best)
