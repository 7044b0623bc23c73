# How the iteration notices a kink in a row, and when it makes a cut.
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memset

from qnfast._kernels.loops cimport add

# A step of at most SHORT_STEP spans over which an active row's gradient changes ABRUPT times as
# much, as a share of itself, has met a kink or a fold.
cdef const double SHORT_STEP = 3e-3
cdef const double ABRUPT = 30
cdef const double REVERSED = 1.9  # the same share for a longer step; 2 is a change of sign
# Over at most JUMP_STEP spans, a smooth row misses the trapezoid rule by less than OFF_CENTRE of
# what a kink at the end of the step would.
cdef const double JUMP_STEP = 0.3
cdef const double OFF_CENTRE = 0.25
cdef const int MOST_JUMPS = 2  # one such step may be chance


cdef inline void note_abrupt(SQP self, double span) noexcept nogil:
    """Asks for a diagnosis along a line about as long as the step."""
    self.monitor.abrupt = min(max(span, LINE_STEP / 2), SHORT_STEP / 3)


cdef void watch_row(SQP self, Py_ssize_t i, double span) noexcept nogil:
    """Notes a gradient that has changed abruptly, or has reversed at the row's limit. Counts
    the steps on which it has jumped: the trapezoid rule is then off by up to half its change."""
    cdef Row old = self.at.A.row(i), new = self.trial_A.row(i)
    cdef double gap = min(fabs(self.c[i] - self.at.low[i]), fabs(self.c[i] - self.at.high[i]))
    cdef double before = scaled_product(old, old, self.at.spans)
    cdef double after = scaled_product(new, new, self.at.spans)
    cdef double change = sqrt((before + after - 2 * scaled_product(old, new, self.at.spans))
                              / max(before, after))
    cdef double first = row_times(old, self.s), last = row_times(new, self.s)
    cdef double mismatch = fabs(2 * (self.c[i] - self.at.c[i]) - first - last) / fabs(
        last - first)
    if not change > (ABRUPT * LINE_STEP if self.at.kind[i] == SMOOTH else REVERSED):
        return
    if change < REVERSED and span < JUMP_STEP and fabs(last - first) > (
            ABRUPT * LINE_STEP * row_magnitude(old, self.s)):
        self.jumps[i] = self.jumps[i] + 1 if OFF_CENTRE < mismatch < 1 + LINE_STEP else (
            self.jumps[i] - (self.jumps[i] > 0))
        self.monitor.jumped |= self.jumps[i] >= MOST_JUMPS
    if change > min(ABRUPT * span, REVERSED) and (
            span <= SHORT_STEP or gap <= LINE_STEP * self.at.row_scale[i]):
        note_abrupt(self, span)


cdef int retrace(SQP self) except -1 nogil:
    memset(self.jumps, 0, self.at.m)
    self.inquiry.begin_along(self.s)
    return go_on_diagnosing(self)


cdef bint needs_cut(SQP self) noexcept nogil:
    """Whether the trial has lost half of its decrease to rows with kinks."""
    cdef Py_ssize_t i
    cdef double lost = 0, alpha = self.merit.now.alpha, gap
    if not self.points.kinks or self.restoration.now.active or self.steps.now.elastic or (
            self.monitor.cuts >= 2 * (self.at.rows - self.at.m) or self.merit.now.improved
            or self.monitor.cuts and self.qp.now.curvature == self.monitor.cut_curvature):
        return False
    for i in range(self.at.m):
        gap = fabs(excess(self.c[i], self.at.low[i], self.at.high[i])) - (
            1 - alpha) * violation(self.at, i)
        if self.at.kind[i] == KINKED and gap > self.feasibility.tolerance(i):
            lost += gap * (self.merit.weights[i] or INFINITY)
    return lost > alpha * self.merit.now.predicted / 2


cdef int tell_cut(SQP self) except -1 nogil:
    cdef Py_ssize_t i
    self.monitor.cuts, self.monitor.cut_curvature = self.monitor.cuts + 1, self.qp.now.curvature
    add(self.at.n, 1, self.shift, self.s)
    for i in range(self.at.m if self.is_defined() else 0):
        if self.at.kind[i] == KINKED and excess(self.c[i], self.at.low[i], self.at.high[i]):
            self.cuts.add(i, self.sampled[i], self.trial_A.row(i).values, self.s)
    return iterate(self)
