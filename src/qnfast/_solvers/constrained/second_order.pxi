# The SQP's side of _verify/second_order.pxd: the Lagrangian's curvature along the active rows.
#
# Each direction solves the QP for r, with the constraints that have a multiplier held, and those
# that are merely near kept. The further lines follow single variables without an effect, whose
# curvature the errors of differences would hide.
cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, copysign, fabs, sqrt
from libc.string cimport memset

from qnfast._kernels.layout cimport Layout, take, take_doubles
from qnfast._kernels.loops cimport add, copy, fill
from qnfast._numerics.precision cimport RESOLVED
from qnfast._verify.diagnosis cimport NOISE_SPREAD
from qnfast._verify.second_order cimport (
    BEYOND, CLEAR, LONGER, MOST_PRODUCTS, PRODUCT, STRIDE, Check, SecondOrder, longest_product,
    predicted_at,
)

cdef const double NO_EFFECT = 1e-4  # of their scales: the change of f and the rows over a span
# Variables are collinear if a product's curvature is this share of what they have apart, or if the
# squared residual grows CLEAR times. Forward differences then lose the flattest direction.
cdef const double COLLINEAR = 1e-4

cdef struct CheckerState:
    bint valid  # the check has been made, near the iterate and with its active constraints
    bint small  # the null space, so that the products can span it
    bint blocked  # a direction has met a constraint that is not held
    bint doubtful  # the values contradict the slopes by an amount that matters
    bint concave  # along the last product
    bint collinear
    bint proven  # collinear by a curvature beyond its error, which holds for later checks too
    bint again  # it must be made without the recent pairs
    Py_ssize_t next  # variable to be considered for a line of its own
    double t, t2  # the point is x + t d + t2 correction
    double change  # of the Lagrangian there
    double travelled  # by the iterate since, in spans
    double level  # of f


@cython.final
cdef class Checker(SecondOrder):
    cdef CheckerState* state
    cdef Iterate at
    cdef Subproblem qp
    cdef Conditions conditions
    cdef Scaling scaling
    cdef Recent recent
    cdef double* x  # the request's
    cdef double* spare
    cdef signed char* held  # for each constraint of the QP

    def __init__(self, Conditions conditions not None, Scaling scaling not None):
        self.at, self.qp, self.conditions = conditions.at, conditions.qp, conditions
        self.scaling, self.recent, self.n = scaling, Recent(self.qp), conditions.at.n

    cdef void lay_out(self, Layout* layout, double* x) noexcept nogil:
        self.now = <Check*>take(layout, sizeof(Check))
        self.state = <CheckerState*>take(layout, sizeof(CheckerState))
        self.recent.lay_out(layout)
        self.r, self.spare = take_doubles(layout, self.n), take_doubles(layout, self.n)
        self.newton = take_doubles(layout, self.n)
        self.held = <signed char*>take(layout, self.at.rows + self.n)
        self.scales, self.d, self.x = self.at.spans, self.qp.d, x

    cdef Py_ssize_t freedom(self) noexcept nogil:
        """The dimension of the active constraints' null space, if they are independent."""
        cdef Py_ssize_t k, free = self.at.n
        for k in range(self.at.rows + self.at.n):
            free -= self.qp.side[k] != 0
        return free

    cdef void review(self) noexcept nogil:
        """Whether the last check still holds, now that the QP is solved."""
        cdef Py_ssize_t k
        self.state.valid &= self.state.travelled <= longest_product()
        for k in range(self.at.rows + self.at.n if self.state.valid else 0):
            if self.held[k] and not self.qp.side[k] and self.qp.low[k] != self.qp.high[k] and (
                    not self.at.m <= k < self.at.rows):
                self.state.valid = False

    cdef bint is_spanned(self) noexcept nogil:
        """Whether the last check has spanned the null space; without one, whether a check could."""
        if not self.state.valid:
            return self.freedom() <= MOST_PRODUCTS
        return self.now.complete or self.state.small and not self.state.blocked

    cdef void start(self, double level, double error, bint central, bint recalls) noexcept nogil:
        """`level` is that of f. With `recalls`, recent pairs may stand in for products."""
        cdef Py_ssize_t j, k, n = self.n, rows = self.at.rows, free = n
        cdef Check* now = self.now
        cdef double reach
        cdef bint proven = now.round > 0 and self.state.proven
        self.prepare(level)
        # Where f nears 0, a trial brings some of the step's own decrease by accident, and a
        # rounding of x still changes f by the last term.
        now.least = now.least_if_flat = max(
            self.conditions.least(), NOISE_SPREAD * self.conditions.rounding(),
            BEYOND * self.conditions.now.decrease,
            NOISE_SPREAD * DBL_EPSILON * DBL_EPSILON * self.at.now.change)
        now.f, now.error, now.rounding = self.at.now.f, error, CLEAR * self.conditions.rounding()
        now.epsilon = max(now.epsilon, self.conditions.now.epsilon)
        for k in range(rows + n):
            reach = self.qp.spanned(k) if self.qp.cap[k] else 0
            self.held[k] = self.qp.cap[k] > 0 and (
                self.qp.low[k] == self.qp.high[k] or self.qp.side[k] != 0 and (
                    longest_product() * fabs(self.qp.u[k]) * reach > now.least + error
                    or k >= rows and has_edge(self.at, k - rows)))
            free -= self.held[k] != 0 and self.qp.side[k] != 0
            if reach and not self.held[k] and self._is_near(k, reach):
                self._head_inward(k, level / reach)
        for j in range(n):
            if self.held[rows + j]:
                self.r[j] = 0
        memset(self.state, 0, sizeof(CheckerState))
        self.state.collinear = self.state.proven = proven
        self.state.valid, self.state.small, self.state.level = True, free <= MOST_PRODUCTS, level
        now.most = min(free, MOST_PRODUCTS) if self.at.dense else MOST_PRODUCTS
        now.most_longer = 1
        if error and self.state.small:
            self.seek_flattest(central)
        self.begin(n)
        self.recent.recall(now.most * (recalls and self.state.small and not central), self.held,
                           self._nominal_length() / 100 * self.conditions.now.rough, error,
                           self.conditions.r, self.r)
        now.products = self.recent.now.count
        if central and self.at.dense and self.state.small:
            now.most *= 3  # sweeps, since the products are inexact
        if not self._recalled_suffice():
            self.start(level, error, central, False)

    cdef bint _recalled_suffice(self) noexcept nogil:
        """H has not learned all that they show. So they can only confirm that little is left."""
        return not self.recent.now.count or self.recent.now.decrease <= max(
            self.conditions.least(), BEYOND * self.conditions.now.decrease)

    cdef inline double _nominal_length(self) noexcept nogil:
        return 1e-3 if self.conditions.now.rough else 1e-5

    cdef inline bint _is_near(self, Py_ssize_t k, double reach) noexcept nogil:
        return min(-self.qp.low[k], self.qp.high[k]) <= self._nominal_length() * reach

    cdef void _head_inward(self, Py_ssize_t k, double weight) noexcept nogil:
        """Turns r so that -r leads away from k's limit."""
        cdef double inward = 1 if -self.qp.low[k] < self.qp.high[k] else -1
        if k < self.at.rows:
            add_row(self.at.A.row(k), -2 * inward * weight, self.r)
        else:
            self.r[k - self.at.rows] = copysign(self.r[k - self.at.rows], -inward)

    # Products.

    cdef double precondition(self) except? -1 nogil:
        """It leaves in r only what no constraint holds."""
        cdef Py_ssize_t k
        cdef double near
        if self.now.products >= self.now.most:
            return NAN
        self.qp.pose()
        for k in range(self.at.rows + self.n):
            near = self._nominal_length() * self.qp.spanned(k) if self.qp.cap[k] else 0
            self.qp.low[k] = 0 if self.held[k] or -self.qp.low[k] <= near else -INFINITY
            self.qp.high[k] = 0 if self.held[k] or self.qp.high[k] <= near else INFINITY
        if not self.qp.solve(self.r, ASIDE):
            return NAN
        self.qp.combine(self.spare)
        add(self.n, -1, self.spare, self.r)
        self.qp.pose()
        for k in range(self.at.rows + self.n):
            self.state.blocked |= self.qp.side[k] != 0 and not self.held[k]
        return fabs(self.qp.now.curvature)

    cdef double product_step(self, double t, double curvature) noexcept nogil:
        t = max(t, self._nominal_length() / 10 / self.length(self.d),
                RESOLVED * self.conditions.now.epsilon * self.farthest())
        return min(t, self.room(1) / 2)

    cdef double room(self, double sign) noexcept nogil:
        return self.qp.room(sign, self.held)

    cdef double farthest(self) noexcept nogil:
        return 1 / self.at.length(self.d)

    cdef bint place(self, double t) except -1 nogil:
        self.state.t, self.state.t2 = t, 0
        return self.qp.place(t, 0, self.x)

    cdef int take_product(self, double change, const double* s, const double* r,
                          double* y) except -1 nogil:
        """`change` is the Lagrangian's, r its gradient at the iterate, and y the change of that."""
        cdef Check* now = self.now
        cdef Py_ssize_t j
        cdef double span = self.length(s), apart = 0
        cdef bint grown = self.residual() > CLEAR * now.share
        for j in range(self.n):
            apart += s[j] * self.scaling.stiffness[j] * s[j]
        copy(self.n, self.r, self.spare)
        self.tell_product(change, s, y, r, self.conditions.terms_of_r)
        if now.error > 0 and self.state.small and (grown or fabs(now.sy) < COLLINEAR * apart):
            self.state.collinear = True
            self.state.proven |= now.sy > now.sy_error
        if now.stage == LONGER:
            return 0
        self.state.concave = now.sy < -max(now.sy_error, now.least * span * span)
        self.state.doubtful |= self._contradicts(
            max(now.mismatch - 4 * self.conditions.rounding() - span * fabs(now.sy), 0),
            fabs(now.sy) + now.sy_error)
        if self.recent.now.count:  # the pair must be made conjugate to those
            copy(self.n, self.spare, self.r)
            self.state.again = not (
                self.recent.join(s, y, span, now.sy_error, self.conditions.r, self.r)
                and self._recalled_suffice())
        if not now.flat:  # it uses up y
            self.qp.learn(self.state.t, self.state.t2, y, False)
        return 0

    cdef bint _contradicts(self, double mismatch, double sy) noexcept nogil:
        """Whether a product's miss of the trapezoid rule matters. A small one does where the
        gradient has not shrunk in the run, as at a kink."""
        if mismatch > UNBALANCED * sy and (
                self.conditions.now.gnorm > UNBALANCED * self.conditions.now.steepest):
            return True
        return mismatch * min(mismatch / sy, 1) > self.conditions.least()

    # Trials.

    cdef void _measure_effects(self) noexcept nogil:
        """Leaves in `spare` each variable's slopes of f and of the held rows, in their scales."""
        cdef Py_ssize_t j, k
        cdef double reach
        cdef Row a
        for j in range(self.at.n):
            self.spare[j] = self.conditions.terms_of_r[j] / self.state.level
        for k in range(self.at.rows):
            a, reach = self.at.A.row(k), self.qp.spanned(k) if self.held[k] else 0
            for j in range(a.count if reach else 0):
                self.spare[column(a, j)] += fabs(a.values[j]) / reach

    cdef bint further_line(self) except -1 nogil:
        """Far along the next variable that has no effect, or is near 0 with a guessed span."""
        cdef Py_ssize_t j
        if not self.now.error or self.now.lines > MOST_PRODUCTS:
            return False
        self._measure_effects()
        for j in range(max(self.state.next, 0), self.n):
            if not self.held[self.at.rows + j] and (
                    self.spare[j] * self.at.spans[j] < NO_EFFECT
                    or fabs(self.at.x[j]) < longest_product() * self.at.sizes[j]):
                fill(self.n, 0, self.d)
                self.d[j], self.state.next = copysign(self.at.spans[j], self.at.x[j]), j + 1
                self.begin_trials(STRIDE, 0, 0)
                return True
        return False

    cdef bint is_too_short(self, double t) noexcept nogil:
        """Beside a constraint that curves round the iterate, the spans may be far too long."""
        if max(predicted_at(&self.now.trials, t),
               -self.state.change / (STRIDE * STRIDE)) <= self.now.least:
            return True
        return t * self.length(self.d) <= self._nominal_length() and not self.state.concave

    cdef double decrease(self, double change, double departure) noexcept nogil:
        """That a trial has brought. `departure` is what the held rows' change adds to the
        Lagrangian's. That stands for the way back to them, but only to first order."""
        cdef double span = fabs(self.state.t) * self.length(self.d)
        if self.now.lines:  # a single variable's span says nothing
            span = sqrt(departure / self.state.level)
        cdef double decrease = -change - min(span, 1) * departure
        return decrease if decrease > 0 or departure <= self.now.least else -INFINITY
