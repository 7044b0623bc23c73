# A full J with far fewer rows than columns, for which no n x n matrix is formed. With the diagonal
# shift = multiplier C^2, and the thin singular value decomposition J inv(C) = U diag(values) V':
#
#     inv(J'J + shift) = inv(C) (V diag(1 / (values^2 + multiplier)) V'
#                                + (I - V V') / multiplier) inv(C)
#
# A step lies in the span of V, so the second term serves only the search of the null space.
import numpy as np

cimport cython

from qnfast._kernels.vectors cimport rows_view

cdef const double OUTSIDE_SHARE = 1e-6  # of a vector: a smaller part outside that span is rounding


@cython.final
cdef class Wide(Dense):
    cdef object scales  # inv(C), with 0 for a variable that is not free; None for a new J
    cdef object V, values
    cdef double multiplier

    cdef void _multiply_out(self, Run* run) noexcept nogil:
        with gil:
            self.scales = None

    cdef bint factor(self, Run* run, const double* shift, bint secant) except -1 nogil:
        with gil:
            self._decompose(run, view(shift, run.n), np.array(<unsigned char[:run.n]>run.free))
        run.pivot = 0
        return True

    cdef int _decompose(self, const Run* run, shift, free) except -1:
        self.multiplier = shift.min()
        scales = free * (np.sqrt(self.multiplier / shift) if self.multiplier else 1.0)
        if self.scales is None or not np.allclose(scales, self.scales, 1e-12, 0):
            transposed = rows_view(run.J, run.n, run.m, run.size) * scales[:, None]
            V, values, _ = np.linalg.svd(transposed, full_matrices=False)
            independent = values > column_error(run) * (values[0] or 1)
            self.scales, self.V, self.values = scales, V[:, independent], values[independent]
        return 0

    cdef int solve(self, const Run* run, double* v) except -1 nogil:
        with gil:
            right = self.scales * view(v, run.n)
            along = right @ self.V
            solved, outside = self.V @ (along / (self.values**2 + self.multiplier)), (
                right - self.V @ along)
            if self.multiplier and abs(outside).max() > OUTSIDE_SHARE * abs(right).max():
                solved += outside / self.multiplier
            view(v, run.n)[:] = self.scales * solved
        return 0
