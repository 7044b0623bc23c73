# The constraints' Jacobian, stored row by row, either dense or in compressed sparse rows (CSR).
cimport cython
from libc.math cimport fabs

from qnfast._kernels.loops cimport add, inner
from qnfast._kernels.vectors cimport padded
from qnfast._kernels.views cimport address

# A Row holds pointers, since for a short row a memoryview would cost more than the arithmetic.
cdef struct Row:
    Py_ssize_t count
    double* values
    const int* columns  # in ascending order; NULL for a dense row


cdef inline Row full_row(const double[::1] v) noexcept nogil:
    return Row(count=v.shape[0], values=address(v), columns=NULL)


cdef inline Py_ssize_t column(Row a, Py_ssize_t k) noexcept nogil:
    return a.columns[k] if a.columns else k


cdef inline double row_dot(Row a, const double[::1] v) noexcept nogil:
    cdef Py_ssize_t k
    cdef double total = 0
    if a.columns == NULL:
        return inner(a.count, a.values, &v[0])
    for k in range(a.count):
        total += a.values[k] * v[a.columns[k]]
    return total


cdef inline void add_row(Row a, double factor, double[::1] out) noexcept nogil:
    cdef Py_ssize_t k
    if a.columns == NULL:
        add(a.count, factor, a.values, &out[0])
    else:
        for k in range(a.count):
            out[a.columns[k]] += factor * a.values[k]


cdef inline double absolute_dot(Row a, const double[::1] v) noexcept nogil:
    """The sum of |a[j] * v[j]|."""
    cdef Py_ssize_t k
    cdef double total = 0
    for k in range(a.count):
        total += fabs(a.values[k] * v[column(a, k)])
    return total


cdef inline double scaled_dot(Row a, Row b, const double[::1] scale) noexcept nogil:
    """The sum of a[j] * b[j] * scale[j]^2."""
    cdef Py_ssize_t k, p = 0, j
    cdef double total = 0
    for k in range(a.count):
        j = column(a, k)
        while p < b.count and column(b, p) < j:
            p += 1
        if p < b.count and column(b, p) == j:
            total += (a.values[k] * scale[j]) * (b.values[p] * scale[j])
    return total


@cython.final
cdef class Matrix:
    cdef Py_ssize_t n
    cdef double[::1] values  # the entries; in a dense matrix, row i begins at i * padded(n)
    cdef object csr  # the SciPy matrix, or None if the matrix is dense
    cdef const int[::1] starts
    cdef const int* columns

    def __init__(self, Py_ssize_t n):
        self.n = n

    cdef inline Row row(self, Py_ssize_t i) noexcept nogil:
        if self.csr is None:
            return Row(count=self.n, values=&self.values[i * padded(self.n)], columns=NULL)
        cdef int start = self.starts[i]
        return Row(count=self.starts[i + 1] - start, values=address(self.values) + start,
                   columns=self.columns + start)

    cdef int hold(self, csr) except -1:
        """Uses the arrays of `csr` without copying them. `csr` must be a matrix returned by
        `stacked` in sparse/matrices.py."""
        cdef const int[::1] columns = csr.indices if csr.nnz else csr.indptr
        self.csr, self.values, self.starts, self.columns = csr, csr.data, csr.indptr, &columns[0]
        return 0
