# Linear solves for a Jacobian J with far fewer rows than columns. No n x n matrix is formed. Write
# the diagonal Levenberg-Marquardt damping as shift = multiplier * C^2, with C diagonal. With the
# thin SVD J inv(C) = U diag(values) V',
#
#     inv(J'J + shift) = inv(C) (V diag(1 / (values^2 + multiplier)) V'
#                                + (I - V V') / multiplier) inv(C)
#
# For a step, the term with I - V V' contributes nothing. That term matters only when the check for
# a saddle point looks for a direction in the null space of J.
# Uses: dense, linearization
import numpy as np

cimport cython

from qnfast._kernels.vectors cimport Workspace

# `solve` splits its right-hand side into parts inside and outside the range of V. If the outside
# part is below this fraction of the whole, it is dropped as rounding error.
cdef const double MIN_NULL_FRACTION = 1e-6


@cython.final
cdef class Wide(Dense):
    # The diagonal of inv(C), with 0 for each variable that is held fixed. None until J is factored.
    cdef object scales
    cdef object V, values
    cdef double multiplier

    cdef int _make_squares(self, Workspace workspace, Py_ssize_t n) except -1:
        self.H = self.L = self.S = None
        return 0

    cdef void _prepare_factors(self) noexcept nogil:
        with gil:
            self.scales = None

    cdef bint factor(self, const double[::1] shift, const unsigned char[::1] free, bint secant,
                     double column_error) except -1 nogil:
        with gil:
            self._decompose(as_array(shift), np.array(free), column_error)
        self.pivot = 0
        return True

    cdef int _decompose(self, shift, free, double column_error) except -1:
        self.multiplier = shift.min()
        scales = free * (np.sqrt(self.multiplier / shift) if self.multiplier else 1.0)
        if self.scales is None or not np.allclose(scales, self.scales, 1e-12, 0):
            V, values, _ = np.linalg.svd(self.matrix().T * scales[:, None], full_matrices=False)
            independent = values > column_error * values[0]
            self.scales, self.V, self.values = scales, V[:, independent], values[independent]
        return 0

    cdef int solve(self, double[::1] v) except -1 nogil:
        with gil:
            right = self.scales * as_array(v)
            along = right @ self.V
            solved = self.V @ (along / (self.values**2 + self.multiplier))
            outside = right - self.V @ along
            if self.multiplier and abs(outside).max() > MIN_NULL_FRACTION * abs(right).max():
                solved += outside / self.multiplier
            as_array(v)[:] = self.scales * solved
        return 0
