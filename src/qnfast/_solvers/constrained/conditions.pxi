# The first-order test of a constrained minimum: the iterate is feasible, and the QP's step is
# negligible. Since B may be wrong, that only calls for the second-order check.
#
#     decrease = (the tangential part of d'Bd) / 2 + the sum of |u[k]| times k's distance from its
#                limit, over the active constraints
cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs

from qnfast._kernels.layout cimport Layout, take, take_doubles
from qnfast._kernels.loops cimport copy, top
from qnfast._numerics.significance cimport negligible_length, significant, variation

# With exact derivatives, no success may look like a failure by SLSQP's absolute tolerance, unless
# rounding forbids it.
cdef const double MOST_RESIDUAL = 1e-6  # of the gradient, if that is above 1
cdef const double LAST_STEP = 2e-6  # of the spans: what that residual is worth
# Of its terms: at an edge, such an r[j] can be worth a factor e.
cdef const double UNBALANCED = 0.02
cdef const double NOISE_SLACK = 10  # on the length of a negligible step, once no search succeeds
cdef const double LOOSEST = 1e-4  # of |f|: a larger ftol was meant for an f in other units

cdef struct ConditionsState:
    double unit  # the power of 2 by which the user's f is multiplied, so that no step depends on it
    double gnorm  # the largest component of r that no bound holds
    double steepest  # the largest component of g so far
    double decrease
    double epsilon, noise  # of f: its precision, and its noise as measured
    double noisy_f  # where that was
    bint leaving  # a variable is pushed away from its edge, where a short step says nothing
    bint rough  # a derivative is by differences, or in single precision
    bint allows_noise  # nothing more could be had, so noise is allowed for


@cython.final
cdef class Conditions:
    cdef ConditionsState* now
    cdef Iterate at
    cdef Subproblem qp
    cdef Feasibility feasibility
    cdef double* r  # g - A'u, but for what the bounds hold
    cdef double* terms_of_r  # |g| + |A'| |u|
    cdef double gtol, ftol  # negative and inf where not given

    def __init__(self, Subproblem qp not None, Feasibility feasibility not None, gtol, double ftol):
        self.at, self.qp, self.feasibility = qp.at, qp, feasibility
        self.gtol, self.ftol = -1 if gtol is None else gtol, ftol or INFINITY

    cdef void lay_out(self, Layout* layout) noexcept nogil:
        self.now = <ConditionsState*>take(layout, sizeof(ConditionsState))
        self.r, self.terms_of_r = take_doubles(layout, self.at.n), take_doubles(layout, self.at.n)

    cdef void measure(self) noexcept nogil:
        """From the QP's solution: the iterate's multipliers, r and the decrease."""
        cdef Py_ssize_t i, j, k, n = self.at.n
        cdef double* u = self.at.u
        cdef double gap, bound
        cdef Row a
        self.qp.fit_multipliers(u)
        copy(n, self.at.g, self.r)
        for j in range(n):
            self.terms_of_r[j] = fabs(self.at.g[j])
        for i in range(self.at.rows):
            if u[i] and not self._is_active(i):
                u[i] = 0
            a = self.at.A.row(i)
            for k in range(a.count if u[i] else 0):
                self.r[column(a, k)] -= u[i] * a.values[k]
                self.terms_of_r[column(a, k)] += fabs(u[i] * a.values[k])
        self.now.leaving = False
        for j in range(n):
            self.now.leaving |= has_edge(self.at, j) and (
                self.r[j] * (self.at.edge[j] - self.at.x[j]) > 0
                and fabs(self.r[j]) > UNBALANCED * self.terms_of_r[j])
            bound = self.at.box.lower[j] if self.r[j] > 0 else self.at.box.upper[j]
            if fabs(self.at.x[j] - bound) <= min(FEASIBLE * self.at.spans[j], AIMED_VIOLATION) or (
                    has_edge(self.at, j) and self.qp.side[self.at.rows + j]):
                self.r[j] = 0
        self.now.steepest = max(self.now.steepest, top(n, NULL, self.at.g))
        self.now.gnorm, self.now.decrease = top(n, NULL, self.r), self.qp.now.tangential / 2
        for k in range(self.at.rows + n):
            if self.qp.side[k]:
                gap = fabs(target(self.qp, k, self.qp.side[k]))
                if k >= self.at.m or gap > self.feasibility.error(k):
                    self.now.decrease += fabs(self.qp.u[k]) * gap

    cdef bint _is_active(self, Py_ssize_t i) noexcept nogil:
        """Whether row i is at the limit that its multiplier belongs to, or beyond. A slack that
        is worth nothing need not meet an absolute tolerance."""
        cdef double slack = self.at.c[i] - self.at.low[i] if self.at.u[i] > 0 else (
            self.at.high[i] - self.at.c[i])
        cdef double near = NEARLY_FEASIBLE * self.qp.spanned(i)
        if i < self.at.m and fabs(self.at.u[i]) * slack > significant(self.at.now.f,
                                                                      self.at.now.change):
            near = min(near, MOST_VIOLATION)
        return slack <= (near if i >= self.at.m else max(near, self.feasibility.error(i)))

    cdef double rounding(self) noexcept nogil:
        """The error in a value of the Lagrangian."""
        cdef double total = max(self.now.epsilon * fabs(self.at.now.f), self.now.noise)
        cdef Py_ssize_t i
        for i in range(self.at.m):
            if self.at.u[i]:
                total += fabs(self.at.u[i]) * max(
                    self.feasibility.precision[i] * level_of(self.at, i), self.feasibility.noise[i])
        return total

    cdef double least(self) noexcept nogil:
        """The least significant decrease. Exact derivatives can go on below the rounding of f."""
        cdef double f = self.at.now.f, least = significant(f, variation(f, self.at.now.change))
        if self.ftol < INFINITY:
            least = max(least, min(self.ftol * self.now.unit, LOOSEST * fabs(f)))
        return max(least, self.rounding()) if self.now.rough or self.now.allows_noise else least

    cdef bint is_negligible(self, double margin) noexcept nogil:
        """Whether the step would be, even if it were `margin` times as long."""
        if self.now.leaving and not self.now.allows_noise:
            return False
        margin /= NOISE_SLACK if self.now.allows_noise else 1
        if margin * margin * self.now.decrease <= self.least():
            return True
        cdef Py_ssize_t j
        cdef double share = negligible_length(self.at.now.f, self.at.now.change, self.now.decrease,
                                              margin)
        for j in range(self.at.n):  # a size above |x| and 1 may be the work of a far start
            if not fabs(self.qp.d[j]) <= max(
                    share * min(self.at.spans[j], max(fabs(self.at.x[j]), 1)),
                    2 * self.now.epsilon * fabs(self.at.x[j])):
                return False
        return True

    cdef bint meets_gtol(self) noexcept nogil:
        return self.now.gnorm <= self.gtol * self.now.unit

    cdef bint meets_absolute(self, bint polished) noexcept nogil:
        """The user's tolerances, and the further digits that are cheap near the end. With
        differences, that is one step more: `polished` says that it has been taken."""
        if self.gtol >= 0 or self.now.decrease > self.ftol * self.now.unit:
            return False
        if self.now.rough:
            return polished or self.at.span(self.qp.d) <= LAST_STEP or (
                self.now.decrease <= self.rounding())
        return self.now.gnorm <= MOST_RESIDUAL * max(top(self.at.n, NULL, self.at.g),
                                                     min(self.now.steepest, self.now.unit))
