"""Checks whether a stationary point x is a minimizer. second_order.pxd has the method in full.

Conjugate gradients, with the residual r, measure the curvature s'y along steps s = t d. Each such
Hessian-vector product is a "product". A direction is "flat" if s'y is negative or within its error.
"Trials" evaluate f along d, in search of a lower point. `now` is the state of the check.
"""
import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, copysign, fabs, isfinite, isnan, sqrt
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memset

from qnfast._kernels.bits cimport digits_of
from qnfast._kernels.loops cimport fill, inner
from qnfast._numerics.random cimport pseudorandom, scrambled
from qnfast._numerics.surprise cimport confirms, is_surprising, neighbour
from qnfast._protocol.request cimport BOTH, VALUES
from qnfast._verify.diagnosis cimport NOISE_SPREAD

cdef const double MIN_PRODUCT_LENGTH = 1e-6  # a relative step this long gives y ten correct digits
cdef const double MIN_PROMISE = 1e-6  # t keeps growing while f falls by over 1e-6 * trials.least
cdef const double MIN_BRACKET_RATIO = 1.5  # trials end once t is bracketed within this factor


cdef inline void accumulate(Py_ssize_t n, double a, const double* x, double* out) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        out[j] += a * x[j]


cdef class SecondOrder:
    cdef void prepare(self, double level) noexcept nogil:
        cdef int round = self.now.round + 1
        cdef double valley_f = self.now.valley_f if round > 1 else INFINITY
        cdef Py_ssize_t j
        memset(self.now, 0, sizeof(Check))
        self.now.valley_f = valley_f
        self.now.round = round
        self.now.epsilon = CLEAR_SNR * DBL_EPSILON
        self.now.flat_fraction = 1e-14  # rounding s leaks this much of other curvatures into s'y
        if self.r:
            fill(self.n, 0, self.newton)
            for j in range(self.n):
                self.r[j] = level * pseudorandom(j, round) / self.scales[j] if self.scales[j] else 0

    cdef void begin(self, Py_ssize_t count) noexcept nogil:
        self.now.share = self.residual() / max(count, 1)
        # An earlier check may have met a valley too narrow for finite differences. Until f has
        # fallen, assume that x is still in it, since the new random r may miss it.
        if self.now.thorough and self.now.valley_f - self.now.f <= CLEAR_SNR * self.now.least:
            self.now.hidden = INFINITY

    cdef void seek_flattest(self, bint central) noexcept nogil:
        self.now.flat_fraction, self.now.thorough = 0, central
        self.now.most_longer = 6 if central else 1

    cdef int advance(self) except -1 nogil:
        cdef Check* now = self.now
        while now.stage < LOWER:
            if now.stage == LONGER:
                now.stage = PRODUCT
                if self.place(now.t):
                    return BOTH
                now.done = True
            elif now.stage == PRODUCT and not now.done:
                if self._place_product():
                    return BOTH
                now.done = True
            elif now.stage == PRODUCT:
                now.lines += 1
                if not self.further_line():
                    now.stage = CHECKED
            elif self._place_trial():
                return VALUES
            else:
                self._end_trials()
        return 0

    cdef bint is_unresolved(self, double least) noexcept nogil:
        return self._hidden() > CLEAR_SNR * least

    cdef double _hidden(self) noexcept nogil:
        return min(self.now.hidden, fabs(self.now.f))

    cdef double length(self, const double* step) noexcept nogil:
        """max |step[j]| / scales[j], over the variables whose scale is not 0."""
        cdef double longest = 0
        cdef Py_ssize_t j
        for j in range(self.n):
            if isnan(step[j]):
                return NAN
            if self.scales[j]:
                longest = max(longest, fabs(step[j]) / self.scales[j])
        return longest

    cdef double residual(self) noexcept nogil:
        """sum((r[j] scales[j])^2)."""
        cdef double total = 0
        cdef Py_ssize_t j
        for j in range(self.n):
            total += (self.r[j] * self.scales[j]) ** 2
        return total

    # Hessian-vector products.

    cdef bint _place_product(self) except -1 nogil:
        cdef Check* now = self.now
        cdef double curvature = self.precondition(), residual = self.residual(), unit, length
        cdef int most = now.most + (now.spare if residual > now.last_residual else 0)
        now.last_residual = residual
        # The solve ends once |r|^2 <= tolerance * (the mean r[j]^2 at the start). With 1e-3, there
        # is a 2% chance that a given direction is missed. An exact H meets any tolerance with one
        # product, so the test after the first product is tighter.
        cdef double tolerance = 1e-5 if now.products <= 1 or now.thorough else 1e-3
        if now.thorough and now.products <= now.most // 3:  # within the first n products or so
            tolerance *= tolerance
        if not residual > tolerance * now.share:
            now.complete = not now.partial
            return False
        if now.products >= most or now.flats >= MAX_FLATS:
            self._note_unresolved()
            if now.thorough and now.flats < MAX_FLATS and residual > now.share / <double>CLEAR_SNR:
                now.hidden = INFINITY  # about 3 n products have failed to make r small
                if not now.inconsistent:  # if f and g disagreed, noise may be the cause instead
                    now.valley_f = now.f
            return False
        if isnan(curvature):
            return False
        # Choose a step over which H predicts changes in f and g far above their errors.
        unit = 1 / self.length(self.d)
        curvature = curvature * unit * unit
        length = MIN_PRODUCT_LENGTH
        if curvature > 0:
            length = max(length, sqrt(CLEAR_SNR * now.rounding / curvature),
                         CLEAR_SNR * now.error / curvature)
        now.t = self.product_step(min(length, longest_product()) * unit, curvature)
        now.longer = 0
        return isfinite(now.t) and self.place(now.t)

    cdef int tell_product(self, double change, const double* s, const double* y, const double* g,
                          const double* terms) except -1 nogil:
        cdef Check* now = self.now
        cdef Py_ssize_t j, n = self.n
        cdef double sy = inner(n, s, y), slope = inner(n, s, g), length = self.length(s), error = 0
        cdef double decrease, t = now.t
        cdef Trials* trials
        for j in range(n):
            error += now.epsilon * fabs(s[j]) * (fabs(terms[j]) + fabs(y[j]))
        error += length * (2 * now.error + length * now.flat_fraction * now.max_curvature)
        now.sy, now.sy_error, now.mismatch = sy, error, fabs(change - slope - sy / 2)
        if now.error and length < 2 * longest_product() and now.mismatch > fabs(sy) + error:
            now.hidden = max(now.hidden, now.mismatch)  # f is noisier than was assumed
        now.inconsistent |= now.mismatch > NOISE_SPREAD * error
        # After a long step, if g does not explain the change in f, suspect cancellation in f.
        now.refuted = now.longer and length > 2 * longest_product() and (
            fabs(change) < NOISE_SPREAD * now.mismatch)
        if fabs(sy) < NOISE_SPREAD * error and self._lengthen(length, slope):
            return 0
        now.products += 1
        now.max_curvature = max(now.max_curvature, sy / length / length)
        now.flat = not sy > error
        if now.flat:
            self._note_unresolved()
            if now.thorough and change > CLEAR_SNR * now.least:
                # f rises although s'y is about 0: a valley too narrow for finite differences.
                now.hidden, now.valley_f = INFINITY, now.f
            self._leave_out(s, length)
            trials = self.begin_trials(fabs(t) / length / <double>TRIAL_RATIO, slope / t,
                                       min(sy, 0) / t / t)
            if fabs(slope) > max(now.error * length, fabs(sy)):
                trials.t = max(trials.t, fabs(t))  # the slope dominates over all of s, so try s
            trials.least, trials.longest = now.least_if_flat, now.plateau * fabs(t) / length
            trials.both_sides = now.error > 0 or fabs(slope) / length <= now.least or sy < -error
            return 0
        decrease = slope * (slope / sy) / 2
        now.decrease += decrease
        error = now.error * length
        now.hidden = max(now.hidden, error * (error / sy) / 2)
        if fabs(slope) > error:
            now.sure_decrease += decrease
        accumulate(n, -slope / sy, s, self.newton)
        accumulate(n, -inner(n, self.r, s) / sy, y, self.r)
        return self.learn(s, y)

    cdef bint _lengthen(self, double length, double slope) noexcept nogil:
        """Repeats a product with a longer step, if allowed, when s'y is small beside its error. If
        f has no slope along d, the step is limited, since f may overflow far along such a d."""
        cdef Check* now = self.now
        cdef double sign = copysign(1, now.t), factor = longest_product() / length
        if now.thorough:  # grow less if s'y already exceeds its error
            factor = max(factor,
                         NOISE_SPREAD if now.sy > now.sy_error else TRIAL_RATIO * TRIAL_RATIO)
        cdef double t = min(factor * fabs(now.t), self.room(sign) / 2)
        if now.near:
            t = min(t, self.farthest() / 2)
        elif not fabs(slope) > now.error * length or now.longer >= 4:
            t = min(t, TRIAL_RATIO * self.farthest())
        if now.error and t > TRIAL_RATIO * fabs(now.t) and now.longer < now.most_longer:
            now.stage, now.t = LONGER, sign * t
            now.longer += 1
        return now.stage == LONGER

    cdef void _note_unresolved(self) noexcept nogil:
        """If d has no curvature, f may fall along it by up to (error of the slope) * (longest
        step). Records that possible decrease in `hidden`."""
        cdef double error = self.now.error * self.length(self.d)
        self.now.hidden = max(self.now.hidden, error * self.farthest())

    cdef void _leave_out(self, const double* s, double length) noexcept nogil:
        """Projects the flat direction s out of r, so that the solve can go on with the others."""
        cdef double part = 0, norm = 0, u
        cdef Py_ssize_t j
        for j in range(self.n):
            u = s[j] / length / self.scales[j] if self.scales[j] else 0
            part, norm = part + u * self.r[j] * self.scales[j], norm + u * u
        for j in range(self.n):
            if self.scales[j]:
                self.r[j] -= part / norm * (s[j] / length / self.scales[j]) / self.scales[j]
        self.now.flats += 1
        self.now.partial = True

    # Trials.

    cdef Trials* begin_trials(self, double t, double slope, double second) noexcept nogil:
        cdef Trials* trials = &self.now.trials
        memset(trials, 0, sizeof(Trials))
        trials.t, trials.sign = t, -1 if slope > 0 else 1
        trials.slope, trials.second = -fabs(slope), second
        trials.least, trials.stride, trials.most = self.now.least, TRIAL_RATIO, MOST_TRIALS
        self.now.stage, self.now.t = TRIAL, t
        return trials

    cdef bint _place_trial(self) except -1 nogil:
        cdef Trials* trials = &self.now.trials
        trials.t = min(trials.t, self.room(trials.sign))
        if trials.count >= trials.most or not trials.low < trials.t < INFINITY or (
                0 < trials.high < MIN_BRACKET_RATIO * trials.low):
            return False
        if trials.high and not trials.low and not trials.claimed and self.is_too_short(trials.t):
            return False
        return self.place(trials.sign * trials.t)

    cdef void tell_trial(self, double decrease, bint doubts) noexcept nogil:
        cdef Trials* trials = &self.now.trials
        cdef double predicted = predicted_at(trials, trials.t)
        # Ignore a decrease far below what the error in g may conceal, or the run would crawl.
        cdef double least = max(trials.least, self._hidden() / <double>(CLEAR_SNR * CLEAR_SNR))
        trials.count += 1
        self.now.refuted = trials.claimed and not confirms(decrease, trials.claimed, self.now.f,
                                                           self.now.rounding)
        if least < decrease < INFINITY and not self.now.refuted:
            if trials.claimed or self.now.trusts or not (
                    doubts or is_surprising(decrease, predicted, INFINITY, 0)):
                self.now.stage = LOWER
                if self.now.thorough and self.now.flat and not (self.now.lines or trials.second):
                    self.now.valley_f = self.now.f  # f falls along a flat direction: a valley
            else:
                trials.claimed, trials.t = decrease, neighbour(trials.t)
                trials.count -= 1
            return
        trials.claimed = 0
        # Bracket t. On a plateau, a dip may lie between a t that leaves f unchanged and a higher f.
        if self.now.refuted or trials.shrinks or not -self.now.least <= decrease < INFINITY and (
                not trials.grows or not fabs(decrease) <= trials.least):
            trials.high = trials.t
        else:
            trials.low = trials.t
        if trials.high and (trials.grows or trials.low and trials.low >= trials.longest):
            trials.most = 0
        elif trials.high and trials.low:
            trials.t = sqrt(trials.low * trials.high)
        elif trials.high and trials.second < 0 and -INFINITY < decrease < 0:
            # Go to the minimizer of a t^2 + b t^4, fitted to the negative curvature and this trial.
            trials.t *= max(sqrt(predicted / (predicted - decrease) / 2), 1 / trials.stride)
        elif trials.high:
            trials.t /= trials.stride
        elif not trials.grows and decrease > max(predicted / 2, MIN_PROMISE * trials.least,
                                                 self.now.rounding / <double>NOISE_SPREAD):
            trials.t *= trials.stride
        else:
            trials.t = min(trials.t * trials.stride, trials.longest)

    cdef void _end_trials(self) noexcept nogil:
        cdef Trials* trials = &self.now.trials
        if trials.both_sides and (trials.high or trials.longest or not trials.low):
            trials.sign, trials.slope, trials.t = -trials.sign, -trials.slope, self.now.t
            trials.low = trials.high = trials.count = 0
            trials.both_sides, trials.most = False, MOST_TRIALS
        else:
            self.now.stage = PRODUCT

    # Methods for each solver to override.

    cdef double precondition(self) except? -1 nogil:
        raise NotImplementedError

    cdef bint place(self, double t) except -1 nogil:
        raise NotImplementedError

    cdef int learn(self, const double* s, const double* y) except -1 nogil:
        return 0

    cdef double room(self, double sign) noexcept nogil:
        return INFINITY

    cdef double product_step(self, double t, double curvature) noexcept nogil:
        return t

    cdef double farthest(self) noexcept nogil:
        return 1 / self.length(self.d)

    cdef bint is_too_short(self, double t) noexcept nogil:
        return predicted_at(&self.now.trials, t) <= self.now.least

    cdef bint further_line(self) except -1 nogil:
        return False


cdef bint is_valid_check(const Check* check) noexcept nogil:
    return (PRODUCT <= check.stage <= CHECKED and check.products >= 0 and check.flats >= 0
            and 0 <= check.most <= CLEAR_SNR and 0 <= check.spare <= CLEAR_SNR and 0 <= check.longer
            and check.most_longer <= MOST_TRIALS
            and check.lines >= 0 and check.trials.count >= 0 and check.trials.most <= MOST_TRIALS)


cdef void across_ties(Py_ssize_t n, const double* x, const double* scales, double* r,
                      double* table) noexcept nogil:
    """Finds equal |x[j]| with a hash table of 2 n slots. The last 30 bits of x[j] are ignored,
    since a saddle point magnifies rounding errors between variables that should be equal."""
    cdef uint32_t* places = <uint32_t*>table  # an index plus 1, or 0 where empty
    cdef uint64_t key, place
    cdef Py_ssize_t i, j
    fill(n, 0, table)
    fill(n, 0, r)
    for j in range(n):
        if not scales[j]:
            continue
        key = digits_of(fabs(x[j])) >> 30
        place = scrambled(key) % (2 * n)
        while places[place] and digits_of(fabs(x[places[place] - 1])) >> 30 != key:
            place = (place + 1) % (2 * n)
        if places[place]:
            i = places[place] - 1
            r[j] = pseudorandom(j, 0) / scales[j]
            r[i] -= r[j] if (x[i] < 0) == (x[j] < 0) else -r[j]
        places[place] = j + 1


cdef class Plain(SecondOrder):
    """The check without a solver, for tests. `fun` returns f and g, H = I, and scales are 1."""

    cdef Check state
    cdef double t  # the next point to evaluate is x + t d

    cdef double precondition(self) except? -1 nogil:
        accumulate(self.n, -1, self.r, self.d)
        return 0

    cdef int learn(self, const double* s, const double* y) except -1 nogil:
        """Sets d = (r'y / s'y) s, so that d - r is conjugate to s."""
        fill(self.n, 0, self.d)
        accumulate(self.n, inner(self.n, self.r, y) / self.now.sy, s, self.d)
        return 0

    cdef bint place(self, double t) except -1 nogil:
        self.t = t
        return True

    def run(self, fun, x, double least, double error=0):
        """Returns the final state, the Newton step, and the step to a lower point or None."""
        cdef const double[::1] g, s, y, scales = np.ones(len(x))
        cdef double[::1] r, d, newton
        r, d, newton = np.zeros((3, len(x)))
        self.n, self.now = len(x), &self.state
        self.scales, self.r, self.d, self.newton = &scales[0], &r[0], &d[0], &newton[0]
        f, g = fun(x)
        self.prepare(1)
        self.now.f, self.now.error = f, error
        self.now.least = self.now.least_if_flat = least
        self.now.most, self.now.plateau = 2 * self.n, 1
        self.begin(self.n)
        while want := self.advance():
            s = self.t * d.base
            value, gradient = fun(x + s.base)
            y = gradient - g
            if want == BOTH:
                self.tell_product(value - f, &s[0], &y[0], &g[0], &g[0])
            else:
                self.tell_trial(f - value, False)
        return self.state, newton.base, s.base if self.now.stage == LOWER else None
