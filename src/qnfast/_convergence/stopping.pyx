"""The tests of success."""
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, ilogb, pow
from libc.string cimport memset

from qnfast._kernels.simd cimport norm, simd
from qnfast._iteration.iterate cimport room
from qnfast._results.codes cimport DECREASE, RUNNING, STEP

cdef double DEFAULT_GTOL = 1e-5
cdef double RELATIVE = 1e-5
cdef int SHRUNK = 7  # halvings of each component of the gradient, from its peak


cdef double trust(const Iterate* at) noexcept nogil:
    """From 0 to 1, how much a gradient of 1e-5 says: it is enough where the curvature is 1."""
    cdef double size = max(simd.largest(at.n, at.typical), 1)
    cdef double curvature = min(max(at.now.first_f - at.now.f, 0) / size / size, 1)
    return curvature * curvature


cdef class Stopping:
    def __init__(self, Py_ssize_t n, gtol, double order, double ftol, double xrtol):
        self.automatic = gtol is None
        self.gtol = DEFAULT_GTOL if gtol is None else gtol
        self.norm, self.ftol, self.xrtol = order, ftol, xrtol
        self.peaks_store = bytearray(2 * n if self.automatic else 0)
        self.peaks, self.count = <int16_t*><char*>self.peaks_store, n * self.automatic

    cdef void clear(self) noexcept nogil:
        memset(self.peaks, 0, self.count * sizeof(int16_t))

    cdef void observe(self, const Iterate* at) noexcept nogil:
        simd.raise_peaks(self.count, at.g, self.peaks)

    cdef double _norm(self, const Iterate* at) noexcept nogil:
        cdef double total = 0, least = INFINITY, part, top = at.now.gnorm
        cdef Py_ssize_t i
        if self.norm == INFINITY or top == 0 or (self.norm > 0 and top > self.gtol):
            return top
        for i in range(at.n):
            part = fabs(at.g[i])
            if at.lower:
                part = min(part, at.x[i] - at.lower[i] if at.g[i] > 0 else at.upper[i] - at.x[i])
            least = min(least, part)
            total += pow(part / top, self.norm)
        return least if self.norm == -INFINITY else top * pow(total, 1 / self.norm)

    cdef bint gradient_is_small(self, const Iterate* at, bint error) noexcept nogil:
        if not self._norm(at) + error * at.now.error <= self.gtol:
            return False
        return not self.automatic or self._is_relatively_small(at, error * at.now.relative_error)

    cdef bint _is_relatively_small(self, const Iterate* at, double error) noexcept nogil:
        cdef double f = fabs(at.now.f), fall = at.now.first_f - at.now.f
        cdef double gain, top = 0, step = 0
        cdef Py_ssize_t i
        for i in range(at.n):
            gain = fabs(at.g[i]) * room(at, i)  # what moving x[i] by its own size could bring
            # A gradient that has never been larger may be small only for x[i]'s large units.
            if gain > DBL_EPSILON * f and at.free_g[i] and (
                    ilogb(at.g[i]) + 1023 > self.peaks[i] - SHRUNK):
                return False
            top = max(top, gain)
            if at.free_g[i]:
                step = max(step, fabs(at.d[i]) / max(fabs(at.x[i]), min(at.typical[i], 1)))
        if top == 0 and (error == 0 or f == 0):
            return True
        top += error
        if at.now.nit == 0:  # without a step, a flat stretch looks just like a minimum
            return False
        # A constant added to f must not help, so the fall in f counts too, or else the step.
        if top <= RELATIVE * f and (top <= RELATIVE * fall or step <= 1e-6):
            return True
        if step > 1e-2:
            return False
        # A small f gives no scale. Then gtol stands in for one, as far as it can be trusted.
        if top <= 10 * RELATIVE * trust(at) and (top <= 0.3 * f or at.now.crawls):
            return True
        # Where the minimum is 0, ask that the model expect f to vanish, and that it nearly have.
        return f <= -10 * simd.dot(at.size, at.free_g, at.d) and (
            f <= 1e-7 * trust(at) or step <= 1e-10)

    cdef double tolerated(self, const Iterate* at) noexcept nogil:
        cdef double level = max(min(fabs(at.now.f), at.now.first_f - at.now.f), 10 * trust(at))
        cdef double size = max(at.now.x_max, simd.largest(at.n, at.typical))
        return min(self.gtol, RELATIVE * level / size) if self.automatic else self.gtol

    cdef int step_is_small(self, const Iterate* at, const double* s) noexcept nogil:
        cdef double f = at.now.f, last = at.now.last_f
        if self.ftol and 0 <= last - f <= self.ftol * max(fabs(last), fabs(f), 1):
            return DECREASE
        if self.xrtol and norm(at.size, s) <= self.xrtol * (self.xrtol + norm(at.size, at.x)):
            return STEP
        return RUNNING

    cdef int exchange(self, Tape tape) except -1:
        return tape.exchange(self.peaks, self.count * sizeof(int16_t))
