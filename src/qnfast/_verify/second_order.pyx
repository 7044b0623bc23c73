"""The second-order check. second_order.pxd describes the method and the interface."""
import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, copysign, fabs, isfinite, isnan, sqrt
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memset

from qnfast._kernels.bits cimport digits_of
from qnfast._kernels.loops cimport fill, inner
from qnfast._numerics.random cimport pseudorandom, scrambled
from qnfast._numerics.surprise cimport bears_out, is_surprising, neighbour
from qnfast._protocol.request cimport BOTH, VALUES
from qnfast._verify.diagnosis cimport NOISE_SPREAD

cdef const double SHORTEST_PRODUCT = 1e-6  # it leaves ten digits of the change in g
cdef const double FAINT_DECREASE = 1e-6  # of a significant one: a few longer trials bring that
cdef const double NARROWEST_BRACKET = 1.5  # as a ratio: no dip that matters hides in less


cdef inline void accumulate(Py_ssize_t n, double a, const double* x, double* out) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        out[j] += a * x[j]


cdef class SecondOrder:
    cdef void prepare(self, double level) noexcept nogil:
        cdef int round = self.now.round + 1
        cdef double lost_at = self.now.lost_at if round > 1 else INFINITY
        cdef Py_ssize_t j
        memset(self.now, 0, sizeof(Check))
        self.now.lost_at = lost_at
        # The flat share is what the inexactness of s leaves of the other directions.
        self.now.round, self.now.epsilon, self.now.flat_share = round, CLEAR * DBL_EPSILON, 1e-14
        if self.r:
            fill(self.n, 0, self.newton)
            for j in range(self.n):
                self.r[j] = level * pseudorandom(j, round) / self.scales[j] if self.scales[j] else 0

    cdef void begin(self, Py_ssize_t count) noexcept nogil:
        """r has so many components. A valley that differences could not follow is still there
        until f falls, even if this r misses it."""
        self.now.share = self.residual() / max(count, 1)
        if self.now.thorough and self.now.lost_at - self.now.f <= CLEAR * self.now.least:
            self.now.hidden = INFINITY

    cdef void seek_flattest(self, bint central) noexcept nogil:
        self.now.flat_share, self.now.thorough = 0, central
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
        return self._hidden() > CLEAR * least

    cdef double _hidden(self) noexcept nogil:
        return min(self.now.hidden, fabs(self.now.f))

    cdef double length(self, const double* step) noexcept nogil:
        """max |step[j]| / scales[j], over the variables that are not held."""
        cdef double longest = 0
        cdef Py_ssize_t j
        for j in range(self.n):
            if isnan(step[j]):
                return NAN
            if self.scales[j]:
                longest = max(longest, fabs(step[j]) / self.scales[j])
        return longest

    cdef double residual(self) noexcept nogil:
        """Its squared length."""
        cdef double total = 0
        cdef Py_ssize_t j
        for j in range(self.n):
            total += (self.r[j] * self.scales[j]) ** 2
        return total

    # Products.

    cdef bint _place_product(self) except -1 nogil:
        cdef Check* now = self.now
        cdef double curvature = self.precondition(), residual = self.residual(), unit, length
        cdef int most = now.most + (now.spare if residual > now.last_residual else 0)
        now.last_residual = residual
        # With 1e-3 of a direction's share left, r had only a 2% chance to miss a given direction.
        # After the first product a smaller rest costs nothing.
        cdef double rest = 1e-5 if now.products <= 1 or now.thorough else 1e-3
        if now.thorough and now.products <= now.most // 3:  # the first sweep takes no chance
            rest *= rest
        if not residual > rest * now.share:
            now.complete = not now.partial
            return False
        if now.products >= most or now.flats >= MOST_FLATS:
            self._note_unresolved()
            if now.thorough and now.flats < MOST_FLATS and residual > now.share / <double>CLEAR:
                now.hidden = INFINITY  # even several sweeps have not found where r lies
                if not now.inconsistent:  # else unknown noise may be all that is to blame
                    now.lost_at = now.f
            return False
        if isnan(curvature):
            return False
        # So long that the change which H predicts stands clear of every known error.
        unit = 1 / self.length(self.d)
        curvature = curvature * unit * unit
        length = SHORTEST_PRODUCT
        if curvature > 0:
            length = max(length, sqrt(CLEAR * now.rounding / curvature),
                         CLEAR * now.error / curvature)
        now.t, now.longer = self.product_step(min(length, longest_product()) * unit, curvature), 0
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
        error += length * (2 * now.error + length * now.flat_share * now.stiffest)
        now.sy, now.sy_error, now.mismatch = sy, error, fabs(change - slope - sy / 2)
        if now.error and length < 2 * longest_product() and now.mismatch > fabs(sy) + error:
            now.hidden = max(now.hidden, now.mismatch)  # f is rougher than was known
        now.inconsistent |= now.mismatch > NOISE_SPREAD * error
        # So far out, a formula may have cancelled, unless the gradients explain its value.
        now.refuted = now.longer and length > 2 * longest_product() and (
            fabs(change) < NOISE_SPREAD * now.mismatch)
        if fabs(sy) < NOISE_SPREAD * error and self._lengthen(length, slope):
            return 0
        now.products += 1
        now.stiffest = max(now.stiffest, sy / length / length)
        now.flat = not sy > error
        if now.flat:
            self._note_unresolved()
            if now.thorough and change > CLEAR * now.least:
                # f is not level: this is a valley that differences cannot follow.
                now.hidden, now.lost_at = INFINITY, now.f
            self._leave_out(s, length)
            trials = self.begin_trials(fabs(t) / length / <double>STRIDE, slope / t,
                                       min(sy, 0) / t / t)
            if fabs(slope) > max(now.error * length, fabs(sy)):
                trials.t = max(trials.t, fabs(t))  # as far as the product has shown a descent
            trials.least, trials.longest = now.least_if_flat, now.plateau * fabs(t) / length
            trials.both_sides = now.error > 0 or fabs(slope) / length <= now.least or sy < -error
            return 0
        decrease = slope * (slope / sy) / 2
        now.decrease += decrease
        error = now.error * length
        now.hidden = max(now.hidden, error * (error / sy) / 2)
        now.sure_decrease += decrease if fabs(slope) > error else 0
        accumulate(n, -slope / sy, s, self.newton)
        accumulate(n, -inner(n, self.r, s) / sy, y, self.r)
        return self.learn(s, y)

    cdef bint _lengthen(self, double length, double slope) noexcept nogil:
        """After a product whose curvature is lost in the error of differences. Without a slope, the
        variables may be redundant, and a far point overflow."""
        cdef Check* now = self.now
        cdef double sign = copysign(1, now.t), factor = longest_product() / length
        if now.thorough:  # where a curvature has shown, only until that is clear
            factor = max(factor, NOISE_SPREAD if now.sy > now.sy_error else STRIDE * STRIDE)
        cdef double t = min(factor * fabs(now.t), self.room(sign) / 2)
        if now.near:
            t = min(t, self.farthest() / 2)
        elif not fabs(slope) > now.error * length or now.longer >= 4:
            t = min(t, STRIDE * self.farthest())
        if now.error and t > STRIDE * fabs(now.t) and now.longer < now.most_longer:
            now.stage, now.t, now.longer = LONGER, sign * t, now.longer + 1
        return now.stage == LONGER

    cdef void _note_unresolved(self) noexcept nogil:
        """No curvature is known to limit a step along d, whose slope has the gradient's error."""
        cdef double error = self.now.error * self.length(self.d)
        self.now.hidden = max(self.now.hidden, error * self.farthest())

    cdef void _leave_out(self, const double* s, double length) noexcept nogil:
        """Takes a flat direction out of r, to go on with the others."""
        cdef double part = 0, norm = 0, u
        cdef Py_ssize_t j
        for j in range(self.n):
            u = s[j] / length / self.scales[j] if self.scales[j] else 0
            part, norm = part + u * self.r[j] * self.scales[j], norm + u * u
        for j in range(self.n):
            if self.scales[j]:
                self.r[j] -= part / norm * (s[j] / length / self.scales[j]) / self.scales[j]
        self.now.flats, self.now.partial = self.now.flats + 1, True

    # Trials.

    cdef Trials* begin_trials(self, double t, double slope, double second) noexcept nogil:
        """Downhill, given f's derivatives along d. The caller may then change the settings."""
        cdef Trials* trials = &self.now.trials
        memset(trials, 0, sizeof(Trials))
        trials.t, trials.sign = t, -1 if slope > 0 else 1
        trials.slope, trials.second = -fabs(slope), second
        trials.least, trials.stride, trials.most = self.now.least, STRIDE, MOST_TRIALS
        self.now.stage, self.now.t = TRIAL, t
        return trials

    cdef bint _place_trial(self) except -1 nogil:
        cdef Trials* trials = &self.now.trials
        trials.t = min(trials.t, self.room(trials.sign))
        if trials.count >= trials.most or not trials.low < trials.t < INFINITY or (
                0 < trials.high < NARROWEST_BRACKET * trials.low):
            return False
        if trials.high and not trials.low and not trials.claimed and self.is_too_short(trials.t):
            return False
        return self.place(trials.sign * trials.t)

    cdef void tell_trial(self, double decrease, bint doubts) noexcept nogil:
        """With `doubts`, a neighbour must bear out even a decrease that was predicted."""
        cdef Trials* trials = &self.now.trials
        cdef double predicted = predicted_at(trials, trials.t)
        # Beside what the error hides, a far smaller gain would only make the run creep.
        cdef double least = max(trials.least, self._hidden() / <double>(CLEAR * CLEAR))
        trials.count += 1
        self.now.refuted = trials.claimed and not bears_out(decrease, trials.claimed, self.now.f,
                                                            self.now.rounding)
        if least < decrease < INFINITY and not self.now.refuted:
            if trials.claimed or self.now.trusts or not (
                    doubts or is_surprising(decrease, predicted, INFINITY, 0)):
                self.now.stage = LOWER
                if self.now.thorough and self.now.flat and not (self.now.lines or trials.second):
                    self.now.lost_at = self.now.f  # this flat direction is a valley too
            else:
                trials.claimed, trials.t = decrease, neighbour(trials.t)
                trials.count -= 1
            return
        trials.claimed = 0
        # On a plateau, a dip may lie between a trial that leaves f as it is and one that raises it.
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
            # To the minimum of the quartic that has this curvature.
            trials.t *= max(sqrt(predicted / (predicted - decrease) / 2), 1 / trials.stride)
        elif trials.high:
            trials.t /= trials.stride
        elif not trials.grows and decrease > max(predicted / 2, FAINT_DECREASE * trials.least,
                                                 self.now.rounding / <double>NOISE_SPREAD):
            trials.t *= trials.stride
        else:
            trials.t = min(trials.t * trials.stride, trials.longest)

    cdef int _end_trials(self) except -1 nogil:
        cdef Trials* trials = &self.now.trials
        if trials.both_sides and (trials.high or trials.longest or not trials.low):
            trials.sign, trials.slope, trials.t = -trials.sign, -trials.slope, self.now.t
            trials.low = trials.high = trials.count = 0
            trials.both_sides, trials.most = False, MOST_TRIALS
        else:
            self.now.stage = PRODUCT
        return 0

    # The solver's operations.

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
            and 0 <= check.most <= CLEAR and 0 <= check.spare <= CLEAR and 0 <= check.longer
            and check.most_longer <= MOST_TRIALS
            and check.lines >= 0 and check.trials.count >= 0 and check.trials.most <= MOST_TRIALS)


cdef void across_ties(Py_ssize_t n, const double* x, const double* scales, double* r,
                      double* table) noexcept nogil:
    """By a hash table with 2 n places. The last 30 bits do not count, since a saddle
    magnifies the rounding errors across it."""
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
    """The check alone, for a Python function that returns f and g, with H = I and scales of 1."""

    cdef Check state
    cdef double[:, ::1] vectors  # the scales, r, d, the Newton step and the step to the point

    cdef double precondition(self) except? -1 nogil:
        accumulate(self.n, -1, self.r, self.d)
        return 0

    cdef int learn(self, const double* s, const double* y) except -1 nogil:
        """Leaves in d what makes the next direction conjugate."""
        fill(self.n, 0, self.d)
        accumulate(self.n, inner(self.n, self.r, y) / self.now.sy, s, self.d)
        return 0

    cdef bint place(self, double t) except -1 nogil:
        fill(self.n, 0, &self.vectors[4, 0])
        accumulate(self.n, t, self.d, &self.vectors[4, 0])
        return True

    def run(self, fun, x, double least, double error=0):
        """The state at the end, the Newton step, and the step to a lower point or None."""
        cdef const double[::1] g, y
        self.n, self.now, self.vectors = len(x), &self.state, np.zeros((5, len(x)))
        self.scales, self.r, self.d = &self.vectors[0, 0], &self.vectors[1, 0], &self.vectors[2, 0]
        self.newton, self.vectors[0, :] = &self.vectors[3, 0], 1
        f, g = fun(x)
        self.prepare(1)
        self.now.f, self.now.least, self.now.least_if_flat, self.now.error = f, least, least, error
        self.now.most, self.now.plateau = 2 * self.n, 1
        self.begin(self.n)
        step = np.asarray(self.vectors[4])
        while want := self.advance():
            value, gradient = fun(x + step)
            y = gradient - g
            if want == BOTH:
                self.tell_product(value - f, &self.vectors[4, 0], &y[0], &g[0], &g[0])
            else:
                self.tell_trial(f - value, False)
        return self.state, np.asarray(self.vectors[3]), step if self.now.stage == LOWER else None
