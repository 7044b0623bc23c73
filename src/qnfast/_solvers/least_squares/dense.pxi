# A Jacobian J that is stored as an array, and a triangular factor L with L L' = J'J + diag(shift).
# The vector `shift` is the Levenberg-Marquardt damping.
#
# L normally comes from Cholesky's method on H = J'J. Forming H squares the condition number, which
# is harmless while the pivots are large. If a pivot is small, L comes from a QR factorization of J
# instead. The diagonal of the array `L` holds reciprocals. A 0 there marks a variable that is left
# out of the factorization.
# Uses: linearization
from libc.math cimport INFINITY, sqrt

from qnfast._kernels.loops cimport add, copy, fill, inner, length
from qnfast._kernels.vectors cimport Rows, Workspace, padded, rows_view, simd
from qnfast._kernels.views cimport set_all

# Cholesky's method keeps ten digits while each squared pivot exceeds this. When the secant term S
# is added to J'J, the limit is MIN_SQUARED_PIVOT^2 instead.
cdef const double MIN_SQUARED_PIVOT = 1e-6
# Gram-Schmidt repeats its pass over a column that has shrunk below this fraction of its length.
cdef const double MIN_REMAINDER = 1e-10
# J'J is summed over blocks of rows of J. A block has about this many entries, to fit the cache.
cdef const Py_ssize_t CACHE_DOUBLES = 65536


cdef class Dense(Linearization):
    cdef Py_ssize_t size  # the number of residuals m, rounded up to whole SIMD vectors
    cdef bint in_place  # the user's Jacobian is written straight into `columns`, with no copy
    cdef double[:, ::1] columns  # columns[j] is column j of J
    cdef double[:, ::1] H, L, S  # the secant term S estimates the sum of r[i] * (Hessian of r[i])
    cdef Rows column_table, L_table  # pointers to the rows of `columns` and `L`, for SIMD calls
    # `simd.project` handles two columns at once, and writes one result to each of these vectors.
    cdef double[::1] even, odd
    # Row j holds column j of Q, in the QR factorization of J stacked on diag(sqrt(shift)). The
    # array is None until it is needed.
    cdef double[:, ::1] Q

    def __init__(self, Workspace workspace, Py_ssize_t m, Py_ssize_t n, bint in_place):
        self.size, self.in_place, self.Q = padded(m), in_place, None
        self.columns = workspace.matrix(n, self.size)
        self.even, self.odd = workspace.vector(n), workspace.vector(n)
        self.column_table = Rows(n)
        self.column_table.point_at(self.columns, 0)
        self._make_squares(workspace, n)

    cdef int _make_squares(self, Workspace workspace, Py_ssize_t n) except -1:
        cdef double[:, ::1] squares = workspace.matrix(3 * n, n)  # one allocation, for speed
        self.H, self.L, self.S = squares[:n], squares[n:2 * n], squares[2 * n:]
        self.L_table = Rows(n)
        return self.L_table.point_at(self.L, 0)

    cdef object matrix(self):
        """Returns J as a NumPy array, without copying it."""
        return rows_view(&self.columns[0, 0], self.n, self.m, self.size).T

    cdef int load(self, const double[::1] slopes) except -1 nogil:
        if not self.in_place:
            with gil:
                self.matrix()[:] = self.matrices[0]
        set_all(self.norms, 1)
        self.scale_rows(slopes)
        return 0

    cdef inline void scale_rows(self, const double[::1] factors) noexcept nogil:
        """Multiplies row i of J by factors[i], unless `factors` is None. Then divides each column j
        by its length, and multiplies norms[j] by that length."""
        cdef Py_ssize_t i, j
        cdef double norm
        for j in range(self.n):
            if factors is not None:
                for i in range(self.m):
                    self.columns[j, i] *= factors[i]
            norm = length(self.size, NULL, &self.columns[j, 0])
            self.norms[j] *= 0 if norm < 1e-300 else norm
            simd.axpby(self.size, 1 / norm if 1e-300 <= norm < INFINITY else 0, &self.columns[j, 0],
                       0, NULL, &self.columns[j, 0])
            for i in range(self.m, self.size):
                self.columns[j, i] = 0
        self._prepare_factors()

    cdef void _prepare_factors(self) noexcept nogil:
        """Forms the lower triangle of H = J'J, two rows at a time."""
        cdef Py_ssize_t j, k, top = 0, n = self.n, height = padded(max(CACHE_DOUBLES // n, 128))
        fill(n * n, 0, &self.H[0, 0])
        while top < self.size:
            for j in range(0, n, 2):
                k = min(j + 1, n - 1)
                simd.project(top, min(top + height, self.size), k + 1, self.column_table.at,
                             &self.columns[j, 0], &self.columns[k, 0], &self.even[0], &self.odd[0])
                add(j + 1, 1, &self.even[0], &self.H[j, 0])
                if k > j:
                    add(k + 1, 1, &self.odd[0], &self.H[k, 0])
            top += height

    cdef int times(self, const double[::1] z, double[::1] out) except -1 nogil:
        set_all(out, 0)
        simd.combine(0, self.size, self.n, self.column_table.at, &z[0], &out[0], NULL, NULL, 0,
                     NULL)
        return 0

    cdef int transposed_times(self, const double[::1] r, double[::1] out) except -1 nogil:
        simd.project(0, self.size, self.n, self.column_table.at, &r[0], &r[0], &out[0],
                     &self.odd[0])
        return 0

    cdef bint factor(self, const double[::1] shift, const unsigned char[::1] free, bint secant,
                     double column_error) except -1 nogil:
        if self._cholesky(shift, free, secant):
            return True
        if not secant:
            self._orthogonalize(shift, free, column_error)
        return not secant

    cdef inline bint _cholesky(self, const double[::1] shift, const unsigned char[::1] free,
                               bint secant) noexcept nogil:
        """Computes L column by column, and returns False if a pivot is too small. Entry (i, j)
        needs dot(L[i], L[j]). For speed, one SIMD call computes the first `summed` terms of these
        dot products for two whole columns."""
        cdef Py_ssize_t i, j, head, summed = 0, n = self.n
        cdef double entry, reciprocal = 0, least = 1
        fill(n * n, 0, &self.L[0, 0])
        set_all(self.even, 0)
        set_all(self.odd, 0)
        for j in range(n):
            head = min(padded(j), n & ~7)
            if head and not j % 2:
                summed = min(head, j)
                simd.project(0, head, n - j, self.L_table.at + j, &self.L[j, 0],
                             &self.L[min(j + 1, n - 1), 0], &self.even[j], &self.odd[j])
            if not free[j]:
                continue
            for i in range(j, n):
                entry = self.H[i, j] + (self.S[i, j] if secant else 0)
                entry -= self.odd[i] if j % 2 else self.even[i]
                entry -= inner(j - summed, &self.L[i, summed], &self.L[j, summed])
                if i > j:
                    self.L[i, j] = entry * reciprocal if free[i] else 0
                    continue
                entry += shift[j]
                if not entry > MIN_SQUARED_PIVOT * (MIN_SQUARED_PIVOT if secant else 1):
                    return False
                self.L[j, j] = reciprocal = 1 / sqrt(entry)
                least = min(least, entry)
        self.pivot = sqrt(least)
        return True

    cdef int _orthogonalize(self, const double[::1] shift, const unsigned char[::1] free,
                            double column_error) except -1 nogil:
        """Computes L by modified Gram-Schmidt. A column of J within `column_error` of the span of
        the earlier columns is left out of Q. Its row of L still holds its coordinates in the basis
        Q."""
        cdef Py_ssize_t j, k, used, n = self.n, size = self.size
        cdef double remainder, before, along
        cdef double* column
        if self.Q is None:
            with gil:
                self.Q = Workspace().matrix(n, size + padded(n))
        self.pivot = 1
        for j in range(n):
            fill(j + 1, 0, &self.L[j, 0])
            if not free[j]:
                continue
            column, used = &self.Q[j, 0], size + padded(j + 1)
            copy(size, &self.columns[j, 0], column)
            fill(padded(n), 0, &self.Q[j, size])
            self.Q[j, size + j] = sqrt(shift[j])
            remainder, before = 1, INFINITY
            while column_error < remainder < MIN_REMAINDER * before:
                for k in range(j):
                    if self.L[k, k]:
                        along = simd.dot(used, &self.Q[k, 0], column)
                        simd.axpby(used, -along, &self.Q[k, 0], 1, column, column)
                        self.L[j, k] += along
                remainder, before = length(used, NULL, column), remainder
            self.pivot = min(self.pivot, remainder)
            if remainder > column_error:
                self.L[j, j] = 1 / remainder
                simd.axpby(used, self.L[j, j], column, 0, NULL, column)
        return 0

    cdef int solve(self, double[::1] v) except -1 nogil:
        cdef Py_ssize_t j
        for j in range(self.n):
            v[j] = (v[j] - inner(j, &self.L[j, 0], &v[0])) * self.L[j, j]
        self.back_substitute(self.n, v)
        return 0

    cdef bint solve_step(self, double[::1] v) except -1 nogil:
        self.solve(v)
        return True

    cdef inline void back_substitute(self, Py_ssize_t count, double[::1] v) noexcept nogil:
        """Overwrites v with inv(L') v, using only the first `count` variables."""
        cdef Py_ssize_t j
        for j in range(count - 1, -1, -1):
            v[j] *= self.L[j, j]
            add(j, -v[j], &self.L[j, 0], &v[0])
