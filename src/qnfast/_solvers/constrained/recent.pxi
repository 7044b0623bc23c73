# The last few pairs (s, y) of the iteration. Those that ran along the active constraints near the
# iterate are differences of gradients that the second-order check need not make again.
#
# They are made conjugate, newest first. A pair's relative error is the distance from the iterate at
# which it began, plus the share of s that crosses the constraints. It counts only if what is left
# of it stands clear of that error.
cimport cython
from libc.math cimport fabs, pow

from qnfast._kernels.layout cimport Layout, take, take_doubles
from qnfast._kernels.loops cimport add, copy, inner
from qnfast._verify.diagnosis cimport NOISE_SPREAD
from qnfast._verify.second_order cimport MOST_PRODUCTS

cdef const double CLEAR_OF_ERROR = 3
cdef const double LEAST_ERROR = 1e-2  # since noise may be far more than is known
cdef const double AGREEING = 0.1  # of s'y, of which a kink can make a half

cdef struct RecentState:
    int stored, count  # pairs of the iteration so far; conjugate ones
    double[MOST_PRODUCTS] distance  # of each stored one, in spans
    double error  # the largest of the conjugate ones
    double decrease  # that Newton's step along them would bring


@cython.final
cdef class Recent:
    cdef RecentState* now
    cdef Iterate at
    cdef Subproblem qp
    cdef int memory
    cdef double* pairs  # rows s, y, s, y, ...
    cdef double* conjugate

    def __init__(self, Subproblem qp not None):
        self.at, self.qp = qp.at, qp
        self.memory = min(qp.at.n, MOST_PRODUCTS) if qp.at.dense else 0

    cdef void lay_out(self, Layout* layout) noexcept nogil:
        self.now = <RecentState*>take(layout, sizeof(RecentState))
        self.pairs = take_doubles(layout, 2 * self.memory * self.at.n)
        self.conjugate = take_doubles(layout, 2 * self.memory * self.at.n)

    cdef bint is_consistent(self) noexcept nogil:
        return self.now.stored >= 0 and 0 <= self.now.count <= self.memory

    cdef void clear(self) noexcept nogil:
        self.now.stored = self.now.count = 0

    cdef void store(self, const double* s, const double* y, double second,
                    double rounding) noexcept nogil:
        """`second` is the Lagrangian's change beyond its slope. Unless that is s'y / 2, the step
        has met a kink or a wrong gradient, and no pair is to be trusted."""
        cdef Py_ssize_t k, n = self.at.n
        cdef double span = self.at.span(s), sy = inner(n, s, y)
        if not (self.memory and fabs(second - sy / 2) <= AGREEING * sy + NOISE_SPREAD * rounding):
            self.clear()
            return
        k, self.now.stored = self.now.stored % self.memory, self.now.stored + 1
        copy(n, s, self.pairs + 2 * k * n)
        copy(n, y, self.pairs + (2 * k + 1) * n)
        self.now.distance[k] = 0
        for k in range(self.memory):
            self.now.distance[k] += span

    cdef void recall(self, int most, const signed char* held, double shortest, double error,
                     const double* g, double* r) noexcept nogil:
        """Takes up to `most` of them out of the residual r. `error` is that of a gradient times the
        spans, and g the Lagrangian's gradient."""
        cdef Py_ssize_t age, k, i, n = self.at.n
        cdef double* s
        cdef double span, crossing
        self.now.count, self.now.error, self.now.decrease = 0, 0, 0
        for age in range(min(self.now.stored, self.memory)):
            k = (self.now.stored - 1 - age) % self.memory
            s, crossing = self.pairs + 2 * k * n, 0
            span = self.at.span(s)
            for i in range(self.at.rows + n):
                if held[i]:
                    crossing = max(crossing, fabs(self.qp.apply(i, s)) / self.qp.spanned(i) / span)
            if self.now.count < most and span >= shortest:
                self.join(s, s + n, max(self.now.distance[k] + crossing / CLEAR_OF_ERROR,
                                        LEAST_ERROR), 2 * span * error, g, r)

    cdef bint join(self, const double* s, const double* y, double share, double error,
                   const double* g, double* r) noexcept nogil:
        """A pair whose s'y is off by that share of itself, and by that error. False if too little
        of it is new."""
        cdef Py_ssize_t k, n = self.at.n
        cdef double* new = self.conjugate + 2 * self.now.count * n
        cdef double* old
        cdef double sy = inner(n, s, y), left, weight, slope
        if not (sy > 0 and self.now.count < self.memory):
            return False
        share = max(share + error / sy, self.now.error)
        copy(n, s, new)
        copy(n, y, new + n)
        for k in range(self.now.count):
            old = self.conjugate + 2 * k * n
            weight = -inner(n, new, old + n) / inner(n, old, old + n)
            add(2 * n, weight, old, new)
        left = inner(n, new, new + n)
        if not left > pow(CLEAR_OF_ERROR * share, 2) * sy:
            return False
        slope = inner(n, new, g)
        add(n, -inner(n, r, new) / left, new + n, r)
        self.now.count, self.now.error = self.now.count + 1, share
        self.now.decrease += slope * (slope / left) / 2
        return True
