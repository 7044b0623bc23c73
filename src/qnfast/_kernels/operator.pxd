# A fixed matrix from the user, given as a scalar, a diagonal or in full.
from qnfast._kernels.memory cimport Rows


cdef class Operator:
    cdef Py_ssize_t n, size
    cdef double scalar
    cdef double[:, ::1] values  # None, one row for a diagonal, or the matrix
    cdef Rows rows  # None unless the matrix is full

    # out = A x, for padded vectors that do not overlap.
    cdef void apply(self, const double* x, double* out) noexcept nogil
