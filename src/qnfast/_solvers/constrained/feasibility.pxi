# Decides when a constraint low[i] <= c[i] <= high[i] counts as met. Its gradient is called `a`.
#
# A constraint is met if a tiny relative change of x could satisfy it. It is also met if its
# violation is within its own noise. Rounding in the user's data can make constraints conflict
# slightly. Their limits are then widened to include the iterate.
#
# A constraint that the user marks `keep_feasible` must hold wherever f is called. sizes[j] is the
# typical magnitude of x[j]. lengths[j] is the distance in x[j] over which the functions change
# shape.
# Uses: iterate, matrix
cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, isfinite

from qnfast._numerics.noise cimport lowest_bit
from qnfast._numerics.precision cimport sum_rounding

# A constraint is met if its relative violation is below FEASIBILITY_TOL, and nearly met if below
# NEAR_FEASIBILITY_TOL. Both can be tight, since the violation converges quadratically.
cdef const double FEASIBILITY_TOL = 1e-9
cdef const double NEAR_FEASIBILITY_TOL = 1e-6
# The absolute tolerance of SciPy's SLSQP. By default, success requires every violation to be within
# this tolerance. The tolerance is increased for a constraint with a larger rounding error or noise.
cdef const double SLSQP_TOL = 1e-6
cdef const double TARGET_VIOLATION = 1e-8  # the absolute violation that the iteration aims for
# A constraint with a kink is assumed to have the noise CUT_NOISE * sum |a[j]| * lengths[j].
cdef const double CUT_NOISE = 1e-7
# A limit is widened by this multiple of the violation, to put the iterate strictly inside.
cdef const double WIDENING = 1.25

cdef enum:
    SEEN_BELOW = 1
    SEEN_ABOVE = 2


@cython.final
cdef class Feasibility:
    cdef Iterate at
    cdef double user_tol  # the user's feasibility_tol, or -1 if none was given
    cdef double[::1] noise  # each constraint's absolute noise, as measured
    cdef double[::1] epsilon  # each constraint's relative rounding error
    # For each constraint, the largest value so far of sum |a[j]| * sizes[j]. Using the largest
    # value keeps the constraint's tolerance from tending to 0 when x does.
    cdef double[::1] peak_sizes
    cdef double[::1] low, high  # the limits before `update` narrows them or `widen` widens them
    cdef double[::1] widening  # the total by which each constraint's limits have been widened
    cdef double[::1] peak_slack  # the largest slack that each constraint has had at an iterate
    # The flag SEEN_BELOW is set once a constraint has been below the user's lower limit. SEEN_ABOVE
    # is set once it has been above the upper limit.
    cdef unsigned char[::1] seen

    def __init__(self, Iterate at not None, tol):
        space = at.workspace
        self.at, self.user_tol = at, -1 if tol is None else tol
        self.noise, self.epsilon = space.vector(at.m), space.vector(at.m)
        self.peak_sizes, self.peak_slack = space.vector(at.m), space.vector(at.m)
        self.low, self.high = space.vector(at.m), space.vector(at.m)
        self.widening, self.seen = space.vector(at.m), space.flags(at.m)

    cdef void clear(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.at.m):
            self.set_limits(i, self.at.user_low[i], self.at.user_high[i])
            self.seen[i], self.peak_slack[i], self.epsilon[i] = 0, 0, DBL_EPSILON

    cdef void set_limits(self, Py_ssize_t i, double low, double high) noexcept nogil:
        self.at.low[i] = self.low[i] = low
        self.at.high[i] = self.high[i] = high
        self.noise[i] = self.peak_sizes[i] = self.widening[i] = 0

    cdef inline void note_violations(self, const double[::1] user_c) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.at.m):
            if user_c[i] < self.at.user_low[i]:
                self.seen[i] |= SEEN_BELOW
            if user_c[i] > self.at.user_high[i]:
                self.seen[i] |= SEEN_ABOVE

    cdef bint may_be_clipped(self, Py_ssize_t i) noexcept nogil:
        """Whether equality constraint i may be a disguised inequality, such as max(0, h(x)) == 0.
        The multiplier shows on which side of the limit f would be lower. The constraint is suspect
        if its value has never been on that side."""
        return self.at.kind[i] in (SMOOTH, KINKED) and self.low[i] == self.high[i] and (
            self.at.u[i] != 0 and not self.at.keep_feasible[i]
            and not self.seen[i] & (SEEN_BELOW if self.at.u[i] > 0 else SEEN_ABOVE))

    cdef void update(self) noexcept nogil:
        """Updates `peak_sizes` and `peak_slack`, and narrows some limits by a safety margin. For a
        `keep_feasible` constraint, the margin covers rounding errors and finite-difference steps.
        For an inequality with a kink, the margin covers the errors of the cutting planes that model
        it."""
        cdef Py_ssize_t i
        cdef double scale, margin
        for i in range(self.at.m):
            self.peak_sizes[i] = max(self.peak_sizes[i], self.at.row_sizes[i])
            self.peak_slack[i] = max(self.peak_slack[i], self.at.user_slack(i))
            if self.at.keep_feasible[i] or self.at.kind[i] == KINKED and self.low[i] < self.high[i]:
                scale = absolute_dot(self.at.A.row(i), self.at.lengths)
                if self.at.kind[i] == KINKED:
                    self.noise[i] = CUT_NOISE * scale
                margin = min(max(FEASIBILITY_TOL * scale, 2 * self.error(i)),
                             (self.high[i] - self.low[i]) / 4)
                self.at.low[i], self.at.high[i] = self.low[i] + margin, self.high[i] - margin

    cdef inline double error(self, Py_ssize_t i) noexcept nogil:
        """The absolute error of c[i], from rounding or from noise."""
        return max(max(sum_rounding(), 2 * self.epsilon[i]) * self.at.magnitude(i), self.noise[i])

    cdef double relative_noise(self) noexcept nogil:
        """The largest relative noise among the smooth constraints. Noise that is within a
        constraint's rounding error is ignored."""
        cdef Py_ssize_t i
        cdef double largest = 0
        for i in range(self.at.m):
            if self.at.kind[i] == SMOOTH and self.noise[i] > sum_rounding() * self.at.magnitude(i):
                largest = max(largest, self.noise[i] / self.at.violation_scale(i))
        return largest

    cdef inline double tolerance(self, Py_ssize_t i) noexcept nogil:
        cdef double tol = max(FEASIBILITY_TOL * self.at.violation_scale(i),
                              sum_rounding() * self.peak_sizes[i])
        return max(min(tol, TARGET_VIOLATION), self.error(i))

    cdef (double, Py_ssize_t) worst(self) noexcept nogil:
        """The largest violation of the user's limits, and the index of that constraint."""
        cdef double largest = 0, violation
        cdef Py_ssize_t i, row = 0
        for i in range(self.at.m):
            if not isfinite(self.at.user_c[i]):
                return NAN, i
            if (violation := self.at.user_violation(i, self.at.user_c[i])) > largest:
                largest, row = violation, i
        return largest, row

    cdef bint is_feasible(self) noexcept nogil:
        cdef Py_ssize_t i
        if self.user_tol >= 0:
            return self.is_reportable()
        for i in range(self.at.m):
            if not self.at.violation(i) <= self.tolerance(i):
                return False
        return True

    cdef bint is_reportable(self) noexcept nogil:
        """Whether the violation of the user's own limits is small enough to report a success."""
        cdef Py_ssize_t i
        cdef double tol
        for i in range(self.at.m):
            tol = self.user_tol if self.user_tol >= 0 else max(SLSQP_TOL, 2 * self.error(i))
            if not self.at.user_violation(i, self.at.user_c[i]) <= tol:
                return False
        return True

    cdef double _max_widening(self, Py_ssize_t i) noexcept nogil:
        """The largest violation of constraint i that rounding in the user's data can explain."""
        cdef double scale = self.at.magnitude(i), value = self.at.c[i]
        if self.user_tol >= 0:
            return self.user_tol
        # If every a[j] * x[j] is 0, the value of c may be the rounding error left when constants
        # cancelled. The lowest nonzero bit of that value then shows how large the constants were.
        if not self.at.row_terms[i]:
            scale = min(max(lowest_bit(value) / DBL_EPSILON, 1e-3), 1)
        # In a linear constraint, only the limit is assumed to be rounded. The error of the limit
        # does not grow with x.
        elif self.at.linear[i]:
            scale = min(scale, max(fabs(value), 1))
        return max(NEAR_FEASIBILITY_TOL * scale, 2 * self.error(i))

    cdef bint is_nearly_feasible(self) noexcept nogil:
        cdef Py_ssize_t i
        cdef double gap
        for i in range(self.at.m):
            gap = self.at.violation(i)
            if not (gap <= self.tolerance(i) or self.widening[i] + gap <= self._max_widening(i)):
                return False
        return True

    cdef bint widen(self) noexcept nogil:
        """If the iterate is nearly feasible, widens the constraints' limits to include it. Returns
        whether any limit changed."""
        cdef Py_ssize_t i
        cdef double gap
        cdef bint changed = False
        if not self.is_nearly_feasible():
            return False
        for i in range(self.at.m):
            gap = excess(self.at.c[i], self.at.low[i], self.at.high[i])
            if gap and self.at.low[i] <= self.low[i] and self.at.high[i] >= self.high[i]:
                gap *= min(WIDENING, max((self._max_widening(i) - self.widening[i]) / fabs(gap), 1))
                self.at.low[i] += min(gap, 0)
                self.at.high[i] += max(gap, 0)
                self.widening[i] += fabs(gap)
                changed = True
        return changed

    cdef inline bint forbids(self, const double[::1] user_c) noexcept nogil:
        """Whether the values `user_c` violate a `keep_feasible` constraint. If they do, f must not
        be called at that point."""
        cdef Py_ssize_t i
        for i in range(self.at.m):
            if self.at.keep_feasible[i] and self.at.user_violation(i, user_c[i]):
                return True
        return False
