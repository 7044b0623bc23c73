# A double as the integer that has its bits.
from libc.stdint cimport uint64_t
from libc.string cimport memcpy


cdef inline uint64_t digits_of(double value) noexcept nogil:
    cdef uint64_t bits
    memcpy(&bits, &value, sizeof(double))
    return bits
