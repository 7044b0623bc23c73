"""L-BFGS: the last few pairs.

The two-loop recursion runs on the pairs' inner products instead of on the vectors. So an
iteration streams the pairs twice: once for their products with y and g, and once to sum
the direction. The driver writes s and y straight into the slot that they will keep.

With a diagonal H0 = D, the pairs are stored as s / sqrt(D) and y sqrt(D).
"""
import numpy as np

from libc.math cimport sqrt
from libc.string cimport memcpy, memmove

from qnfast._kernels.memory cimport Rows, from_array, to_array, vectors
from qnfast._kernels.simd cimport combine, project
from qnfast._metrics.base cimport PAIRS_SEED, Metric
from qnfast._metrics.rules cimport Rule, Step


cdef class Limited(Metric):
    cdef Py_ssize_t most, count
    cdef int threads
    cdef bint each  # gamma follows every step
    cdef double gamma
    cdef double[:, ::1] store
    cdef Rows rows  # s, y, s, y, ..., the oldest first, then the free slots
    cdef double[:, ::1] sy, yy  # [j, i] is s_i'y_j and y_i'y_j, for i <= j
    cdef double[:, ::1] numbers  # for each row: its product with g, with y, and its weight

    def __init__(self, Py_ssize_t n, Rule rule, Py_ssize_t most, bint each, int threads):
        Metric.__init__(self, n, rule)
        self.most, self.each, self.threads = most, each, threads
        self.store = vectors(2 * most, self.size)
        self.rows = Rows(2 * most)
        self.rows.point_at(self.store, 0)
        self.sy, self.yy = vectors(most, most), vectors(most, most)
        self.numbers = vectors(3, 2 * most)

    cdef void claim(self) noexcept nogil:
        cdef double** rows = self.rows.at
        cdef Py_ssize_t j
        if self.count == self.most:
            self.count -= 1
            self.s, self.y = rows[0], rows[1]
            memmove(rows, rows + 2, 2 * self.count * sizeof(double*))
            rows[2 * self.count], rows[2 * self.count + 1] = self.s, self.y
            for j in range(self.count):
                memcpy(&self.sy[j, 0], &self.sy[j + 1, 1], (j + 1) * sizeof(double))
                memcpy(&self.yy[j, 0], &self.yy[j + 1, 1], (j + 1) * sizeof(double))
        self.s, self.y = rows[2 * self.count], rows[2 * self.count + 1]

    cdef int reset(self, double scale, bint seeded) except -1 nogil:
        cdef Py_ssize_t i, j
        self.count, self.gamma = 0, scale
        for j in range(self.seed.shape[0] // 2 if seeded and self.seed_kind == PAIRS_SEED else 0):
            self.claim()
            for i in range(self.n):
                self.s[i], self.y[i] = scale * self.seed[2 * j, i], self.seed[2 * j + 1, i]
            self._append(self.y)
        return 0

    cdef void rescale(self, double factor) noexcept nogil:
        self.gamma *= factor

    cdef const double* _transform(self, const double* g, double* out) noexcept nogil:
        cdef Py_ssize_t i
        if not self.diagonal:
            return g
        for i in range(self.n):
            out[i] = g[i] * sqrt(self.diagonal[i])
        return out

    cdef void _append(self, const double* g) noexcept nogil:
        """Takes the claimed pair in, and finds every row's product with g in the same pass."""
        cdef Py_ssize_t i, new = self.count
        for i in range(self.n if self.diagonal else 0):
            self.s[i] /= sqrt(self.diagonal[i])
        self._transform(self.y, self.y)
        self.count += 1
        project(self.threads, self.size, 2 * self.count, self.rows.at, g, self.y,
                &self.numbers[0, 0], &self.numbers[1, 0])
        for i in range(self.count):
            self.sy[new, i], self.yy[new, i] = self.numbers[1, 2 * i], self.numbers[1, 2 * i + 1]

    cdef void _descend(self, const double* g, double* d) noexcept nogil:
        cdef double* on_g = &self.numbers[0, 0]
        cdef double* alpha = &self.numbers[1, 0]
        cdef double* weights = &self.numbers[2, 0]
        cdef Py_ssize_t i, j, k = self.count
        cdef double total
        for i in range(k - 1, -1, -1):
            total = on_g[2 * i]
            for j in range(i + 1, k):
                total -= alpha[j] * self.sy[j, i]
            alpha[i] = total / self.sy[i, i]
        for i in range(k):
            total = on_g[2 * i + 1]
            for j in range(k):
                total -= alpha[j] * self.yy[max(i, j), min(i, j)]
            total *= self.gamma
            for j in range(i):
                total -= weights[2 * j] * self.sy[i, j]
            weights[2 * i] = total / self.sy[i, i] - alpha[i]
            weights[2 * i + 1] = self.gamma * alpha[i]
        combine(self.threads, self.size, 2 * k, self.rows.at, weights, d, NULL, NULL,
                -self.gamma, g)
        self._transform(d, d)

    cdef int direction(self, const double* g, double* d) except -1 nogil:
        g = self._transform(g, d)
        project(self.threads, self.size, 2 * self.count, self.rows.at, g, g,
                &self.numbers[0, 0], &self.numbers[1, 0])
        self._descend(g, d)
        return 0

    cdef int update(self, Step* step, const double* g, double* d) except -1 nogil:
        cdef Py_ssize_t new = self.count
        g = self._transform(g, d)
        self._append(g)
        cdef double gamma = self.sy[new, new] / self.yy[new, new]
        if not 0 < gamma < 1e308:
            return 1
        if (self.each and not step.measured) or step.initial:
            self.gamma = gamma
        self._descend(g, d)
        return 0

    def take_inverse(self):
        """(diagonal of H0, list of s, list of y), sharing the stored pairs."""
        cdef Py_ssize_t j
        store = self.store.base
        rows = [store[(self.rows.at[j] - &self.store[0, 0]) // self.size, :self.n]
                for j in range(2 * self.count)]
        if not self.diagonal:
            return self.gamma, rows[::2], rows[1::2]
        diagonal = self.diagonal_store.base[0, :self.n]
        root = np.sqrt(diagonal)
        for s, y in zip(rows[::2], rows[1::2]):
            s *= root
            y /= root
        diagonal *= self.gamma
        return diagonal, rows[::2], rows[1::2]

    def get_state(self):
        k = self.count
        rows = [to_array(self.rows.at[j], self.n) for j in range(2 * k)]
        return {
            "gamma": self.gamma, "pairs": np.reshape(rows, (2 * k, self.n)),
            "sy": np.tril(self.sy.base[:k, :k]), "yy": np.tril(self.yy.base[:k, :k]),
        }

    def set_state(self, state):
        k = len(state["sy"])
        self.sy.base[:k, :k], self.yy.base[:k, :k] = state["sy"], state["yy"]
        self.gamma, self.count = state["gamma"], min(k, self.most)
        for j in range(2 * self.count):
            from_array(state["pairs"][j], self.rows.at[j], self.n)
