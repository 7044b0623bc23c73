# Wolfe conditions: sufficient decrease, and a slope that has flattened by the factor c2.
#
# With c2 = 1 and the weak form, this is Fletcher's search: any decrease with s'y > 0.
# Uses: base
from libc.math cimport isnan

# A step can overshoot onto a plateau, which is lower and flat but no minimum. Its decrease is then
# far less than predicted. So c1 is at least BOLD_C1 for a step whose length is a guess, or whose
# predicted decrease is BOLD_RATIO times the last actual one. On CUTEst that costs nothing.
cdef const double BOLD_RATIO = 3
cdef const double BOLD_C1 = 0.1


cdef class Wolfe(Search):
    cdef double c1, c2
    cdef bint strong

    def __init__(self, int most, double c1, double c2, bint strong):
        Search.__init__(self, most)
        self.c1, self.c2, self.strong = c1, c2, strong

    cdef Verdict judge(self, Line* line, Trial now) noexcept nogil:
        cdef double flat = -self.c2 * line.slope0
        cdef bint bold = line.guessed or (
            self.doubts_leaps and -line.predicted > BOLD_RATIO * line.last_decrease)
        cdef double c1 = max(self.c1, min(BOLD_C1, self.c2)) if bold else self.c1
        if now.change > c1 * line.predicted or now.change > line.low.change + line.noise:
            line.high = now
            return self.narrow(line)
        if isnan(now.slope):
            return NEED_SLOPE
        # A projected path has kinks, where no step may meet the strong condition.
        if now.slope > -flat and (now.slope <= flat or line.projected or not self.strong):
            return ACCEPT
        if now.alpha >= line.longest and now.slope <= 0:
            return ACCEPT
        if now.slope * (now.alpha - line.low.alpha) > 0:
            line.high = line.low
        line.low = now
        return self.narrow(line)
