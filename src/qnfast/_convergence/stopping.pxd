# The tests of an iterate. docs/stopping.md states them for users.
cimport cython

from qnfast._iteration.iterate cimport Iterate


@cython.final
cdef class Stopping:
    cdef bint automatic  # no gtol was given, so a small gradient only nominates a point
    cdef double gtol, norm, ftol, xrtol

    # Whether the gradient test holds. `error` counts the error of finite differences in.
    cdef bint gradient_is_small(self, const Iterate* at, bint error) noexcept nogil
    # STEP or DECREASE if that optional test holds for the step s, else RUNNING.
    cdef int step_is_small(self, const Iterate* at, const double* s) noexcept nogil

    cdef double _norm(self, const Iterate* at) noexcept nogil
