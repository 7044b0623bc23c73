# Vectors in double precision, or in single with a power of two for each chunk.
import numpy as np

from libc.math cimport frexp, isfinite, ldexp
from libc.string cimport memmove

from qnfast._kernels.loops cimport add, copy, fill
from qnfast._kernels.vectors cimport padded, simd, vectors

cdef const int MAX_EXPONENT = 1021  # exponent of a scale whose reciprocal is a normal double too
# Singles lose nothing that matters when multiplied by a scale from 1 / SAFE_SCALE to SAFE_SCALE.
cdef const double SAFE_SCALE = 2.0**60


cdef class PairStore:
    def __init__(self, Py_ssize_t n, Py_ssize_t most, Py_ssize_t width=0):
        self.n, self.size = n, padded(n)
        self.store, self.parts = vectors(most, width or self.size), vectors(2, most)
        self.rows = Rows(most)
        self.rows.point_at(self.store, 0)

    cdef int enlarge(self, Py_ssize_t most) except -1:
        cdef double[:, ::1] store = vectors(most, self.store.shape[1]), parts = vectors(2, most)
        cdef Rows rows = Rows(most)
        cdef Py_ssize_t k
        for k in range(self.store.shape[0]):
            copy(store.shape[1], self.rows.at[k], &store[k, 0])
        rows.point_at(store, 0)
        self.store, self.parts, self.rows = store, parts, rows
        return 0

    cdef void recycle(self, Py_ssize_t k) noexcept nogil:
        cdef double* oldest = self.rows.at[0]
        memmove(self.rows.at, self.rows.at + 1, k * sizeof(double*))
        self.rows.at[k] = oldest

    cdef double* slot(self, Py_ssize_t k) noexcept nogil:
        return self.rows.at[k]

    cdef void take(self, Py_ssize_t k, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
        pass

    cdef const double* chunk(self, Py_ssize_t k, Py_ssize_t first, Py_ssize_t count,
                             double* spare) noexcept nogil:
        return self.rows.at[k] + first

    cdef double dot(self, Py_ssize_t k, Py_ssize_t first, Py_ssize_t count,
                    const double* x) noexcept nogil:
        return simd.dot(count, self.rows.at[k] + first, x)

    cdef void add(self, Py_ssize_t k, Py_ssize_t first, Py_ssize_t count, double a,
                  double* out) noexcept nogil:
        simd.axpby(count, a, self.rows.at[k] + first, 1, out, out)

    cdef void project(self, Py_ssize_t k, Py_ssize_t first, Py_ssize_t count, const double* x1,
                      const double* x2, double* out1, double* out2) noexcept nogil:
        simd.project(first, first + count, k, self.rows.at, x1 - first, x2 - first,
                     &self.parts[0, 0], &self.parts[1, 0])
        add(k, 1, &self.parts[0, 0], out1)
        if out2:
            add(k, 1, &self.parts[1, 0], out2)

    cdef void combine(self, Py_ssize_t k, Py_ssize_t first, Py_ssize_t count,
                      const double* weights, double* out) noexcept nogil:
        simd.combine(first, first + count, k, self.rows.at, weights, out - first, NULL, NULL, 0,
                     NULL)

    cdef void read(self, Py_ssize_t k, double* out) noexcept nogil:
        copy(self.n, self.rows.at[k], out)

    def _row(self, Py_ssize_t k):
        return self.store.base[(self.rows.at[k] - &self.store[0, 0]) // self.store.shape[1]]

    def hand_over(self, Py_ssize_t k):
        """Vector k as an array that shares its memory, and is no more use to the store."""
        return self._row(k)[:self.n]


cdef class SinglePairStore(PairStore):
    """A row holds its singles, and after them the scale of each chunk."""

    cdef double[:, ::1] staging

    def __init__(self, Py_ssize_t n, Py_ssize_t most):
        PairStore.__init__(self, n, most, padded(padded(n) // 2 + n // CHUNK + 1))
        self.staging = vectors(1, self.size)

    cdef inline double* _scale(self, Py_ssize_t k, Py_ssize_t first) noexcept nogil:
        return self.rows.at[k] + self.size // 2 + first // CHUNK

    cdef double* slot(self, Py_ssize_t k) noexcept nogil:
        return &self.staging[0, 0]

    cdef void take(self, Py_ssize_t k, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
        cdef const double* x = &self.staging[0, first]
        cdef double largest = simd.largest(count, x)
        cdef int exponent = 0
        if isfinite(largest):
            frexp(largest, &exponent)
        exponent = min(max(exponent, -MAX_EXPONENT), MAX_EXPONENT)
        self._scale(k, first)[0] = ldexp(1, exponent)
        simd.narrow(count, ldexp(1, -exponent), x, <float*>self.rows.at[k] + first)

    cdef const double* chunk(self, Py_ssize_t k, Py_ssize_t first, Py_ssize_t count,
                             double* spare) noexcept nogil:
        fill(count, 0, spare)
        self.add(k, first, count, 1, spare)
        return spare

    cdef double dot(self, Py_ssize_t k, Py_ssize_t first, Py_ssize_t count,
                    const double* x) noexcept nogil:
        simd.project_singles(first, count, 1, <float**>self.rows.at + k, x, x, &self.parts[0, 0],
                             &self.parts[1, 0])
        return self._scale(k, first)[0] * self.parts[0, 0]

    cdef void add(self, Py_ssize_t k, Py_ssize_t first, Py_ssize_t count, double a,
                  double* out) noexcept nogil:
        a *= self._scale(k, first)[0]
        simd.add_singles(first, count, 1, <float**>self.rows.at + k, &a, out)

    cdef void project(self, Py_ssize_t k, Py_ssize_t first, Py_ssize_t count, const double* x1,
                      const double* x2, double* out1, double* out2) noexcept nogil:
        cdef Py_ssize_t j
        simd.project_singles(first, count, k, <float**>self.rows.at, x1, x2, &self.parts[0, 0],
                             &self.parts[1, 0])
        for j in range(k):
            out1[j] += self._scale(j, first)[0] * self.parts[0, j]
            if out2:
                out2[j] += self._scale(j, first)[0] * self.parts[1, j]

    cdef void combine(self, Py_ssize_t k, Py_ssize_t first, Py_ssize_t count,
                      const double* weights, double* out) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(k):
            self.parts[0, j] = self._scale(j, first)[0] * weights[j]
        simd.add_singles(first, count, k, <float**>self.rows.at, &self.parts[0, 0], out)

    cdef void read(self, Py_ssize_t k, double* out) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n):
            out[i] = self._scale(k, i)[0] * (<float*>self.rows.at[k])[i]

    def hand_over(self, Py_ssize_t k):
        """It stays in single precision if its range allows."""
        row = self._row(k)
        singles = row.view(np.float32)[:self.n]
        scales = row[self.size // 2:][:(self.n - 1) // CHUNK + 1]
        if not 1 / SAFE_SCALE < scales.min() <= scales.max() < SAFE_SCALE:
            singles = singles.astype(float)
        for stretch, scale in enumerate(scales.tolist()):
            singles[stretch * CHUNK:][:CHUNK] *= scale
        return singles
