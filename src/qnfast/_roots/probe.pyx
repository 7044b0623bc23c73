"""One evaluation checks B. If that fails, or the residual is small, a ladder of ever longer lines
measures each equation's noise by fourth differences, as in More and Wild, "Estimating
computational noise", and finds the length at which a forward difference is best.
"""
from libc.math cimport INFINITY, fabs, isfinite

from qnfast._convergence.scatter cimport scatter
from qnfast._kernels.loops cimport copy, fill, length, top
from qnfast._kernels.memory cimport vectors
from qnfast._roots.scales cimport find_typical
from qnfast._roots.state cimport EVALUATE, PROCEED, inward, small_step, within

cdef enum:
    POINTS = 6  # beyond x, which gives three fourth differences
    # The rows of `memory` that follow the residuals along the line.
    STEPS = POINTS, LEVELS, CURVED, SLOPES, ROWS

cdef double CHECK = 30  # times the differences' step: their noise then shows in full
cdef double AGREED = 0.1  # of the change that B predicts
cdef double CLOSE = 1e-4  # of the merit; a smaller mismatch cannot be what stops the descent
cdef double SMALL = 1e-4  # a scaled residual above this is not noise, if B has passed the check
cdef double FIRST_RUNG = 1e-12, RUNG = 1e3  # from just above rounding, in few lines
cdef double LAST_RUNG = 1e24  # for a variable that has shrunk toward 0
cdef int MOST_LADDERS = 6  # in a run
cdef double FOURTH = 8.4  # a fourth difference of noise is sqrt(70) times as large as the noise
cdef double SIGNAL = 20  # times the noise, over a line: with less, it may be the shape of g
cdef double WITHIN = 4  # times the noise
cdef double NOISIEST = 1e-6  # share of its terms that an equation may keep because of the others
cdef double CANCELLATION = 100  # by which a slope along the line may fall short of the terms


cdef class Probe:
    def __init__(self, State state):
        self.state, self.memory = state, None

    cdef int begin(self, double stride) except -1 nogil:
        if self.memory is None:
            with gil:
                self.memory = vectors(ROWS, self.state.n)
        self.stride = stride
        find_typical(self.state)
        self._lay_line(CHECK * stride, 1)
        self._ask(1)
        self.point = 0
        return EVALUATE

    cdef bint _lay_line(self, double share, int points) noexcept nogil:
        """Returns whether it is much longer than the last."""
        cdef double* steps = &self.memory[STEPS, 0]
        cdef double step
        cdef bint longer = False
        cdef Py_ssize_t j
        for j in range(self.state.n):
            step = inward(self.state, j, points * scatter(j, 0) * small_step(self.state, j, share))
            longer |= fabs(step) > 2 * points * fabs(steps[j])
            steps[j] = step / points
        return longer

    cdef Order _ask(self, int point) noexcept nogil:
        cdef Py_ssize_t j
        self.point = point
        for j in range(self.state.n):
            self.state.request.x[j] = within(
                self.state, j, self.state.x[j] + point * self.memory[STEPS, j])
        return EVALUATE

    cdef Order tell(self) noexcept nogil:
        cdef Py_ssize_t n = self.state.n
        if self.point == 0:
            self._check()
            fill(3 * n, 0, &self.memory[LEVELS, 0])
            self.rung, self.best_rung, self.least_roughness = FIRST_RUNG, self.stride, n
            if self.ladders == MOST_LADDERS or (
                    self.agrees and top(n, self.state.weight, self.state.g) > SMALL):
                return self._conclude()
            self.ladders += 1
            self._lay_line(self.rung, POINTS)
            return self._ask(1)
        if self.state.trial_length == INFINITY:
            return self._conclude()
        copy(n, self.state.request.g, &self.memory[self.point - 1, 0])
        if self.point < POINTS:
            return self._ask(self.point + 1)
        if self._read_rung() and self.rung < LAST_RUNG:
            self.rung *= RUNG
            if self._lay_line(self.rung, POINTS):
                return self._ask(1)
        return self._conclude()

    cdef void _check(self) noexcept nogil:
        cdef double* steps = self.state.work[0]
        cdef double* miss = self.state.work[1]
        cdef double* size = self.state.work[2]
        cdef Py_ssize_t i, n = self.state.n
        for i in range(n):
            steps[i] = self.state.request.x[i] - self.state.x[i]
        self.state.B.times(steps, miss)
        for i in range(n):
            steps[i] = fabs(steps[i])
        self.state.B.magnitudes(steps, size)
        self.agrees = self.state.B.whole
        for i in range(n):
            miss[i] -= self.state.request.g[i] - self.state.g[i]
            # A slope that would not change g[i] over a whole typical size may be wrong.
            self.agrees &= fabs(miss[i]) <= AGREED * (
                size[i] + min(CHECK * self.stride, 1e-3) * fabs(self.state.g[i]))
        self.close = length(n, self.state.weight, miss) <= CLOSE * self.state.merit

    cdef bint _read_rung(self) noexcept nogil:
        """Returns whether some equation has yet to show its curvature. Longer lines would show
        only more of that, and could mistake a wave for noise."""
        cdef double[POINTS + 1] table
        cdef double signal, low, high, noise, roughness = 0
        cdef Py_ssize_t i, k
        cdef bint more = False
        for i in range(self.state.n):
            table[0] = self.state.g[i]
            for k in range(POINTS):
                table[k + 1] = self.memory[k, i]
            signal = fabs(table[POINTS] - table[0])
            difference_twice(table, POINTS + 1, &low, &high)
            roughness += min(POINTS * max(high, -low) / signal, 1) if signal > 0 else 1
            if self.memory[CURVED, i]:
                continue
            self.memory[SLOPES, i] = signal / (POINTS * self.rung)
            self.memory[CURVED, i] = 0 < high < 2 * low or 2 * high < low < 0
            more |= not self.memory[CURVED, i]
            difference_twice(table, POINTS - 1, &low, &high)
            noise = max(high, -low) / FOURTH
            if low < 0 < high and SIGNAL * noise < signal:
                self.memory[LEVELS, i] = max(self.memory[LEVELS, i], noise)
        if roughness < self.least_roughness:
            self.best_rung, self.least_roughness = self.rung, roughness
        return more

    cdef bint _is_noise(self) noexcept nogil:
        """The noisiest equation also hides the others' residuals from the merit."""
        cdef const double* noise = &self.memory[LEVELS, 0]
        cdef double* terms = self.state.work[1]
        cdef double share = 0, residual
        cdef Py_ssize_t i
        for i in range(self.state.n):
            self.state.work[0][i] = fabs(self.state.x[i])
        self.state.B.magnitudes(self.state.work[0], terms)
        for i in range(self.state.n):
            terms[i] = min(terms[i], CANCELLATION * self.memory[SLOPES, i])  # B may be wrong
            if fabs(self.state.g[i]) <= WITHIN * noise[i] and terms[i] > 0:
                share = max(share, min(WITHIN * noise[i] / terms[i], NOISIEST))
        for i in range(self.state.n):
            residual = fabs(self.state.g[i])
            if residual > WITHIN * noise[i] and not residual <= share * terms[i] < INFINITY:
                return False
        return top(self.state.n, NULL, noise) > 0

    cdef Order _conclude(self) noexcept nogil:
        if self._is_noise():
            self.cause = NOISE
        elif not self.agrees and self.best_rung != self.stride and isfinite(self.best_rung):
            self.cause, self.state.stride = BAD_STEPS, self.best_rung
        else:
            self.cause = GENUINE if self.agrees or self.close else MISMATCH
        return PROCEED


cdef void difference_twice(double* table, int count, double* low, double* high) noexcept nogil:
    """Replaces values by their second differences, and gives the range of those."""
    cdef int k
    low[0], high[0] = INFINITY, -INFINITY
    for k in range(count - 2):
        table[k] = (table[k + 2] - table[k + 1]) - (table[k + 1] - table[k])
        low[0], high[0] = min(low[0], table[k]), max(high[0], table[k])
