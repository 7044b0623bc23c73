# The first-order test for a constrained minimum. The iterate must be feasible, and the step d of
# the quadratic program (QP) must be negligible. The approximate Hessian B may be wrong, so a
# second-order check follows this test. The step d predicts that f will fall by
#
#     decrease = (the part of d'Bd in the null space of the active constraints) / 2
#                + the sum, over active constraints k, of |u[k]| * (k's distance to its limit)
#
# g is the gradient of f, A is the constraints' Jacobian, and u holds the multipliers. r = g - A'u
# is the Lagrangian's gradient. `gtol` is the user's tolerance on r, and `ftol` on the decrease. A
# variable's length scale is the distance over which the user's functions change shape.
# Uses: feasibility, iterate, matrix, subproblem
cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs

from qnfast._kernels.views cimport assign, max_norm
from qnfast._numerics.significance cimport negligible_length, significant, variation

# If the derivatives are imprecise, the run may end without taking a last step shorter than this.
# The step is measured in length scales.
cdef const double FINAL_STEP = 2e-6
# r[j] counts as nonzero if it exceeds this fraction of |g[j]| + sum |u[i] * A[i, j]|. A larger
# fraction would be unsafe for functions with log(x[j]). Near x[j] = 0, an r[j] of this size can
# already mean that x[j] is wrong by a factor of 2.7.
cdef const double MAX_IMBALANCE = 0.02
# The tolerance for a negligible step is divided by this if B cannot be checked in full. It is
# multiplied by this if the run has stalled.
cdef const double STEP_MARGIN = 10
# The second-order check updates H, which changes the QP's step d. If the shortened step
# RECHECK_MARGIN * d is still not negligible, the check must be repeated later.
cdef const double RECHECK_MARGIN = 0.3
# The user's `ftol` is capped at this fraction of |f|. A larger `ftol` was probably chosen for a
# function in other units.
cdef const double MAX_RELATIVE_FTOL = 1e-4


@cython.final
cdef class Conditions:
    cdef Iterate at
    cdef Subproblem qp
    cdef Feasibility feasibility
    cdef double gtol, ftol  # if the user has not given them, gtol is -1 and ftol is inf
    cdef double[::1] r  # the Lagrangian's gradient, with r[j] = 0 if a bound holds x[j] back
    cdef double[::1] r_terms  # r_terms[j] = |g[j]| + the sum over i of |u[i] * A[i, j]|
    # checkpoint.pxi saves the scalars below as one block of memory.
    # The solver multiplies the user's f by this power of 2, so that the steps do not depend on the
    # units of f.
    cdef double unit
    cdef double gnorm, peak_g  # `gnorm` is max |r[j]|; `peak_g` is the largest |g[j]| seen so far
    cdef double decrease  # the decrease of f that d predicts, by the formula at the top of the file
    cdef double epsilon  # f's relative rounding error
    # `noise` is the measured noise in f; `noise_f` is the value of f where the noise was measured.
    cdef double noise, noise_f
    # Whether f falls as some x[j] moves away from a value at which a function is undefined. The
    # curvature near such a value can be huge. A short step d is then no sign of convergence.
    cdef bint leaves_edge
    cdef bint imprecise  # some derivative comes from finite differences, or f is single precision
    cdef bint allows_noise  # the first-order test is relaxed, because the run has stalled for good

    def __init__(self, Subproblem qp not None, Feasibility feasibility not None, gtol, double ftol):
        self.at, self.qp, self.feasibility = qp.at, qp, feasibility
        self.gtol = -1 if gtol is None else gtol
        self.ftol = ftol if ftol else INFINITY
        self.r, self.r_terms = qp.at.workspace.vector(qp.at.n), qp.at.workspace.vector(qp.at.n)

    cdef void clear(self) noexcept nogil:
        self.unit, self.gnorm, self.epsilon = 1, NAN, DBL_EPSILON
        self.peak_g = self.decrease = self.noise = self.noise_f = 0
        self.leaves_edge = self.imprecise = self.allows_noise = False

    cdef void measure(self) noexcept nogil:
        """Sets the iterate's multipliers, `r`, `gnorm` and `decrease` from the QP's solution."""
        cdef Py_ssize_t i, j, k
        cdef double gap
        cdef Row a
        self.qp.fit_multipliers()
        assign(self.r, self.at.g)
        for j in range(self.at.n):
            self.r_terms[j] = fabs(self.at.g[j])
        for i in range(self.at.rows):
            if self.at.u[i] and not self._is_active(i):
                self.at.u[i] = 0
            if self.at.u[i]:
                a = self.at.A.row(i)
                for k in range(a.count):
                    self.r[column(a, k)] -= self.at.u[i] * a.values[k]
                    self.r_terms[column(a, k)] += fabs(self.at.u[i] * a.values[k])
        self.leaves_edge = False
        for j in range(self.at.n):
            self.leaves_edge |= self.r[j] * (self.at.edge[j] - self.at.x[j]) > 0 and (
                fabs(self.r[j]) > MAX_IMBALANCE * self.r_terms[j])
            gap = fabs(self.at.x[j] - self.at.downhill_bound(j, self.r[j]))
            if gap <= min(FEASIBILITY_TOL * self.at.lengths[j], TARGET_VIOLATION) or (
                    self.at.has_edge(j) and self.qp.side[self.at.rows + j]):
                self.r[j] = 0
        self.gnorm, self.peak_g = max_norm(self.r), max(self.peak_g, max_norm(self.at.g))
        self.decrease = self.qp.tangential / 2
        for k in range(self.qp.count):
            if self.qp.side[k]:
                gap = fabs(self.qp.limit(k, self.qp.side[k]))
                if k >= self.at.m or gap > self.feasibility.error(k):
                    self.decrease += fabs(self.qp.u[k]) * gap

    cdef bint _is_active(self, Py_ssize_t i) noexcept nogil:
        """Whether constraint i is near its limit, or beyond it. The lower limit applies if
        u[i] > 0, and otherwise the upper. If removing the slack would change f significantly,
        "near" also requires a slack of at most SLSQP_TOL."""
        cdef double u = self.at.u[i], c = self.at.c[i]
        cdef double slack = c - self.at.low[i] if u > 0 else self.at.high[i] - c
        cdef double near = NEAR_FEASIBILITY_TOL * self.qp.scale(i)
        if i >= self.at.m:
            return slack <= near
        if fabs(u) * slack > significant(self.at.f, self.at.f_range):
            near = min(near, SLSQP_TOL)
        return slack <= max(near, self.feasibility.error(i))

    cdef double rounding(self) noexcept nogil:
        """The error in a value of the Lagrangian, from rounding or from noise."""
        cdef double total = max(self.epsilon * fabs(self.at.f), self.noise)
        cdef Py_ssize_t i
        for i in range(self.at.m):
            if self.at.u[i]:
                total += fabs(self.at.u[i]) * max(
                    self.feasibility.epsilon[i] * self.at.magnitude(i), self.feasibility.noise[i])
        return total

    cdef double min_decrease(self) noexcept nogil:
        """The smallest decrease of f that matters. If the derivatives are exact, this decrease may
        be smaller than the rounding error of f."""
        cdef double f = self.at.f, least = significant(f, variation(f, self.at.f_range))
        if self.ftol < INFINITY:
            least = max(least, min(self.ftol * self.unit, MAX_RELATIVE_FTOL * fabs(f)))
        return max(least, self.rounding()) if self.imprecise or self.allows_noise else least

    cdef bint is_negligible(self, double margin) noexcept nogil:
        """Whether d would be a negligible step even if it were `margin` times as long."""
        return self.is_negligible_for(self.decrease, margin)

    cdef bint is_negligible_for(self, double decrease, double margin) noexcept nogil:
        """As `is_negligible`, but for a d that predicts the given `decrease`."""
        cdef Py_ssize_t j
        if self.allows_noise:
            margin /= STEP_MARGIN
        elif self.leaves_edge:
            return False
        if margin * margin * decrease <= self.min_decrease():
            return True
        cdef double tol = negligible_length(self.at.f, self.at.f_range, decrease, margin)
        # Each length scale is capped at max(|x[j]|, 1), since a starting point far from the
        # solution can make the estimate too large.
        for j in range(self.at.n):
            if not fabs(self.qp.d[j]) <= max(
                    tol * min(self.at.lengths[j], max(fabs(self.at.x[j]), 1)),
                    2 * self.epsilon * fabs(self.at.x[j])):
                return False
        return True

    cdef bint meets_absolute(self, bint polished) noexcept nogil:
        """Whether the absolute tolerances of SciPy's SLSQP are met by `decrease` and `gnorm`.
        Always False if the user has given `gtol`.

        With imprecise derivatives, `gnorm` may never become small enough. One extra step after
        convergence then replaces the test of `gnorm`. `polished` says whether the run has taken
        that step."""
        if self.gtol >= 0 or self.decrease > self.ftol * self.unit:
            return False
        if self.imprecise:
            return polished or self.at.scaled_norm(self.qp.d) <= FINAL_STEP or (
                self.decrease <= self.rounding())
        return self.gnorm <= SLSQP_TOL * max(max_norm(self.at.g), min(self.peak_g, self.unit))
