# The bits of a double, and what they give more cheaply than the C library does.
from libc.stdint cimport uint64_t
from libc.string cimport memcpy


cdef inline uint64_t digits_of(double value) noexcept nogil:
    cdef uint64_t bits
    memcpy(&bits, &value, sizeof(double))
    return bits


cdef inline int exponent_of(double value) noexcept nogil:
    """floor(log2 |value|), for a normal number."""
    return <int>((digits_of(value) >> 52) & 0x7FF) - 1023


cdef inline double with_digits(uint64_t bits) noexcept nogil:
    cdef double value
    memcpy(&value, &bits, sizeof(double))
    return value


cdef inline double rough_log2(double value) noexcept nogil:
    """To within 0.01, by a parabola between the powers of two. For a positive value."""
    cdef double m = with_digits(digits_of(value) & 0xFFFFFFFFFFFFFULL | 0x3FF0000000000000ULL) - 1
    return exponent_of(value) + m * (1.346 - 0.346 * m)


cdef inline double rough_exp2(double power) noexcept nogil:
    """To within 0.4%, likewise. For a power from 0 to 1000."""
    cdef int whole = <int>power
    cdef double m = power - whole
    return with_digits(<uint64_t>(whole + 1023) << 52) * (1 + m * (0.656 + 0.344 * m))


cdef inline int lowest_bit(unsigned int bits) noexcept nogil:
    """The place of the lowest one that is set, among eight. Each multiplies a de Bruijn sequence to
    other leading bits, which pick a digit of the table."""
    return 0x56374210 >> (4 * ((bits & -bits) * 0x17 >> 5 & 7)) & 7
