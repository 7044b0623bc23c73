# A sparse factorization K = L D L', computed row by row. factor.py defines K and finds the order of
# elimination, in which all rows and columns here are numbered.
#
# A term U' diag(values) U of low rank is added to K by the Sherman-Morrison-Woodbury formula:
#
#     inv(K + U' diag(values) U) = inv(L') inv(D) (I - X' C X inv(D)) inv(L)
#     X = U inv(L'),    C = inv(diag(1 / values) + X inv(D) X')
#
# Uses: products
import numpy as np

from qnfast._kernels.loops cimport add, inner
from qnfast._kernels.views cimport set_all

cdef const double ENTRY_COST = 10  # multiplications charged to find an entry of L and solve with it


cdef class LDL:
    cdef readonly int size  # K is size x size
    cdef readonly int counted  # the number of rows of L whose entries have been counted
    cdef readonly Py_ssize_t fill  # the number of entries in the counted rows
    cdef readonly double work  # the multiplications needed to compute the counted rows
    cdef const Py_ssize_t[::1] order  # order[k] is the original index of row k
    # K's strict lower triangle in CSR form. Its entry p has the value A.data[sources[p]].
    cdef const Py_ssize_t[::1] row_starts, sources
    cdef const int[::1] columns
    cdef int[::1] parent  # the elimination tree: the row of the first entry in each column of L
    cdef int[::1] seen, path  # work space of `_find_row`
    # L's strict lower triangle in CSC form. Column j has lengths[j] entries so far.
    cdef const Py_ssize_t[::1] starts
    cdef int[::1] lengths, rows
    cdef double[::1] L, inverse_D
    cdef double[::1] row, w  # share their memory: a row being factored, and a solve's right side
    cdef Py_ssize_t rank  # the number of rows of U
    cdef double[:, ::1] X, C
    cdef double[::1] coefficients  # X inv(D) w

    def __init__(self, int size):
        self.size = size
        self.starts = None

    def set_pattern(self, order, row_starts, columns, sources):
        self.order = order
        self.row_starts, self.columns, self.sources = row_starts, columns, sources
        self.parent, self.seen, self.path = np.full((3, self.size), -1, np.intc)
        self.lengths = np.zeros(self.size, np.intc)

    def count_rows(self, double max_work):
        """Counts the entries of further rows of L, until `work` exceeds max_work."""
        cdef int j, q
        while self.counted < self.size and self.work <= max_work:
            for q in range(self._find_row(self.counted), self.size):
                j = self.path[q]
                self.work += self.lengths[j] + ENTRY_COST
                self.lengths[j] += 1
                self.fill += 1
            self.counted += 1

    cdef inline int _find_row(self, int k) noexcept nogil:
        """Writes the columns of row k of L to path[first:], each before its parent, and returns
        first. They are the columns of row k of K, and their ancestors in the elimination tree."""
        cdef Py_ssize_t p
        cdef int j, depth, first = self.size
        self.seen[k] = k
        for p in range(self.row_starts[k], self.row_starts[k + 1]):
            j, depth = self.columns[p], 0
            while self.seen[j] != k:
                if self.parent[j] < 0:
                    self.parent[j] = k
                self.seen[j] = k
                self.path[depth] = j
                j, depth = self.parent[j], depth + 1
            while depth:
                first, depth = first - 1, depth - 1
                self.path[first] = self.path[depth]
        return first

    def factor_rows(self, int k, const double[::1] entries, const double[::1] diagonal,
                    double max_work):
        """Computes rows of L and D from row k on, for about max_work multiplications. Returns the
        next row. k = 0 begins a new factorization."""
        cdef Py_ssize_t p
        cdef double work = 0
        if self.starts is None:
            self.rows, self.L = np.empty(self.fill, np.intc), np.empty(self.fill)
            self.inverse_D, self.row = np.empty((2, self.size))
            self.w = self.row
            self.starts = np.concatenate([[0], np.cumsum(self.lengths, dtype=np.intp)])
        if k == 0:
            self.lengths[:] = 0
            set_all(self.row, 0)
        with nogil:
            while k < self.size and work < max_work:
                for p in range(self.row_starts[k], self.row_starts[k + 1]):
                    self.row[self.columns[p]] = entries[self.sources[p]]
                work += self._factor_row(k, diagonal[self.order[k]])
                k += 1
        return k

    cdef inline double _factor_row(self, int k, double diagonal) noexcept nogil:
        """Solves L D l = row for row k of L, and zeroes `row`. Returns the multiplications."""
        cdef Py_ssize_t p, end
        cdef int j, q
        cdef double entry, pivot = diagonal, work = 0
        for q in range(self._find_row(k), self.size):
            j = self.path[q]
            end = self.starts[j] + self.lengths[j]
            entry, self.row[j] = self.row[j], 0
            for p in range(self.starts[j], end):
                self.row[self.rows[p]] -= self.L[p] * entry
            self.rows[end], self.L[end] = k, entry * self.inverse_D[j]
            pivot -= self.L[end] * entry
            work += self.lengths[j] + ENTRY_COST
            self.lengths[j] += 1
        # In exact arithmetic a pivot is at least as far from 0 as K[k, k], and has its sign.
        self.inverse_D[k] = 1 / (max(pivot, diagonal) if diagonal > 0 else min(pivot, diagonal))
        return work

    def add_low_rank(self, const double[:, ::1] U, values):
        """Makes the solves use K + U' diag(values) U, with U's rows padded by zeros. Call it after
        each factorization."""
        cdef Py_ssize_t r, i, j, p, rank = U.shape[0]
        cdef double entry
        if rank != self.rank:
            self.X, self.coefficients = np.empty((rank, self.size)), np.empty(rank)
            self.rank = rank
        if rank == 0:
            return
        for r in range(rank):
            for j in range(self.size):
                self.X[r, j] = U[r, self.order[j]] if self.order[j] < U.shape[1] else 0
        for j in range(self.size):
            for p in range(self.starts[j], self.starts[j + 1]):
                i, entry = self.rows[p], self.L[p]
                for r in range(rank):
                    self.X[r, i] -= entry * self.X[r, j]
        gram = inner_products(self.X.base, self.X.base, self.inverse_D.base)
        self.C = np.ascontiguousarray(np.linalg.inv(np.diag(1 / values) + gram))

    def solve_in_place(self, double[::1] v):
        """v = inv(K + U' diag(values) U) v."""
        self._solve(v)

    def solve(self, v):
        """inv(P + A' inv(N) A) v, for a factor without a low-rank term."""
        cdef double[::1] z = np.array(v)
        with nogil:
            self._solve(z)
        return z.base

    cdef inline void _solve(self, double[::1] v) noexcept nogil:
        """Without a low-rank term, v may be shorter than `size`. It is then padded by zeros."""
        cdef Py_ssize_t j, p, r, n = v.shape[0]
        cdef double entry
        for j in range(self.size):
            self.w[j] = v[self.order[j]] if self.order[j] < n else 0
        for j in range(self.size):  # w = inv(L) w
            entry = self.w[j]
            for p in range(self.starts[j], self.starts[j + 1]):
                self.w[self.rows[p]] -= self.L[p] * entry
        if self.rank:  # w -= X' C X inv(D) w, with v as work space
            for j in range(self.size):
                v[j] = self.w[j] * self.inverse_D[j]
            for r in range(self.rank):
                self.coefficients[r] = inner(self.size, &self.X[r, 0], &v[0])
            for r in range(self.rank):
                entry = inner(self.rank, &self.C[r, 0], &self.coefficients[0])
                add(self.size, -entry, &self.X[r, 0], &self.w[0])
        for j in range(self.size - 1, -1, -1):  # w = inv(L') inv(D) w
            entry = self.w[j] * self.inverse_D[j]
            for p in range(self.starts[j], self.starts[j + 1]):
                entry -= self.L[p] * self.w[self.rows[p]]
            self.w[j] = entry
        for j in range(self.size):
            if self.order[j] < n:
                v[self.order[j]] = self.w[j]
