# Pseudo-random numbers without a state, so that a run repeats exactly.
from libc.math cimport ldexp
from libc.stdint cimport uint64_t


cdef inline uint64_t scrambled(uint64_t bits) noexcept nogil:
    """Hashes 64 bits by the two multiplications of SplitMix64."""
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL
    return (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL


cdef inline double pseudorandom(Py_ssize_t i, uint64_t seed) noexcept nogil:
    """A number of either sign, and of a magnitude from 1/4 to 1.

    The magnitude advances with i by the golden ratio, so neighbouring variables never get nearly
    equal magnitudes. Equal ones would preserve a symmetry between those variables.
    """
    cdef uint64_t bits = (<uint64_t>i + 1) * 0x9E3779B97F4A7C15ULL + seed * 0x6A09E667F3BCC909ULL
    cdef double magnitude = 0.25 + 0.74 * ldexp(<double>(bits >> 44), -20)
    return -magnitude if (scrambled(bits) >> 40) & 1 else magnitude
