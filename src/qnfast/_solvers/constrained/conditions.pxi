# The first-order test for a constrained minimum: the iterate is feasible, and the step d of the
# quadratic program (QP) is negligible. The approximate Hessian B may be wrong, so a second-order
# check follows. With u the multipliers, the decrease of f that d predicts is
#
#     decrease = (the part of d'Bd in the null space of the active constraints) / 2
#                + the sum, over those constraints, of |u[k]| * (the distance to the limit)
#
# An edge is a value of x[j] at which one of the user's functions becomes undefined. A variable's
# length scale is the distance over which those functions change shape.
# Uses: feasibility, iterate, matrix, subproblem
cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs

from qnfast._kernels.views cimport assign, max_norm
from qnfast._numerics.significance cimport negligible_length, significant, variation

# With imprecise derivatives, a step d of at most this many length scales need not be taken.
cdef const double FINAL_STEP = 2e-6
# Component r[j] of the Lagrangian's gradient counts as nonzero if |r[j]| > this * r_terms[j]. Near
# the singularity of a logarithm, an r[j] that large can mean that x[j] is wrong by a factor of e.
cdef const double MAX_IMBALANCE = 0.02
cdef const double STEP_MARGIN = 10  # the factor by which `is_negligible` is tightened or relaxed
# An ftol above this times |f| was probably meant for other units, and is cut to that value.
cdef const double MAX_RELATIVE_FTOL = 1e-4


@cython.final
cdef class Conditions:
    cdef Iterate at
    cdef Subproblem qp
    cdef Feasibility feasibility
    cdef double gtol, ftol  # if the user has not given them, gtol is -1 and ftol is inf
    cdef double[::1] r  # the Lagrangian's gradient g - A'u; 0 where a bound blocks descent
    cdef double[::1] r_terms  # r_terms[j] = |g[j]| + the sum over i of |u[i] * A[i, j]|
    # Scalars, which checkpoint.pxi saves as one range:
    cdef double unit  # the user's f is multiplied by this power of 2, so its units affect no step
    cdef double gnorm, peak_g  # max |r[j]|, and the largest max |g[j]| so far
    cdef double decrease  # the decrease of f that d predicts, by the formula at the top of the file
    cdef double epsilon  # f's relative rounding error
    cdef double noise, noise_f  # f's measured noise, and the value of f at which it was measured
    cdef bint leaves_edge  # -r points away from an edge, so d may be short without convergence
    cdef bint imprecise  # some derivative is by finite differences, or f is in single precision
    cdef bint allows_noise  # the run has stalled and cannot recover, so the test is relaxed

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
        """Sets the iterate's multipliers, r, gnorm and the decrease, from the QP's solution."""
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
        """Whether constraint i is near or beyond its limit: the lower if u[i] > 0, else the upper.
        If |u[i]| * slack is a significant change of f, "near" also requires slack <= SLSQP_TOL."""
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
        """The smallest decrease of f that matters. With exact derivatives it may be less than f's
        rounding error."""
        cdef double f = self.at.f, least = significant(f, variation(f, self.at.f_range))
        if self.ftol < INFINITY:
            least = max(least, min(self.ftol * self.unit, MAX_RELATIVE_FTOL * fabs(f)))
        return max(least, self.rounding()) if self.imprecise or self.allows_noise else least

    cdef bint is_negligible(self, double margin) noexcept nogil:
        """Whether d would be a negligible step even if it were `margin` times as long."""
        cdef Py_ssize_t j
        if self.allows_noise:
            margin /= STEP_MARGIN
        elif self.leaves_edge:
            return False
        if margin * margin * self.decrease <= self.min_decrease():
            return True
        cdef double tol = negligible_length(self.at.f, self.at.f_range, self.decrease, margin)
        for j in range(self.at.n):  # length scales are capped, since a distant x0 can inflate them
            if not fabs(self.qp.d[j]) <= max(
                    tol * min(self.at.lengths[j], max(fabs(self.at.x[j]), 1)),
                    2 * self.epsilon * fabs(self.at.x[j])):
                return False
        return True

    cdef bint meets_absolute(self, bint polished) noexcept nogil:
        """Whether decrease <= ftol and gnorm meets SLSQP's tolerance; False if gtol is given.
        Imprecise derivatives may never give so small a gnorm, so one extra step after convergence
        is accepted instead. `polished` says whether that step has been taken."""
        if self.gtol >= 0 or self.decrease > self.ftol * self.unit:
            return False
        if self.imprecise:
            return polished or self.at.scaled_norm(self.qp.d) <= FINAL_STEP or (
                self.decrease <= self.rounding())
        return self.gnorm <= SLSQP_TOL * max(max_norm(self.at.g), min(self.peak_g, self.unit))
