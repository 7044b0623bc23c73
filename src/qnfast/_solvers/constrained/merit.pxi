# A nonmonotone line search along the QP's step d, on the L1 merit function
#
#     f + the sum of weights[i] * the violation of row i,   where a row is one constraint
#
# Curved constraints can make a good full step raise the merit (the Maratos effect). So a trial is
# compared with the highest merit of the last few iterates, and one that only this curvature has
# spoiled gets a second-order correction, along the arc x + alpha d + alpha^2 correction.
#
# The record is the iterate with the lowest merit so far. A step that sets no record is idle.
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

cdef const double ARMIJO = 1e-4  # a trial must gain this fraction of the predicted decrease
# A step moves no variable by more than this times its size, and adds to no violation more than this
# times the row's scale, even where the weight is 0. From 3 up, it makes no difference on CUTEst.
cdef const double MAX_STEP_RATIO = 10
# A refused alpha is multiplied by a factor in this range. From the second refusal in a search on,
# the factor may be as small as MIN_BACKTRACK^2.
cdef const double MIN_BACKTRACK = 0.1
cdef const double MAX_BACKTRACK = 0.5
# After this many idle steps, each step must lower the merit, and the weights stop decaying.
cdef const int MAX_NONMONOTONE = 6
# Powell's rule: weight = max(WEIGHT_MARGIN |u|, weight - decay (weight - |u|)), where
# decay = WEIGHT_DECAY / (1 + (steps / DECAY_STEPS)^2) fades so that no cycle can last.
cdef const double WEIGHT_MARGIN = 1.5
cdef const double WEIGHT_DECAY = 0.8
cdef const double DECAY_STEPS = 100
# A weight above this times |u| drops to 2 |u| at once, since it would forbid every step along the
# row's curve. Such weights come from points where the row's gradient nearly vanished.
cdef const double MAX_WEIGHT_RATIO = 1e3
# A full step that leaves at most this fraction of the weighted violation may be accepted although
# the merit rises, since the weights can be too small to show the worth of a feasible point.
cdef const double RESTORED_FRACTION = 0.1
# At most this many steps are accepted that way, and at most m times this many weights drop at once.
cdef const int MAX_EXCEPTIONS = 3
cdef const double POLE_RATIO = 1e3  # no error in B explains a rise of this times the QP's terms
cdef const double MAX_EXTRAPOLATION = 4  # an extra trial multiplies alpha by at most this
cdef const double MIN_ALPHA_CHANGE = 0.1  # an extra trial must change alpha by this fraction
# A trial that violates a keep_feasible row gets up to this many corrections. They cost no call of
# f, and each gains about a digit.
cdef const int MAX_PULLBACKS = 4
cdef const double PULLBACK_OVERSHOOT = 0.1  # a pullback aims inside by this times the violation

cdef enum Verdict:
    ACCEPT
    TRY  # the search goes on, with the new alpha
    REVERT  # the trial before this one was better
    GIVE_UP
    SEARCH_RAISED  # an exception has been raised

cdef enum:
    # A trial is compared with this many iterates. On CUTEst, 3 beats 1 by 2%, and more is no help.
    MEMORY = 3
    RECORD = MEMORY  # the record's row in `past`


@cython.final
cdef class Merit:
    cdef Iterate at
    cdef Subproblem qp
    cdef double[::1] weights
    cdef double[::1] u  # the multipliers that `begin` reads. It shares the memory of qp.changes
    cdef double[::1] row_scales  # each row's largest |a|'sizes + distance to its limit so far
    cdef double[:, ::1] past  # m violations and then f, for each past iterate and for the record
    cdef double[::1] saved_values  # the user's f and c at the trial with saved_alpha
    # Scalars, which checkpoint.pxi saves as one range:
    cdef int iterates, idle  # the number of iterates since `clear`, and since the record
    cdef int forced_steps  # the number of steps that were accepted although the merit rose
    cdef Py_ssize_t dropped_weights
    cdef double start, reference  # the merit at the iterate, and the value that a trial must beat
    cdef double predicted, noise  # the merit's predicted decrease, and its rounding error
    cdef double alpha, min_factor  # the step length, and the least factor that may shorten it next
    cdef double rise, max_rise  # the last trial's merit - start, and the largest since the record
    cdef double saved_alpha, saved_rise  # an acceptable trial that an extra one may beat; else 0
    cdef bint corrected  # the trial has a second-order correction
    cdef bint extra_trial  # this search has made its extra trial
    cdef int pullbacks  # the number of corrections toward the keep_feasible rows at this alpha
    cdef bint restoring  # d does more for the constraints than for f
    cdef bint undefined  # the last refused trial had a NaN or an inf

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
        """Stores the iterate, which becomes the record if it beats the record by `min_gain`."""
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
        """The merit of a stored iterate, with the present weights."""
        cdef Py_ssize_t m = self.at.m
        return self.past[slot, m] + inner(m, address(self.weights), &self.past[slot, 0])

    cdef void _update_weights(self, bint elastic) noexcept nogil:
        """An elastic step descends only for the weights that its QP had, so it takes those."""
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
        """Begins a search, given the Lagrangian's rounding error. Returns whether d descends."""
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
        """Judges a trial whose values f and c are finite."""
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
        if self.saved_alpha:  # `improve` compares the two trials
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
        """Whether the step reaches a bound, and f is huge there. Away from a bound, such a rise may
        only show that the iterate is the unconstrained minimum of f."""
        return self.qp.reaches_bound() and self.rise > POLE_RATIO * (
            fabs(self.at.f) + self.predicted + self.qp.curvature)

    cdef Verdict improve(self, const double[::1] values) noexcept nogil:
        """Follows an acceptable trial with an extra one, at the minimum of the interpolating
        parabola. That pays where a value costs far less than a gradient."""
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
        """Shortens the step after a trial whose values or derivatives are not finite."""
        self.undefined = True
        self.rise = 0
        self.saved_alpha = 0
        return self._shorten(MAX_BACKTRACK if self.alpha > MIN_BACKTRACK else MIN_BACKTRACK)

    cdef Verdict _shorten(self, double factor) noexcept nogil:
        """Gives up once the step is within the rounding error of the variables' sizes. A clear rise
        shows that those are far too large, so it permits far shorter steps."""
        cdef double shortest = sum_rounding()
        if self.rise > NOISE_SPREAD * self.noise:
            shortest *= sum_rounding()
        self.alpha *= factor
        return GIVE_UP if self._is_shorter(shortest) else TRY

    cdef bint _is_shorter(self, double relative_step) noexcept nogil:
        return not self.alpha * self.at.relative_norm(self.qp.d) > relative_step

    cdef Verdict pull_back(self, const double[::1] c) except SEARCH_RAISED nogil:
        """Corrects a trial that violates a keep_feasible row, or failing that shortens the step."""
        self.pullbacks += 1
        self.corrected = self.pullbacks <= MAX_PULLBACKS and self.aim_inward(
            self.alpha, self.correction_factor(), c)
        if self.corrected:
            return TRY
        self.pullbacks = 0
        return self._shorten(MAX_BACKTRACK)

    cdef bint aim_inward(self, double t, double t2, const double[::1] c) except -1 nogil:
        """Given c at x + t d + t2 correction, finds a new correction for which x + t d + t^2
        correction returns to the active rows. Returns whether it is usable."""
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
        """Whether x + t d + t^2 correction meets the inactive bounds and linear rows."""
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
        """Finds the second-order correction of a full step. Adopts it, and returns True, if the
        linearized merit predicts that the corrected trial will be accepted."""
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
