# Detects from the bits of its values whether a function works in single precision.
from libc.float cimport DBL_EPSILON, FLT_EPSILON, FLT_MAX, FLT_MIN
from libc.math cimport fabs
from libc.stdint cimport uint64_t

from qnfast._kernels.bits cimport digits_of

cdef enum:
    MIN_ROUNDINGS = 1000  # a change over 1000 eps |v| in a value v has three correct digits


cdef inline double sum_rounding() noexcept nogil:
    """The rounding error of a long sum, relative to sum(|terms|)."""
    return 1e-14


cdef inline void observe_digits(uint64_t* digits, Py_ssize_t m,
                                const double* values) noexcept nogil:
    """ORs the bit patterns of the values into `digits`."""
    cdef Py_ssize_t i
    cdef uint64_t bits = digits[0]
    for i in range(m):
        bits |= digits_of(values[i])
    digits[0] = bits


cdef inline bint is_single(uint64_t digits) noexcept nogil:
    """Whether the observed values use none of the 29 bits that double precision adds, but some of
    the last 8 bits of single precision. The second test rules out round numbers."""
    return not digits & 0x1FFFFFFFULL and (digits >> 29) & 0xFF


cdef inline double epsilon_of(uint64_t digits) noexcept nogil:
    return FLT_EPSILON if is_single(digits) else DBL_EPSILON


cdef inline double to_single(double value) noexcept nogil:
    return <double><float>value if FLT_MIN < fabs(value) < FLT_MAX else value
