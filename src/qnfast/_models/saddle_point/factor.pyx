"""An L D L' factorization, row by row, whose cost is known before it is paid."""
import numpy as np
from scipy import sparse

cimport cython

from qnfast._base import machine

include "ordering.pxi"
include "products.pxi"

cdef const double WATCH_INTERVAL = 1e7  # multiplications between calls of the watch
cdef const double ENTRY_COST = 10  # of finding an entry of L and solving with it, in the same units


@cython.final
cdef class Factor:
    def __init__(self, A, watch):
        """Of the pattern of a CSR matrix. Nothing is computed yet."""
        self.pattern = sparse.csr_array((np.ones(A.nnz, bool), A.indices, A.indptr), A.shape,
                                        copy=True)
        self.size, self.watch = sum(A.shape), watch
        self.parent = self.starts = None

    def fits(self, A):
        return A.shape == self.pattern.shape and np.array_equal(
            A.indptr, self.pattern.indptr) and np.array_equal(A.indices, self.pattern.indices)

    def costs_at_most(self, double work, double effort):
        """Whether a factorization fits in memory, and takes no more multiplications than `work`.
        False also if to find an order takes more than `effort`, over all calls."""
        if self.parent is None and not self._order(work, effort):
            return False
        while self.counted < self.size and self.work <= work:
            self._count(min(work, self.work + 10 * WATCH_INTERVAL))
            self.watch()
        return self.counted == self.size and self.work <= work and machine.fits(1.5 * self.fill)

    def _order(self, double work, double effort):
        A = self.pattern
        if self.ordering is None:
            columns = A.T.tocsr()
            starts = np.concatenate([columns.indptr, A.nnz + A.indptr[1:].astype(np.intp)])
            neighbours = np.concatenate([columns.indices + A.shape[1], A.indices])
            self.ordering = MinimumDegree(starts, neighbours)
        ordering = self.ordering
        while ordering.left and ordering.work <= work and ordering.effort <= effort:
            ordering.advance(work, min(effort, ordering.effort + WATCH_INTERVAL))
            self.watch()
        if ordering.left:
            return False
        self.order, self.ordering = ordering.order(), None
        places = np.empty(self.size, np.intc)
        places[self.order] = np.arange(self.size)
        ends = places[A.indices], np.repeat(places[A.shape[1]:], np.diff(A.indptr))
        lower = sparse.csr_array((np.arange(A.nnz), (np.maximum(*ends), np.minimum(*ends))),
                                 (self.size, self.size))
        self.row_starts, self.sources = lower.indptr.astype(np.intp), lower.data
        self.columns = lower.indices.astype(np.intc, copy=False)
        self.parent, self.seen, self.path = np.full((3, self.size), -1, np.intc)
        self.lengths = np.zeros(self.size, np.intc)
        return True

    def _count(self, double work):
        """The entries of further rows of L."""
        cdef int j, q
        while self.counted < self.size and self.work <= work:
            for q in range(self._find_row(self.counted), self.size):
                j = self.path[q]
                self.work += self.lengths[j] + ENTRY_COST
                self.lengths[j] += 1
                self.fill += 1
            self.counted += 1

    cdef int _find_row(self, int k) noexcept nogil:
        """Row k of L has the columns that lie on the tree's paths up from those of K. They go to
        the end of `path`, each before its parent, from the place that is returned."""
        cdef Py_ssize_t p
        cdef int j, depth, first = self.size
        self.seen[k] = k
        for p in range(self.row_starts[k], self.row_starts[k + 1]):
            j, depth = self.columns[p], 0
            while self.seen[j] != k:
                if self.parent[j] < 0:
                    self.parent[j] = k
                self.seen[j], self.path[depth] = k, j
                j, depth = self.parent[j], depth + 1
            while depth:
                first, depth = first - 1, depth - 1
                self.path[first] = self.path[depth]
        return first

    def factor(self, const double[::1] entries, const double[::1] diagonal):
        """From A's entries, and the diagonal of K, once `costs_at_most` has agreed."""
        cdef double[::1] row = np.zeros(self.size)
        cdef Py_ssize_t p
        cdef int k = 0
        cdef double work
        if self.counted < self.size or (entries.shape[0], diagonal.shape[0]) != (
                self.pattern.nnz, self.size):
            raise ValueError("the matrix does not fit a pattern whose cost is known")
        if self.starts is None:
            self.rows, self.L = np.empty(self.fill, np.intc), np.empty(self.fill)
            self.reciprocals = np.empty(self.size)
            self.starts = np.concatenate([[0], np.cumsum(self.lengths, dtype=np.intp)])
        self.lengths[:] = 0
        while k < self.size:
            self.watch()
            work = 0
            with nogil:
                while k < self.size and work < WATCH_INTERVAL:
                    for p in range(self.row_starts[k], self.row_starts[k + 1]):
                        row[self.columns[p]] = entries[self.sources[p]]
                    work += self._factor_row(k, diagonal[self.order[k]], row)
                    k += 1

    cdef double _factor_row(self, int k, double diagonal, double[::1] row) noexcept nogil:
        """Solves L D l = row, which it leaves zeroed. Returns the work."""
        cdef Py_ssize_t p, end
        cdef int j, q
        cdef double entry, pivot = diagonal, work = 0
        for q in range(self._find_row(k), self.size):
            j = self.path[q]
            entry, end = row[j], self.starts[j] + self.lengths[j]
            row[j] = 0
            for p in range(self.starts[j], end):
                row[self.rows[p]] -= self.L[p] * entry
            self.rows[end], self.L[end] = k, entry * self.reciprocals[j]
            pivot -= self.L[end] * entry
            work += self.lengths[j] + ENTRY_COST
            self.lengths[j] += 1
        # Elimination can only move a pivot away from 0. Anything else is rounding.
        self.reciprocals[k] = 1 / (max(pivot, diagonal) if diagonal > 0 else min(pivot, diagonal))
        return work

    cdef void forward(self, double[::1] w) noexcept nogil:
        cdef Py_ssize_t j, p
        cdef double entry
        for j in range(self.size):
            entry = w[j]
            for p in range(self.starts[j], self.starts[j + 1]):
                w[self.rows[p]] -= self.L[p] * entry

    cdef void backward(self, double[::1] w) noexcept nogil:
        cdef Py_ssize_t j, p
        cdef double total
        for j in range(self.size - 1, -1, -1):
            total = w[j] * self.reciprocals[j]
            for p in range(self.starts[j], self.starts[j + 1]):
                total -= self.L[p] * w[self.rows[p]]
            w[j] = total

    def solve(self, const double[::1] v):
        """inv(P + A' inv(N) A) v."""
        cdef double[::1] w = np.empty(self.size), z = np.empty(v.shape[0])
        cdef Py_ssize_t j, n = v.shape[0]
        with nogil:
            for j in range(self.size):
                w[j] = v[self.order[j]] if self.order[j] < n else 0
            self.forward(w)
            self.backward(w)
            for j in range(self.size):
                if self.order[j] < n:
                    z[self.order[j]] = w[j]
        return z.base
