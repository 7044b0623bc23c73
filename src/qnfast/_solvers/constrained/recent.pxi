# Stores the last few quasi-Newton pairs (s, y), for the second-order optimality check. That check
# needs Hessian-vector products along the active constraints. If a step s near the iterate followed
# those constraints, its y is such a product and need not be measured again.
#
# The steps s are made conjugate by Gram-Schmidt, newest first. A pair's relative error is estimated
# from two things: how far away s began, and how much of s is normal to the constraints. To allow
# for unknown noise, the estimate is at least 1 / CLEAR_SNR. Distances are relative to the
# variables' length scales, over which the functions change shape.
# Uses: iterate, subproblem
cimport cython
from libc.math cimport fabs, pow

from qnfast._kernels.loops cimport add, copy, inner
from qnfast._kernels.views cimport dot
from qnfast._verify.diagnosis cimport NOISE_SPREAD
from qnfast._verify.second_order cimport CLEAR_SNR, MAX_PRODUCTS

# Gram-Schmidt leaves only a fraction of each s. The pair is used only if that fraction exceeds this
# times the pair's relative error.
cdef const double MIN_PAIR_SNR = 3
# `store` compares the Lagrangian's change over a step with the change that a quadratic predicts.
# The two may differ by MAX_MISMATCH * s'y. A jump in the gradient can make them differ by s'y / 2.
cdef const double MAX_MISMATCH = 0.1


@cython.final
cdef class Recent:
    cdef Iterate at
    cdef Subproblem qp
    cdef int memory
    # Each row holds s, then y. `pairs` has them as given; `conjugate` has them after Gram-Schmidt.
    cdef double[:, ::1] pairs, conjugate
    cdef double[::1] distance  # for each step s, the path length from its start to the iterate
    # checkpoint.pxi saves the scalars below as one block of memory.
    #
    # `stored` counts the pairs stored since `clear`; `count` is the number of conjugate pairs.
    cdef int stored, count
    cdef double error  # the largest relative error of a conjugate pair
    # The decrease predicted for a Newton step within the conjugate steps' span.
    cdef double decrease

    def __init__(self, Subproblem qp not None):
        self.at, self.qp = qp.at, qp
        self.memory = min(qp.at.n, MAX_PRODUCTS) if qp.at.dense else 0
        cdef double[:, ::1] both = qp.at.workspace.matrix(2 * self.memory, 2 * qp.at.n)
        self.pairs, self.conjugate = both[:self.memory], both[self.memory:]
        self.distance = qp.at.workspace.vector(self.memory)

    cdef void clear(self) noexcept nogil:
        self.stored = self.count = 0

    cdef inline void store(self, const double[::1] s, const double[::1] y, double change,
                           const double[::1] r, double rounding) noexcept nogil:
        """Stores the pair if the Lagrangian's `change` over s is about s'r + s'y / 2. Here r is the
        Lagrangian's gradient at the start of s. A mismatch means that the gradient has jumped or is
        wrong, so all pairs are then discarded."""
        cdef Py_ssize_t k, n = self.at.n
        cdef double length = self.at.scaled_norm(s), sy = dot(s, y)
        if not (self.memory and fabs(change - dot(s, r) - sy / 2)
                <= MAX_MISMATCH * sy + NOISE_SPREAD * rounding):
            self.clear()
            return
        k = self.stored % self.memory
        self.stored += 1
        copy(n, &s[0], &self.pairs[k, 0])
        copy(n, &y[0], &self.pairs[k, n])
        self.distance[k] = 0
        for k in range(self.memory):
            self.distance[k] += length

    cdef void recall(self, int most, double shortest, double error, const double[::1] g,
                     double[::1] r) noexcept nogil:
        """Takes one conjugate gradient step for each stored pair, and updates the residual r. Uses
        at most `most` pairs, and skips any whose s is shorter than `shortest`. g is the
        Lagrangian's gradient. `error` bounds (the error of g[j]) * (the length scale of x[j])."""
        cdef Py_ssize_t age, k, i, n = self.at.n
        cdef double length, crossing
        cdef double[::1] s
        self.count, self.error, self.decrease = 0, 0, 0
        for age in range(min(self.stored, self.memory)):
            k = (self.stored - 1 - age) % self.memory
            s = self.pairs[k, :n]
            length, crossing = self.at.scaled_norm(s), 0
            for i in range(self.qp.count):
                if self.qp.held[i]:
                    crossing = max(crossing, fabs(self.qp.apply(i, s)) / self.qp.scale(i) / length)
            if self.count < most and length >= shortest:
                self.join(s, self.pairs[k, n:],
                          max(self.distance[k] + crossing / MIN_PAIR_SNR, 1.0 / CLEAR_SNR),
                          2 * length * error, g, r)

    cdef bint join(self, const double[::1] s, const double[::1] y, double relative_error,
                   double absolute_error, const double[::1] g, double[::1] r) noexcept nogil:
        """Makes the pair (s, y) conjugate to the pairs already used. Updates `r`, the residual of
        the conjugate-gradient solve. Returns False if the s'y left after Gram-Schmidt is too small
        to trust. `relative_error` and `absolute_error` are errors in s'y."""
        cdef Py_ssize_t k, n = self.at.n, new = self.count
        cdef double sy = dot(s, y), weight
        if not (sy > 0 and new < self.memory):
            return False
        cdef double error = max(relative_error + absolute_error / sy, self.error)
        copy(n, &s[0], &self.conjugate[new, 0])
        copy(n, &y[0], &self.conjugate[new, n])
        for k in range(new):
            weight = -self.sy(new, k) / self.sy(k, k)
            add(2 * n, weight, &self.conjugate[k, 0], &self.conjugate[new, 0])
        cdef double curvature = self.sy(new, new), slope = inner(n, &self.conjugate[new, 0], &g[0])
        if not curvature > pow(MIN_PAIR_SNR * error, 2) * sy:
            return False
        weight = -inner(n, &r[0], &self.conjugate[new, 0]) / curvature
        add(n, weight, &self.conjugate[new, n], &r[0])
        self.count, self.error = new + 1, error
        self.decrease += slope * (slope / curvature) / 2
        return True

    cdef double sy(self, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
        """The inner product of s from conjugate pair i and y from conjugate pair j."""
        return inner(self.at.n, &self.conjugate[i, 0], &self.conjugate[j, self.at.n])
