"""The tests of success."""
import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, pow
from libc.string cimport memset

from qnfast._kernels.simd cimport norm, simd
from qnfast._state cimport DECREASE, RUNNING, STEP, room, size_of

cdef double DEFAULT_GTOL = 1e-5


cdef class Stopping:
    def __init__(self, Py_ssize_t n, gtol, double norm, double ftol, double xrtol):
        self.automatic = gtol is None
        self.gtol = DEFAULT_GTOL if gtol is None else gtol
        self.norm, self.ftol, self.xrtol = norm, ftol, xrtol
        self.tested = bytearray(n if self.automatic else 1)

    cdef void clear(self) noexcept nogil:
        memset(&self.tested[0], 0, self.tested.shape[0])
        self.untested = self.tested.shape[0] if self.automatic else 0

    cdef void observe(self, const double* g, const double* y) noexcept nogil:
        if self.untested:
            self.untested = simd.mark_changed(self.tested.shape[0], g, y, &self.tested[0])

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
            # A gradient that no step has changed may be small only because x[i] has large units.
            if gain > DBL_EPSILON * f and not self.tested[i] and at.free_g[i]:
                return False
            top = max(top, gain)
            step = max(step, fabs(at.d[i]) / size_of(at, i) if at.free_g[i] else 0)
        top += error
        if top == 0:
            return True
        if at.now.nit == 0:  # without a step, a flat stretch looks just like a minimum
            return False
        # A constant added to f must not help, so the fall in f counts too, or else the step.
        if top <= 1e-5 * f and (top <= 1e-5 * fall or step <= 1e-6):
            return True
        # Where the minimum is 0, f gives no scale. Ask that the model expect f to vanish, and
        # that it nearly have. The smaller the fall, the less gtol says, and the more is asked.
        fall = min(max(fall, 0), 1)
        return f <= -10 * simd.dot(at.size, at.free_g, at.d) and (
            f <= 1e-7 * fall * fall or step <= 1e-10)

    cdef int step_is_small(self, const Iterate* at, const double* s) noexcept nogil:
        cdef double f = at.now.f, last = at.now.last_f
        if self.ftol and 0 <= last - f <= self.ftol * max(fabs(last), fabs(f), 1):
            return DECREASE
        if self.xrtol and norm(at.size, s) <= self.xrtol * (self.xrtol + norm(at.size, at.x)):
            return STEP
        return RUNNING

    def get_state(self):
        return {"tested": np.array(self.tested, dtype=bool)}

    def set_state(self, state):
        np.asarray(self.tested)[:] = state["tested"]
        self.untested = np.count_nonzero(~state["tested"]) if self.automatic else 0
