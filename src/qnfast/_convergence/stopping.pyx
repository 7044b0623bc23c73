"""The tests that the user can set."""
cimport cython
from libc.math cimport INFINITY, fabs, pow

from qnfast._kernels.simd cimport norm
from qnfast._results.codes cimport DECREASE, RUNNING, STEP

cdef double CEILING = 1e-5  # SciPy's gtol, so that no success of ours is a failure by its test


@cython.final
cdef class Stopping:
    def __init__(self, gtol, double order, double ftol, double xrtol):
        self.automatic = gtol is None
        self.gtol = CEILING if gtol is None else gtol
        self.norm, self.ftol, self.xrtol = order, ftol, xrtol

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
        return self._norm(at) + error * at.now.error <= self.gtol

    cdef int step_is_small(self, const Iterate* at, const double* s) noexcept nogil:
        cdef double f = at.now.f, last = at.now.last_f
        if self.ftol and 0 <= last - f <= self.ftol * max(fabs(last), fabs(f), 1):
            return DECREASE
        if self.xrtol and norm(at.size, s) <= self.xrtol * (self.xrtol + norm(at.size, at.x)):
            return STEP
        return RUNNING
