# Armijo-Goldstein conditions, c2 g's <= f+ - f <= c1 g's, which need f alone.
#
# With c2 = inf there is no lower limit, and this is Armijo's backtracking.
# Uses: base
from libc.math cimport isinf, isnan


cdef class Goldstein(Search):
    cdef double c1, c2

    def __init__(self, int most, double c1, double c2):
        Search.__init__(self, most)
        self.c1, self.c2, self.eager = c1, c2, False

    cdef Verdict judge(self, Line* line, Trial now) noexcept nogil:
        cdef double ratio = now.change / line.predicted, low, high, guess
        if ratio < self.c1:
            line.high = now
        elif ratio > self.c2 and now.alpha < line.longest and not line.projected:
            line.low = now
        else:
            return NEED_SLOPE if isnan(now.slope) else ACCEPT
        low, high = line.low.alpha, line.high.alpha
        guess = now.alpha / (2 * (1 - ratio))  # the parabola's minimum, where the ratio is 1/2
        if isinf(high):
            line.alpha = min(max(guess, 2 * low), 10 * low) if ratio < 1 else 10 * low
        elif low == 0:
            line.alpha = max(guess, high * 0.1 ** <double>(1 + line.trials))
        elif low + 0.1 * (high - low) < guess < high - 0.1 * (high - low):
            line.alpha = guess
        else:
            line.alpha = (low + high) / 2
        return TRY
