# The quadratic program of one iteration: minimize g'd + d'Bd / 2 within the linearized limits.
# A subclass holds B, which stands for the Lagrangian's Hessian, and solves it.
#
# Constraint k is row k for k < rows, and else the bounds of variable k - rows. A cap on a
# multiplier makes the constraint elastic: it is then a penalty with that weight.
from libc.math cimport INFINITY, fabs

from qnfast._kernels.layout cimport Layout, take, take_doubles
from qnfast._kernels.loops cimport fill
from qnfast._numerics.box cimport clip, to_boundary


cdef enum Start:
    WARM  # from the last solution
    COLD
    ASIDE  # from the last one, for a program that is no step of the iteration

cdef struct SubproblemState:
    bint guessed  # no curvature has been seen since the last reset
    double curvature  # d'Bd
    double tangential  # the part of it that is due to the move along the active constraints


cdef inline double target(Subproblem self, Py_ssize_t k, int side) noexcept nogil:
    return self.low[k] if side > 0 else self.high[k]


cdef class Subproblem:
    cdef SubproblemState* now
    cdef Iterate at
    cdef double* d  # the solution
    cdef double* correction  # see `correct`
    cdef double* u  # the multipliers
    cdef double* cap  # on their magnitudes; inf for a hard constraint, 0 for one to leave out
    cdef double* low  # the limits of a'd
    cdef double* high
    cdef signed char* side  # of an active constraint: 1 on its lower limit, -1 on its upper. Else 0

    cdef void lay_out(self, Layout* layout) noexcept nogil:
        cdef Py_ssize_t n = self.at.n, count = self.at.rows + n
        self.now = <SubproblemState*>take(layout, sizeof(SubproblemState))
        self.d, self.correction = take_doubles(layout, n), take_doubles(layout, n)
        self.u, self.cap = take_doubles(layout, count), take_doubles(layout, count)
        self.low, self.high = take_doubles(layout, count), take_doubles(layout, count)
        self.side = <signed char*>take(layout, count)

    cdef int reset(self, const double* lengths) except -1 nogil:
        """A new H = inv(B) = diag(lengths)^2."""
        raise NotImplementedError

    cdef bint solve(self, const double* g, Start start) except -1 nogil:
        """False if the hard constraints conflict."""
        raise NotImplementedError

    cdef bint correct(self, const double* changes) except -1 nogil:
        """Sets `correction` to the shortest step that changes each active row by so much. False
        unless that is shorter than d."""
        raise NotImplementedError

    cdef bint learn(self, double t, double t2, double* y, bint moved) except -1 nogil:
        """Updates B with the step t d + t2 correction, which the iterate has taken if `moved`.
        False if the pair is of no use."""
        raise NotImplementedError

    cdef int rescale(self, const double* factors) except -1 nogil:
        """H = F H F, with F = diag(factors)."""
        raise NotImplementedError

    cdef void diagonal(self, double* out) noexcept nogil:
        """Of H."""

    cdef double norm(self, Row a) noexcept nogil:
        """sqrt(a'Ha)."""
        return 0

    cdef void fit_multipliers(self, double* out) noexcept nogil:
        """Those of the active rows that fit g best."""

    cdef bint is_consistent(self) noexcept nogil:
        """Whether the state, which may have come from a file, indexes only what exists."""
        return True

    cdef void pose(self) noexcept nogil:
        """Sets the limits of a step from the iterate."""
        cdef Py_ssize_t j, k
        cdef double gap, reach
        for k in range(self.at.rows):
            self.low[k] = self.at.low[k] - self.at.c[k]
            self.high[k] = self.at.high[k] - self.at.c[k]
        for j in range(self.at.n):
            k = self.at.rows + j
            self.low[k] = self.at.box.lower[j] - self.at.x[j]
            self.high[k] = self.at.box.upper[j] - self.at.x[j]
            if has_edge(self.at, j):
                gap = self.at.x[j] - self.at.edge[j]
                reach = to_boundary() * fabs(gap) if fabs(gap) > self.at.nearest[j] else 0
                if gap > 0:
                    self.low[k] = max(self.low[k], -reach)
                else:
                    self.high[k] = min(self.high[k], reach)

    cdef inline double apply(self, Py_ssize_t k, const double* v) noexcept nogil:
        """a'v for constraint k."""
        return row_times(self.at.A.row(k), v) if k < self.at.rows else v[k - self.at.rows]

    cdef inline double terms(self, Py_ssize_t k) noexcept nogil:
        """|a|'sizes, against which a'd is large or small."""
        return self.at.row_scale[k] if k < self.at.rows else self.at.sizes[k - self.at.rows]

    cdef double spanned(self, Py_ssize_t k) noexcept nogil:
        """|a|'spans."""
        if k < self.at.rows:
            return row_magnitude(self.at.A.row(k), self.at.spans)
        return self.at.spans[k - self.at.rows]

    cdef bint place(self, double t, double t2, double* out) noexcept nogil:
        """Writes x + t d + t2 correction: within the bounds, and exactly on one that d reaches.
        False if that is x itself."""
        cdef Py_ssize_t j
        cdef double x, bound
        cdef bint moves = False
        for j in range(self.at.n):
            x = self.at.x[j]
            bound = self.at.box.lower[j] if self.d[j] < 0 else self.at.box.upper[j]
            out[j] = bound if t == 1 and self.d[j] and self.d[j] == bound - x else clip(
                &self.at.box, j, x + (t * self.d[j] + (t2 * self.correction[j] if t2 else 0)))
            moves |= out[j] != x
        return moves

    cdef double room(self, double sign, const signed char* held) noexcept nogil:
        """The largest t for which sign t d is within the limits, but for any that are `held`."""
        cdef Py_ssize_t k
        cdef double slope, t = INFINITY, grain = 1e-13 * self.at.length(self.d)
        for k in range(self.at.rows + self.at.n):
            if self.cap[k] and not (held and held[k]):
                slope = sign * self.apply(k, self.d)
                if fabs(slope) > grain * self.terms(k):
                    t = min(t, max(self.high[k] if slope > 0 else -self.low[k], 0) / fabs(slope))
        return t

    cdef bint reaches_bound(self) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.at.n):
            if self.side[self.at.rows + j] and self.d[j]:
                return True
        return False

    cdef void combine(self, double* out) noexcept nogil:
        """out = the sum of each constraint's normal times its multiplier, which is g + B d."""
        cdef Py_ssize_t k
        fill(self.at.n, 0, out)
        for k in range(self.at.rows):
            if self.u[k]:
                add_row(self.at.A.row(k), self.u[k], out)
        add(self.at.n, 1, self.u + self.at.rows, out)
