# A primal-dual interior-point method with Mehrotra's corrector (Nocedal and Wright, section 16.6):
#
#     minimize g'p + p'Bp / 2,   B = I + U' diag(values) U,   with limits on v = (A p, p)
#
# The rows of A have unit length. Each finite limit b of an inequality is a side, with a slack s and
# a multiplier z. An equation has neither, but a multiplier y:
#
#     B p + g = [A' I] u,     sign (v - b) + softness z = s,     s z = mu,     u = y + sum of sign z
#
# Softness is 0 but for an elastic row, which it makes a quadratic penalty. The iteration starts
# near the last step's multipliers, and stops once its error is a share of the predicted decrease.
import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs, hypot, isfinite, sqrt

from qnfast._kernels.loops cimport add, copy, inner, top
from qnfast._numerics.precision cimport sum_rounding

# Of the predicted decrease. The gap is not driven below CENTRED of that, since the next program
# starts better from a point that is still interior.
cdef const double ACCURACY = 0.1
cdef const double CENTRED = 0.3
# Added to the softness in Newton's equations alone. It lets redundant rows be factored, and leaves
# the factors five digits, which the next iterations refine.
cdef const double REGULARIZATION = 1e-11
cdef const double FIXED = 1e30  # the weight of a variable that cannot move
cdef const double TO_BOUNDARY = 0.995
cdef const double ACTIVE = 10  # z / s. At a constraint with no multiplier the two are alike
cdef const int MOST_ITERATIONS = 100
cdef const int PATIENCE = 10  # iterations without a new low in any error
cdef const double NEW_LOW = 0.8
cdef const double SLOW = 0.3  # a violation that shrinks by less will not soon reach rounding

cdef enum:  # the rows of `limits`
    LOW, HIGH, SOFTNESS, TERMS

cdef struct Side:
    Py_ssize_t k
    double sign, b, softness
    double s, z, ds, dz
    double residual, weight, target  # the last is the change that s z is to make


@cython.final
cdef class Program:
    cdef SaddlePointSystem system
    cdef Py_ssize_t m, n, count
    cdef const int[::1] starts, columns
    cdef const double[::1] entries, g
    cdef const double[:, ::1] U, limits
    cdef object values, memory
    cdef double known  # decrease, which the caller's fixed variables bring
    cdef Side* sides
    # For each constraint. The first n of `solved` are variables, and the rest rows.
    cdef double[::1] v, u, y, weights, q, solved
    cdef double[::1] dual
    cdef double gap, decrease, floor  # the last is a decrease that is lost to rounding
    cdef double error, infeasibility

    def __init__(self, SaddlePointSystem system not None, A, U, values, g, limits, double known):
        """`limits` has a column for each row of A and then for each variable: the lower and upper
        limit, the softness, and the size of the terms."""
        cdef Py_ssize_t k, side, count = 0
        (self.m, self.n), self.system, self.known = A.shape, system, known
        self.starts, self.columns, self.entries = A.indptr, A.indices, A.data
        self.U, self.values, self.g, self.limits = U, values, g, limits
        if not (system.fits(A) and U.shape == (len(values), self.n) and len(g) == self.n
                and limits.shape == (4, self.m + self.n)):
            raise ValueError("the parts of the program do not fit each other")
        system.A = A
        self.v, self.u, self.y, self.weights, self.q, self.solved = np.zeros((6, self.m + self.n))
        self.dual = np.empty(self.n)
        self.count = np.count_nonzero(np.isfinite(limits[:2]) & (limits[0] != limits[1]))
        cdef double[::1] memory = np.empty((self.count + 1) * sizeof(Side) // sizeof(double))
        self.memory, self.sides = memory, <Side*>&memory[0]
        for k in range(self.m + self.n):
            for side in range(0 if self._is_equation(k) else 2):
                if isfinite(self.limits[side, k]):
                    self.sides[count] = Side(k, 1 - 2 * side, self.limits[side, k],
                                             self.limits[<int>SOFTNESS, k], 0, 0, 0, 0, 0, 0, 0)
                    count += 1

    cdef inline bint _is_equation(self, Py_ssize_t k) noexcept nogil:
        return self.limits[<int>LOW, k] == self.limits[<int>HIGH, k]

    cdef inline double _row_times(self, Py_ssize_t i, const double* p) noexcept nogil:
        cdef Py_ssize_t k
        cdef double total = 0
        for k in range(self.starts[i], self.starts[i + 1]):
            total += self.entries[k] * p[self.columns[k]]
        return total

    cdef void _subtract_forces(self) noexcept nogil:
        """dual -= [A' I] u. A fixed variable's multiplier takes up what is left."""
        cdef Py_ssize_t i, k
        for i in range(self.m):
            for k in range(self.starts[i], self.starts[i + 1]):
                self.dual[self.columns[k]] -= self.entries[k] * self.u[i]
        for i in range(self.n):
            if self._is_equation(self.m + i):
                self.u[self.m + i] = self.dual[i]
            self.dual[i] -= self.u[self.m + i]

    cdef bint _begin(self, const double[::1] warm) noexcept:
        """On the central path, as near as may be to no step and those multipliers. Without any it
        starts far out, since multipliers can add up along a chain of rows. False if p = 0 solves
        the program without them."""
        cdef Py_ssize_t k
        cdef Side* side
        cdef double mu = 0, gap, larger, force = inner(self.n, &self.g[0], &self.g[0])
        for k in range(self.m + self.n):
            self.u[k] = 0 if warm is None else warm[k]
            self.y[k] = self.u[k] if k < self.m and self._is_equation(k) else 0
            self.v[k] = self.limits[<int>LOW, k] if k >= self.m and self._is_equation(k) else 0
            mu += max(self.limits[<int>LOW, k], -self.limits[<int>HIGH, k], 0) ** 2
        if not mu + force:
            return False
        self.floor = sum_rounding() * sum_rounding() * (mu + force)
        copy(self.n, &self.g[0], &self.dual[0])
        self._subtract_forces()
        mu = max(mu + inner(self.n, &self.dual[0], &self.dual[0]), self.floor)
        mu /= 1 if warm is None else self.n
        for k in range(self.count):
            side = &self.sides[k]
            gap = max(side.sign * self.u[side.k], 0) + side.sign * side.b
            larger = (fabs(gap) + hypot(gap, 2 * sqrt(mu))) / 2
            side.z = larger if gap > 0 else mu / larger
            side.s = mu / side.z
        return True

    cdef int _measure(self) except -1:
        """Sets the residuals, the error over what is allowed, and the largest violation as a share
        of its terms."""
        cdef double* p = &self.v[self.m]
        cdef double step = top(self.n, NULL, p), curvature, slack, missed = 0
        cdef Py_ssize_t k
        cdef Side* side
        copy(self.n, p, &self.dual[0])
        for k in range(self.U.shape[0]):
            add(self.n, self.values[k] * inner(self.n, &self.U[k, 0], p), &self.U[k, 0],
                &self.dual[0])
        curvature, self.gap, self.infeasibility = inner(self.n, p, &self.dual[0]), 0, 0
        add(self.n, 1, &self.g[0], &self.dual[0])
        copy(self.m + self.n, &self.y[0], &self.u[0])
        for k in range(self.m):
            self.v[k] = self._row_times(k, p)
            if self._is_equation(k):
                self.infeasibility = max(self.infeasibility, fabs(self._missed(k)) / (
                    self.limits[<int>TERMS, k] + step))
        for k in range(self.count):
            side = &self.sides[k]
            slack = side.sign * (self.v[side.k] - side.b) + side.softness * side.z
            side.residual = slack - side.s
            self.u[side.k] += side.sign * side.z
            self.gap, missed = self.gap + side.s * side.z, missed + fabs(side.residual) * side.z
            if slack < 0:
                self.infeasibility = max(self.infeasibility,
                                         -slack / (self.limits[<int>TERMS, side.k] + step))
        self._subtract_forces()
        self.decrease = max(curvature, -inner(self.n, &self.g[0], p)) + self.known
        self.error = (self.gap + missed + inner(self.n, &self.dual[0], &self.dual[0])
                      / ACCURACY) / (
            ACCURACY * self.decrease + self.floor)
        return 0

    cdef inline double _missed(self, Py_ssize_t i) noexcept nogil:
        return self.v[i] - self.limits[<int>LOW, i] + self.limits[<int>SOFTNESS, i] * self.y[i]

    cdef int _factor(self) except -1:
        cdef Py_ssize_t k
        cdef Side* side
        for k in range(self.m + self.n):
            self.weights[k] = 1 / FIXED if not self._is_equation(k) else FIXED if k >= self.m else (
                1 / (self.limits[<int>SOFTNESS, k] + REGULARIZATION))
        for k in range(self.count):
            side = &self.sides[k]
            side.weight = side.z / (side.s + (side.softness + REGULARIZATION) * side.z)
            self.weights[side.k] += side.weight
        for k in range(self.n):
            self.solved[k] = 1 + self.weights[self.m + k]
        for k in range(self.m):
            self.solved[self.n + k] = -1 / self.weights[k]
        return self.system.factor(self.solved, self.U, self.values)

    cdef double _direction(self) except? -1:
        """Newton's, for the sides' targets. Leaves dp and -du in `solved`, and returns the longest
        step that keeps s and z positive. A multiplier changes by q - weight dv."""
        cdef Py_ssize_t k, m = self.m, n = self.n
        cdef double* dp = &self.solved[0]
        cdef double* dv = &self.q[0]
        cdef double fastest = 0
        cdef Side* side
        for k in range(m + n):
            self.q[k] = -self.weights[k] * self._missed(k) if k < m and self._is_equation(k) else 0
        for k in range(self.count):
            side = &self.sides[k]
            side.dz = side.weight * (side.target / side.z - side.residual)
            self.q[side.k] += side.sign * side.dz
        for k in range(n):
            dp[k] = self.q[m + k] - self.dual[k]
        for k in range(m):
            dp[n + k] = self.q[k] / self.weights[k]
        self.system.solve(self.solved)
        for k in range(n):
            dv[m + k] = dp[k] = 0 if self.weights[m + k] == FIXED else dp[k]
        for k in range(m):  # under a large weight, the multiplier's change has more digits
            dv[k] = (self.q[k] + dp[n + k]) / self.weights[k] if self.weights[k] > 1 else (
                self._row_times(k, dp))
        for k in range(self.count):
            side = &self.sides[k]
            side.dz -= side.weight * side.sign * dv[side.k]
            side.ds = (side.target - side.s * side.dz) / side.z
            fastest = max(fastest, -side.dz / side.z, -side.ds / side.s)
        return 1 / fastest

    cdef int _step(self) except -1:
        cdef Py_ssize_t k
        cdef Side* side
        cdef double alpha, left = 0, mu
        for k in range(self.count):
            self.sides[k].target = -self.sides[k].s * self.sides[k].z
        alpha = min(self._direction(), 1)
        if self.count:
            for k in range(self.count):
                side = &self.sides[k]
                left += (side.s + alpha * side.ds) * (side.z + alpha * side.dz) / self.gap
            mu = min(max(left * left * left * self.gap, CENTRED * ACCURACY * self.decrease),
                     self.gap) / self.count
            for k in range(self.count):
                self.sides[k].target += mu - alpha * self.sides[k].ds * self.sides[k].dz
            alpha = min(TO_BOUNDARY * self._direction(), 1)
        add(self.n, alpha, &self.solved[0], &self.v[self.m])
        for k in range(self.m):
            self.y[k] -= alpha * self.solved[self.n + k] if self._is_equation(k) else 0
        for k in range(self.count):
            side = &self.sides[k]
            side.s, side.z = side.s + alpha * side.ds, side.z + alpha * side.dz
        return 0

    cdef bint _iterate(self, double tolerated) except -1:
        cdef double lowest_error = INFINITY, lowest_infeasibility = INFINITY, last = INFINITY
        cdef int iteration, idle = 0
        for iteration in range(MOST_ITERATIONS):
            self._measure()
            if not isfinite(self.error + self.infeasibility):
                return False
            idle += 1
            if 1 < self.error < NEW_LOW * lowest_error:
                idle, lowest_error = 0, self.error
            if sum_rounding() < self.infeasibility < NEW_LOW * lowest_infeasibility:
                idle, lowest_infeasibility = 0, self.infeasibility
            if idle > PATIENCE or self.error <= 1 and self.infeasibility <= (
                    tolerated if self.infeasibility > SLOW * last else sum_rounding()):
                break
            last = self.infeasibility
            if self.count or not iteration:
                self._factor()
            self._step()
        return self.infeasibility <= tolerated

    def solve(self, warm, double tolerated):
        """p, u, and for each constraint its active side: 1, -1 or 0. None if they conflict by more
        than that share of their terms."""
        cdef signed char[::1] active = np.zeros(self.m + self.n, np.int8)
        cdef Py_ssize_t k
        if not self._begin(warm):
            return np.zeros(self.n), np.zeros(self.m + self.n), active.base
        if not self._iterate(tolerated):
            return None
        for k in range(self.m + self.n):
            active[k] = self._is_equation(k)
        for k in range(self.count):
            if self.sides[k].z > ACTIVE * self.sides[k].s:
                active[self.sides[k].k] = <signed char>self.sides[k].sign
        return np.array(self.v[self.m:]), np.array(self.u), active.base
