# The search for a feasible point.
#
# Where the iteration gets no nearer to the constraints, it minimizes their violation alone:
# the sum of squares of weights[i] times row i's excess. Rows with no weight stay constraints.
#
# The weights remove the rows' units. Only after all has failed do they turn equal, so that an
# infeasible problem ends where its violation is least as the user wrote it.
cimport cython
from libc.math cimport INFINITY, fabs

from qnfast._kernels.layout cimport Layout, take, take_doubles
from qnfast._kernels.loops cimport copy

# Shares of the sum. A first round ends at ENOUGH, as the main iteration may do better from there.
cdef const double ENOUGH = 1e-2
# A decrease this small marks a minimum. Only the last attempt's end is reported, so the others
# need be less exact.
cdef const double LEAST = 1e-7
cdef const double LEAST_AT_LAST = 1e-11

cdef struct RestorationState:
    bint active, plain
    bint blind  # x violates a row that is kept feasible, so f cannot be called
    bint keeps_linear  # the linear rows do not conflict
    int rounds  # begun in this run
    int attempts  # that have ended short of feasibility in this round
    double first  # the sum when this round began
    double lowest  # the sum where an attempt ended, and that point
    double watchdog_f  # the lowest f at a feasible iterate, or inf; and that point


@cython.final
cdef class Restoration:
    cdef RestorationState* now
    cdef Iterate at
    cdef double* weights
    cdef double* best
    cdef double* watchdog

    def __init__(self, Iterate at not None):
        self.at = at

    cdef void lay_out(self, Layout* layout) noexcept nogil:
        self.now = <RestorationState*>take(layout, sizeof(RestorationState))
        self.best, self.watchdog = take_doubles(layout, self.at.n), take_doubles(layout, self.at.n)
        self.weights = take_doubles(layout, self.at.m)

    cdef void clear(self) noexcept nogil:
        self.now.active = self.now.blind = False
        self.now.keeps_linear, self.now.rounds, self.now.watchdog_f = True, 0, INFINITY

    cdef void note_feasible(self) noexcept nogil:
        if self.at.now.f < self.now.watchdog_f:
            self.now.watchdog_f = self.at.now.f
            copy(self.at.n, self.at.x, self.watchdog)

    cdef void begin(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.at.m):
            self.weights[i] = 0 if self.now.keeps_linear and self.at.linear[i] else 1 / (
                self.at.row_scale[i] + violation(self.at, i) or fabs(self.at.c[i]) or 1)
        self.now.active = True
        self.now.plain, self.now.attempts, self.now.lowest = False, 0, INFINITY
        self.now.rounds += 1
        self.now.first = self.value(self.at.c)

    cdef bint is_done(self, bint feasible) noexcept nogil:
        """Whether a restoration is under way, and has done enough. A blind one has no tolerance."""
        return self.now.active and not self.now.blind and (feasible or (
            self.now.rounds == 1 and not self.now.attempts
            and self.at.now.f < ENOUGH * self.now.first))

    cdef bint is_least(self, double decrease) noexcept nogil:
        """Whether the sum is at a minimum, given its predicted decrease."""
        return decrease <= (LEAST_AT_LAST if self.now.plain else LEAST) * self.at.now.f

    cdef double least_gain(self) noexcept nogil:
        """What counts as progress; 0 outside a restoration."""
        cdef double share = 1e-4 if self.now.plain else ENOUGH
        return share * self.at.now.f if self.now.active else 0

    cdef bint is_convex(self) noexcept nogil:
        """Whether the sum has only linear rows, and so no minimum but the least."""
        cdef Py_ssize_t i
        for i in range(self.at.m):
            if not self.at.linear[i]:
                return False
        return True

    cdef void note_attempt(self) noexcept nogil:
        self.now.attempts += 1
        if not self.value(self.at.c) >= self.now.lowest:
            self.now.lowest = self.value(self.at.c)
            copy(self.at.n, self.at.x, self.best)

    cdef void turn_plain(self, double worst) noexcept nogil:
        cdef Py_ssize_t i
        cdef double weight = 1 / (worst or 1)  # which keeps the squares in range
        self.now.plain = True
        for i in range(self.at.m):
            self.weights[i] = weight if self.weights[i] else 0

    cdef double value(self, const double* c) noexcept nogil:
        """Half the sum; and its derivative by row i."""
        cdef double total = 0, part
        cdef Py_ssize_t i
        for i in range(self.at.m):
            part = self.weights[i] * excess(c[i], self.at.low[i], self.at.high[i])
            total += part * part
        return total / 2

    cdef double slope(self, const double* c, Py_ssize_t i) noexcept nogil:
        return self.weights[i] * (self.weights[i] * excess(c[i], self.at.low[i], self.at.high[i]))
