# A fold is a constraint c built from a smooth function h, as in |h| = 0, h^2 = 0 or |h| <= 1e-6.
# The gradient of c jumps or vanishes at h = 0, so the solver constrains h instead. It recovers h
# from the value of c:
#
#     kind      formula for h                          constraint on h
#     ABS       |h| = outward * (c - limit) + depth    |h| <= depth
#     SQUARE    h^2 = outward * (c - limit)            h = 0
#
# `limit` is the user's limit on c. `outward` is 1 if c increases with |h|, and otherwise -1.
# `depth` is the slack of c where h = 0. The sign of h is chosen to keep the gradient of h
# continuous.
# Uses: feasibility, iterate, matrix
cimport cython
from libc.math cimport INFINITY, copysign, fabs, sqrt

# If c has the form |h|, its slopes on the two sides of h = 0 must be equal and opposite. They may
# differ from that by this relative amount.
cdef const double SYMMETRY_TOL = 0.05
# A constraint is not treated as a fold if `depth` exceeds this multiple of the error in `depth`.
# The band |h| <= depth is then wide enough for ordinary steps to stay inside.
cdef const double MAX_DEPTH_RATIO = 1e4
# In a true fold, the slack never exceeds `depth`. A constraint is rejected as a fold if its slack
# has ever exceeded depth + DEPTH_TOL * (the error in `depth`).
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
        """Tries to treat constraint i as a fold, and returns whether it succeeded. `vertex` is the
        estimated value of c at h = 0, and `error` is the error of that estimate. `vertex` must be
        within `error` of the limit, or slightly on the limit's feasible side."""
        cdef double depth = self._slack(i, outward, vertex)
        cdef bint band = kind == ABS and self.at.user_low[i] < self.at.user_high[i]
        if self.feasibility.peak_slack[i] > max(depth, 0) + DEPTH_TOL * error:
            return False  # c is smooth, but widely spaced samples made it look like a fold
        if self.at.keep_feasible[i] or not (self.at.user_violation(i, vertex) <= error
                                            and depth <= (MAX_DEPTH_RATIO if band else 1) * error):
            return False
        self.at.kind[i], self.outward[i] = kind, outward
        self.depth[i] = max(depth, 0) if band else 0
        self.feasibility.set_limits(i, -self.depth[i], self.depth[i])
        return True

    cdef void give_up(self, Py_ssize_t i) noexcept nogil:
        """Treats constraint i as a general constraint with kinks, instead of a fold. A supposed
        fold may prove to have several kinks, or a `depth` that varies with x."""
        self.at.kind[i] = KINKED
        self.feasibility.set_limits(i, self.at.user_low[i], self.at.user_high[i])
        # An infinite `peak_slack` stops `recognize` from accepting this constraint again.
        self.feasibility.peak_slack[i] = INFINITY

    cdef bint is_refuted(self, Py_ssize_t i) noexcept nogil:
        """Whether constraint i was wrongly taken for a fold. The evidence is a slack that clearly
        exceeds `depth`, which is impossible for a fold."""
        return self.at.is_folded(i) and (
            self._slack(i, self.outward[i], self.at.user_c[i]) - self.depth[i]
            > SYMMETRY_TOL * LINE_STEP * absolute_dot(self.at.A.row(i), self.at.lengths))

    cdef double abs_h(self, Py_ssize_t i, double c) noexcept nogil:
        cdef double value = max(self.depth[i] - self._slack(i, self.outward[i], c), 0)
        return sqrt(value) if self.at.kind[i] == SQUARE else value

    cdef double value(self, Py_ssize_t i, double c, const double[::1] step) noexcept nogil:
        """Returns h at the point x + step, where constraint i has the value `c`. The sign of h is
        taken from the linearization of h at the iterate x."""
        return copysign(self.abs_h(i, c), self.at.c[i] + row_dot(self.at.A.row(i), step))

    cdef double unfold(self, Py_ssize_t i, double c, double shifted_c, Row a,
                       const double[::1] shift) noexcept nogil:
        """Returns h at a point p where constraint i has the value `c`. `shifted_c` is the
        constraint's value at p + shift, and `a` is its gradient there. Overwrites `a` with the
        gradient of h."""
        cdef double shifted_h = self.abs_h(i, shifted_c), factor = self.outward[i]
        cdef Py_ssize_t k
        if self.at.kind[i] == SQUARE and shifted_h:
            factor /= 2 * shifted_h
        if factor * scaled_dot(a, self.at.A.row(i), self.at.lengths) < 0:
            factor, shifted_h = -factor, -shifted_h
        for k in range(a.count):
            a.values[k] *= factor
        return copysign(self.abs_h(i, c), shifted_h - row_dot(a, shift))
