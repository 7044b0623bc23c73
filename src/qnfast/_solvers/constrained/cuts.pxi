# Cutting planes (cuts) for constraints with kinks, such as a limit on a 1-norm or on a maximum.
#
# A constraint with kinks consists of smooth pieces. A cut is the linearization of one piece. It is
# kept as an extra constraint of the quadratic program (QP), as in a bundle method (Kiwiel, "Methods
# of descent for nondifferentiable optimization"). A cut's parent is the constraint it linearizes.
#
# The user's constraints have the indices 0 .. m - 1. The later indices k are slots for cuts.
# qp.cap[k] bounds the multiplier of cut k, and is 0 if the slot is empty.
# Uses: feasibility, iterate, matrix, subproblem
cimport cython
from libc.math cimport INFINITY

from qnfast._kernels.loops cimport copy


@cython.final
cdef class Cuts:
    cdef Iterate at
    cdef Subproblem qp
    # These arrays are indexed by a cut's slot, so their first m entries are unused:
    cdef Py_ssize_t[::1] parent  # the index of the cut's parent constraint
    cdef double[::1] distance  # how far x has moved since the cut was made, in scaled variables
    cdef double[::1] idle  # the number of QPs solved since the cut was last active

    def __init__(self, Subproblem qp not None):
        self.at, self.qp = qp.at, qp
        space = qp.at.workspace
        rows = qp.at.rows if qp.at.rows > qp.at.m else 0
        self.distance, self.idle = space.vector(rows), space.vector(rows)
        self.parent = space.indices(rows)

    cdef bint drop_beyond(self, double distance) noexcept nogil:
        """Drops the cuts that were made at least `distance` away from the iterate. Returns whether
        any dropped cut was active."""
        cdef Py_ssize_t k
        cdef bint active = False
        for k in range(self.at.m, self.at.rows):
            if not self.distance[k] < distance:
                active |= self.qp.cap[k] > 0 and self.qp.side[k] != 0
                self.qp.cap[k] = self.at.u[k] = 0
        return active

    cdef void add(self, Py_ssize_t i, double value, Row a, const double[::1] offset) noexcept nogil:
        """Makes a cut for constraint i. `value` and `a` are the constraint's value and gradient at
        the point x + offset. If no slot is empty, the new cut replaces the cut that has been
        inactive longest."""
        cdef Py_ssize_t other, k = self.at.m
        cdef bint upper = value - self.at.high[i] > self.at.low[i] - value
        if self.at.rows == self.at.m:
            return
        for other in range(self.at.m, self.at.rows):
            if self.qp.cap[k] and (not self.qp.cap[other] or self.idle[other] > self.idle[k]):
                k = other
        copy(self.at.n, a.values, self.at.A.row(k).values)
        self.parent[k], self.distance[k], self.idle[k] = i, self.at.scaled_norm(offset), 0
        self.at.c[k] = value - row_dot(a, offset)
        # The cut for an equality constraint is an inequality, on the side that is violated.
        if self.at.low[i] == self.at.high[i]:
            upper = value + self.at.c[i] > 2 * self.at.high[i]
        self.at.low[k] = -INFINITY if upper else self.at.low[i]
        self.at.high[k] = self.at.high[i] if upper else INFINITY
        self.qp.cap[k], self.at.changed[k] = INFINITY, True
        self.at.measure_row(k)

    cdef inline void move(self, const double[::1] s) noexcept nogil:
        """Updates the cuts' values and distances for a step s of the iterate."""
        cdef Py_ssize_t k
        for k in range(self.at.m, self.at.rows):
            if self.qp.cap[k]:
                self.at.c[k] = self.at.c[k] + row_dot(self.at.A.row(k), s)
                self.distance[k] += self.at.scaled_norm(s)

    cdef void review(self) noexcept nogil:
        """Updates `idle` and the cuts' limits, and compares each cut with its parent constraint.

        A cut of a convex constraint is never tighter than the constraint itself. A cut that is
        clearly tighter is therefore dropped. A cut that is tighter only by its own error is shifted
        to agree with its parent."""
        cdef Py_ssize_t k, i
        cdef double above
        for k in range(self.at.m, self.at.rows):
            if not self.qp.cap[k]:
                continue
            self.idle[k] = 0 if self.qp.side[k] else self.idle[k] + 1
            i = self.parent[k]
            # The parent's limits include a safety margin, which changes with the length scales.
            if self.at.high[k] < INFINITY:
                self.at.high[k] = self.at.high[i]
            else:
                self.at.low[k] = self.at.low[i]
            above = self.at.c[k] - self.at.c[i]
            if (above if self.at.high[k] < INFINITY else -above) > (
                    DIFFERENCE_ERROR * self.distance[k] + FEASIBILITY_TOL) * self.qp.scale(k):
                self.qp.cap[k] = 0
            elif (above > 0) == (self.at.high[k] < INFINITY):
                self.at.c[k] = self.at.c[i]

    cdef inline void gather(self, const double[::1] u, double[::1] out) noexcept nogil:
        """Sets out[i] to the multiplier u[i] of the user's constraint i, plus the multipliers of
        that constraint's cuts."""
        cdef Py_ssize_t k
        for k in range(self.at.m):
            out[k] = u[k]
        for k in range(self.at.m, self.at.rows):
            if self.qp.cap[k]:
                out[self.parent[k]] += u[k]
