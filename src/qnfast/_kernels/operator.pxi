# Products with a scalar, a diagonal or a full matrix, behind one method.
# Uses: square
import numpy as np

from qnfast._kernels.vectors cimport padded, simd


cdef class Operator:
    def __init__(self, Py_ssize_t n, value):
        self.n, self.size = n, padded(n)
        self.scalar = value if np.ndim(value) == 0 else 0
        self.diagonal = np.full(n, value) if np.ndim(value) == 1 else None
        self.transpose = Square(n, np.transpose(value)) if np.ndim(value) == 2 else None

    cdef void apply(self, const double* x, double* out) noexcept nogil:
        cdef Py_ssize_t i
        if self.transpose is not None:
            self.transpose.transposed_times(x, out)
        elif self.diagonal is not None:
            for i in range(self.n):
                out[i] = self.diagonal[i] * x[i]
        else:
            simd.axpby(self.size, self.scalar, x, 0, NULL, out)
