# A nonmonotone line search along the step d of the quadratic program (QP), on the L1 merit function
#
#     f + the sum of weights[i] * (the violation of constraint i)
#
# Curved constraints can make a good full step increase the merit (the Maratos effect). So a trial
# point is compared with the highest merit of the last few iterates. If a full step still fails
# because the constraints curve, the search follows the arc x + alpha * d + alpha^2 * correction.
# Here `correction` is a second-order correction.
#
# The "record" is the iterate with the lowest merit so far. u holds the Lagrange multipliers. A
# keep_feasible constraint is one that must hold wherever f is evaluated.
# Uses: iterate, subproblem
cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite

from qnfast._kernels.loops cimport inner
from qnfast._kernels.views cimport address, assign, dot, set_all
from qnfast._numerics.precision cimport sum_rounding
from qnfast._numerics.scales cimport extent_of
from qnfast._verify.diagnosis cimport NOISE_SPREAD
from qnfast._verify.second_order cimport CLEAR_SNR

cdef const double ARMIJO = 1e-4  # the merit must fall by this fraction of its predicted decrease
# A step may change x[j] by at most this * max(its magnitude, 1). A constraint's violation may grow
# by at most this times that constraint's scale. On CUTEst, all values from 3 up do equally well.
cdef const double MAX_STEP_RATIO = 10
# Backtracking multiplies alpha by a factor in this range. From a search's second backtrack on, the
# factor may be as small as MIN_BACKTRACK^2.
cdef const double MIN_BACKTRACK = 0.1
cdef const double MAX_BACKTRACK = 0.5
# After this many steps without a new lowest merit, the search becomes monotone. Powell's rule
# (below) then stops decreasing the weights.
cdef const int MAX_NONMONOTONE = 6
# Powell's rule sets each weight to max(WEIGHT_MARGIN * |u|, weight - decay * (weight - |u|)). At
# iteration k, decay = WEIGHT_DECAY / (1 + (k / DECAY_STEPS)^2). Letting `decay` tend to 0 prevents
# cycling.
cdef const double WEIGHT_MARGIN = 1.5
cdef const double WEIGHT_DECAY = 0.8
cdef const double DECAY_STEPS = 100
# If a weight exceeds MAX_WEIGHT_RATIO * |u|, it is lowered to 2 * |u| at once. Otherwise it would
# block every step along a curved constraint. Large weights arise where a constraint's gradient
# nearly vanishes.
cdef const double MAX_WEIGHT_RATIO = 1e3
# If a full step reduces the weighted violation to this fraction, it may be accepted even though the
# merit rises. The reason is that the weights can be too small to reward feasibility.
cdef const double RESTORED_FRACTION = 0.1
# Limits on the two rules above. At most MAX_EXCEPTIONS steps may be accepted with a higher merit.
# With m constraints, an oversized weight may be lowered at most m * MAX_EXCEPTIONS times.
cdef const int MAX_EXCEPTIONS = 3
# If the merit rises by more than POLE_RATIO times the size of the QP's objective, f may have a
# pole. An ordinary error in the Hessian approximation would not explain so large a rise.
cdef const double POLE_RATIO = 1e3
cdef const double MAX_EXTRAPOLATION = 4  # `improve` multiplies alpha by at most this
cdef const double MIN_ALPHA_CHANGE = 0.1  # the least relative change of alpha that `improve` tries
# If a trial point violates a keep_feasible constraint, it is corrected up to this many times. Each
# correction shrinks the violation about tenfold, and needs no call of f.
cdef const int MAX_PULLBACKS = 4
# The correction aims inside a keep_feasible constraint's limit, by this fraction of the violation.
cdef const double PULLBACK_OVERSHOOT = 0.1

cdef enum Verdict:
    ACCEPT
    TRY  # evaluate another trial point, with the new alpha or correction
    REVERT  # go back to the previous trial point, which was better
    GIVE_UP
    SEARCH_RAISED  # a Python exception has been raised

cdef enum:
    # A trial point's merit is compared with the merits of this many recent iterates. On CUTEst, 3
    # is 2% better than 1, and more than 3 gains nothing.
    MEMORY = 3
    RECORD = MEMORY  # the index in `past` at which the record is stored


@cython.final
cdef class Merit:
    cdef Iterate at
    cdef Subproblem qp
    cdef double[::1] weights
    cdef double[::1] u  # the multipliers, which the caller sets; shares memory with qp.changes
    # The scale of each constraint is the largest sum so far of two terms. One is the distance from
    # the constraint's value to its limit. The other is how much that value can change when each
    # variable moves by its own magnitude.
    cdef double[::1] row_scales
    # Each recent iterate has a row, and so does the record. A row holds the m violations, then f.
    cdef double[:, ::1] past
    cdef double[::1] saved_values  # the user's f and constraint values at saved_alpha
    # checkpoint.pxi saves the scalars below as one block of memory.
    #
    # `iterates` counts the iterates since `clear`; `idle` counts those since the last record.
    cdef int iterates, idle
    cdef int forced_steps  # the number of steps that were accepted although the merit rose
    cdef Py_ssize_t dropped_weights
    # `start` is the merit at the iterate; `reference` is the merit that a trial point must beat.
    cdef double start, reference
    # `predicted` is the merit's predicted decrease for alpha = 1; `noise` is its rounding error.
    cdef double predicted, noise
    cdef double alpha, min_factor  # the next backtrack multiplies alpha by at least `min_factor`
    # `rise` is the merit at the last trial point minus the merit at the iterate. `max_rise` is the
    # largest `rise` since the last record.
    cdef double rise, max_rise
    # While `improve` tries another alpha, these hold the `alpha` and `rise` of the point that was
    # already acceptable. At all other times `saved_alpha` is 0.
    cdef double saved_alpha, saved_rise
    cdef bint corrected  # the trial point includes a second-order correction
    cdef bint extra_trial  # `improve` has already asked for a trial point in this search
    cdef int pullbacks  # the number of times `pull_back` has run at this alpha
    cdef bint restoring  # d mainly reduces the violation, so the RESTORED_FRACTION rule applies
    cdef bint undefined  # a value or derivative was NaN or inf at the last rejected trial point

    def __init__(self, Subproblem qp not None):
        space, m = qp.at.workspace, qp.at.m
        self.at, self.qp, self.u = qp.at, qp, qp.changes
        self.weights, self.row_scales = space.vector(m), space.vector(m)
        self.past, self.saved_values = space.matrix(MEMORY + 1, m + 1), space.vector(1 + m)

    cdef void clear(self) noexcept nogil:
        set_all(self.weights, 0)
        set_all(self.row_scales, 0)
        self.iterates = self.idle = self.forced_steps = self.dropped_weights = 0
        self.undefined = False
        self.noise = 0
        self.remember(0)

    cdef void remember(self, double min_gain) noexcept nogil:
        """Stores the iterate. If it lowers the best merit by over `min_gain`, it is the record."""
        cdef int slot = self.iterates % MEMORY
        self._store(slot)
        self.idle += 1
        if not self.iterates or self._merit(slot) < self._merit(RECORD) - max(min_gain, self.noise):
            self._store(RECORD)
            self.idle, self.max_rise = 0, 0
        self.iterates += 1

    cdef void _store(self, int slot) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.at.m):
            self.past[slot, i] = self.at.violation(i)
        self.past[slot, self.at.m] = self.at.f

    cdef double _merit(self, int slot) noexcept nogil:
        """The merit of a stored iterate, computed with the current weights."""
        cdef Py_ssize_t m = self.at.m
        return self.past[slot, m] + inner(m, address(self.weights), &self.past[slot, 0])

    cdef void _update_weights(self, bint elastic) noexcept nogil:
        """Updates the weights, normally by Powell's rule. An `elastic` QP penalizes violations with
        its own weights, `qp.cap`. The merit then uses those weights, so that d is a descent
        direction."""
        cdef Py_ssize_t i, max_dropped = MAX_EXCEPTIONS * self.at.m
        cdef double u, weight, age = self.iterates / DECAY_STEPS
        cdef double decay = 0 if self.idle >= MAX_NONMONOTONE else WEIGHT_DECAY / (1 + age * age)
        for i in range(self.at.m):
            u, weight = fabs(self.u[i]), self.weights[i]
            if elastic and self.qp.cap[i] < INFINITY:
                self.weights[i] = self.qp.cap[i]
            elif u and weight > MAX_WEIGHT_RATIO * u and self.dropped_weights < max_dropped:
                self.weights[i] = 2 * u
                self.dropped_weights += 1
            else:
                self.weights[i] = max(WEIGHT_MARGIN * u, weight + decay * (u - weight))
            self.row_scales[i] = max(self.row_scales[i], self.at.row_sizes[i]
                                     + self.at.distance_to_limit(i, self.at.c[i]))

    cdef bint begin(self, bint elastic, double rounding) noexcept nogil:
        """Starts a line search, and returns whether d is a descent direction. `rounding` is the
        error in a value of the Lagrangian."""
        cdef double terms = 0, longest = 0, size
        cdef Py_ssize_t i
        cdef bint monotone = self.idle >= MAX_NONMONOTONE
        self._update_weights(elastic)
        self.predicted = -dot(self.at.g, self.qp.d)
        for i in range(self.at.m):
            if self.weights[i]:
                self.predicted += self.weights[i] * (self.at.violation(i) - self.at.violation_of(
                    i, self.at.c[i] + self.qp.apply(i, self.qp.d)))
                terms += self.weights[i] * self.at.magnitude(i)
        for i in range(self.at.n):
            terms += fabs(self.at.g[i] * self.at.x[i])
            size = max(extent_of(&self.at.scales, &self.at.x[0], i), 1)
            longest = max(longest, fabs(self.qp.d[i]) / size)
        self.noise = NOISE_SPREAD * (rounding + DBL_EPSILON * terms)
        self.reference = self.start = self._merit((self.iterates - 1) % MEMORY)
        if not (monotone or elastic):
            for i in range(min(self.iterates, MEMORY)):
                self.reference = max(self.reference, self._merit(i))
        self.restoring = (not monotone and self.forced_steps < MAX_EXCEPTIONS
                          and 2 * (self.start - self.at.f) > max(self.predicted, self.noise)
                          and self.qp.curvature > 2 * self.qp.tangential)
        self.alpha, self.min_factor = min(MAX_STEP_RATIO / longest, 1), MIN_BACKTRACK
        self.corrected = self.extra_trial = False
        self.pullbacks = 0
        self.saved_alpha = 0
        return -self.noise < self.predicted < INFINITY

    cdef inline double correction_factor(self) noexcept nogil:
        return self.alpha * self.alpha if self.corrected else 0

    cdef Verdict judge(self, double f, const double[::1] c) except SEARCH_RAISED nogil:
        """Decides what to do after a trial point with objective f and constraints c, all finite."""
        cdef double penalty = 0, violation, factor = MAX_BACKTRACK
        cdef double expected = self.alpha * max(self.predicted, 0)
        cdef bint too_infeasible = False
        cdef Py_ssize_t i
        for i in range(self.at.m):
            violation = self.at.violation_of(i, c[i])
            penalty += self.weights[i] * violation
            too_infeasible |= self.qp.cap[i] > 0 and self.row_scales[i] > 0 and (
                violation > self.at.violation(i) + MAX_STEP_RATIO * self.row_scales[i])
        self.rise = f + penalty - self.start
        self.max_rise = max(self.max_rise, self.rise)
        if self.saved_alpha:  # `improve` asked for this point, and will decide whether to keep it
            if too_infeasible:
                self.rise = INFINITY
            return ACCEPT
        if not (too_infeasible or f + penalty > self.reference - ARMIJO * expected + self.noise):
            if self.rise >= -self.noise and self.alpha < 1 and self._is_shorter(sum_rounding()):
                return GIVE_UP
            return ACCEPT if isfinite(self.rise) else self.retreat()
        self.undefined = False
        if self.alpha == 1 and not too_infeasible:
            if self.restoring and penalty <= RESTORED_FRACTION * (self.start - self.at.f) and (
                    not self._meets_pole()):
                self.forced_steps += 1
                return ACCEPT
            if not self.corrected and self._correct(f, c):
                return TRY
        if self.rise > 0:  # take the minimum of the interpolating parabola
            factor = min(max(expected / (2 * (self.rise + expected)), self.min_factor), factor)
        self.min_factor = MIN_BACKTRACK * MIN_BACKTRACK
        return self._shorten(factor)

    cdef bint _meets_pole(self) noexcept nogil:
        """Whether the step reaches a bound at which f is huge. A huge rise of f alone does not show
        a pole. It can also occur when a step leaves the unconstrained minimum of f."""
        return self.qp.reaches_bound() and self.rise > POLE_RATIO * (
            fabs(self.at.f) + self.predicted + self.qp.curvature)

    cdef Verdict improve(self, const double[::1] values) noexcept nogil:
        """Given an acceptable trial point, also tries the minimum of the interpolating parabola.
        The better of the two points is kept. The extra point pays if f costs far less than its
        gradient."""
        if self.saved_alpha:
            return ACCEPT if self.rise <= self.saved_rise else REVERT
        cdef double expected = self.alpha * self.predicted
        if self.corrected or self.restoring or self.extra_trial:
            return ACCEPT
        cdef double factor = max(expected / (2 * max(self.rise + expected, 0)), MIN_BACKTRACK)
        factor = min(factor, MAX_EXTRAPOLATION, max(self.qp.max_step(1, False), 1) / self.alpha)
        if not (expected > CLEAR_SNR * self.noise
                and fabs(factor - 1) > MIN_ALPHA_CHANGE * max(factor, 1)):
            return ACCEPT
        assign(self.saved_values, values)
        self.saved_alpha, self.saved_rise, self.extra_trial = self.alpha, self.rise, True
        self.alpha *= factor
        return TRY

    cdef Verdict retreat(self) noexcept nogil:
        """Shortens the step after a trial point at which a value or derivative is NaN or inf."""
        self.undefined = True
        self.rise = 0
        self.saved_alpha = 0
        return self._shorten(MAX_BACKTRACK if self.alpha > MIN_BACKTRACK else MIN_BACKTRACK)

    cdef Verdict _shorten(self, double factor) noexcept nogil:
        """Multiplies alpha by `factor`. Gives up if the step is then below rounding error, relative
        to the variables' estimated magnitudes. If so short a step clearly increases the merit,
        those estimates must be too large. Far shorter steps are then allowed."""
        cdef double shortest = sum_rounding()
        if self.rise > NOISE_SPREAD * self.noise:
            shortest *= sum_rounding()
        self.alpha *= factor
        return GIVE_UP if self._is_shorter(shortest) else TRY

    cdef bint _is_shorter(self, double relative_step) noexcept nogil:
        return not self.alpha * self.at.relative_norm(self.qp.d) > relative_step

    cdef Verdict pull_back(self, const double[::1] c) except SEARCH_RAISED nogil:
        """Corrects a trial point that violates a keep_feasible constraint. If no correction is
        possible, backtracks."""
        self.pullbacks += 1
        self.corrected = self.pullbacks <= MAX_PULLBACKS and self.aim_inward(
            self.alpha, self.correction_factor(), c)
        if self.corrected:
            return TRY
        self.pullbacks = 0
        return self._shorten(MAX_BACKTRACK)

    cdef bint aim_inward(self, double t, double t2, const double[::1] c) except -1 nogil:
        """Finds a new correction that puts x + t*d + t^2*correction on the active constraints.
        Returns whether the new correction is usable. `c` holds the constraints' values at the
        previous point, x + t*d + t2 * (the old correction)."""
        cdef Py_ssize_t i
        cdef double gap
        if not t2:
            set_all(self.qp.changes, 0)
        for i in range(self.at.m):
            if self.qp.side[i] and not self.at.linear[i]:
                gap = self.at.c[i] + t * self.qp.apply(i, self.qp.d) - c[i]
                if self.at.keep_feasible[i]:
                    gap -= PULLBACK_OVERSHOOT * excess(c[i], self.at.low[i], self.at.high[i])
                self.qp.changes[i] += gap / t / t
        self.qp.correct()
        cdef double length = fabs(t) * self.at.scaled_norm(self.qp.correction)
        return 0 < length <= self.at.scaled_norm(self.qp.d) and self._keeps_linear(t)

    cdef bint _keeps_linear(self, double t) noexcept nogil:
        """Whether x + t*d + t^2*correction meets the inactive bounds and linear constraints."""
        cdef Py_ssize_t k
        cdef double value
        for k in range(self.qp.count):
            if self.qp.side[k] or not self.qp.cap[k] or (
                    k < self.at.rows and self.at.kind[k] != LINEAR):
                continue
            value = t * self.qp.apply(k, self.qp.d) + t * t * self.qp.apply(k, self.qp.correction)
            if fabs(excess(value, self.qp.low[k], self.qp.high[k])) > (
                    sum_rounding() * self.qp.size(k)):
                return False
        return True

    cdef bint _correct(self, double f, const double[::1] c) except -1 nogil:
        """Computes the second-order correction of a full step. Adopts it if a linear model predicts
        that the corrected point will pass the Armijo test. Returns whether it was adopted."""
        cdef Py_ssize_t i
        cdef double merit = f
        set_all(self.qp.changes, 0)
        for i in range(self.at.m):
            if self.qp.side[i]:
                self.qp.changes[i] = self.at.c[i] + self.qp.apply(i, self.qp.d) - c[i]
        if not (self.qp.correct() and self._keeps_linear(1)):
            return False
        for i in range(self.at.m):
            if self.qp.cap[i] and not self.qp.side[i] and not self.at.linear[i]:
                merit += self.weights[i] * self.at.violation_of(
                    i, c[i] + self.qp.apply(i, self.qp.correction))
        self.corrected = merit + dot(self.at.g, self.qp.correction) <= (
            self.start - ARMIJO * self.predicted + self.noise)
        return self.corrected
