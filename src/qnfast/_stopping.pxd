# The tests of success. docs/stopping.md states them for users.
from qnfast._state cimport Iterate


cdef class Stopping:
    cdef bint automatic  # no gtol was given
    cdef double gtol, norm, ftol, xrtol
    # For each variable, whether any step has changed its gradient much.
    cdef unsigned char[::1] tested
    cdef Py_ssize_t untested

    cdef void clear(self) noexcept nogil
    # Takes note of a step's y, and of the new gradient.
    cdef void observe(self, const double* g, const double* y) noexcept nogil
    # Whether the gradient test holds. `error` counts the error of finite differences in.
    cdef bint gradient_is_small(self, const Iterate* at, bint error) noexcept nogil
    # STEP or DECREASE if that optional test holds for the step s, else RUNNING.
    cdef int step_is_small(self, const Iterate* at, const double* s) noexcept nogil

    cdef double _norm(self, const Iterate* at) noexcept nogil
    cdef bint _is_relatively_small(self, const Iterate* at, double error) noexcept nogil
