# The iteration's last few pairs (s, y). A pair that ran along the active constraints near the
# iterate is a Hessian-vector product that the second-order check need not measure again.
#
# The pairs are made conjugate, newest first. A pair's relative error is the distance from the
# iterate at which its step began, plus the fraction of s that crosses the constraints. It is at
# least 1 / CLEAR_SNR, since noise may be far more than is known. A pair is used only if its
# conjugate part is well above its error.
# Uses: iterate, subproblem
cimport cython
from libc.math cimport fabs, pow

from qnfast._kernels.loops cimport add, copy, inner
from qnfast._kernels.views cimport dot
from qnfast._verify.diagnosis cimport NOISE_SPREAD
from qnfast._verify.second_order cimport CLEAR_SNR, MAX_PRODUCTS

cdef const double MIN_PAIR_SNR = 3  # a pair's conjugate part must be this many times its error
# A step may miss the trapezoid rule by this fraction of s'y. A kink can make it miss by half.
cdef const double MAX_MISMATCH = 0.1


@cython.final
cdef class Recent:
    cdef Iterate at
    cdef Subproblem qp
    cdef int memory
    cdef double[:, ::1] pairs, conjugate  # each row is s followed by y
    cdef double[::1] distance  # the path from each pair's start to the iterate, in length scales
    # Scalars, which checkpoint.pxi saves as one range:
    cdef int stored, count  # the number of pairs stored since `clear`, and of conjugate pairs
    cdef double error  # the largest relative error of a conjugate pair
    cdef double decrease  # what Newton's step along the conjugate pairs would gain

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
        """Stores a pair if the Lagrangian's change is about r's + s'y / 2, with r its gradient.
        Otherwise the step has met a kink or a wrong gradient, and all pairs are discarded."""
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
        """Uses up to `most` pairs, none shorter than `shortest`, as steps of conjugate gradients on
        the residual r. g is the Lagrangian's gradient, and `error` its error per length scale."""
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
        """Makes a pair conjugate to the earlier ones, and updates r by it. The errors are those of
        s'y. Returns False if its conjugate part is lost in them."""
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
        """The s of conjugate pair i, times the y of conjugate pair j."""
        return inner(self.at.n, &self.conjugate[i, 0], &self.conjugate[j, self.at.n])
