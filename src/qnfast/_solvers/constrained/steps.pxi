# Sets up and solves the quadratic program (QP) for a step or a new starting point. Also resets H,
# the approximate inverse Hessian. g is the gradient of f. A "hard" constraint must be met, whereas
# an "elastic" one may be violated at a penalty. A "kink" is a jump in a constraint's gradient.
# `at.lengths` holds the distance along each variable over which the functions change shape.
# Uses: feasibility, iterate, matrix, restoration, subproblem
cimport cython
from libc.math cimport INFINITY, fabs, sin, sqrt

from qnfast._kernels.views cimport set_all, two_norm, weighted_norm
from qnfast._numerics.precision cimport sum_rounding
from qnfast._numerics.scales cimport extent_of, first_move, one_if_zero

# An elastic constraint with gradient a gets the penalty weight ELASTIC_RATIO * |g| / |a|. Any ratio
# from 2 to 100 does about as well.
cdef const double ELASTIC_RATIO = 10
# `guess_at_kinks` chooses H to give a step of this length, relative to `at.lengths`. A step this
# long cannot be mistaken for convergence.
cdef const double KINK_RESET_STEP = 0.1


@cython.final
cdef class Steps:
    cdef Iterate at
    cdef Subproblem qp
    cdef Restoration restoration
    cdef double[::1] roots  # the square roots of the diagonal to which H is reset
    cdef double[::1] scaled_x, free_g, random_g, factors  # all four share the memory of at.scratch
    # checkpoint.pxi saves the scalars below as one block of memory.
    cdef bint elastic  # the linearized constraints conflicted, so the nonlinear ones are elastic
    # If true, H is reset to a multiple of diag(the variables' magnitudes)^2. If false, H is reset
    # to a multiple of the identity.
    cdef bint scaled

    def __init__(self, Subproblem qp not None, Restoration restoration not None):
        self.at, self.qp, self.restoration = qp.at, qp, restoration
        self.roots = qp.at.workspace.vector(qp.at.n)
        self.scaled_x = self.free_g = self.random_g = self.factors = qp.at.scratch

    cdef int guess_hessian(self, double fraction, bint first=False) except -1 nogil:
        """Resets H to a diagonal matrix such that |H g| = fraction * max(|x|, 1). If `self.scaled`
        is true, these norms divide each variable by its magnitude. If `first` is true, H may be
        made smaller, so that the run's first step moves no variable too far."""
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
        """Resets H to a diagonal matrix, for a problem with kinks. The updates shrink H at each
        kink, and there is no true curvature to show when H is too small. With `terms` as the
        gradient, the new H gives a step of length KINK_RESET_STEP, relative to `at.lengths`."""
        cdef Py_ssize_t j
        cdef double slope = one_if_zero(weighted_norm(self.at.lengths, terms))
        for j in range(self.at.n):
            self.roots[j] = self.at.lengths[j] * sqrt(KINK_RESET_STEP) / sqrt(slope)
        return self.qp.reset(self.roots)

    cdef int scale_hessian(self, double factor) except -1 nogil:
        set_all(self.factors, sqrt(factor))
        return self.qp.rescale(self.factors)

    cdef void harden(self) noexcept nogil:
        """Makes the user's constraints hard. During feasibility restoration, the constraints whose
        violation is being minimized are left out of the QP."""
        cdef Py_ssize_t i
        self.elastic = False
        for i in range(self.at.m):
            self.qp.cap[i] = 0 if self.restoration.active and self.restoration.weights[i] else (
                INFINITY)

    cdef bint project_start(self, Feasibility feasibility) except -1 nogil:
        """Projects x onto the linear constraints, without calling the user's functions. Returns
        False if x already meets them, or if they conflict."""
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
        """Sets x to a pseudorandom point that meets the hard constraints. Its relative distance
        from the iterate is about `length`. Returns False if no such point exists. Overwrites H."""
        cdef Py_ssize_t j
        for j in range(self.at.n):
            self.roots[j] = extent_of(&self.at.scales, &self.at.x[0], j)
            self.random_g[j] = length * sin((j + 1.0) * (j + 2 + seed)) / self.roots[j]
            if self.at.x[j] == self.at.downhill_bound(j, self.random_g[j]):
                self.random_g[j] = -self.random_g[j]
        self.qp.reset(self.roots)
        return self._place_minimum(self.random_g, x)

    cdef bint _place_minimum(self, const double[::1] g, double[::1] x) except -1 nogil:
        """Solves the QP with the gradient g, and sets x to the iterate plus that step. Returns
        False if the QP is infeasible."""
        self.qp.linearize()
        if not self.qp.solve(g, COLD):
            return False
        self.qp.place(1, 0, x)
        return True

    cdef bint solve(self) except -1 nogil:
        """Solves the QP with hard constraints, and returns False if they conflict. If finite
        differences skipped g[j] and only predicted it, the step leaves x[j] unchanged."""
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
