"""Checks whether a stationary point x is a minimizer. second_order.pxd has the method in full.

The check runs conjugate gradients on the true Hessian, with the search direction d and a residual r
that starts random. The preconditioner is the solver's inverse Hessian estimate H.

A "product" is a Hessian-vector product, measured as the change y of the gradient g over a step
s = t * d. The direction d is "flat" if s'y is negative or smaller than its error. A "trial" is an
evaluation of f along d, in search of a point lower than x. `now` holds the state of the check.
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

# The shortest step of a product, relative to the variables' scales. It gives y ten correct digits.
cdef const double MIN_PRODUCT_LENGTH = 1e-6
# A decrease of f below this fraction of a significant one is no reason to try a longer step.
cdef const double MIN_PROMISE = 1e-6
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
        # Rounding errors in s can change a curvature by this fraction of the largest curvature.
        self.now.flat_fraction = 1e-14
        if self.r:
            fill(self.n, 0, self.newton)
            for j in range(self.n):
                self.r[j] = level * pseudorandom(j, round) / self.scales[j] if self.scales[j] else 0

    cdef void begin(self, Py_ssize_t count) noexcept nogil:
        self.now.share = self.residual() / max(count, 1)
        # An earlier check may have found a valley too narrow for finite differences to resolve.
        # This check could miss that valley, because r is random. So assume that x is still in the
        # valley until f has fallen clearly.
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
        """The squared norm of the scaled residual: sum (r[j] * scales[j])^2."""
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
        # Conjugate gradients stop once |r|^2 <= tolerance * (the mean of the initial r[j]^2). With
        # a tolerance of 1e-3, any given direction has a 2% chance of being missed. The tolerance
        # after the first product is tighter, because an exact H would make r zero in one product.
        cdef double tolerance = 1e-5 if now.products <= 1 or now.thorough else 1e-3
        # A thorough check is stricter until the last third of its products, since r may by chance
        # have almost no component along a narrow valley.
        if now.thorough and now.products <= 2 * now.most // 3:
            tolerance *= tolerance
        if not residual > tolerance * now.share:
            now.complete = not now.partial
            return False
        if now.products >= most or now.flats >= MAX_FLATS:
            self._note_unresolved()
            if now.thorough and now.flats < MAX_FLATS and residual > now.share / <double>CLEAR_SNR:
                now.hidden = INFINITY  # no convergence, so a large decrease may have been missed
                # Blame a narrow valley, unless a mismatch between f and g points to noise.
                if not now.inconsistent:
                    now.valley_f = now.f
            return False
        if isnan(curvature):
            return False
        # Choose a step long enough that the predicted changes in f and g far exceed their errors.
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
        # If g does not explain the change in f over a long step, suspect a cancellation error in f.
        now.refuted = now.longer and length > 2 * longest_product() and (
            fabs(change) < NOISE_SPREAD * now.mismatch)
        if fabs(sy) < NOISE_SPREAD * error and self._lengthen(length, slope):
            return 0
        now.products += 1
        now.max_curvature = max(now.max_curvature, sy / length / length)
        now.flat = not sy > error
        if now.flat:
            self._note_unresolved()
            if now.thorough and change - max(slope, 0) > CLEAR_SNR * now.least:
                # f rose by more than its slope explains, although s'y is about 0. This indicates a
                # valley too narrow for finite differences to resolve.
                now.hidden, now.valley_f = INFINITY, now.f
            self._leave_out(s, length)
            trials = self.begin_trials(fabs(t) / length / <double>TRIAL_RATIO, slope / t,
                                       min(sy, 0) / t / t)
            if fabs(slope) > max(now.error * length, fabs(sy)):
                # The slope outweighs the curvature over the step s, so go at least as far as s.
                trials.t = max(trials.t, fabs(t))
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
        """Plans to repeat the last product with a longer step, because s'y was not clearly above
        its error. Returns False if no longer step is allowed.

        If f has no measurable slope along d, the step is capped, since f may overflow far from x.
        """
        cdef Check* now = self.now
        cdef double sign = copysign(1, now.t), factor = longest_product() / length
        if now.thorough:  # if s'y already exceeds its error, a smaller factor is enough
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
        """Records in `now.hidden` how large a decrease along d the error in g could conceal.
        With no curvature along d, that decrease is (error in the slope) * (longest step)."""
        cdef double error = self.now.error * self.length(self.d)
        self.now.hidden = max(self.now.hidden, error * self.farthest())

    cdef void _leave_out(self, const double* s, double length) noexcept nogil:
        """Removes from r its component along the flat step s, so that conjugate gradients can go on
        to other directions."""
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
        # Ignore a decrease that is tiny beside the decrease that the error in g could conceal.
        # Otherwise the solver would take a great many tiny steps.
        cdef double least = max(trials.least, self._hidden() / <double>(CLEAR_SNR * CLEAR_SNR))
        trials.count += 1
        self.now.refuted = trials.claimed and not confirms(decrease, trials.claimed, self.now.f,
                                                           self.now.rounding)
        if least < decrease < INFINITY and not self.now.refuted:
            if trials.claimed or self.now.trusts or not (
                    doubts or is_surprising(decrease, predicted, INFINITY, 0)):
                self.now.stage = LOWER
                if self.now.thorough and self.now.flat and not (self.now.lines or trials.second):
                    # f fell along a direction with no measurable curvature, so x is in a valley.
                    self.now.valley_f = self.now.f
            else:
                trials.claimed, trials.t = decrease, neighbour(trials.t)
                trials.count -= 1
            return
        trials.claimed = 0
        # Update the bracket [low, high] on t. A t that leaves f unchanged can be the lower end,
        # because f may dip between that t and a larger t at which f rises.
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
            # Model the change in f as a * t^2 + b * t^4, and move t to the model's minimizer. The
            # negative curvature gives a, and this trial gives b.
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
    """Finds variables of equal |x[j]| with a hash table of 2 * n slots. The comparison ignores the
    last 30 bits of x[j]. Near a saddle point, rounding errors grow and make equal variables drift
    slightly apart."""
    cdef uint32_t* places = <uint32_t*>table  # a slot holds j + 1 for variable j, or 0 if empty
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
    """The second-order check without a solver, for tests. H is the identity, and every variable has
    the scale 1."""

    cdef Check state
    cdef double t  # the next point to evaluate is x + t * d

    cdef double precondition(self) except? -1 nogil:
        accumulate(self.n, -1, self.r, self.d)
        return 0

    cdef int learn(self, const double* s, const double* y) except -1 nogil:
        """Sets d = (r'y / s'y) * s. `precondition` then subtracts r, making d conjugate to s."""
        fill(self.n, 0, self.d)
        accumulate(self.n, inner(self.n, self.r, y) / self.now.sy, s, self.d)
        return 0

    cdef bint place(self, double t) except -1 nogil:
        self.t = t
        return True

    def run(self, fun, x, double least, double error=0):
        """Checks the point x, where `fun` returns f and g. Returns the final state, the Newton
        step, and the step to a lower point. The last of these is None if no point was lower."""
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
