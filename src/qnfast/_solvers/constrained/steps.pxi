# What the iteration asks of its QP: a first H, a step, an elastic step, and moves to a new start.
# H is the inverse Hessian, and a row is one constraint. An elastic row is a penalty, not a limit.
# Uses: feasibility, iterate, matrix, restoration, subproblem
cimport cython
from libc.math cimport INFINITY, fabs, sin, sqrt

from qnfast._kernels.views cimport set_all, two_norm, weighted_norm
from qnfast._numerics.precision cimport sum_rounding
from qnfast._numerics.scales cimport extent_of, first_move

# An elastic row's weight makes its gradient this many times as long as f's. Any value from 2 to 100
# does about as well.
cdef const double ELASTIC_RATIO = 10
# H is reset at kinks to give a step of this many length scales, which is far from negligible.
cdef const double KINK_RESET_STEP = 0.1


@cython.final
cdef class Steps:
    cdef Iterate at
    cdef Subproblem qp
    cdef Restoration restoration
    cdef double[::1] roots  # the square roots of a new diagonal H
    cdef double[::1] scaled_x, free_g, random_g, factors  # four names for at.scratch
    # Scalars, which checkpoint.pxi saves as one range:
    cdef bint elastic  # the linearized constraints conflict, so the nonlinear ones are penalties
    cdef bint scaled  # a new H is a multiple of diag(the variables' sizes)^2, and not of I

    def __init__(self, Subproblem qp not None, Restoration restoration not None):
        self.at, self.qp, self.restoration = qp.at, qp, restoration
        self.roots = qp.at.workspace.vector(qp.at.n)
        self.scaled_x = self.free_g = self.random_g = self.factors = qp.at.scratch

    cdef int guess_hessian(self, double fraction, bint first=False) except -1 nogil:
        """Resets H to a diagonal for which |H g| = fraction max(|x|, 1), in the scaled variables.
        The `first` step of a run is also limited in each variable."""
        cdef Py_ssize_t j, n = self.at.n
        for j in range(n):
            self.roots[j] = extent_of(&self.at.scales, &self.at.x[0], j) if self.scaled else 1
            self.scaled_x[j] = self.at.x[j] / self.roots[j]
        cdef double step = fraction * max(two_norm(self.scaled_x), 1)
        for j in range(n):
            self.free_g[j] = self.at.g[j]
            if self.at.x[j] == self.at.downhill_bound(j, self.at.g[j]):
                self.free_g[j] = 0
        cdef double slope = weighted_norm(self.roots, self.free_g)
        if slope == 0:
            slope = weighted_norm(self.roots, self.at.g)
        if slope == 0:
            slope = one_if_zero(fabs(self.at.f))
        if first:
            for j in range(n):
                step = min(step, first_move(self.at.x[j] / self.roots[j])
                           * (slope / fabs(self.roots[j] * self.free_g[j])))
        for j in range(n):
            self.roots[j] *= sqrt(step) / sqrt(slope)
        return self.qp.reset(self.roots)

    cdef int guess_at_kinks(self, const double[::1] terms) except -1 nogil:
        """Resets H to a diagonal for which H terms is KINK_RESET_STEP length scales long. Jumps in
        a gradient shrink H, and no curvature shows whether they have shrunk it too far."""
        cdef Py_ssize_t j
        cdef double slope = one_if_zero(weighted_norm(self.at.lengths, terms))
        for j in range(self.at.n):
            self.roots[j] = self.at.lengths[j] * sqrt(KINK_RESET_STEP) / sqrt(slope)
        return self.qp.reset(self.roots)

    cdef int scale_hessian(self, double factor) except -1 nogil:
        """H *= factor."""
        set_all(self.factors, sqrt(factor))
        return self.qp.rescale(self.factors)

    cdef void harden(self) noexcept nogil:
        """Makes the user's rows hard constraints, but leaves out those being restored."""
        cdef Py_ssize_t i
        self.elastic = False
        for i in range(self.at.m):
            self.qp.cap[i] = 0 if self.restoration.active and self.restoration.weights[i] else (
                INFINITY)

    cdef bint project_start(self, Feasibility feasibility) except -1 nogil:
        """Moves x to the nearest point that meets the linear rows, if there is one, without calling
        any function. Returns whether x has moved."""
        cdef Py_ssize_t i
        cdef bint violated = False
        for i in range(self.at.m):
            self.qp.cap[i] = INFINITY if self.at.linear[i] else 0
            self.at.c[i] = self.qp.apply(i, self.at.x) if self.at.linear[i] else 0
        feasibility.update()
        for i in range(self.at.m):
            if self.at.linear[i]:
                violated |= self.at.violation(i) > sum_rounding() * self.at.violation_scale(i)
        if not violated:
            return False
        set_all(self.at.g, 0)
        self.at.f = 1
        self.guess_hessian(1)
        return self._place_minimum(self.at.g, self.at.x)

    cdef bint place_restart(self, double length, long long seed, double[::1] x) except -1 nogil:
        """Writes a pseudorandom point, about `length` sizes away, that meets the hard rows. Returns
        False if there is none. It overwrites H."""
        cdef Py_ssize_t j
        for j in range(self.at.n):
            self.roots[j] = extent_of(&self.at.scales, &self.at.x[0], j)
            self.random_g[j] = length * sin((j + 1.0) * (j + 2 + seed)) / self.roots[j]
            if self.at.x[j] == self.at.downhill_bound(j, self.random_g[j]):
                self.random_g[j] = -self.random_g[j]
        self.qp.reset(self.roots)
        return self._place_minimum(self.random_g, x)

    cdef bint _place_minimum(self, const double[::1] g, double[::1] x) except -1 nogil:
        """Writes the iterate plus the QP's step for this g. Returns False if the rows conflict."""
        self.qp.linearize()
        if not self.qp.solve(g, COLD):
            return False
        self.qp.place(1, 0, x)
        return True

    cdef bint solve(self) except -1 nogil:
        """Solves the QP with hard rows, and with d[j] = 0 where g[j] is only predicted. Returns
        False if the rows conflict."""
        cdef Py_ssize_t j
        cdef Start start = COLD if self.elastic else WARM
        if self.elastic:
            self.harden()
        self.qp.linearize()
        for j in range(self.at.n):
            if self.at.predicted[j]:
                self.qp.low[self.at.rows + j] = self.qp.high[self.at.rows + j] = 0
        return self.qp.solve(self.at.g, start)

    cdef bint solve_elastic(self) except -1 nogil:
        cdef Py_ssize_t i
        cdef double a_norm, g_norm = one_if_zero(self.qp.norm(full_row(self.at.g)))
        for i in range(self.at.m):
            if not (self.at.linear[i] and self.restoration.keeps_linear):
                a_norm = max(self.qp.norm(self.at.A.row(i)), self.at.violation(i) / g_norm)
                self.qp.cap[i] = ELASTIC_RATIO * g_norm / a_norm if a_norm else 0
        self.elastic = True
        return self.qp.solve(self.at.g, COLD)
