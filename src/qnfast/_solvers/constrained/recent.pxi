# The last few quasi-Newton pairs (s, y). If s lay along the active constraints near the iterate, y
# is a Hessian-vector product that the second-order optimality check need not measure again.
#
# The steps s are made conjugate by Gram-Schmidt, newest first. A pair's relative error is estimated
# from how far away s began, and from the fraction of s that is normal to the constraints. The
# estimate is at least 1 / CLEAR_SNR, to allow for unknown noise. Distances are relative to the
# variables' length scales, over which the functions change shape.
# Uses: iterate, subproblem
cimport cython
from libc.math cimport fabs, pow

from qnfast._kernels.loops cimport add, copy, inner
from qnfast._kernels.views cimport dot
from qnfast._verify.diagnosis cimport NOISE_SPREAD
from qnfast._verify.second_order cimport CLEAR_SNR, MAX_PRODUCTS

# A pair is used only if the fraction of s left by Gram-Schmidt exceeds this * its relative error.
cdef const double MIN_PAIR_SNR = 3
# The tolerance of the test in `store`, as a fraction of s'y. A kink can cause an error of s'y / 2.
cdef const double MAX_MISMATCH = 0.1


@cython.final
cdef class Recent:
    cdef Iterate at
    cdef Subproblem qp
    cdef int memory
    cdef double[:, ::1] pairs, conjugate  # rows of [s, y], before and after Gram-Schmidt
    cdef double[::1] distance  # the length of the path from each s's start to the iterate
    # checkpoint.pxi saves the scalars below as one block of memory.
    cdef int stored, count  # the number of pairs stored since `clear`, and of conjugate pairs
    cdef double error  # the largest relative error of a conjugate pair
    cdef double decrease  # the decrease predicted for Newton's step in the span of the conjugate s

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
        """Stores the pair if `change`, the Lagrangian's change, is about r's + s'y / 2, where r is
        its gradient. If not, s has met a kink or a wrong gradient, and all pairs are discarded."""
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
        """Updates the residual r by a conjugate gradient step for each of up to `most` pairs whose
        s is at least `shortest` long. g is the Lagrangian's gradient, and `error` bounds the error
        of g[j] times the length scale of x[j]."""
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
        """Makes a pair conjugate to those already used, and updates the residual r with it. Returns
        False if what remains of s'y is too small to trust. Both error arguments refer to s'y."""
        cdef Py_ssize_t k, n = self.at.n, new = self.count
        cdef double sy = dot(s, y), weight
        if not (sy > 0 and new < self.memory):
            return False
        cdef double error = max(relative_error + absolute_error / sy, self.error)
        copy(n, &s[0], &self.conjugate[new, 0])
        copy(n, &y[0], &self.conjugate[new, n])
        for k in range(new):
            weight = -self._sy(new, k) / self._sy(k, k)
            add(2 * n, weight, &self.conjugate[k, 0], &self.conjugate[new, 0])
        cdef double curvature = self._sy(new, new), slope = inner(n, &self.conjugate[new, 0], &g[0])
        if not curvature > pow(MIN_PAIR_SNR * error, 2) * sy:
            return False
        weight = -inner(n, &r[0], &self.conjugate[new, 0]) / curvature
        add(n, weight, &self.conjugate[new, n], &r[0])
        self.count, self.error = new + 1, error
        self.decrease += slope * (slope / curvature) / 2
        return True

    cdef double _sy(self, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
        """The inner product of s from conjugate pair i and y from conjugate pair j."""
        return inner(self.at.n, &self.conjugate[i, 0], &self.conjugate[j, self.at.n])
