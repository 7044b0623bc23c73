# A nonmonotone search on an L1 merit, with a second-order correction.
#
# The search along the QP's step, on the merit f + sum of weights[i] |violation of row i|.
#
# Near a solution, curved constraints can make a good full step raise the merit. So a trial is
# compared with the highest of the last few iterates, and one that only the curvature has spoiled
# gets a second-order correction, along the arc x + alpha d + alpha^2 correction.
cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite

from qnfast._kernels.layout cimport Layout, take, take_doubles
from qnfast._kernels.loops cimport copy, fill, inner
from qnfast._numerics.precision cimport sum_rounding
from qnfast._verify.diagnosis cimport NOISE_SPREAD
from qnfast._verify.second_order cimport CLEAR

cdef const double SUFFICIENT = 1e-4  # of the predicted decrease: the customary Armijo constant
# No step is longer than this many times x, nor breaks a row by more than so many times its scale:
# a row without a weight has no other say. From 3 up, the figure makes no difference on CUTEst.
cdef const double WIDEST = 10
# What is left of a refused step, at most and at least. A second refusal confirms the first.
cdef const double MOST_LEFT = 0.5
cdef const double LEAST_LEFT = 0.1
# Idle steps, after which the merit must fall and its weights may not.
cdef const int MONOTONE_FROM = 6
# Steps, after which weights fall ever less, so that no cycle can last.
cdef const double SETTLING = 100
# A row that was all but flat has had a huge multiplier, and a weight so far above the present one
# would forbid every step along its curve. It is dropped at once, but only so often for each row.
cdef const double STALE = 1e3
cdef const int MOST_DROPPED = 3
# Weights can be too small to show the worth of a feasible point. So a step that mostly restores the
# constraints is taken on trust, if it leaves RESTORED of their violation; but only so often.
cdef const double RESTORED = 0.1
cdef const int MOST_TRUSTED = 3
cdef const double SOARING = 1e3  # times f and the model's terms: far more than a wrong B explains
# A weight stays this many times its multiplier, so that a violation costs more than it brings, and
# loses this share of any excess at each step.
cdef const double ABOVE = 1.5
cdef const double FALLING = 0.8
# A further trial goes at most so many times as far, and only if it is this share of the step away.
cdef const double FURTHEST = 4
cdef const double WELL_AWAY = 0.1
cdef const int MOST_PULLED = 4  # such corrections cost no call of f, and each gains about a digit
cdef const double INWARD = 0.1  # of a kept row's violation, by which a correction goes beyond it

cdef enum Verdict:
    ACCEPT
    TRY
    RETURN  # to the trial before, whose values are kept
    FAIL
    FAILED  # by an exception

cdef enum:
    MEMORY = 3  # saves 2% of the evaluations on CUTEst over 1; more saves nothing

cdef struct MeritState:
    int remembered  # iterates so far
    int idle  # of them, since the merit last set a record
    int trusted  # steps that were taken although the merit rose
    Py_ssize_t dropped  # stale weights
    double start, reference  # the merit at the iterate, and that which a trial must beat
    double predicted, noise  # the predicted decrease, and what rounding does to the merit
    double alpha, least_left
    double rise, highest_rise  # of the merit: at the last trial, and since the record
    double kept_alpha, kept_rise  # of an acceptable trial that the next is to improve on; else 0
    bint corrected, improved
    int pulled  # times that a trial has been corrected back into the rows that are kept feasible
    bint restoring  # the step does more for the constraints than for f
    bint undefined  # the last trial that was refused had NaN or inf


@cython.final
cdef class Merit:
    cdef MeritState* now
    cdef Iterate at
    cdef Subproblem qp
    cdef double* weights
    cdef double* kept  # the user's f and c at that trial
    cdef double* changes  # of the rows, that a correction is to make
    cdef double* past  # rows of m violations and f: the last iterates, and then the record
    cdef double* room  # for each row, the largest scale that the run has seen

    def __init__(self, Subproblem qp not None):
        self.at, self.qp = qp.at, qp

    cdef void lay_out(self, Layout* layout) noexcept nogil:
        self.now = <MeritState*>take(layout, sizeof(MeritState))
        self.kept = take_doubles(layout, 1 + self.at.m)
        self.changes = take_doubles(layout, self.at.rows)
        self.weights, self.room = take_doubles(layout, self.at.m), take_doubles(layout, self.at.m)
        self.past = take_doubles(layout, (MEMORY + 1) * (self.at.m + 1))

    cdef void clear(self) noexcept nogil:
        fill(self.at.m, 0, self.weights)
        fill(self.at.m, 0, self.room)
        self.now.remembered = self.now.idle = self.now.trusted = self.now.dropped = 0
        self.now.undefined, self.now.noise = False, 0
        self.remember(0)

    cdef void remember(self, double least) noexcept nogil:
        """Takes note of a new iterate, which is idle unless it beats the record by `least`."""
        cdef int slot = self.now.remembered % MEMORY
        self._store(slot)
        self.now.idle += 1
        if not self.now.remembered or self._recalled(slot) < self._recalled(MEMORY) - max(
                least, self.now.noise):
            self._store(MEMORY)
            self.now.idle, self.now.highest_rise = 0, 0
        self.now.remembered += 1

    cdef void _store(self, int slot) noexcept nogil:
        cdef double* row = self.past + slot * (self.at.m + 1)
        cdef Py_ssize_t i
        for i in range(self.at.m):
            row[i] = violation(self.at, i)
        row[self.at.m] = self.at.now.f

    cdef double _recalled(self, int slot) noexcept nogil:
        cdef double* row = self.past + slot * (self.at.m + 1)
        return row[self.at.m] + inner(self.at.m, self.weights, row)

    cdef void _weigh(self, const double* multipliers, bint elastic) noexcept nogil:
        """Powell's rule. An elastic step descends only for the weights that it was made with."""
        cdef Py_ssize_t i
        cdef double u, weight, age = self.now.remembered / SETTLING
        cdef double share = 0 if self.now.idle >= MONOTONE_FROM else FALLING / (1 + age * age)
        for i in range(self.at.m):
            u, weight = fabs(multipliers[i]), self.weights[i]
            if elastic and self.qp.cap[i] < INFINITY:
                self.weights[i] = self.qp.cap[i]
            elif u and weight > STALE * u and self.now.dropped < MOST_DROPPED * self.at.m:
                self.weights[i], self.now.dropped = 2 * u, self.now.dropped + 1
            else:
                self.weights[i] = max(ABOVE * u, weight + share * (u - weight))
            self.room[i] = max(self.room[i], self.at.row_scale[i] + min(
                fabs(self.at.c[i] - self.at.low[i]), fabs(self.at.c[i] - self.at.high[i])))

    cdef bint begin(self, const double* multipliers, bint elastic, double rounding) noexcept nogil:
        """False if the step does not lead downhill. `rounding` is that of the Lagrangian."""
        cdef double* d = self.qp.d
        cdef double terms = 0, longest = 0
        cdef Py_ssize_t i, n = self.at.n
        cdef bint monotone = self.now.idle >= MONOTONE_FROM
        self._weigh(multipliers, elastic)
        self.now.predicted = -inner(n, self.at.g, d)
        for i in range(self.at.m):
            if self.weights[i]:
                self.now.predicted += self.weights[i] * (violation(self.at, i) - fabs(excess(
                    self.at.c[i] + self.qp.apply(i, d), self.at.low[i], self.at.high[i])))
                terms += self.weights[i] * level_of(self.at, i)
        for i in range(n):
            terms += fabs(self.at.g[i] * self.at.x[i])
            longest = max(longest, fabs(d[i]) / max(variable_extent(self.at, i), 1))
        self.now.noise = NOISE_SPREAD * (rounding + DBL_EPSILON * terms)
        self.now.reference = self.now.start = self._recalled((self.now.remembered - 1) % MEMORY)
        for i in range(0 if monotone or elastic else min(self.now.remembered, MEMORY)):
            self.now.reference = max(self.now.reference, self._recalled(i))
        self.now.restoring = (
            not monotone and self.now.trusted < MOST_TRUSTED
            and 2 * (self.now.start - self.at.now.f) > max(self.now.predicted, self.now.noise)
            and self.qp.now.curvature > 2 * self.qp.now.tangential)
        self.now.alpha, self.now.least_left = min(WIDEST / longest, 1), LEAST_LEFT
        self.now.corrected = self.now.improved = False
        self.now.pulled, self.now.kept_alpha = 0, 0
        return -self.now.noise < self.now.predicted < INFINITY

    cdef inline double second(self) noexcept nogil:
        """The factor on the correction."""
        return self.now.alpha * self.now.alpha if self.now.corrected else 0

    cdef Verdict judge(self, double f, const double* c) except FAILED nogil:
        """Of a trial whose values are finite."""
        cdef double penalty = 0, broken, rise, left = LEAST_LEFT
        cdef double expected = self.now.alpha * max(self.now.predicted, 0)
        cdef bint too_infeasible = False
        cdef Py_ssize_t i
        for i in range(self.at.m):
            broken = fabs(excess(c[i], self.at.low[i], self.at.high[i]))
            penalty += self.weights[i] * broken
            too_infeasible |= self.qp.cap[i] > 0 and self.room[i] > 0 and (
                broken > violation(self.at, i) + WIDEST * self.room[i])
        self.now.rise = rise = f + penalty - self.now.start
        self.now.highest_rise = max(self.now.highest_rise, rise)
        if self.now.kept_alpha:
            self.now.rise = INFINITY if too_infeasible else rise
            return ACCEPT
        if not (too_infeasible
                or f + penalty > self.now.reference - SUFFICIENT * expected + self.now.noise):
            if rise >= -self.now.noise and self.now.alpha < 1 and self._is_shortest(1):
                return FAIL
            return ACCEPT if isfinite(rise) else self.retreat()
        self.now.undefined = False
        if self.now.alpha == 1 and not too_infeasible:
            if self.now.restoring and penalty <= RESTORED * (self.now.start - self.at.now.f) and (
                    not self._meets_pole()):
                self.now.trusted += 1
                return ACCEPT
            if not self.now.corrected and self._correct(f, c):
                return TRY
        if rise > 0:  # the minimum of a parabola
            left = min(max(expected / (2 * (rise + expected)), self.now.least_left), MOST_LEFT)
        self.now.least_left = LEAST_LEFT * LEAST_LEFT
        return self._shorten(left if rise > 0 else MOST_LEFT)

    cdef bint _meets_pole(self) noexcept nogil:
        """Whether the step reaches a bound at which f soars. Elsewhere such a rise may only show
        that the iterate is f's own minimum."""
        return self.qp.reaches_bound() and self.now.rise > SOARING * (
            fabs(self.at.now.f) + self.now.predicted + self.qp.now.curvature)

    cdef Verdict improve(self, const double* values, double room) noexcept nogil:
        """After an acceptable trial, where a value costs far less than a gradient: one more trial
        at the minimum of the merit's parabola, if that is well away."""
        cdef double alpha = self.now.alpha, expected = alpha * self.now.predicted, factor
        if self.now.kept_alpha:
            return ACCEPT if self.now.rise <= self.now.kept_rise else RETURN
        factor = expected / (2 * max(self.now.rise + expected, 0))
        factor = min(max(factor, LEAST_LEFT), FURTHEST, room / alpha, WIDEST)
        if self.now.corrected or self.now.restoring or self.now.improved or not (
                expected > CLEAR * self.now.noise and fabs(factor - 1) > WELL_AWAY
                * max(factor, 1)):
            return ACCEPT
        copy(1 + self.at.m, values, self.kept)
        self.now.kept_alpha, self.now.kept_rise, self.now.improved = alpha, self.now.rise, True
        self.now.alpha *= factor
        return TRY

    cdef Verdict retreat(self) noexcept nogil:
        """After one whose values or derivatives are not."""
        self.now.undefined, self.now.rise, self.now.kept_alpha = True, 0, 0
        return self._shorten(MOST_LEFT if self.now.alpha > LEAST_LEFT else LEAST_LEFT)

    cdef Verdict _shorten(self, double factor) noexcept nogil:
        """Where the sizes are far too large, even a step of a few roundings of them overshoots."""
        cdef bint overshoots = self.now.rise > NOISE_SPREAD * self.now.noise
        self.now.alpha *= factor
        return FAIL if self._is_shortest(sum_rounding() if overshoots else 1) else TRY

    cdef inline bint _is_shortest(self, double factor) noexcept nogil:
        return not self.now.alpha * self.at.length(self.qp.d) > factor * sum_rounding()

    cdef Verdict pull_back(self, const double* c) except FAILED nogil:
        """After one that violates a row that is kept feasible."""
        self.now.pulled += 1
        if self.now.pulled <= MOST_PULLED and self.aim_inward(self.now.alpha, self.second(), c):
            self.now.corrected = True
            return TRY
        self.now.pulled = self.now.corrected = 0
        return self._shorten(MOST_LEFT)

    cdef bint aim_inward(self, double t, double t2, const double* c) except -1 nogil:
        """From the values at t d + t2 correction, a correction that t^2 is to multiply."""
        cdef Py_ssize_t i
        cdef double gap
        for i in range(self.at.rows):
            self.changes[i] = self.changes[i] if t2 else 0
            if i < self.at.m and self.qp.side[i] and not self.at.linear[i]:
                gap = self.at.c[i] + t * self.qp.apply(i, self.qp.d) - c[i]
                if self.at.kept[i]:
                    gap -= INWARD * excess(c[i], self.at.low[i], self.at.high[i])
                self.changes[i] += gap / t / t
        self.qp.correct(self.changes)
        return 0 < fabs(t) * self.at.span(self.qp.correction) <= self.at.span(self.qp.d) and (
            self._keeps_linear(t, t * t))

    cdef bint _keeps_linear(self, double t, double t2) noexcept nogil:
        """Whether the corrected step is within the bounds and the linear rows."""
        cdef Py_ssize_t k
        cdef double value
        for k in range(self.at.rows + self.at.n):
            if self.qp.side[k] or not self.qp.cap[k] or (
                    k < self.at.rows and self.at.kind[k] != LINEAR):
                continue
            value = t * self.qp.apply(k, self.qp.d) + t2 * self.qp.apply(k, self.qp.correction)
            if fabs(excess(value, self.qp.low[k], self.qp.high[k])) > (
                    sum_rounding() * self.qp.terms(k)):
                return False
        return True

    cdef bint _correct(self, double f, const double* c) except -1 nogil:
        """Finds the step back to the active constraints, if that should do and breaks nothing."""
        cdef Py_ssize_t i
        cdef double* correction = self.qp.correction
        cdef double merit = f
        for i in range(self.at.rows):
            self.changes[i] = self.at.c[i] + self.qp.apply(i, self.qp.d) - c[i] if (
                i < self.at.m and self.qp.side[i]) else 0
        if not (self.qp.correct(self.changes) and self._keeps_linear(1, 1)):
            return False
        for i in range(self.at.m):
            if self.qp.cap[i] and not self.qp.side[i] and not self.at.linear[i]:
                merit += self.weights[i] * fabs(
                    excess(c[i] + self.qp.apply(i, correction), self.at.low[i], self.at.high[i]))
        self.now.corrected = merit + inner(self.at.n, self.at.g, correction) <= (
            self.now.start - SUFFICIENT * self.now.predicted + self.now.noise)
        return self.now.corrected
