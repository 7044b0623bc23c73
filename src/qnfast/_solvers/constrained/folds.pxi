# A fold is a constraint c that wraps a smooth h, as in abs(h) = 0, h^2 = 0 or abs(h) <= 1e-6. Its
# gradient jumps or vanishes just where it is met, so the iteration constrains h instead:
#
#     ABS       |h| = outward (c - limit) + depth,   subject to |h| <= depth
#     SQUARE    h^2 = outward (c - limit),           subject to h = 0
#
# The sign of h is chosen to keep its gradient continuous.
# Uses: feasibility, iterate, matrix
cimport cython
from libc.math cimport INFINITY, copysign, fabs, sqrt

cdef const double SYMMETRY_TOL = 0.05  # the slopes on a fold's two sides cancel to this fraction
# A row whose depth exceeds this times the depth's error is left as it is, since the steps can stay
# within so wide a band.
cdef const double MAX_DEPTH_RATIO = 1e4
cdef const double DEPTH_TOL = 1e-3  # no slack may exceed the depth by this times the depth's error


@cython.final
cdef class Folds:
    cdef Iterate at
    cdef Feasibility feasibility
    cdef double[::1] outward  # 1 if c rises with |h|, and else -1
    cdef double[::1] depth  # how far c lies inside its limit where h = 0

    def __init__(self, Feasibility feasibility not None):
        self.at, self.feasibility = feasibility.at, feasibility
        self.outward = self.at.workspace.vector(self.at.m)
        self.depth = self.at.workspace.vector(self.at.m)

    cdef inline double _slack(self, Py_ssize_t i, double outward, double c) noexcept nogil:
        return outward * ((self.at.user_high[i] if outward > 0 else self.at.user_low[i]) - c)

    cdef bint recognize(self, Py_ssize_t i, RowKind kind, double outward, double vertex,
                        double error) noexcept nogil:
        """Treats row i as a fold from now on, if c's value `vertex` at h = 0 is at its limit, to
        within `error`, or a little inside. Returns whether it does."""
        cdef double depth = self._slack(i, outward, vertex)
        cdef bint band = kind == ABS and self.at.user_low[i] < self.at.user_high[i]
        if self.feasibility.peak_slack[i] > max(depth, 0) + DEPTH_TOL * error:
            return False  # the sampled line was so long that a smooth row looked like a fold
        if self.at.keep_feasible[i] or not (self.at.user_violation(i, vertex) <= error
                                            and depth <= (MAX_DEPTH_RATIO if band else 1) * error):
            return False
        self.at.kind[i], self.outward[i] = kind, outward
        self.depth[i] = max(depth, 0) if band else 0
        self.feasibility.set_limits(i, -self.depth[i], self.depth[i])
        return True

    cdef void give_up(self, Py_ssize_t i) noexcept nogil:
        """Treats row i as kinked, and no fold: it has several kinks, or a depth that varies."""
        self.at.kind[i] = KINKED
        self.feasibility.set_limits(i, self.at.user_low[i], self.at.user_high[i])
        self.feasibility.peak_slack[i] = INFINITY  # so that `recognize` refuses it

    cdef bint is_refuted(self, Py_ssize_t i) noexcept nogil:
        """Whether the iterate has more slack in row i than the fold's depth allows."""
        return self.at.is_folded(i) and (
            self._slack(i, self.outward[i], self.at.user_c[i]) - self.depth[i]
            > SYMMETRY_TOL * LINE_STEP * absolute_dot(self.at.A.row(i), self.at.lengths))

    cdef double abs_h(self, Py_ssize_t i, double c) noexcept nogil:
        cdef double value = max(self.depth[i] - self._slack(i, self.outward[i], c), 0)
        return sqrt(value) if self.at.kind[i] == SQUARE else value

    cdef double value(self, Py_ssize_t i, double c, const double[::1] step) noexcept nogil:
        """h after a step from the iterate, with the sign that the linearization predicts."""
        return copysign(self.abs_h(i, c), self.at.c[i] + row_dot(self.at.A.row(i), step))

    cdef double unfold(self, Py_ssize_t i, double c, double shifted_c, Row a,
                       const double[::1] shift) noexcept nogil:
        """Returns h at a point, given the row's value `shifted_c` and gradient `a` at that point
        plus `shift`. Overwrites `a` with the gradient of h."""
        cdef double shifted_h = self.abs_h(i, shifted_c), factor = self.outward[i]
        cdef Py_ssize_t k
        if self.at.kind[i] == SQUARE and shifted_h:
            factor /= 2 * shifted_h
        if factor * scaled_dot(a, self.at.A.row(i), self.at.lengths) < 0:
            factor, shifted_h = -factor, -shifted_h
        for k in range(a.count):
            a.values[k] *= factor
        return copysign(self.abs_h(i, c), shifted_h - row_dot(a, shift))
