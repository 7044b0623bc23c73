# A fold is a constraint c that wraps a smooth function h, as in |h| = 0, h^2 = 0 or |h| <= 1e-6.
# Its gradient jumps or vanishes just where it is met, so the solver constrains h instead:
#
#     ABS       |h| = outward * (c - limit) + depth,   subject to |h| <= depth
#     SQUARE    h^2 = outward * (c - limit),           subject to h = 0
#
# `outward` is 1 if c increases with |h|, and otherwise -1. `depth` is c's slack at h = 0. The sign
# of h is chosen to keep the gradient of h continuous.
# Uses: feasibility, iterate, matrix
cimport cython
from libc.math cimport INFINITY, copysign, fabs, sqrt

# c's slopes on the two sides of h = 0 must be opposite to within this relative tolerance.
cdef const double SYMMETRY_TOL = 0.05
# If a constraint's depth exceeds this times the error in that depth, it is not treated as a fold.
# The band |h| <= depth is then wide enough for ordinary steps to stay inside.
cdef const double MAX_DEPTH_RATIO = 1e4
# A constraint is no fold if its slack has ever exceeded depth + this * (the error in the depth).
cdef const double DEPTH_TOL = 1e-3


@cython.final
cdef class Folds:
    cdef Iterate at
    cdef Feasibility feasibility
    cdef double[::1] outward
    cdef double[::1] depth

    def __init__(self, Feasibility feasibility not None):
        self.at, self.feasibility = feasibility.at, feasibility
        self.outward = self.at.workspace.vector(self.at.m)
        self.depth = self.at.workspace.vector(self.at.m)

    cdef inline double _slack(self, Py_ssize_t i, double outward, double c) noexcept nogil:
        return outward * ((self.at.user_high[i] if outward > 0 else self.at.user_low[i]) - c)

    cdef bint recognize(self, Py_ssize_t i, RowKind kind, double outward, double vertex,
                        double error) noexcept nogil:
        """Makes constraint i a fold if `vertex`, the value of c at h = 0, is within `error` of the
        limit or slightly on its feasible side. Returns whether the constraint has become a fold."""
        cdef double depth = self._slack(i, outward, vertex)
        cdef bint band = kind == ABS and self.at.user_low[i] < self.at.user_high[i]
        if self.feasibility.peak_slack[i] > max(depth, 0) + DEPTH_TOL * error:
            return False  # c is smooth, and only looked like a fold because samples were far apart
        if self.at.keep_feasible[i] or not (self.at.user_violation(i, vertex) <= error
                                            and depth <= (MAX_DEPTH_RATIO if band else 1) * error):
            return False
        self.at.kind[i], self.outward[i] = kind, outward
        self.depth[i] = max(depth, 0) if band else 0
        self.feasibility.set_limits(i, -self.depth[i], self.depth[i])
        return True

    cdef void give_up(self, Py_ssize_t i) noexcept nogil:
        """Reclassifies a supposed fold as KINKED, since it has several kinks or a varying depth."""
        self.at.kind[i] = KINKED
        self.feasibility.set_limits(i, self.at.user_low[i], self.at.user_high[i])
        self.feasibility.peak_slack[i] = INFINITY  # so that `recognize` never accepts it again

    cdef bint is_refuted(self, Py_ssize_t i) noexcept nogil:
        """Whether constraint i was wrongly taken for a fold: its slack clearly exceeds `depth`."""
        return self.at.is_folded(i) and (
            self._slack(i, self.outward[i], self.at.user_c[i]) - self.depth[i]
            > SYMMETRY_TOL * LINE_STEP * absolute_dot(self.at.A.row(i), self.at.lengths))

    cdef double abs_h(self, Py_ssize_t i, double c) noexcept nogil:
        cdef double value = max(self.depth[i] - self._slack(i, self.outward[i], c), 0)
        return sqrt(value) if self.at.kind[i] == SQUARE else value

    cdef double value(self, Py_ssize_t i, double c, const double[::1] step) noexcept nogil:
        """Returns h at x + step, given c there. The linearization of h at x decides the sign."""
        return copysign(self.abs_h(i, c), self.at.c[i] + row_dot(self.at.A.row(i), step))

    cdef double unfold(self, Py_ssize_t i, double c, double shifted_c, Row a,
                       const double[::1] shift) noexcept nogil:
        """Returns h at a point where constraint i has the value c. `shifted_c` and `a` are its
        value and gradient at that point plus `shift`. Overwrites `a` with the gradient of h."""
        cdef double shifted_h = self.abs_h(i, shifted_c), factor = self.outward[i]
        cdef Py_ssize_t k
        if self.at.kind[i] == SQUARE and shifted_h:
            factor /= 2 * shifted_h
        if factor * scaled_dot(a, self.at.A.row(i), self.at.lengths) < 0:
            factor, shifted_h = -factor, -shifted_h
        for k in range(a.count):
            a.values[k] *= factor
        return copysign(self.abs_h(i, c), shifted_h - row_dot(a, shift))
