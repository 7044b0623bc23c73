"""Dense Jacobians, with O(n^2) updates. See `forms.Form` for the interface."""
import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, hypot
from libc.string cimport memset

from qnfast._kernels.memory cimport Rows, from_array, to_array, vectors
from qnfast._kernels.simd cimport norm, padded, simd
from qnfast._kernels.square cimport Square


cdef class Dense:
    cdef Py_ssize_t n, size
    cdef Square M
    cdef double[:, ::1] work
    cdef Rows rows

    def __init__(self, matrix):
        self.n, self.size = len(matrix), padded(len(matrix))
        self.M = Square(self.n, matrix)
        self.work = vectors(4, self.size)
        self.rows = Rows(4)
        self.rows.point_at(self.work, 0)

    cdef bint _miss(self, given, wanted) except -1:
        """Sets work[0] = v, the unit vector along `given`, and work[1] = r, so that M + r v'
        is the least change that maps `given` to `wanted`. False if `given` is zero."""
        cdef double** work = self.rows.at
        from_array(given, work[0], self.n)
        from_array(wanted, work[1], self.n)
        cdef double length = norm(self.size, work[0])
        if not length > 1e-300:
            return False
        simd.axpby(self.size, 1 / length, work[0], 0, NULL, work[0])
        self.M.times(work[0], work[2], work[3])
        simd.axpby(self.size, 1 / length, work[1], -1, work[2], work[1])
        return True


cdef class Factored(Dense):
    """B = QR, for Broyden's update, or for Powell's symmetric one."""

    cdef Square Qt, R
    cdef bint symmetric

    def __init__(self, matrix, bint symmetric):
        if symmetric:
            matrix = 0.5 * matrix + 0.5 * matrix.T
        Dense.__init__(self, matrix)
        self.symmetric = symmetric
        Q, R = np.linalg.qr(matrix)  # NumPy's, whose threads the user's function shares
        self.Qt, self.R = Square(self.n, Q.T), Square(self.n, R)

    def direction(self, g):
        cdef double** work = self.rows.at
        cdef double** R = self.R.rows.at
        cdef double* d = work[2]
        cdef double top = 0
        cdef Py_ssize_t i, rank = self.n, first
        from_array(g, work[0], self.n)
        memset(d, 0, self.size * sizeof(double))
        for i in range(self.n):
            top = max(top, fabs(R[i][i]))
        for i in range(self.n):
            # Small beside the diagonal and beside its own column: not just a matter of units.
            if fabs(R[i][i]) <= 16 * DBL_EPSILON * top and self._is_dependent(i):
                rank, d[i] = i, 1
                break
        if rank == self.n:
            self.Qt.times(work[0], work[1], work[3])
        else:
            memset(work[1], 0, self.size * sizeof(double))
        for i in range(rank - 1, -1, -1):
            first = i & ~7
            d[i] = -(work[1][i] + simd.dot(self.size - first, R[i] + first, d + first)) / R[i][i]
        return to_array(d, self.n), rank < self.n

    cdef bint _is_dependent(self, Py_ssize_t j) noexcept:
        cdef double top = 0
        cdef Py_ssize_t i
        for i in range(j):
            top = max(top, fabs(self.R.values[i, j]))
        return fabs(self.R.values[j, j]) <= 16 * DBL_EPSILON * top

    def update(self, s, y, before, after):
        cdef double** work = self.rows.at
        if not self._miss(s, y):
            return
        with nogil:
            if self.symmetric:  # B + rv' + vr' - (r'v) vv'
                simd.axpby(self.size, 1, work[1], -0.5 * simd.dot(self.size, work[0], work[1]),
                           work[0], work[1])
                self._add(work[0], work[1])
            self._add(work[1], work[0])

    cdef void _add(self, double* u, double* v) noexcept nogil:
        """B += uv'. Rotations turn Q'u into a multiple of e1, and then restore the triangle."""
        cdef double* w = self.rows.at[2]
        cdef double** R = self.R.rows.at
        cdef Py_ssize_t i
        self.M.add(1, 1, &u, &v)
        self.Qt.times(u, w, self.rows.at[3])
        for i in range(self.n - 2, -1, -1):
            w[i] = self._rotate(i, w[i], w[i + 1])
        simd.axpby(self.size, 1, R[0], w[0], v, R[0])
        for i in range(self.n - 1):
            self._rotate(i, R[i][i], R[i + 1][i])
            R[i + 1][i] = 0

    cdef double _rotate(self, Py_ssize_t i, double a, double b) noexcept nogil:
        """Mixes rows i and i + 1 of R and Q' by the rotation that zeroes b against a."""
        cdef double length = hypot(a, b)
        cdef Py_ssize_t first = i & ~7
        if b == 0:
            return a
        simd.rotate(self.size - first, a / length, b / length, self.R.rows.at[i] + first,
                    self.R.rows.at[i + 1] + first)
        simd.rotate(self.size, a / length, b / length, self.Qt.rows.at[i], self.Qt.rows.at[i + 1])
        return length

    def matrix(self):
        return self.M.array


cdef class Inverted(Dense):
    """H = inv(B), with the least change to H: Broyden's second, or "bad", update."""

    def direction(self, g):
        cdef double** work = self.rows.at
        from_array(g, work[0], self.n)
        self.M.times(work[0], work[1], work[2])
        return -to_array(work[1], self.n), False

    def update(self, s, y, before, after):
        if self._miss(y, s):
            self.M.add(1, 1, self.rows.at + 1, self.rows.at)

    def matrix(self):
        try:
            return np.linalg.inv(self.M.array)
        except np.linalg.LinAlgError:
            return None
