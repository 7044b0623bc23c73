# Whether a function works in single precision, as the bits of its values show.
from libc.float cimport DBL_EPSILON, FLT_EPSILON, FLT_MAX, FLT_MIN
from libc.math cimport fabs
from libc.stdint cimport uint64_t

from qnfast._kernels.bits cimport digits_of

cdef enum:
    RESOLVED = 1000  # roundings of a value: such a change still has three digits


cdef inline double sum_rounding() noexcept nogil:
    """The error of a long sum, as a share of its terms' magnitudes."""
    return 1e-14


cdef inline void observe_digits(uint64_t* digits, Py_ssize_t m,
                                const double* values) noexcept nogil:
    """`digits` collects every bit that has been set in some value."""
    cdef Py_ssize_t i
    cdef uint64_t bits = digits[0]
    for i in range(m):
        bits |= digits_of(values[i])
    digits[0] = bits


cdef inline bint is_single(uint64_t digits) noexcept nogil:
    """Whether values use the last 8 bits of single precision, unlike round numbers, but none
    of the 29 that double precision adds."""
    return not digits & 0x1FFFFFFFULL and (digits >> 29) & 0xFF


cdef inline double epsilon_of(uint64_t digits) noexcept nogil:
    return FLT_EPSILON if is_single(digits) else DBL_EPSILON


cdef inline double to_single(double value) noexcept nogil:
    return <double><float>value if FLT_MIN < fabs(value) < FLT_MAX else value
