# When a row is met, and what becomes of limits that cannot quite be.
#
# A row is met if moving x by a tiny share of its sizes could meet it, or if it is within its own
# noise. Where rows conflict by no more than rounded data explain, their limits are widened to take
# in the iterate, and the run goes on.
cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, isfinite

from qnfast._kernels.layout cimport Layout, take, take_doubles
from qnfast._kernels.loops cimport fill
from qnfast._numerics.noise cimport lowest_bit
from qnfast._numerics.precision cimport sum_rounding

# Shares of a row's scale. Feasibility converges quadratically, so its further digits are cheap.
cdef const double FEASIBLE = 1e-9
cdef const double NEARLY_FEASIBLE = 1e-6
# Whatever the units, no success may look like a failure by SLSQP's absolute tolerance, unless
# rounding forbids it. The iteration aims well below that.
cdef const double MOST_VIOLATION = 1e-6
cdef const double AIMED_VIOLATION = 1e-8
cdef const double CUT_ACCURACY = 1e-7  # of a row's change over the spans
cdef const double WIDER = 1.25  # times the violation, which leaves the widened limits an interior

cdef enum:
    BELOW = 1
    ABOVE_LIMIT = 2


@cython.final
cdef class Feasibility:
    cdef Iterate at
    cdef double* c  # the user's values at the iterate, whatever the iterate's own stand for
    cdef double* noise  # of each row, as measured
    cdef double* precision  # the relative rounding error of each
    cdef double* largest  # row scale so far, whose rounding matters no more where x nears 0
    cdef double* low  # the limits before any margin
    cdef double* high
    cdef double* widened  # by so much in all
    cdef double* slack  # the most that an iterate has had
    cdef unsigned char* sides  # BELOW and ABOVE its limits, where the row has been seen so
    cdef double given  # feasibility_tol, or negative

    def __init__(self, Iterate at not None, given):
        self.at, self.given = at, -1 if given is None else given

    cdef void lay_out(self, Layout* layout) noexcept nogil:
        cdef Py_ssize_t m = self.at.m
        self.c, self.noise = take_doubles(layout, m), take_doubles(layout, m)
        self.precision, self.largest = take_doubles(layout, m), take_doubles(layout, m)
        self.low, self.high = take_doubles(layout, m), take_doubles(layout, m)
        self.widened, self.slack = take_doubles(layout, m), take_doubles(layout, m)
        self.sides = <unsigned char*>take(layout, m)

    cdef void clear(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.at.m):
            self.set_limits(i, self.at.given_low[i], self.at.given_high[i])
            self.sides[i] = 0
        fill(self.at.m, NAN, self.c)
        fill(self.at.m, 0, self.slack)
        fill(self.at.m, DBL_EPSILON, self.precision)

    cdef void set_limits(self, Py_ssize_t i, double low, double high) noexcept nogil:
        self.at.low[i] = self.low[i] = low
        self.at.high[i] = self.high[i] = high
        self.noise[i] = self.largest[i] = self.widened[i] = 0

    cdef void note_sides(self, const double* c) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.at.m):
            self.sides[i] |= BELOW * (c[i] < self.at.given_low[i]) | ABOVE_LIMIT * (
                c[i] > self.at.given_high[i])

    cdef bint may_be_clipped(self, Py_ssize_t i) noexcept nogil:
        """Whether the row is an equation that f pulls to a side on which it has never been seen.
        max(0, c) == 0 has no such side, and its multiplier then holds nothing."""
        return self.at.kind[i] in (SMOOTH, KINKED) and self.low[i] == self.high[i] and (
            self.at.u[i] != 0 and not self.at.kept[i]
            and not self.sides[i] & (BELOW if self.at.u[i] > 0 else ABOVE_LIMIT))

    cdef void update(self) noexcept nogil:
        """At a new iterate. A row that is kept feasible gets a margin, for rounding and for the
        steps of differences. So does one with kinks, for the errors of its cuts."""
        cdef Py_ssize_t i
        cdef double margin
        for i in range(self.at.m):
            self.largest[i] = max(self.largest[i], self.at.row_scale[i])
            self.slack[i] = max(self.slack[i], min(self.c[i] - self.at.given_low[i],
                                                   self.at.given_high[i] - self.c[i]))
            if self.at.kept[i] or self.at.kind[i] == KINKED and self.low[i] < self.high[i]:
                margin = row_magnitude(self.at.A.row(i), self.at.spans)
                if self.at.kind[i] == KINKED:
                    self.noise[i] = CUT_ACCURACY * margin
                margin *= FEASIBLE
                margin = min(max(margin, 2 * self.error(i)), (self.high[i] - self.low[i]) / 4)
                self.at.low[i], self.at.high[i] = self.low[i] + margin, self.high[i] - margin

    cdef inline double error(self, Py_ssize_t i) noexcept nogil:
        """In the row's value."""
        return max(max(sum_rounding(), 2 * self.precision[i]) * level_of(self.at, i), self.noise[i])

    cdef double roughness(self) noexcept nogil:
        """The largest measured noise of a smooth row, as a share of its scale."""
        cdef Py_ssize_t i
        cdef double largest = 0
        for i in range(self.at.m):
            if self.at.kind[i] == SMOOTH and self.noise[i] > sum_rounding() * level_of(self.at, i):
                largest = max(largest, self.noise[i] / scale_of(self.at, i))
        return largest

    cdef inline double tolerance(self, Py_ssize_t i) noexcept nogil:
        cdef double share = max(FEASIBLE * scale_of(self.at, i), sum_rounding() * self.largest[i])
        return max(min(share, AIMED_VIOLATION), self.error(i))

    cdef inline double given_violation(self, Py_ssize_t i) noexcept nogil:
        return fabs(excess(self.c[i], self.at.given_low[i], self.at.given_high[i]))

    cdef double worst(self, Py_ssize_t* row) noexcept nogil:
        """The largest violation of the user's limits, and its row."""
        cdef double largest = 0
        cdef Py_ssize_t i
        row[0] = 0
        for i in range(self.at.m):
            if not isfinite(self.c[i]):
                row[0] = i
                return NAN
            if self.given_violation(i) > largest:
                largest, row[0] = self.given_violation(i), i
        return largest

    cdef bint is_feasible(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.at.m):
            if not (self.given_violation(i) <= self.given if self.given >= 0
                    else violation(self.at, i) <= self.tolerance(i)):
                return False
        return True

    cdef bint is_tolerable(self) noexcept nogil:
        """Whether a success may be reported with this violation of the user's limits."""
        cdef Py_ssize_t i
        for i in range(self.at.m):
            if not self.given_violation(i) <= (
                    self.given if self.given >= 0 else max(MOST_VIOLATION, 2 * self.error(i))):
                return False
        return True

    cdef double _allowance(self, Py_ssize_t i) noexcept nogil:
        """The violation that rounded data can explain."""
        cdef double scale = level_of(self.at, i), value = self.at.c[i]
        if self.given >= 0:
            return self.given
        if not self.at.terms[i]:  # its last bit shows the terms that have cancelled
            scale = min(max(lowest_bit(value) / DBL_EPSILON, 1e-3), 1)
        elif self.at.linear[i]:  # its data are known: the limit, whatever offsets x has
            scale = min(scale, max(fabs(value), 1))
        return max(NEARLY_FEASIBLE * scale, 2 * self.error(i))

    cdef bint is_nearly_feasible(self) noexcept nogil:
        cdef Py_ssize_t i
        cdef double gap
        for i in range(self.at.m):
            gap = violation(self.at, i)
            if not (gap <= self.tolerance(i) or self.widened[i] + gap <= self._allowance(i)):
                return False
        return True

    cdef bint widen(self) noexcept nogil:
        """If the iterate is nearly feasible. Returns whether a limit has changed."""
        cdef Py_ssize_t i
        cdef double gap
        cdef bint changed = False
        for i in range(self.at.m if self.is_nearly_feasible() else 0):
            gap = excess(self.at.c[i], self.at.low[i], self.at.high[i])
            if gap and self.at.low[i] <= self.low[i] and self.at.high[i] >= self.high[i]:
                gap *= min(WIDER, max((self._allowance(i) - self.widened[i]) / fabs(gap), 1))
                self.at.low[i] = self.at.low[i] + min(gap, 0)
                self.at.high[i] = self.at.high[i] + max(gap, 0)
                self.widened[i], changed = self.widened[i] + fabs(gap), True
        return changed

    cdef bint breaks_kept(self, const double* c) noexcept nogil:
        """By the user's values at any point."""
        cdef Py_ssize_t i
        for i in range(self.at.m):
            if self.at.kept[i] and excess(c[i], self.at.given_low[i], self.at.given_high[i]):
                return True
        return False
