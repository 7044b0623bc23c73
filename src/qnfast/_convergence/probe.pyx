"""Tells a minimum hidden in noise from a wrong gradient, a kink and a plateau.

Stages 0 to 5 evaluate three pairs x + h and x - h, with h a millionth of x. Second differences
there cancel the smooth part, and leave the noise of f and of g. Stage 6 evaluates one point
far enough off to show what a real change in g looks like. If g disagrees with f, later stages
halve the set of components until one is left.
"""
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, frexp, isfinite, ldexp, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memset

from qnfast._kernels.simd cimport simd
from qnfast._iteration.iterate cimport room
from qnfast._objectives.request cimport WANT_BOTH, WANT_F
from qnfast._results.codes cimport (
    DOMAIN_EDGE, FLAT, KINK, NO_PROGRESS, NOISE_FLOOR, PRECISION, UNBOUNDED, WRONG_GRADIENT,
)

cdef enum:
    FAR_STAGE = 6
    DONE = -1

cdef double NEAR = 1e-6  # wide enough to see the noise of single precision
cdef double FAR = 3e-2
cdef double LEAST_ZOOM = 1e-7  # which leaves the near points some hundred roundings away


cdef inline double width(const Iterate* at, Py_ssize_t i) noexcept nogil:
    """The size of x[i] for probing. It is local, since x0 may have been far larger."""
    return max(fabs(at.x[i]), 0.01 * min(at.typical[i], 1))


cdef double offset(const Iterate* at, Py_ssize_t i, const Findings* found,
                   int pair) noexcept nogil:
    """A pseudo-random h[i]. Pair 0 heads downhill, and pair 3 is the far point."""
    cdef uint64_t bits = (<uint64_t>i + 1) * 0x9E3779B97F4A7C15ULL + 4 * found.round + pair
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL
    cdef double h = (FAR if pair == 3 else NEAR) * found.zoom * width(at, i)
    cdef bint down = at.g[i] > 0 if pair == 0 else (bits >> 40) & 1
    if at.lower:
        h = min(h, at.x[i] - at.lower[i], at.upper[i] - at.x[i])
    h *= 0.5 + 0.49 * ldexp(<double>(bits >> 44), -20)
    return -h if down else h


cdef double lowest_bit(double value) noexcept nogil:
    cdef int power
    cdef uint64_t digits = <uint64_t>ldexp(fabs(frexp(value, &power)), 53)
    return ldexp(<double>(digits & (~digits + 1)), power - 53) if digits else INFINITY


cdef class Probe:
    cdef void begin(self, const Iterate* at, double* work1, double* work2) noexcept nogil:
        self.found = Findings(
            round=self.found.round + 1, stage=0, zoom=1, verdict=NO_PROGRESS, noise=0,
            shrinks=False, quantum=lowest_bit(at.now.f), f_moved=False, hit_edge=False,
            f_first=0, bend=0, mismatch=0, margin=0, worst=0, first=0, last=at.n)
        self.second, self.spread = work1, work2
        memset(self.spread, 0, at.n * sizeof(double))

    cdef int ask(self, const Iterate* at, Request* trial) noexcept nogil:
        cdef Findings* found = &self.found
        cdef int stage = found.stage, pair = stage // 2
        cdef Py_ssize_t i, first = 0, last = at.n
        cdef double sign = -1 if stage % 2 else 1
        cdef bint moves = False
        if stage == DONE:
            return 0
        if stage > FAR_STAGE:
            pair, first, last = found.worst, found.first, (found.first + found.last) // 2
            sign *= 1 - 1e-6 * ((stage - FAR_STAGE + 1) // 2)
        elif pair == 2 and trial.inexact:  # differences smooth a kink, so f must reveal it
            sign *= 0.003
        for i in range(at.n):
            trial.x[i] = at.x[i]
            if first <= i < last:
                trial.x[i] += sign * offset(at, i, found, pair)
                moves |= trial.x[i] != at.x[i]
        if moves:
            return WANT_BOTH if stage <= FAR_STAGE else WANT_F
        if stage <= FAR_STAGE:  # every variable is on a bound
            found.stage = DONE
            return 0
        found.first = last
        found.stage = stage + 2 if found.last - found.first > 1 else DONE
        return self.ask(at, trial)

    cdef void tell(self, const Iterate* at, const Request* trial) noexcept nogil:
        cdef Findings* found = &self.found
        cdef int stage = found.stage
        cdef bint finite = isfinite(trial.f) and (
            stage > FAR_STAGE or isfinite(simd.largest(at.n, trial.g)))
        found.stage += 1
        if finite:
            found.quantum = min(found.quantum, lowest_bit(trial.f))
        if stage == FAR_STAGE:
            found.hit_edge = not finite
            self._judge(at, trial)
        elif not finite:
            if stage < FAR_STAGE:
                found.verdict = UNBOUNDED if trial.f == -INFINITY else DOMAIN_EDGE
            found.stage = DONE
        elif stage < FAR_STAGE:
            self._measure(at, trial)
        else:
            self._accuse(at, trial)

    cdef int exchange(self, Tape tape, Py_ssize_t n, double* work1, double* work2) except -1:
        cdef Findings* found = &self.found
        self.second, self.spread = work1, work2
        tape.exchange(found, sizeof(Findings))
        tape.exchange(work1, n * sizeof(double))
        tape.exchange(work2, n * sizeof(double))
        tape.require(found.verdict in (DOMAIN_EDGE, FLAT, KINK, NO_PROGRESS, NOISE_FLOOR,
                                       PRECISION, UNBOUNDED, WRONG_GRADIENT))
        return tape.require(0 <= found.first < found.last <= n)

    cdef void _measure(self, const Iterate* at, const Request* trial) noexcept nogil:
        cdef Findings* found = &self.found
        cdef bint plus = found.stage % 2
        cdef double h, change, bend = 0, slope = 0, explained = 0, rise, even, odd
        cdef Py_ssize_t i
        for i in range(at.n):
            h, change = trial.x[i] - at.x[i], trial.g[i] - at.g[i]
            self.second[i] = change if plus else self.second[i] + change
            bend += 0.5 * change * h
            if not plus:
                slope -= at.g[i] * h
                explained += (1e-3 * fabs(at.g[i]) + 2 * fabs(self.second[i])) * fabs(h)
                # x itself is known to a few roundings, and so is g to their effect on it.
                self.spread[i] = max(self.spread[i], fabs(self.second[i]),
                                     fabs(change) * (4 * DBL_EPSILON / NEAR / found.zoom))
        found.f_moved |= trial.f != at.now.f
        if plus:
            found.f_first, found.bend = trial.f, bend
            return
        rise = (found.f_first - at.now.f) + (trial.f - at.now.f)
        if found.stage == 2 and self._zoom_in(at, fabs(found.bend + bend), rise):
            return
        even = 0.5 * fabs(rise - found.bend - bend)
        if found.stage < FAR_STAGE:
            found.shrinks |= trial.inexact and even > 0.01 * fabs(rise)
        else:
            found.shrinks &= trial.f != at.now.f and max(even, found.quantum) < 0.01 * found.noise
        found.noise = max(found.noise, even)
        odd = (found.f_first - trial.f) / 2 - slope
        if found.stage == 2 or fabs(odd) - explained > fabs(found.mismatch) - found.margin:
            found.mismatch, found.margin, found.worst = odd, explained, found.stage // 2 - 1

    cdef bint _zoom_in(self, const Iterate* at, double bend, double rise) noexcept nogil:
        """Starts again with smaller offsets if the far point would lie beyond f's features.

        That happens when a variable is large against its own range, as a date is.
        """
        cdef double level = max(fabs(at.now.f), at.now.first_f - at.now.f), zoom = self.found.zoom
        bend -= 10 * NEAR * zoom * at.n * at.now.relative_error  # which is not f's doing
        if rise > 0.1 * level:  # so far out that the gradient may have died away
            bend = rise
        if not bend > 1e-8 * level > 0 or zoom <= LEAST_ZOOM:
            return False
        self.begin(at, self.second, self.spread)
        self.found.zoom = max(zoom * sqrt(1e-10 * level / bend), LEAST_ZOOM)
        return True

    cdef void _judge(self, const Iterate* at, const Request* trial) noexcept nogil:
        cdef Findings* found = &self.found
        cdef double f = fabs(at.now.f), size, gain
        cdef double gradient = 0, noise = 0, signal = 0, top = 0
        cdef double error = at.now.relative_error * min(1, 100 * found.zoom)
        cdef bint each_hidden = True
        cdef Py_ssize_t i
        found.stage = DONE
        if not found.f_moved and (trial.f == at.now.f or found.hit_edge):
            found.verdict, found.noise = FLAT, 0
            return
        if not found.f_moved:  # f is rounded more coarsely than anything that was seen
            found.noise = max(found.noise, 10 * fabs(found.mismatch))
        found.noise = max(found.noise, 0.5 * found.quantum)
        if not trial.inexact and fabs(found.mismatch) > found.margin + 20 * found.noise:
            found.verdict = WRONG_GRADIENT
            found.stage = FAR_STAGE + 1 if at.n > 1 else DONE
            return
        for i in range(at.n):
            size = found.zoom * width(at, i)
            if at.lower and room(at, i) == 0:
                continue
            gain = fabs(at.g[i]) * min(size, room(at, i))
            size *= self.spread[i]
            gradient, noise, top = gradient + gain, noise + size, max(top, gain)
            each_hidden &= gain <= 100 * size + error or gain <= 1e-9 * f
            if not found.hit_edge:
                signal += fabs(trial.g[i] - at.g[i]) * found.zoom * width(at, i)
        if found.hit_edge:  # no far point: curvature near at hand has to do
            signal = max(f, at.now.first_f - at.now.f) * 1e-2
        if found.shrinks:
            found.verdict, found.noise = KINK, 0
        elif noise + error > signal / (30 if trial.inexact else 1000):
            # A jump in g moves f by no more than the jump times h; real noise in f is larger.
            found.verdict = KINK if found.noise <= 2 * NEAR * noise else PRECISION
            if found.verdict == KINK and not trial.inexact:
                found.noise = 0
        elif each_hidden and gradient <= 2 * noise + at.n * error:
            # In a very narrow valley, the noise from its walls can hide a real slope.
            found.verdict = NOISE_FLOOR if f <= 1e-8 * gradient or top <= max(
                1e-2 * f, 1e4 * found.noise, 30 * error, 1e-7 * min(at.now.first_f - at.now.f, 1)
            ) else PRECISION

    cdef void _accuse(self, const Iterate* at, const Request* trial) noexcept nogil:
        cdef Findings* found = &self.found
        cdef Py_ssize_t i, middle = (found.first + found.last) // 2
        cdef double odd = (trial.f - found.f_first) / 2
        if found.stage % 2 == 0:  # the point at -h comes first here
            found.f_first = trial.f
            return
        for i in range(found.first, middle):
            odd -= at.g[i] * (trial.x[i] - at.x[i])
        if fabs(odd) >= fabs(found.mismatch - odd):
            found.last, found.mismatch = middle, odd
        else:
            found.first, found.mismatch = middle, found.mismatch - odd
        if found.last - found.first == 1:
            found.stage = DONE
