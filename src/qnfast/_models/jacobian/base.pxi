# The simplest Jacobian, which is the base of the others: a scalar that is never updated.
cimport cython
from libc.math cimport fabs

from qnfast._kernels.views cimport assign

# An update's denominator is all rounding error if it is under this fraction of its usual size.
cdef const double MIN_PIVOT = 1e-12


@cython.final
cdef class Secant:
    pass


cdef class Jacobian:
    def __init__(self, Py_ssize_t n):
        self.n, self.groups, self.multiplies = n, 1, True

    cdef int reset(self, double value) except -1 nogil:
        self.scalar = value
        return 0

    cdef double* entries(self, Py_ssize_t* stride) noexcept nogil:
        return NULL

    cdef void entries_changed(self) noexcept nogil:
        pass

    cdef void times(self, const double[::1] x, double[::1] out) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n):
            out[i] = self.scalar * x[i]

    cdef void transposed_times(self, const double[::1] x, double[::1] out) noexcept nogil:
        self.times(x, out)

    cdef void magnitudes(self, const double[::1] x, double[::1] out) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n):
            out[i] = fabs(self.scalar) * x[i]

    cdef void peaks(self, const double[::1] x, double[::1] out) noexcept nogil:
        self.magnitudes(x, out)

    cdef int solve(self, const double[::1] g, const double[::1] weight,
                   double[::1] out) except -1 nogil:
        cdef Py_ssize_t i
        cdef double inverse = 1 / self.scalar
        for i in range(self.n):
            out[i] = inverse * g[i]
        return self.scalar != 0

    cdef int null_vector(self, const double[::1] g, double[::1] out) except -1 nogil:
        assign(out, g)
        return 0

    cdef int update(self, Secant pair) except -1 nogil:
        return 0

    cdef bint forget(self) noexcept nogil:
        return False

    def load(self, matrix):
        """Takes an n x n array or CSR matrix."""
        raise NotImplementedError

    def matrix(self):
        """B, or None where it is not stored."""
        return None
