# A full J, by columns, and a triangular factor L L' = J'J + diag(shift).
#
# Forming H = J'J squares the condition number. That does no harm while Cholesky's pivots are large.
# Where they are not, L comes from the columns themselves, by a QR factorization, which loses no
# more digits than J has. L's diagonal holds reciprocals, and 0 for a variable that is left out.
from libc.math cimport sqrt

from qnfast._kernels.loops cimport add, copy, fill, inner, length
from qnfast._kernels.vectors cimport Rows, block, padded, rows_view, simd

cdef const double CHOLESKY_FROM = 1e-6  # a squared pivot: ten digits are then left
cdef const double CANCELLED = 1e-10  # with less left of a column, it is orthogonalized again
cdef const Py_ssize_t CACHED = 65536  # doubles of J that are multiplied out at a time


cdef class Dense(Linearization):
    cdef Rows columns
    cdef double* products  # two rows of H
    cdef double* stacked  # the columns of J over those of sqrt(diag(shift)); NULL until needed
    cdef object memory, more_memory
    cdef bint takes_matrices  # from Python; else J has been written in place

    def __init__(self, Py_ssize_t n, bint takes_matrices):
        self.columns, self.takes_matrices = Rows(n), takes_matrices
        self.memory = block(2, n, &self.products)

    cdef int load(self, Run* run, const double* slopes) except -1 nogil:
        if self.takes_matrices:
            self._take_matrix(run)
        fill(run.n, 1, run.norms)
        self.scale_rows(run, slopes)
        return 0

    cdef int _take_matrix(self, Run* run) except -1 with gil:
        rows_view(run.J, run.n, run.m, run.size).T[:] = (<list>run.request.matrices)[0]
        return 0

    cdef void scale_rows(self, Run* run, const double* factors) noexcept nogil:
        """And then the columns, whose norms take that up."""
        cdef Py_ssize_t i, j
        cdef double* column
        cdef double norm
        for j in range(run.n):
            column = run.J + j * run.size
            for i in range(run.m if factors else 0):
                column[i] *= factors[i]
            norm = length(run.size, NULL, column)
            run.norms[j] *= 0 if norm < 1e-300 else norm
            simd.axpby(run.size, 1 / norm if 1e-300 <= norm < INFINITY else 0, column, 0, NULL,
                       column)
            fill(run.size - run.m, 0, column + run.m)
        self._multiply_out(run)

    cdef double** _columns(self, const Run* run) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(run.n):
            self.columns.at[j] = run.J + j * run.size
        return self.columns.at

    cdef void _multiply_out(self, Run* run) noexcept nogil:
        """The lower triangle of H, two rows at a time."""
        cdef Py_ssize_t j, k, first = 0, n = run.n, stretch = padded(max(CACHED // n, 128))
        cdef double** columns = self._columns(run)
        fill(n * n, 0, run.H)
        while first < run.size:
            for j in range(0, n, 2):
                k = min(j + 1, n - 1)
                simd.project(first, min(first + stretch, run.size), k + 1, columns, columns[j],
                             columns[k], self.products, self.products + n)
                add(j + 1, 1, self.products, run.H + j * n)
                add(k + 1 if k > j else 0, 1, self.products + n, run.H + k * n)
            first += stretch

    cdef int times(self, const Run* run, const double* z, double* out) except -1 nogil:
        simd.combine(0, run.size, run.n, self._columns(run), z, out, NULL, NULL, 0, run.r)
        return 0

    cdef int transposed_times(self, const Run* run, const double* r, double* out) except -1 nogil:
        simd.project(0, run.size, run.n, self._columns(run), r, r, out, self.products)
        return 0

    cdef bint factor(self, Run* run, const double* shift, bint secant) except -1 nogil:
        if self._cholesky(run, shift, secant):
            return True
        if not secant:
            self.orthogonalize(run, shift, column_error(run))
        return not secant

    cdef bint _cholesky(self, Run* run, const double* shift, bint secant) noexcept nogil:
        """By columns. The kernel finds the sums of products for two of them at a time."""
        cdef Py_ssize_t i, j, head, summed = 0, n = run.n
        cdef double** rows = self.columns.at
        cdef double* sums
        cdef double entry, reciprocal = 0, least = 1
        fill(n * n, 0, run.L)
        fill(2 * n, 0, self.products)
        for j in range(n):
            rows[j] = run.L + j * n
        for j in range(n):
            head, sums = min(padded(j), n & ~7), self.products + j % 2 * n
            if head and not j % 2:
                summed = min(head, j)
                simd.project(0, head, n - j, rows + j, rows[j], rows[min(j + 1, n - 1)], sums + j,
                             sums + n + j)
            for i in range(j, n if run.free[j] else 0):
                entry = run.H[i * n + j] + (run.S[i * n + j] if secant else 0) - sums[i] - inner(
                    j - summed, rows[i] + summed, rows[j] + summed)
                if i > j:
                    rows[i][j] = entry * reciprocal if run.free[i] else 0
                    continue
                entry += shift[j]
                if not entry > (CHOLESKY_FROM * CHOLESKY_FROM if secant else CHOLESKY_FROM):
                    return False
                reciprocal, least = 1 / sqrt(entry), min(least, entry)
                rows[j][j] = reciprocal
        run.pivot = sqrt(least)
        return True

    cdef int orthogonalize(self, Run* run, const double* shift, double dependent) except -1 nogil:
        """By modified Gram-Schmidt. A column of which no more than `dependent` is left is left out,
        and its row of L keeps its coordinates."""
        cdef Py_ssize_t j, k, used, n = run.n, height = run.size + padded(n)
        cdef double* column
        cdef double* row
        cdef double left, before, along
        if self.stacked == NULL:
            with gil:
                self.more_memory = block(n, height, &self.stacked)
        run.pivot = 1
        for j in range(n):
            column, row = self.stacked + j * height, run.L + j * n
            fill(j + 1, 0, row)
            if not run.free[j]:
                continue
            copy(run.size, run.J + j * run.size, column)
            fill(height - run.size, 0, column + run.size)
            column[run.size + j], used = sqrt(shift[j]), run.size + padded(j + 1)
            left, before = 1, INFINITY
            while dependent < left < CANCELLED * before:
                for k in range(j):
                    if run.L[k * n + k]:
                        along = simd.dot(used, self.stacked + k * height, column)
                        simd.axpby(used, -along, self.stacked + k * height, 1, column, column)
                        row[k] += along
                left, before = length(used, NULL, column), left
            run.pivot = min(run.pivot, left)
            if left > dependent:
                row[j] = 1 / left
                simd.axpby(used, row[j], column, 0, NULL, column)
        return 0

    cdef int solve(self, const Run* run, double* v) except -1 nogil:
        cdef Py_ssize_t j, n = run.n
        for j in range(n):
            v[j] = (v[j] - inner(j, run.L + j * n, v)) * run.L[j * n + j]
        back_substitute(run, n, v)
        return 0

    cdef bint solve_step(self, const Run* run, double* v) except -1 nogil:
        self.solve(run, v)
        return True


cdef inline void back_substitute(const Run* run, Py_ssize_t count, double* v) noexcept nogil:
    """v = inv(L') v, in the first so many variables."""
    cdef Py_ssize_t j
    for j in range(count - 1, -1, -1):
        v[j] *= run.L[j * run.n + j]
        add(j, -v[j], run.L + j * run.n, v)
