# The points that the iteration asks for: the trials of a search, and better differences.
from libc.math cimport sqrt

from qnfast._kernels.loops cimport all_finite, copy, fill, inner, top
from qnfast._numerics.surprise cimport bears_out, is_sudden, is_surprising, leap, neighbour
from qnfast._protocol.request cimport BOTH, VALUES, ask_constraints

cdef const int MOST_UNDEFINED = 4  # full steps that may leave the domain by chance
# Differences skip the variables that stay on a bound, if there are enough of them to pay for what B
# then fails to learn, until the predicted decrease has shrunk to REFRESH of what it was.
cdef const Py_ssize_t FEWEST_SKIPPED = 8
cdef const double REFRESH = 0.01


cdef int search(SQP self, Verdict verdict) except -1 nogil:
    if verdict != TRY or not self.qp.place(self.merit.now.alpha, self.merit.second(),
                                           self.request.x):
        return stall(self)
    self.monitor.phase = SEARCHING
    return self.ask(VALUES)


cdef bint needs_neighbour(SQP self, double decrease) noexcept nogil:
    """To bear out that decrease of the merit: see _numerics/surprise.pxd."""
    cdef Monitor* monitor = self.monitor
    cdef double noise = self.merit.now.noise
    cdef double predicted = self.merit.now.alpha * self.merit.now.predicted
    if not (decrease > noise and self.now.nit) or self.restoration.now.active:
        return False
    if is_surprising(decrease, predicted, monitor.last_decrease, noise):
        return True
    return self.request.differences.inexact and (
        leap(monitor.recent_step, top(self.at.n, NULL, self.s)) < 1
        or is_sudden(decrease, monitor.last_decrease))


cdef int tell_search(SQP self) except -1 nogil:
    cdef double claimed = self.monitor.claimed
    self.monitor.claimed = 0
    if self.merit.now.kept_alpha and not self.is_defined() and not self.has_derivatives():
        return return_to_kept(self)
    if is_outside(self):
        return search(self, self.merit.pull_back(self.c))
    if not self.is_defined():
        self.monitor.undefined += self.merit.now.alpha == 1
        if self.monitor.undefined > MOST_UNDEFINED and self.scaling.find_edges(self.request.x):
            self.monitor.probed = 0
            return iterate(self)
        return search(self, self.merit.retreat())
    if self.has_derivatives():
        return take_step(self)
    cdef double f = self.goal(self.request.values[0], self.c)
    if self.qp.now.guessed and self.monitor.passes == 1 and correct_guess(self, f):
        return iterate(self)
    if needs_cut(self):
        self.monitor.phase = CUTTING
        ask_constraints(self.request, BOTH)
        return 0
    cdef Verdict verdict = self.merit.judge(f, self.c)
    if claimed and not bears_out(-self.merit.now.rise, claimed, self.at.now.f,
                                 self.merit.now.noise):
        return search(self, self.merit.retreat())
    if verdict == ACCEPT and not claimed and needs_neighbour(self, -self.merit.now.rise):
        self.monitor.claimed = -self.merit.now.rise
        self.merit.now.alpha = neighbour(self.merit.now.alpha)
        return search(self, TRY)
    if verdict == ACCEPT and self.request.differences.used:
        verdict = self.merit.improve(self.request.values, max(self.qp.room(1, NULL), 1))
    if verdict != ACCEPT:
        return return_to_kept(self) if verdict == RETURN else search(self, verdict)
    self.request.want = BOTH
    return 0


cdef bint correct_guess(SQP self, double f) except -1 nogil:
    """At an infeasible start near f's own minimum, the gradient is no guide to H. Where the first
    trial shows that, H takes f's curvature along it, since a shorter step would restore nothing."""
    cdef double second = 2 * (f - self.at.now.f - inner(self.at.n, self.at.g, self.s))
    cdef double guessed = self.merit.now.alpha * self.merit.now.alpha * self.qp.now.curvature
    if self.now.nit or not second > SOARING * guessed or self.qp.reaches_bound() or (
            self.steps.now.elastic or self.feasibility.is_nearly_feasible()):
        return False
    fill(self.at.n, sqrt(guessed / second), self.steps.spare)
    self.qp.rescale(self.steps.spare)
    return True


cdef int return_to_kept(SQP self) noexcept nogil:
    self.merit.now.alpha = self.merit.now.kept_alpha
    self.qp.place(self.merit.now.alpha, 0, self.request.x)
    copy(self.request.m, self.merit.kept, self.request.values)
    self.request.want = BOTH
    return 0


cdef bint is_outside(SQP self) noexcept nogil:
    """Whether f was not called at the request's point, for a row that is kept feasible."""
    return not self.restoration.now.blind and all_finite(self.at.m, self.c) and (
        self.feasibility.breaks_kept(self.request.values + 1))


cdef int visit(SQP self, Phase phase, const double* x) noexcept nogil:
    copy(self.at.n, x, self.request.x)
    self.monitor.phase = phase
    self.skip_none()
    return self.ask(BOTH)


cdef int accept_point(SQP self) except -1 nogil:
    self.monitor.accurate = self.request.differences.accurate
    return self.accept()


cdef void choose_skipped(SQP self) noexcept nogil:
    """The variables that stay on a bound, unless it is time to see whether they should."""
    cdef Py_ssize_t j, count = 0
    cdef double decrease = self.conditions.now.decrease
    if not self.points.stale:
        self.monitor.full_decrease = decrease
    for j in range(self.at.n):
        self.skipped[j] = self.request.differences.used and not self.restoration.now.active and (
            decrease > REFRESH * self.monitor.full_decrease and not self.monitor.progress.idle
            and self.qp.side[self.at.rows + j] != 0 and not self.qp.d[j])
        count += self.skipped[j]
    if count < FEWEST_SKIPPED:
        self.skip_none()


cdef inline bint is_crude(SQP self) noexcept nogil:
    """Whether the iterate's derivatives could be had more accurately."""
    return self.points.stale or self.is_differenced() and not self.monitor.accurate


cdef int refine(SQP self, bint accurate) noexcept nogil:
    """Asks for the derivatives at the iterate again: accurately, or just those predicted."""
    cdef Py_ssize_t j
    accurate &= not self.monitor.accurate or self.request.differences.central
    self.request.differences.accurate |= accurate
    visit(self, REFINING, self.at.x)
    if self.restoration.now.blind:
        return 0
    self.request.values[0] = self.now.f
    self.request.have = VALUES if self.request.differences.used else BOTH
    self.request.have_constraints = VALUES
    copy(self.at.m, self.feasibility.c, self.request.values + 1)
    copy(self.at.n, self.g, self.request.derivatives)
    for j in range(0 if accurate else self.at.n):
        self.skipped[j] = not self.predicted[j]
    return 0
