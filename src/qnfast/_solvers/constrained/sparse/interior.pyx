"""A primal-dual interior-point method with Mehrotra's corrector (Nocedal and Wright, section 16.6):

    minimize g'p + p'Bp / 2   subject to   lower <= v <= upper,   where v = (A p, p)

Here B = I + U' diag(values) U, and the rows of A have unit length. Each entry of v is one
constraint, and the vector u holds the multipliers of the constraints.

An equality (lower = upper) has the multiplier u = y. An inequality has one "side" for each of its
finite limits b. Each side has a slack s and a multiplier z. The `sign` of a side is 1 for a lower
limit and -1 for an upper limit. An inequality's u is the sum of sign * z over its sides.

A constraint with `softness` = 0 must be met. A constraint with `softness` > 0 is replaced by the
penalty violation^2 / (2 * softness). The central path satisfies

    B p + g = [A' I] u,     sign * (v - b) + softness * z = s,     s * z = mu

The "infeasibility" is the largest relative violation of a constraint.
"""
import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs, hypot, isfinite, sqrt

from qnfast._kernels.loops cimport add, inner
from qnfast._kernels.vectors cimport Workspace, copy_of
from qnfast._kernels.views cimport assign, axpy, dot, max_norm
from qnfast._numerics.precision cimport sum_rounding

# The error allowed in the objective, as a fraction of the objective's predicted decrease.
cdef const double RELATIVE_ERROR = 0.1
# The corrector aims at a duality gap of at least this fraction of the objective's allowed error.
# The solution then stays interior, and so is a better warm start for the next call.
cdef const double MIN_GAP_FRACTION = 0.3
# This is added to each constraint's softness, but only in Newton's matrix. The matrix can then be
# factored even if rows of A are dependent. The Newton step still has five correct digits, and later
# iterations correct the remaining error.
cdef const double REGULARIZATION = 1e-11
cdef const double FIXED_WEIGHT = 1e30  # a diagonal entry so large that its variable cannot move
# A step covers at most this fraction of the longest step that keeps s and z positive.
cdef const double FRACTION_TO_BOUNDARY = 0.995
# A limit counts as active if its multiplier z exceeds ACTIVE_RATIO times its slack s. The ratio is
# above 1 because z is near s where strict complementarity fails.
cdef const double ACTIVE_RATIO = 10
cdef const int MAX_ITERATIONS = 100
cdef const int MAX_IDLE_ITERATIONS = 10  # the most consecutive iterations allowed without progress
# An iteration makes progress if the objective's error or the infeasibility falls below this
# fraction of its lowest value so far.
cdef const double PROGRESS_RATIO = 0.8
# If an iteration shrinks the infeasibility to this fraction or less, another iteration follows.
# This holds even if the infeasibility is already within the tolerance.
cdef const double FAST_RATIO = 0.3

cdef struct Side:
    Py_ssize_t k  # the index of its constraint in v
    double sign  # 1 for a lower limit, -1 for an upper limit
    double b, softness, s, z, ds, dz
    double residual  # sign * (v - b) + softness * z - s
    double weight  # z / (s + softness * z)
    double target  # the right side of the Newton equation z * ds + s * dz = target

cdef Side sample
SIDE = np.asarray(<Side[:1]>&sample).dtype


@cython.final
cdef class Program:
    cdef object system, A  # `system` is a SaddlePointSystem; `A` is a SciPy matrix
    cdef Py_ssize_t m, n, side_count  # A is m x n
    cdef const int[::1] starts, columns  # `starts`, `columns` and `entries` hold A in CSR form
    cdef const double[::1] entries, g, values
    cdef const double[:, ::1] U
    cdef const double[::1] lower, upper, softness
    # The relative violation of constraint k is its violation divided by scale[k] + max |p|.
    cdef const double[::1] scale
    # The caller may have fixed some variables and left them out of this program. `known` is the
    # decrease of the objective that those variables contribute.
    cdef double known
    cdef Side[::1] sides
    cdef double[::1] v, p, u, y  # p is v[m:]
    cdef double[::1] dual_residual  # B p + g - [A' I] u
    # A Newton step changes v by dv, and changes u by du = q - weights * dv. The vector `q` is the
    # part of du that does not depend on dv. `dv` and `q` share their memory.
    cdef double[::1] weights, q, dv
    # These four are views of one vector, to save memory. The vector first holds the diagonal of
    # Newton's matrix, then the right side, and finally the solution (dp, -du[:m]).
    cdef double[::1] diagonal, right_side, dp, minus_du
    cdef double gap  # the duality gap s'z
    cdef double decrease  # the decrease of the objective that p predicts
    cdef double rounding  # a decrease of the objective below this value is rounding error
    cdef double error  # the estimated error in the objective, divided by the error that is allowed
    cdef double infeasibility

    def __init__(self, system, A, U, values, g, limits, double known):
        """The four rows of `limits` are lower, upper, softness and scale."""
        cdef Workspace space = Workspace()
        cdef Py_ssize_t k, m, n
        m, n = self.m, self.n = A.shape
        if not (system.factor.fits(A) and U.shape == (len(values), n) and len(g) == n
                and limits.shape == (4, m + n)):
            raise ValueError("the parts of the program do not fit each other")
        self.system, self.A, self.known = system, A, known
        self.starts, self.columns, self.entries = A.indptr, A.indices, A.data
        self.U, self.values, self.g = U, values, g
        self.lower, self.upper, self.softness, self.scale = limits
        self.v, self.u, self.y = space.vector(m + n), space.vector(m + n), space.vector(m + n)
        self.p, self.dual_residual = self.v[m:], space.vector(n)
        self.weights, self.q = space.vector(m + n), space.vector(m + n)
        self.dv = self.q
        self.diagonal = self.right_side = np.empty(m + n)
        self.dp, self.minus_du = self.right_side[:n], self.right_side[n:]
        self.sides = np.zeros(np.count_nonzero(np.isfinite(limits[:2]) & (limits[0] != limits[1])),
                              SIDE)
        for k in range(m + n):
            if not self._is_equation(k):
                self._add_side(k, 1, self.lower[k])
                self._add_side(k, -1, self.upper[k])

    def solve(self, const double[::1] warm, double tolerance):
        """Returns (p, u, active), or None if the infeasibility stays above `tolerance`.

        `warm` is a guess of u, or None. active[k] is 1 if constraint k is at its lower limit, -1 if
        it is at its upper limit, and 0 if it is inactive.
        """
        cdef signed char[::1] active = np.zeros(self.m + self.n, np.int8)
        cdef Py_ssize_t k
        if not self._begin(warm):
            return np.zeros(self.n), np.zeros(self.m + self.n), active.base
        if not self._iterate(tolerance):
            return None
        for k in range(self.m + self.n):
            active[k] = self._is_equation(k)
        for k in range(self.side_count):
            if self.sides[k].z > ACTIVE_RATIO * self.sides[k].s:
                active[self.sides[k].k] = <signed char>self.sides[k].sign
        return copy_of(self.p), copy_of(self.u), active.base

    cdef bint _iterate(self, double tolerance) except -1:
        """Runs the iteration. Returns whether the final infeasibility is at most `tolerance`."""
        cdef double lowest_error = INFINITY, lowest_infeasibility = INFINITY
        cdef double last_infeasibility = INFINITY, goal
        cdef int iteration, idle = 0
        for iteration in range(MAX_ITERATIONS):
            self._measure()
            if not isfinite(self.error + self.infeasibility):
                return False
            idle += 1
            if 1 < self.error < PROGRESS_RATIO * lowest_error:
                idle, lowest_error = 0, self.error
            if sum_rounding() < self.infeasibility < PROGRESS_RATIO * lowest_infeasibility:
                idle, lowest_infeasibility = 0, self.infeasibility
            goal = sum_rounding()
            if self.infeasibility > FAST_RATIO * last_infeasibility:
                goal = tolerance
            if idle > MAX_IDLE_ITERATIONS or (self.error <= 1 and self.infeasibility <= goal):
                break
            last_infeasibility = self.infeasibility
            # Without inequalities, Newton's matrix never changes.
            if self.side_count or iteration == 0:
                self._factor()
            self._step()
        return self.infeasibility <= tolerance

    cdef bint _begin(self, const double[::1] warm) noexcept:
        """Chooses a starting point near p = 0 and u = `warm`, with s * z = mu for every side.

        If `warm` is None, mu is made n times larger. Multipliers can grow by that factor along a
        chain of linked constraints. If g = 0 and p = 0 is feasible, returns False, since p = 0 is
        the solution.
        """
        cdef Py_ssize_t k
        cdef Side* side
        cdef double squared_violation = 0, gg = dot(self.g, self.g), mu, z_minus_s, larger
        for k in range(self.m + self.n):
            self.u[k] = 0 if warm is None else warm[k]
            self.y[k] = self.u[k] if k < self.m and self._is_equation(k) else 0
            self.v[k] = self.lower[k] if k >= self.m and self._is_equation(k) else 0
            squared_violation += max(self.lower[k], -self.upper[k], 0) ** 2
        if squared_violation + gg == 0:
            return False
        self.rounding = sum_rounding() * sum_rounding() * (squared_violation + gg)
        assign(self.dual_residual, self.g)
        self._subtract_multipliers()
        mu = max(squared_violation + dot(self.dual_residual, self.dual_residual), self.rounding)
        if warm is not None:
            mu /= self.n
        for k in range(self.side_count):  # chooses z - s, then solves s * z = mu for z and s
            side = &self.sides[k]
            z_minus_s = max(side.sign * self.u[side.k], 0) + side.sign * side.b
            larger = (fabs(z_minus_s) + hypot(z_minus_s, 2 * sqrt(mu))) / 2
            side.z = larger if z_minus_s > 0 else mu / larger
            side.s = mu / side.z
        return True

    cdef void _measure(self) noexcept:
        """Computes v, u, the residuals, the gap, the decrease, the error and the infeasibility."""
        cdef double p_max = max_norm(self.p), pBp, slack, primal_error = 0, dual_error
        cdef Py_ssize_t k
        cdef Side* side
        assign(self.dual_residual, self.p)
        for k in range(self.U.shape[0]):
            add(self.n, self.values[k] * inner(self.n, &self.U[k, 0], &self.p[0]),
                &self.U[k, 0], &self.dual_residual[0])
        pBp = dot(self.p, self.dual_residual)
        axpy(1, self.g, self.dual_residual)
        assign(self.u, self.y)
        self.gap = self.infeasibility = 0
        for k in range(self.m):
            self.v[k] = self._row_times(k, self.p)
            if self._is_equation(k):
                self.infeasibility = max(self.infeasibility,
                                         fabs(self._equation_residual(k)) / (self.scale[k] + p_max))
        for k in range(self.side_count):
            side = &self.sides[k]
            slack = side.sign * (self.v[side.k] - side.b) + side.softness * side.z
            side.residual = slack - side.s
            self.u[side.k] += side.sign * side.z
            self.gap += side.s * side.z
            primal_error += fabs(side.residual) * side.z
            if slack < 0:
                self.infeasibility = max(self.infeasibility, -slack / (self.scale[side.k] + p_max))
        self._subtract_multipliers()
        self.decrease = max(pBp, -dot(self.g, self.p)) + self.known
        dual_error = dot(self.dual_residual, self.dual_residual) / RELATIVE_ERROR
        self.error = (self.gap + primal_error + dual_error) / (
            RELATIVE_ERROR * self.decrease + self.rounding)

    cdef int _factor(self) except -1:
        """Loads Newton's matrix, [B + diag(weights[m:]), A'; A, -diag(1 / weights[:m])]."""
        cdef Py_ssize_t k
        cdef Side* side
        for k in range(self.m + self.n):
            if not self._is_equation(k):
                # A weight of 0 is avoided, since some weights are inverted below.
                self.weights[k] = 1 / FIXED_WEIGHT
            elif k < self.m:
                self.weights[k] = 1 / (self.softness[k] + REGULARIZATION)
            else:
                self.weights[k] = FIXED_WEIGHT
        for k in range(self.side_count):
            side = &self.sides[k]
            side.weight = side.z / (side.s + (side.softness + REGULARIZATION) * side.z)
            self.weights[side.k] += side.weight
        for k in range(self.n):
            self.diagonal[k] = 1 + self.weights[self.m + k]
        for k in range(self.m):
            self.diagonal[self.n + k] = -1 / self.weights[k]
        self.system.load(self.A, self.diagonal.base, self.U.base, self.values.base)
        return 0

    cdef int _step(self) except -1:
        """Takes one step: Mehrotra's predictor, which aims at s * z = 0, and then his corrector."""
        cdef Py_ssize_t k
        cdef Side* side
        # `ratio` will be the duality gap after the predictor, divided by the gap before it.
        cdef double alpha, ratio = 0, mu
        for k in range(self.side_count):
            self.sides[k].target = -self.sides[k].s * self.sides[k].z
        alpha = min(self._direction(), 1)
        if self.side_count:
            for k in range(self.side_count):
                side = &self.sides[k]
                ratio += (side.s + alpha * side.ds) * (side.z + alpha * side.dz) / self.gap
            mu = min(max(ratio * ratio * ratio * self.gap,
                         MIN_GAP_FRACTION * RELATIVE_ERROR * self.decrease),
                     self.gap) / self.side_count
            for k in range(self.side_count):
                self.sides[k].target += mu - alpha * self.sides[k].ds * self.sides[k].dz
            alpha = min(FRACTION_TO_BOUNDARY * self._direction(), 1)
        axpy(alpha, self.dp, self.p)
        for k in range(self.m):
            if self._is_equation(k):
                self.y[k] -= alpha * self.minus_du[k]
        for k in range(self.side_count):
            side = &self.sides[k]
            side.s, side.z = side.s + alpha * side.ds, side.z + alpha * side.dz
        return 0

    cdef double _direction(self) except? -1:
        """Solves Newton's equations, with each side's `target` as set by the caller. Returns the
        longest step length that keeps s and z positive."""
        cdef Py_ssize_t k, m = self.m, n = self.n
        cdef double fastest_fall = 0
        cdef Side* side
        for k in range(m + n):
            self.q[k] = 0
            if k < m and self._is_equation(k):
                self.q[k] = -self.weights[k] * self._equation_residual(k)
        for k in range(self.side_count):
            side = &self.sides[k]
            side.dz = side.weight * (side.target / side.z - side.residual)
            self.q[side.k] += side.sign * side.dz
        for k in range(n):
            self.right_side[k] = self.q[m + k] - self.dual_residual[k]
        for k in range(m):
            self.right_side[n + k] = self.q[k] / self.weights[k]
        self.system.solve(self.right_side.base)
        for k in range(n):
            self.dv[m + k] = self.dp[k] = 0 if self.weights[m + k] == FIXED_WEIGHT else self.dp[k]
        for k in range(m):
            # For a large weight, (q - du) / weights gives dv more accurately than A dp does.
            if self.weights[k] > 1:
                self.dv[k] = (self.q[k] + self.minus_du[k]) / self.weights[k]
            else:
                self.dv[k] = self._row_times(k, self.dp)
        for k in range(self.side_count):
            side = &self.sides[k]
            side.dz -= side.weight * side.sign * self.dv[side.k]
            side.ds = (side.target - side.s * side.dz) / side.z
            fastest_fall = max(fastest_fall, -side.dz / side.z, -side.ds / side.s)
        return 1 / fastest_fall

    cdef void _subtract_multipliers(self) noexcept nogil:
        """Subtracts [A' I] u from `dual_residual`. If a variable has equal bounds, its multiplier
        is first chosen so that its residual becomes 0."""
        cdef Py_ssize_t i, k
        for i in range(self.m):
            for k in range(self.starts[i], self.starts[i + 1]):
                self.dual_residual[self.columns[k]] -= self.entries[k] * self.u[i]
        for i in range(self.n):
            if self._is_equation(self.m + i):
                self.u[self.m + i] = self.dual_residual[i]
            self.dual_residual[i] -= self.u[self.m + i]

    cdef inline void _add_side(self, Py_ssize_t k, double sign, double b) noexcept nogil:
        cdef Side* side
        if isfinite(b):
            side = &self.sides[self.side_count]
            side.k, side.sign, side.b, side.softness = k, sign, b, self.softness[k]
            self.side_count += 1

    cdef inline bint _is_equation(self, Py_ssize_t k) noexcept nogil:
        return self.lower[k] == self.upper[k]

    cdef inline double _equation_residual(self, Py_ssize_t i) noexcept nogil:
        return self.v[i] - self.lower[i] + self.softness[i] * self.y[i]

    cdef inline double _row_times(self, Py_ssize_t i, const double[::1] x) noexcept nogil:
        """Returns entry i of the product A x."""
        cdef Py_ssize_t k
        cdef double total = 0
        for k in range(self.starts[i], self.starts[i + 1]):
            total += self.entries[k] * x[self.columns[k]]
        return total
