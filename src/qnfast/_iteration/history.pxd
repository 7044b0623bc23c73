# What the run has seen: its lowest point, and fingerprints of its latest ones.
from libc.stdint cimport uint64_t

from qnfast._iteration.iterate cimport Iterate
from qnfast._objectives.request cimport Request

cdef enum:
    # Fingerprints go in SETS queues of WAYS each, so a look-up is O(1) and a few hundred last.
    SETS = 64
    WAYS = 8

cdef struct Best:
    double f
    # A neighbour met while differencing may be lower still: x with x[index] = value.
    double lowest_f, value
    Py_ssize_t index  # -1 for none
    bint is_current  # it is the iterate, and so has no copy here
    bint usable  # it was never an iterate, and its gradient is known


cdef class History:
    cdef Best best
    cdef double[:, ::1] point  # x and g of the best point; None until they are needed
    cdef Py_ssize_t n
    cdef uint64_t[SETS * WAYS] prints

    cdef void clear(self) noexcept nogil
    # Remembers a fingerprint, and says whether it was new.
    cdef bint is_new(self, uint64_t fingerprint) noexcept nogil
    # A point that was evaluated and will not be the iterate, at least for now.
    cdef int note_trial(self, const Request* trial) except -1 nogil
    # A point that is about to replace the iterate `at`.
    cdef int note_step(self, const Request* trial, const Iterate* at) except -1 nogil
    # Copies the best point to `trial`, if it is usable and lower than `level`.
    cdef bint recall(self, Request* trial, double level) noexcept nogil
    # Overwrites the iterate with the lowest point seen.
    cdef void restore(self, Iterate* at) noexcept nogil

    cdef int _allocate(self) except -1 with gil
    cdef bint _beats(self, const Request* trial) noexcept nogil
