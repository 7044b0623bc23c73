# The second-order optimality check for constrained problems. The base class runs conjugate
# gradients on the Lagrangian's Hessian, along the active constraints. The residual is r (`cg_r`).
# Each "product" is a Hessian-vector product, measured as the gradient's change y over a step
# s = t * d. Where the curvature is not clearly positive, "trials" evaluate f along d, in search of
# a lower point. One more trial looks beyond a possible inflection point.
#
# Each direction d solves the quadratic program (QP), with r in place of the gradient. A constraint
# with a significant multiplier u is "held": treated as an equality. Other nearby constraints stay
# inequalities. Distances are in length scales, over which the functions change shape.
# Uses: conditions, iterate, matrix, recent, scales, subproblem
cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, copysign, fabs, sqrt

from qnfast._kernels.views cimport assign, axpy, dot, set_all
from qnfast._numerics.precision cimport MIN_ROUNDINGS
from qnfast._numerics.significance cimport variation
from qnfast._verify.diagnosis cimport NOISE_SPREAD
from qnfast._verify.inflection cimport look_beyond, may_be_inflection
from qnfast._verify.second_order cimport (
    CLEAR_SNR, LONGER, MAX_PRODUCTS, PREDICTION_MARGIN, TRIAL_RATIO, Check, SecondOrder,
    longest_product, predicted_at,
)

cdef enum:
    INFLECTION_LINE = 1  # each later line of trials moves only one variable

# A variable has "no effect" if moving it by its length scale barely changes f and the held
# constraints. "Barely" means by less than this fraction of each function's typical change.
cdef const double MIN_EFFECT = 1e-4
# The variables are "collinear" if some direction has too little curvature for forward differences
# to measure. One sign of this is |s'y| < COLLINEAR_RATIO * sum(Hessian[j, j] * s[j]^2). Another
# is that |r|^2 exceeds CLEAR_SNR / n times its starting value. The third is that forward
# differences mispredict the Lagrangian's change over s by more than |s'y|.
cdef const double COLLINEAR_RATIO = 1e-4


@cython.final
cdef class Checker(SecondOrder):
    cdef Iterate at
    cdef Subproblem qp
    cdef Conditions conditions
    cdef Scaling scaling
    cdef Recent recent
    cdef double[::1] x, cg_r  # `x` is the point to evaluate next; `cg_r` is the residual r
    cdef double[::1] held_part, old_r, effects  # all three share the memory of at.scratch
    # checkpoint.pxi saves the scalars below as one block of memory.
    cdef bint valid  # a check has been made near the iterate, with the same active constraints
    cdef bint small  # the null space of the held constraints has at most MAX_PRODUCTS dimensions
    # Some direction d was stopped by a constraint that is not held, or by a NaN or an inf.
    cdef bint blocked
    # Over some step s, the Lagrangian's change clearly disagreed with its gradients.
    cdef bint contradicted
    cdef bint negative_curvature  # s'y < 0 in the last product
    cdef bint collinear
    # Whether an s'y larger than its own error has shown collinearity. Later checks inherit the
    # flag.
    cdef bint proven_collinear
    # The check must be redone, without reusing the solver's recent pairs (s, y).
    cdef bint must_repeat
    cdef Py_ssize_t next_variable  # the variable at which `further_line` resumes its search
    # The last point evaluated was x + t*d + t2 * (a second-order correction). `change` is the
    # Lagrangian's change from the iterate to the last trial.
    cdef double t, t2, change
    cdef double travelled  # how far the iterate has moved since the last check
    cdef double last_change  # as in Run, or inf to rule out INFLECTION_LINE
    cdef double f_scale

    def __init__(self, Conditions conditions not None, Scaling scaling not None):
        self.at, self.qp, self.conditions = conditions.at, conditions.qp, conditions
        self.scaling, self.recent, self.n = scaling, Recent(self.qp), self.at.n
        self.held_part = self.old_r = self.effects = self.at.scratch
        self.now = <Check*>self.at.workspace.take(sizeof(Check))
        self.newton = &self.at.workspace.vector(self.n)[0]
        self.cg_r = self.at.workspace.vector(self.n)
        self.r, self.d, self.scales = &self.cg_r[0], &self.qp.d[0], &self.at.lengths[0]

    cdef void review(self) noexcept nogil:
        """Invalidates the check if the iterate has moved far, or has left a held constraint."""
        cdef Py_ssize_t k
        self.valid &= self.travelled <= longest_product()
        if self.valid:
            for k in range(self.qp.count):
                if (self.qp.held[k] and not self.qp.side[k] and self.qp.low[k] != self.qp.high[k]
                        and not self.at.m <= k < self.at.rows):
                    self.valid = False

    cdef bint is_spanned(self) noexcept nogil:
        """Whether the last check explored the whole null space of the held constraints. If there is
        no valid check, returns whether the null space is small enough to explore fully."""
        cdef Py_ssize_t k, dimension = self.n
        if self.valid:
            return self.now.complete or self.small and not self.blocked
        for k in range(self.qp.count):
            dimension -= self.qp.side[k] != 0
        return dimension <= MAX_PRODUCTS

    cdef void start(self, double f_scale, double error, bint central, bint recalls) noexcept nogil:
        """Starts a check. `error` bounds (the error of gradient component j) * (the length scale of
        x[j]). `central` is true for central differences. If `recalls` is true, the solver's recent
        quasi-Newton pairs (s, y) are reused as products."""
        cdef Check* now = self.now
        cdef Py_ssize_t k
        self.collinear = self.proven_collinear = now.round > 0 and self.proven_collinear
        self.blocked = self.contradicted = self.negative_curvature = self.must_repeat = False
        self.t = self.t2 = self.change = self.travelled = 0
        self.valid = True
        self.next_variable = 0
        self.f_scale = f_scale
        self.prepare(f_scale)
        # `least` is the smallest decrease of f that counts. Its last two terms matter when f is
        # near 0. The PREDICTION_MARGIN term excludes a decrease that the QP has already predicted.
        # The DBL_EPSILON term excludes a change of f that is due to rounding x.
        now.least = now.least_if_flat = max(
            self.conditions.min_decrease(), NOISE_SPREAD * self.conditions.rounding(),
            PREDICTION_MARGIN * self.conditions.decrease,
            NOISE_SPREAD * DBL_EPSILON * DBL_EPSILON * self.at.f_range)
        now.f, now.error, now.rounding = self.at.f, error, CLEAR_SNR * self.conditions.rounding()
        now.epsilon = max(now.epsilon, self.conditions.epsilon)
        cdef Py_ssize_t dimension = self._hold_constraints()
        self.small = dimension <= MAX_PRODUCTS
        now.most = min(dimension, MAX_PRODUCTS) if self.at.dense else MAX_PRODUCTS
        now.most_longer = 1
        if error and self.small:
            self.seek_flattest(central)
        self.begin(self.n)
        # Near an inflection point, the curvature changes too fast for old pairs to be accurate. But
        # with finite differences, their long steps make them more accurate than new products.
        recalls &= error > 0 or not self._may_be_inflection()
        self.recent.recall(now.most if recalls and self.small and not central else 0,
                           self._short_step() / 100 if self.conditions.imprecise else 0,
                           error, self.conditions.r, self.cg_r)
        now.products = self.recent.count
        for k in range(self.recent.count):
            self.collinear |= error > 0 and self._follows_valley(
                self.recent.conjugate[k, :self.n], self.recent.sy(k, k))
        if central and self.at.dense and self.small:
            now.most *= 3  # with inexact products, conjugate gradients need more than n steps
        if not self._recent_pairs_suffice():
            self.start(f_scale, error, central, False)

    cdef Py_ssize_t _hold_constraints(self) noexcept nogil:
        """Chooses the held constraints. Returns the dimension of their null space, assuming that
        they are independent. Also changes the residual r, so that -r points to the feasible side of
        each nearby constraint that is not held."""
        cdef Py_ssize_t k, rows = self.at.rows, dimension = self.n
        cdef double scale, inward, least = self.now.least + self.now.error
        for k in range(self.qp.count):
            scale = self.qp.scale(k) if self.qp.cap[k] else 0
            self.qp.held[k] = self.qp.cap[k] > 0 and (
                self.qp.low[k] == self.qp.high[k] or self.qp.side[k] != 0 and (
                    longest_product() * fabs(self.qp.u[k]) * scale > least
                    or k >= rows and self.at.has_edge(k - rows)))
            if self.qp.held[k]:
                dimension -= self.qp.side[k] != 0
                if k >= rows:
                    self.cg_r[k - rows] = 0
            elif scale and min(-self.qp.low[k], self.qp.high[k]) <= self._short_step() * scale:
                inward = 1 if -self.qp.low[k] < self.qp.high[k] else -1
                if k < rows:
                    add_row(self.at.A.row(k), -2 * inward * (self.f_scale / scale), self.cg_r)
                else:
                    self.cg_r[k - rows] = copysign(self.cg_r[k - rows], -inward)
        return dimension

    cdef bint _recent_pairs_suffice(self) noexcept nogil:
        """Whether the reused pairs (s, y), if any, predict only a negligible decrease of f. A
        larger prediction shows that the quasi-Newton matrix has not fully learned from those pairs.
        The check must then measure new Hessian-vector products."""
        return not self.recent.count or self.recent.decrease <= max(
            self.conditions.min_decrease(), PREDICTION_MARGIN * self.conditions.decrease)

    cdef inline double _short_step(self) noexcept nogil:
        """The usual length of the step s for a Hessian-vector product, in length scales."""
        return 1e-3 if self.conditions.imprecise else 1e-5

    cdef double precondition(self) except? -1 nogil:
        """Solves the QP for d, with the residual r as the gradient. Returns d'Bd, where B is the
        QP's Hessian. Also removes from r its component along the active constraints' normals."""
        cdef Py_ssize_t k
        if self.now.products >= self.now.most or not self._aim(self.cg_r):
            return NAN
        self.qp.model_gradient(self.held_part)
        axpy(-1, self.held_part, self.cg_r)
        for k in range(self.qp.count):
            self.blocked |= self.qp.side[k] != 0 and not self.qp.held[k]
        return fabs(self.qp.curvature)

    cdef bint _aim(self, const double[::1] g) except -1 nogil:
        """Solves the QP with the gradient g, for a direction d along the held constraints. Returns
        False if no d is found."""
        cdef Py_ssize_t k
        cdef double near
        self.qp.linearize()
        for k in range(self.qp.count):
            near = self._short_step() * self.qp.scale(k) if self.qp.cap[k] else 0
            self.qp.low[k] = 0 if self.qp.held[k] or -self.qp.low[k] <= near else -INFINITY
            self.qp.high[k] = 0 if self.qp.held[k] or self.qp.high[k] <= near else INFINITY
        cdef bint solved = self.qp.solve(g, AUXILIARY)
        self.qp.linearize()
        return solved

    cdef double product_step(self, double t, double curvature) noexcept nogil:
        t = max(t, self._short_step() / 10 / self.length(self.d),
                MIN_ROUNDINGS * self.conditions.epsilon * self.farthest())
        return min(t, self.room(1) / 2)

    cdef double room(self, double sign) noexcept nogil:
        return self.qp.max_step(sign, True)

    cdef double farthest(self) noexcept nogil:
        return 1 / self.at.relative_norm(self.qp.d)

    cdef bint place(self, double t) except -1 nogil:
        self.t, self.t2 = t, 0
        return self.qp.place(t, 0, self.x)

    cdef int take_product(self, double change, const double[::1] s, const double[::1] g,
                          const double[::1] y) except -1 nogil:
        """Records a Hessian-vector product. Over the step s, the Lagrangian has changed by
        `change`, and its gradient has gone from g to g + y."""
        cdef Check* now = self.now
        cdef double length = self.length(&s[0])
        cdef bint grown = self.residual() > CLEAR_SNR * now.share
        assign(self.old_r, self.cg_r)
        self.tell_product(change, &s[0], &y[0], &g[0], &self.conditions.r_terms[0])
        cdef bint swamped = not now.thorough and now.mismatch > fabs(now.sy) + now.sy_error
        if now.error > 0 and self.small and (grown or swamped or self._follows_valley(s, now.sy)):
            self.collinear = True
            self.proven_collinear |= now.sy > now.sy_error
        if now.stage == LONGER:
            return 0
        self.negative_curvature = now.sy < -max(now.sy_error, now.least * length * length)
        self.contradicted |= self._matters(
            max(now.mismatch - 4 * self.conditions.rounding() - length * fabs(now.sy), 0),
            fabs(now.sy) + now.sy_error)
        if self.recent.count:  # earlier pairs were reused, so (s, y) must be made conjugate to them
            assign(self.cg_r, self.old_r)
            self.must_repeat = not (
                self.recent.join(s, y, length, now.sy_error, self.conditions.r, self.cg_r)
                and self._recent_pairs_suffice())
        if not now.flat:
            self.qp.learn(self.t, self.t2, y, False)
        return 0

    cdef bint _follows_valley(self, const double[::1] s, double sy) noexcept nogil:
        """Whether the curvature along s is far below that along the variables which s moves."""
        cdef Py_ssize_t j
        cdef double diagonal_sy = 0
        for j in range(self.n):
            diagonal_sy += s[j] * self.scaling.curvatures[j] * s[j]
        return fabs(sy) < COLLINEAR_RATIO * diagonal_sy

    cdef bint _matters(self, double mismatch, double sy) noexcept nogil:
        """Whether `mismatch` is large enough to matter. `mismatch` is the gap between the
        Lagrangian's actual change and the change that its gradients predict. If the gradient has
        hardly shrunk during the run, x may be at a kink. Even a small gap then matters."""
        if mismatch > MAX_IMBALANCE * sy and (
                self.conditions.gnorm > MAX_IMBALANCE * self.conditions.peak_g):
            return True
        return mismatch * min(mismatch / sy, 1) > self.conditions.min_decrease()

    cdef void _measure_effects(self) noexcept nogil:
        """Sets effects[j] to a sum over the Lagrangian and the held constraints. Each of these
        functions adds |its derivative with respect to x[j]| / (its typical change)."""
        cdef Py_ssize_t j, k
        cdef double scale
        cdef Row a
        for j in range(self.n):
            self.effects[j] = self.conditions.r_terms[j] / self.f_scale
        for k in range(self.at.rows):
            if self.qp.held[k] and (scale := self.qp.scale(k)):
                a = self.at.A.row(k)
                for j in range(a.count):
                    self.effects[column(a, j)] += fabs(a.values[j]) / scale

    cdef bint further_line(self) except -1 nogil:
        if self.now.lines > INFLECTION_LINE:
            return self._begin_next_variable()
        if not self.now.most or self.is_unresolved(self.now.least):
            return True  # there is no free direction, or the error in g would decide it
        # B has learned from the products, so the QP's step serves as the Newton step.
        if self._aim(self.conditions.r) and self._may_be_inflection():
            look_beyond(self.begin_trials(0, dot(self.conditions.r, self.qp.d), 0),
                        self.length(self.d))
        return True

    cdef bint _may_be_inflection(self) noexcept nogil:
        """Whether the QP's step d may lead to an inflection point of the Lagrangian. If d is not
        negligible, the question is left to the next check, since a restart would discard B."""
        cdef double decrease = -dot(self.conditions.r, self.qp.d) / 2
        # `conditions.decrease` also counts the move onto the constraints, which d leaves out.
        cdef double whole = max(decrease, self.conditions.decrease)
        return self.conditions.is_negligible_for(whole, RECHECK_MARGIN) and may_be_inflection(
            decrease, self.length(self.d), self.last_change, variation(self.at.f, self.at.f_range))

    cdef bint _begin_next_variable(self) noexcept nogil:
        """Finds the next variable that is near 0 or barely affects the functions. Finite
        differences would miss the curvature along such a variable, so long steps along it are
        tried. Returns False if no such variable is left."""
        cdef Py_ssize_t j
        if not self.now.error or self.now.lines > INFLECTION_LINE + MAX_PRODUCTS:
            return False
        self._measure_effects()
        for j in range(max(self.next_variable, 0), self.n):
            if not self.qp.held[self.at.rows + j] and (
                    self.effects[j] * self.at.lengths[j] < MIN_EFFECT
                    or fabs(self.at.x[j]) < longest_product() * self.at.sizes[j]):
                set_all(self.qp.d, 0)
                self.qp.d[j] = copysign(self.at.lengths[j], self.at.x[j])
                self.next_variable = j + 1
                self.begin_trials(TRIAL_RATIO, 0, 0)
                return True
        return False

    cdef bint is_too_short(self, double t) noexcept nogil:
        """Whether the step t * d is too short to be worth a trial. If the curvature is negative,
        only the possible decrease of f decides, and not the length. The reason is that the length
        scales may be far too long near a sharply curved constraint."""
        cdef double gain = max(predicted_at(&self.now.trials, t),
                               -self.change / (TRIAL_RATIO * TRIAL_RATIO))
        return gain <= self.now.least or (
            t * self.length(self.d) <= self._short_step() and not self.negative_curvature)

    cdef double decrease(self, double change, double departure) noexcept nogil:
        """Estimates the decrease of f if the trial point were moved back onto the held constraints.
        To first order this is `-change`, the Lagrangian's decrease. To allow for higher orders, a
        fraction of `departure` is subtracted. `departure` is the sum of |u[i] * (the change in
        constraint i)| over the held constraints."""
        cdef double fraction = fabs(self.t) * self.length(self.d)
        # If d moves only one variable, its length says nothing about the constraints' curvature.
        if self.now.lines > INFLECTION_LINE:
            fraction = sqrt(departure / self.f_scale)
        cdef double decrease = -change - min(fraction, 1) * departure
        return decrease if decrease > 0 or departure <= self.now.least else -INFINITY
