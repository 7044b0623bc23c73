# The tests of success. docs/stopping.md states them for users.
from libc.stdint cimport int16_t

from qnfast._iteration.iterate cimport Iterate
from qnfast._kernels.tape cimport Tape


cdef class Stopping:
    cdef bint automatic  # no gtol was given
    cdef double gtol, norm, ftol, xrtol
    # For each variable, the binary exponent of the largest gradient at any iterate.
    cdef int16_t* peaks
    cdef Py_ssize_t count
    cdef bytearray peaks_store

    cdef void clear(self) noexcept nogil
    # Takes note of a new iterate.
    cdef void observe(self, const Iterate* at) noexcept nogil
    # Whether the gradient test holds. `error` counts the error of finite differences in.
    cdef bint gradient_is_small(self, const Iterate* at, bint error) noexcept nogil
    # STEP or DECREASE if that optional test holds for the step s, else RUNNING.
    cdef int step_is_small(self, const Iterate* at, const double* s) noexcept nogil
    # About the largest gradient that could pass the test here.
    cdef double tolerated(self, const Iterate* at) noexcept nogil
    cdef int exchange(self, Tape tape) except -1

    cdef double _norm(self, const Iterate* at) noexcept nogil
    cdef bint _is_relatively_small(self, const Iterate* at, double error) noexcept nogil
