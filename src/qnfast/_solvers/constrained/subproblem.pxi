# The quadratic program (QP) of one iteration:
#
#     minimize d'g + d'Bd / 2   subject to   low[k] <= a'd <= high[k] for each constraint k
#
# Here a is the normal of constraint k, and u[k] is its multiplier. g is the gradient of f. A
# subclass holds B, which approximates the Lagrangian's Hessian, and H = inv(B).
#
# For k < at.rows, a is row k of the Jacobian A. Constraint at.rows + j holds the bounds of x[j]. If
# cap[k] is finite, constraint k may be violated at a cost of cap[k] per unit, so |u[k]| <= cap[k].
# Uses: iterate, matrix
from libc.math cimport INFINITY, fabs

from qnfast._kernels.loops cimport add
from qnfast._kernels.views cimport set_all
from qnfast._numerics.box cimport clip, boundary_fraction

cdef enum Start:
    WARM  # start from the last solution
    COLD
    AUXILIARY  # a side calculation, whose solution need not be kept for the next warm start


cdef class Subproblem:
    cdef Iterate at
    cdef Py_ssize_t count  # the number of constraints, including the bounds
    cdef double[::1] d, u, low, high
    cdef double[::1] cap  # the penalty weights: inf if a constraint must be met, 0 if it is ignored
    # side[k] is 1 if constraint k is active at its lower limit, -1 at its upper, and 0 if inactive.
    cdef signed char[::1] side
    cdef double[::1] changes, correction  # `correct` reads `changes`, and writes `correction`
    # Whether the second-order check treats each constraint as an equality.
    cdef unsigned char[::1] held
    # checkpoint.pxi saves the scalars below as one block of memory.
    cdef bint guessed  # H is still the guess from its last reset, and has learned no curvature
    cdef double curvature  # d'Bd
    cdef double tangential  # the part of d'Bd that is due to the move along the active constraints

    def __init__(self, Iterate at not None):
        space = at.workspace
        self.at, self.count = at, at.rows + at.n
        self.d, self.correction = space.vector(at.n), space.vector(at.n)
        self.u, self.cap = space.vector(self.count), space.vector(self.count)
        self.low, self.high = space.vector(self.count), space.vector(self.count)
        self.side, self.held = space.flags(self.count).base.view("i1"), space.flags(self.count)
        self.changes = space.vector(at.rows)

    cdef int reset(self, const double[::1] roots) except -1 nogil:
        """Sets H = diag(roots)^2."""

    cdef bint solve(self, const double[::1] g, Start start) except -1 nogil:
        """Sets d, u and `side`. Returns False if the constraints with infinite `cap` conflict."""

    cdef bint correct(self) except -1 nogil:
        """Sets `correction` to the shortest step, in the norm of B, that changes each active
        constraint i by changes[i]. Returns whether that step is nonzero and no longer than d."""

    cdef bint learn(self, double t, double t2, const double[::1] y, bint moved) except -1 nogil:
        """Updates B with the pair (s, y), where s = t*d + t2*correction. `moved` is true if the
        iterate has taken the step s, and false if s only measured curvature. Returns False if the
        update is skipped."""

    cdef int rescale(self, const double[::1] factors) except -1 nogil:
        """Replaces H by F H F, where F = diag(factors)."""

    cdef void diagonal(self, double[::1] out) noexcept nogil:
        """Writes the diagonal of H."""

    cdef double norm(self, Row a) noexcept nogil:
        """sqrt(a'Ha)."""

    cdef void fit_multipliers(self) noexcept nogil:
        """Sets `at.u` to multipliers of the active constraints that fit A'u = g. The dense subclass
        uses least squares, and the sparse one copies the QP's multipliers."""

    cdef void linearize(self) noexcept nogil:
        """Sets `low` and `high` for a step from the iterate. If a function is known to be undefined
        at x[j] = edge[j], the step is made to stop short of edge[j]."""
        cdef Py_ssize_t j, k
        cdef double gap, reach
        for k in range(self.at.rows):
            self.low[k] = self.at.low[k] - self.at.c[k]
            self.high[k] = self.at.high[k] - self.at.c[k]
        for j in range(self.at.n):
            k = self.at.rows + j
            self.low[k] = self.at.box.lower[j] - self.at.x[j]
            self.high[k] = self.at.box.upper[j] - self.at.x[j]
            if self.at.has_edge(j):
                gap = self.at.x[j] - self.at.edge[j]
                reach = boundary_fraction() * fabs(gap) if fabs(gap) > self.at.edge_margin[j] else 0
                if gap > 0:
                    self.low[k] = max(self.low[k], -reach)
                else:
                    self.high[k] = min(self.high[k], reach)

    cdef inline double limit(self, Py_ssize_t k, int side) noexcept nogil:
        return self.low[k] if side > 0 else self.high[k]

    cdef inline double apply(self, Py_ssize_t k, const double[::1] v) noexcept nogil:
        """a'v, for the normal a of constraint k."""
        return row_dot(self.at.A.row(k), v) if k < self.at.rows else v[k - self.at.rows]

    cdef inline double size(self, Py_ssize_t k) noexcept nogil:
        """How much constraint k can change if each variable moves by its own magnitude."""
        return self.at.row_sizes[k] if k < self.at.rows else self.at.sizes[k - self.at.rows]

    cdef double scale(self, Py_ssize_t k) noexcept nogil:
        """How much constraint k can change if each variable moves by its length scale. A length
        scale is the distance over which the functions change shape."""
        if k < self.at.rows:
            return absolute_dot(self.at.A.row(k), self.at.lengths)
        return self.at.lengths[k - self.at.rows]

    cdef inline bint place(self, double t, double t2, double[::1] out) noexcept nogil:
        """Sets out = x + t*d + t2*correction, clipped to the bounds. If t = 1 and d reaches a
        bound, `out` is exactly on that bound. Returns whether `out` differs from x."""
        cdef Py_ssize_t j
        cdef double x, bound, curve
        cdef bint moves = False
        for j in range(self.at.n):
            x, bound = self.at.x[j], self.at.downhill_bound(j, -self.d[j])
            if t == 1 and self.d[j] and self.d[j] == bound - x:
                out[j] = bound
            else:
                curve = t2 * self.correction[j] if t2 else 0
                out[j] = clip(&self.at.box, j, x + (t * self.d[j] + curve))
            moves |= out[j] != x
        return moves

    cdef double max_step(self, double sign, bint ignores_held) noexcept nogil:
        """The largest t for which the step sign * t * d meets the QP's constraints."""
        cdef Py_ssize_t k
        cdef double slope, t = INFINITY, floor = MIN_RELATIVE_MOVE * self.at.relative_norm(self.d)
        for k in range(self.count):
            if self.cap[k] and not (ignores_held and self.held[k]):
                slope = sign * self.apply(k, self.d)
                if fabs(slope) > floor * self.size(k):
                    t = min(t, max(self.high[k] if slope > 0 else -self.low[k], 0) / fabs(slope))
        return t

    cdef bint reaches_bound(self) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.at.n):
            if self.side[self.at.rows + j] and self.d[j]:
                return True
        return False

    cdef void model_gradient(self, double[::1] out) noexcept nogil:
        """Sets out = g + B d, computed as the sum of u[k] times the normal of constraint k."""
        cdef Py_ssize_t k
        set_all(out, 0)
        for k in range(self.at.rows):
            if self.u[k]:
                add_row(self.at.A.row(k), self.u[k], out)
        add(self.at.n, 1, &self.u[self.at.rows], &out[0])
