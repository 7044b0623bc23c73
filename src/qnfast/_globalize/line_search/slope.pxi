# The first step at which the slope has risen to m times its starting value.
#
# m = 0 is the exact search, and finds the nearest local minimum. So that none is jumped, the
# search starts short and lengthens the step by a small factor at a time.
# Uses: base
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, isinf, isnan


cdef class Slope(Search):
    cdef double m, c, tol

    def __init__(self, int most, double m, double c, double tol):
        Search.__init__(self, most)
        self.m, self.c, self.tol, self.precise = m, c, tol, True

    cdef double first_step(self, Line* line) noexcept nogil:
        if line.fresh:
            return min(1.0 / 16, line.unit / 1024)
        return min(1, line.unit) / 16

    cdef Verdict judge(self, Line* line, Trial now) noexcept nogil:
        cdef double m = min(self.m, self.c * line.gnorm) if self.m > 0 else self.m
        cdef double gap = now.slope - m * line.slope0, guess, low, high
        cdef bint lower = now.change < 0 and (m < 0 or now.change <= line.low.change + line.noise)
        if isnan(now.slope):
            if lower:
                return NEED_SLOPE
            line.high = now
            return self.narrow(line)
        if lower and (fabs(gap) <= -self.tol * line.slope0 or line.projected):
            return ACCEPT
        if lower and gap < 0 and now.alpha >= line.longest:
            return ACCEPT
        if lower and gap < 0:
            line.low = now
        else:
            line.high = now
        low, high = line.low.alpha, line.high.alpha
        guess = now.alpha - gap * (now.alpha - line.before.alpha) / (now.slope - line.before.slope)
        if now.change < 0 and min(high - low, fabs(guess - now.alpha)) <= 4 * DBL_EPSILON * (
                now.alpha + line.unit):
            return ACCEPT  # x cannot be placed any better
        if isinf(high):
            high = low * (2 if line.trials < 30 else 10)
            line.alpha = guess if low < guess < high else high
            return TRY
        # The secant rule, for as long as it at least halves the gap.
        if low < guess < high and line.advances < 2:
            line.advances += fabs(gap) > 0.5 * fabs(line.before.slope - m * line.slope0)
            line.alpha = guess
            return TRY
        line.advances = 0
        if low == 0:
            return self.narrow(line)
        line.alpha = (low + high) / 2
        return TRY
