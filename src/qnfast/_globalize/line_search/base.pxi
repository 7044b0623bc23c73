# What all line searches share: noise, non-finite values and interpolation.
#
# The base class is itself the search called "none": it takes the first finite point.
from libc.math cimport INFINITY, NAN, copysign, fabs, isfinite, isinf, isnan, pow, sqrt

from qnfast._numerics.surprise cimport confirms, is_sudden, is_surprising, neighbour


cdef double cubic_minimum(Trial a, Trial b) noexcept nogil:
    cdef double theta = a.slope + b.slope - 3 * (a.change - b.change) / (a.alpha - b.alpha)
    cdef double unit = max(fabs(theta), fabs(a.slope), fabs(b.slope))  # against overflow
    cdef double square = (theta / unit) * (theta / unit) - (a.slope / unit) * (b.slope / unit)
    if not square >= 0:
        return NAN
    cdef double root = copysign(unit * sqrt(square), b.alpha - a.alpha)
    return b.alpha - (b.alpha - a.alpha) * (
        (b.slope + root - theta) / (b.slope - a.slope + 2 * root))


cdef double interpolate(Trial low, Trial high) noexcept nogil:
    """Where the minimum seems to be, as a fraction of the way from low to high."""
    cdef double width = high.alpha - low.alpha, fall = -low.slope * width
    cdef double excess = high.change - low.change + fall  # over the tangent at low
    cdef double quadratic = fall / (2 * excess), power, cubic
    if isnan(high.slope):
        return quadratic
    cubic = (cubic_minimum(low, high) - low.alpha) / width
    if high.change <= low.change:
        return cubic
    # A cubic can only halve or third the step against a steep wall, so fit a power there.
    power = (high.slope - low.slope) * width / excess
    if power > 3:
        return min(pow(fall / (power * excess), 1 / (power - 1)), 0.5)
    return (cubic + quadratic) / 2 if quadratic < cubic else cubic


cdef inline bint needs_neighbour(const Line* line, double decrease) noexcept nogil:
    """Whether a neighbour should bear out this decrease. It cannot where a bound has stopped a
    variable, and need not where the search has already believed half as much."""
    return (is_surprising(decrease, -line.predicted, line.last_decrease, line.noise)
            or (line.alpha > line.leap and decrease > line.noise)
            or (line.leap < INFINITY and is_sudden(decrease, line.last_decrease))) and not (
        line.borne_out or line.projected or line.alpha < line.finest
        or decrease < -2 * line.low.change)


cdef class Search:
    def __init__(self, int most):
        self.most, self.eager = most, True

    cdef double first_step(self, Line* line) noexcept nogil:
        return 1

    cdef Verdict judge(self, Line* line, Trial now) noexcept nogil:
        return NEED_SLOPE if isnan(now.slope) else ACCEPT

    cdef void begin(self, Line* line) noexcept nogil:
        line.trials = line.retreats = line.advances = 0
        line.claimed = line.borne_out = 0
        line.low = line.before = Trial(alpha=0, change=0, slope=line.slope0)
        line.high = Trial(alpha=INFINITY, change=INFINITY, slope=NAN)
        line.alpha = min(self.first_step(line), line.longest)

    cdef Verdict tell(self, Line* line, double f, double slope, bint has_slope) noexcept nogil:
        cdef Trial now = Trial(alpha=line.alpha, change=f - line.f0,
                               slope=slope if has_slope else NAN)
        cdef Verdict verdict
        cdef double claimed = line.claimed
        line.claimed = 0
        line.refuted = claimed and not confirms(-now.change, claimed, line.f0, line.noise)
        line.borne_out |= claimed != 0
        if line.refuted:  # f may have broken down nearer too, so every step is a leap
            line.leap = 0
        if line.refuted or not isfinite(now.change) or (has_slope and not isfinite(slope)):
            line.high = now = Trial(alpha=line.alpha, change=INFINITY, slope=NAN)
            verdict = self.narrow(line)
        elif self.doubts_leaps and needs_neighbour(line, -now.change):
            line.claimed, line.alpha = -now.change, neighbour(line.alpha)
            return TRY
        else:
            # Near a minimum f stops changing before the slope does. The trapezoid rule then
            # gives the better value, and turns every test of decrease into Hager and Zhang's
            # approximate one ("A new conjugate gradient method with guaranteed descent").
            if fabs(now.change) <= line.noise and -line.predicted <= 1e3 * line.noise:
                if not has_slope:
                    return NEED_SLOPE
                now.change = line.predicted * (1 + slope / line.slope0) / 2
            verdict = self.judge(line, now)
        if verdict != TRY:
            return verdict
        line.before, line.borne_out = now, False
        line.trials += 1
        line.alpha = min(line.alpha, line.longest)
        if (line.trials >= self.most or not 0 < line.alpha < INFINITY
                or line.alpha == line.low.alpha or line.alpha == line.high.alpha):
            return FAIL
        return TRY

    cdef Verdict narrow(self, Line* line) noexcept nogil:
        cdef Trial low = line.low, high = line.high
        cdef double fraction, most
        if isinf(high.alpha):
            line.advances += 1
            most = low.alpha * (10 if line.advances <= 3 else 100)
            line.alpha = cubic_minimum(line.before, low)
            line.alpha = min(max(line.alpha, 2 * low.alpha), most) if (
                line.alpha > low.alpha) else most
            return TRY
        if low.alpha == 0 and isinf(high.change):
            # 1/4, 1/16, 1/256, ...: near a domain's edge at first, yet quick from 1e300.
            line.alpha = high.alpha * pow(0.25, 1 << min(line.retreats, 6))
            line.retreats += 1
            return TRY
        if low.alpha > 0 and high.alpha > 200 * low.alpha:
            line.alpha = sqrt(low.alpha) * sqrt(high.alpha)
            return TRY
        fraction = NAN if isinf(high.change) else interpolate(low, high)
        if isnan(fraction):
            fraction = 0.5
        elif low.alpha > 0:
            # Interpolation creeps along a flat stretch before a wall; then bisect.
            line.retreats = line.retreats + 1 if fraction < 0.1 else 0
            fraction = 0.5 if line.retreats > 1 else max(fraction, 0.05)
        elif fraction < 0.1:
            fraction = max(fraction, pow(0.1 if isnan(high.slope) else 1e-3, 1 + line.trials))
        line.alpha = low.alpha + (high.alpha - low.alpha) * min(fraction, 0.9)
        return TRY
