# From the evaluator's answers to what the iteration works with: the values and the pair (s, y).
#
# Two things lie between them. Differences of f skip variables that a bound holds, and B predicts
# those components instead. And once a row has a kink, the Jacobian is taken at a point shifted off
# the iterate, where differences straddle none and a square has a slope.
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, frexp, isfinite, ldexp
from libc.string cimport memset

from qnfast._kernels.layout cimport Layout, take, take_doubles
from qnfast._kernels.loops cimport add, all_finite, copy, fill
from qnfast._numerics.box cimport inward
from qnfast._numerics.noise cimport is_stale
from qnfast._numerics.precision cimport epsilon_of, is_single, observe_digits
from qnfast._numerics.random cimport pseudorandom
from qnfast._protocol.request cimport BOTH, DERIVATIVES, VALUES, ask, ask_constraints

cdef const double SHIFT = 3e-6  # of the spans
cdef const double SHIFTED_STEP = 4e-9  # of differences there: a kink is seldom so near
cdef const int SHIFTS_TRIED = 8  # for one that leaves every fold
# Of a row's terms: a smaller value has lost digits to cancellation, as if in single precision.
cdef const double UNCANCELLED = 1e-3
cdef const double REMEMBERED = 1e4  # times the level of f: what counts of a far start

cdef struct PointsState:
    double first, highest, lowest  # f so far, in the run's unit
    bint kinks  # a row has one
    bint shifted  # the request is for the Jacobian at the shifted point
    bint stale  # some components of the iterate's gradient are predicted


cdef class Points(ConstrainedDriver):
    cdef PointsState* points
    cdef Scaling scaling
    cdef Folds folds
    cdef Py_ssize_t[::1] first_rows  # of each function, and the end of the last
    cdef double* c  # at the request's point, with the folds undone
    cdef double* s  # from the iterate to that point,
    cdef double* y  # the change of the Lagrangian's gradient,
    cdef double* r  # and that gradient at the iterate
    cdef double* shift
    cdef double* sampled  # the user's c at the shifted point; before that, at the point itself
    cdef double* unshifted  # that point
    cdef unsigned char* skipped  # at the request's point,
    cdef unsigned char* predicted  # and at the iterate

    def __init__(self, plan):
        super().__init__(plan)
        self.scaling, self.folds = Scaling(self.at), Folds(self.feasibility)
        starts = [part.rows.start for part in plan.constraints.blocks]
        self.first_rows = np.array(starts + [self.at.m], np.intp)

    cdef void lay_out_parts(self, Layout* layout) noexcept nogil:
        cdef Py_ssize_t n = self.at.n, m = self.at.m
        self.points = <PointsState*>take(layout, sizeof(PointsState))
        self.scaling.lay_out(layout)
        self.folds.lay_out(layout)
        self.c, self.sampled = take_doubles(layout, m), take_doubles(layout, m)
        self.s, self.y = take_doubles(layout, n), take_doubles(layout, n)
        self.r, self.shift = take_doubles(layout, n), take_doubles(layout, n)
        self.unshifted = take_doubles(layout, n)
        self.skipped = <unsigned char*>take(layout, n)
        self.predicted = <unsigned char*>take(layout, n)

    cdef int proceed(self) except -1 nogil:
        """Takes the answer to the request."""
        raise NotImplementedError

    cdef int ask(self, int want) noexcept nogil:
        if self.restoration.now.blind:
            self.request.values[0] = 0
            fill(self.at.n, 0, self.request.derivatives)
            ask_constraints(self.request, want)
        else:
            ask(self.request, want)
        return 0

    cdef int tell(self) except -1 nogil:
        cdef double* values = self.request.values + 1
        cdef Py_ssize_t i, n = self.at.n
        cdef bint shifted = self.points.shifted
        if self.now.resuming:
            self.now.resuming = False
            return self.begin()
        if shifted:
            self.points.shifted = False
            copy(n, self.unshifted, self.request.x)
            for i in range(self.at.m):
                values[i], self.sampled[i] = self.sampled[i], values[i]
        elif self.points.kinks and self.has_derivatives():
            return self._shift()
        if self.has_derivatives() and not self.at.dense:
            self._stack_jacobian()
        copy(n, self.request.x, self.s)
        add(n, -1, self.at.x, self.s)
        copy(self.at.m, values, self.c)
        self.feasibility.note_sides(values)
        for i in range(self.at.m if self.points.kinks else 0):
            if is_folded(self.at, i) and isfinite(values[i]):
                self.c[i] = self.folds.unfold(
                    i, values[i], self.sampled[i], self.trial_A.row(i), self.shift
                ) if self.has_derivatives() else self.folds.value(i, values[i], self.s)
        return self.proceed()

    cdef int _stack_jacobian(self) except -1 with gil:
        from qnfast._solvers.constrained.sparse.matrices import stacked

        if not self.restoration.is_convex():
            self.trial_A.hold(stacked(self.matrices[1:], self.at.n))
        return 0

    cdef int _shift(self) noexcept nogil:
        cdef Py_ssize_t i, j
        cdef int k, seed = 0
        cdef double nearest, best = -1
        for k in range(SHIFTS_TRIED):
            self._draw_shift(k)
            nearest = INFINITY
            for i in range(self.at.m):
                if is_folded(self.at, i):
                    nearest = min(nearest, fabs(
                        fabs(row_times(self.at.A.row(i), self.shift))
                        - self.folds.magnitude(i, self.request.values[1 + i])
                    ) / (self.qp.spanned(i) or 1))
            if nearest > best:
                best, seed = nearest, k
        self._draw_shift(seed if best < INFINITY else self.request.nfev)
        copy(self.at.n, self.request.x, self.unshifted)
        copy(self.at.m, self.request.values + 1, self.sampled)
        for j in range(self.at.n):
            self.request.x[j] = clip(&self.at.box, j, self.unshifted[j] + self.shift[j])
        self.points.shifted, self.request.differences.step = True, SHIFTED_STEP
        ask_constraints(self.request, BOTH)
        return 0

    cdef void _draw_shift(self, long long seed) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.at.n):
            self.shift[j] = inward(&self.at.box, j, self.request.x[j],
                                   SHIFT * self.at.spans[j] * pseudorandom(j, seed))

    cdef inline bint has_derivatives(self) noexcept nogil:
        return self.request.have_constraints & DERIVATIVES

    cdef bint is_defined(self) noexcept nogil:
        """Whether all that is known at the point in the request is finite."""
        cdef Request* request = self.request
        if not all_finite(request.m, request.values):
            return False
        if not self.has_derivatives():
            return not request.want & DERIVATIVES
        return all_finite(request.rows * request.stride, request.derivatives) and (
            self.at.dense or not self.trial_A.starts[self.at.m]
            or all_finite(self.trial_A.starts[self.at.m], self.trial_A.values))

    # What is minimized: the user's f in the run's own unit, or a restoration's sum.

    cdef void choose_unit(self) noexcept nogil:
        """From the first point."""
        cdef double level = fabs(self.now.f) + row_magnitude(Row(self.at.n, self.g, NULL),
                                                             self.at.sizes)
        cdef int power = 0
        frexp(level if isfinite(level) else 1, &power)
        self.conditions.now.unit = ldexp(1, -max(power, -1000))
        self.points.first = self.conditions.now.unit * self.now.f
        self.points.highest, self.points.lowest = -INFINITY, INFINITY

    cdef double goal(self, double f, const double* c) noexcept nogil:
        if self.restoration.now.active:
            return self.restoration.value(c)
        return self.conditions.now.unit * f

    cdef void gradient(self, const double* g, const double* c, Matrix A, const double* u,
                       double* out) noexcept nogil:
        """With u, that of the Lagrangian but for rows that are not curved."""
        cdef Py_ssize_t i
        cdef double weight
        fill(self.at.n, 0, out)
        if not self.restoration.now.active:
            add(self.at.n, self.conditions.now.unit, g, out)
        for i in range(self.at.m):
            weight = self.restoration.slope(c, i) if self.restoration.now.active else 0
            weight -= u[i] if u and is_curved(self.at, i) else 0
            if weight:
                add_row(A.row(i), weight, out)

    cdef void aim(self) noexcept nogil:
        """Sets the iterate's f and g."""
        cdef IterateState* now = self.at.now
        cdef PointsState* seen = self.points
        now.f = self.goal(self.now.f, self.at.c)
        if self.restoration.now.active:
            now.change = self.restoration.now.first
        else:
            seen.highest, seen.lowest = max(seen.highest, now.f), min(seen.lowest, now.f)
            now.change = seen.highest - seen.lowest
        self.gradient(self.g, self.at.c, self.at.A, NULL, self.at.g)

    cdef void forget_start(self) noexcept nogil:
        """Once f is known not to be on its way to 0. A far start says nothing of the scales
        here, and nor do the far infeasible points to which a kink has sent the steps."""
        cdef PointsState* seen = self.points
        if not self.restoration.now.active:
            seen.highest = min(seen.highest, self.at.now.f + REMEMBERED * self.scaling.level())
            if seen.kinks:
                seen.lowest = max(seen.lowest, min(seen.first, self.at.now.f - fabs(self.at.now.f)))
            self.at.now.change = seen.highest - seen.lowest

    cdef void set_pair(self, const double* u, double t) noexcept nogil:
        """Sets r and y, for a step of t d."""
        cdef Py_ssize_t j
        cdef double* force = self.shift  # g + B d
        cdef double y
        cdef bint combined = False
        for j in range(self.at.n):
            if self.skipped[j]:
                self.request.derivatives[j] = self.g[j]
        self.gradient(self.request.derivatives, self.c, self.trial_A, u, self.y)
        self.gradient(self.g, self.at.c, self.at.A, u, self.r)
        add(self.at.n, -1, self.r, self.y)
        for j in range(self.at.n):
            if self.skipped[j] or self.predicted[j]:
                if not combined:
                    self.qp.combine(force)
                    combined = True
                y = t * (force[j] - self.at.g[j]) if t else 0
                if self.skipped[j]:
                    self.request.derivatives[j] += (y - self.y[j]) / self.conditions.now.unit
                self.y[j] = y

    cdef void adopt(self) noexcept nogil:
        """Makes the point in the request the iterate, as far as a result needs it."""
        self.now.f = NAN if self.restoration.now.blind else self.request.values[0]
        copy(self.at.n, self.request.x, self.at.x)
        copy(self.at.m, self.request.values + 1, self.feasibility.c)
        if self.request.have & DERIVATIVES and not self.restoration.now.blind:
            copy(self.at.n, self.request.derivatives, self.g)

    cdef int accept(self) except -1 nogil:
        """And as far as the iteration does."""
        cdef Request* request = self.request
        cdef Py_ssize_t j, k, first, last
        self.adopt()
        copy(self.at.m, self.c, self.at.c)
        self.at.take_jacobian(self.trial_A)
        self.points.stale = False
        for j in range(self.at.n):
            self.predicted[j] = self.skipped[j]
            self.points.stale |= self.skipped[j]
        observe_digits(&request.digits, 1, request.values)
        self.conditions.now.epsilon = epsilon_of(request.digits)
        self.conditions.now.rough = self.is_differenced() or is_single(request.digits)
        self.aim()
        if is_stale(self.conditions.now.noise, self.conditions.now.noisy_f, self.at.now.f):
            self.conditions.now.noise = request.differences.noise = 0
        self.rescale()
        for k in range(self.functions):
            first, last = self.first_rows[k], self.first_rows[k + 1]
            for j in range(first, last):
                if fabs(self.feasibility.c[j]) > UNCANCELLED * self.at.terms[j]:
                    observe_digits(&request.constraint_digits[k], 1, self.feasibility.c + j)
            if first < last and not self.at.linear[first]:
                fill(last - first, epsilon_of(request.constraint_digits[k]),
                     self.feasibility.precision + first)
        return 0

    cdef void rescale(self) noexcept nogil:
        """After x or the scales have changed. Differences may have corrected the latter."""
        self.at.scales.ceiling = max(self.at.scales.ceiling, self.request.scales.ceiling)
        self.scaling.update()
        self.feasibility.update()
        self.request.scales = self.at.scales

    cdef inline bint is_differenced(self) noexcept nogil:
        return self.request.differences.inexact or self.at.inexact

    cdef void skip_none(self) noexcept nogil:
        memset(self.skipped, 0, self.at.n)
