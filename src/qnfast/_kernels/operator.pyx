"""Products with a scalar, a diagonal or a full matrix, behind one method."""
import numpy as np

from libc.string cimport memset

from qnfast._kernels.memory cimport vectors
from qnfast._kernels.simd cimport combine, padded, simd


cdef class Operator:
    def __init__(self, Py_ssize_t n, value):
        self.n, self.size = n, padded(n)
        self.values = None
        if np.ndim(value) == 0:
            self.scalar = value
            return
        self.values = vectors(1 if np.ndim(value) == 1 else n, self.size)
        self.values.base[:, :n] = np.transpose(value)
        if np.ndim(value) == 2:
            self.rows = Rows(n)
            self.rows.point_at(self.values, 0)

    cdef void apply(self, const double* x, double* out) noexcept nogil:
        cdef Py_ssize_t i
        if self.values is None:
            simd.axpby(self.size, self.scalar, x, 0, NULL, out)
        elif self.rows is None:
            for i in range(self.size):
                out[i] = self.values[0, i] * x[i]
        else:
            memset(out, 0, self.size * sizeof(double))
            combine(1, self.size, self.n, self.rows.at, x, out, NULL, NULL, 0, NULL)
