# A Cholesky factor with O(n^2) updates.
#
# The recurrences are those of Gill, Golub, Murray and Saunders, "Methods for modifying matrix
# factorizations". With p = inv(L) z, B + sign z z' = L (D + sign p p') L', and the middle matrix
# has a factor p beta' that takes O(n) to find. Both terms of an update are multiplied into L
# during the back substitution, so an iteration reads the triangle twice and writes it once.
# Uses: symmetric
import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport copysign, fabs, sqrt
from libc.string cimport memcpy, memset

from qnfast._kernels.vectors cimport (
    from_array, packed_index, padded, panel_offset, qn_sweep, simd, to_array, vectors,
)

cdef enum:
    CHANGES = 4  # the rows of `work` from here on: p1, beta1, p2, beta2
    SUMS = 8
    BLOCK = 8  # `factorize` takes 8 columns at a time, in the rows from CHANGES on


cdef class Factor:
    def __init__(self, Py_ssize_t n, Symmetric sharing=None):
        """The triangle goes in the spare half of `sharing`'s buffer, if there is one."""
        self.n, self.size, self.shell = n, padded(n), Symmetric(n)
        if sharing is not None:
            self.shell.core = sharing.spare()
        self.shell.reset(1, 1, NULL)
        self.shell.settle()
        self.triangle = self.shell.core
        self.work = vectors(CHANGES + BLOCK, self.size)
        self.pivots, self.y = &self.work[0, 0], &self.work[1, 0]
        self.g, self.Bs = &self.work[2, 0], &self.work[3, 0]
        self.block = Rows(BLOCK)
        self.block.point_at(self.work[CHANGES:], 0)

    cdef void reset(self, double scale, const double* diagonal) noexcept nogil:
        cdef Py_ssize_t i
        memset(&self.triangle[0, 0], 0, panel_offset(self.size, self.size) * sizeof(double))
        for i in range(self.size):
            self.triangle[0, packed_index(self.size, i, i)] = 1
            self.pivots[i] = 1 / (scale * diagonal[i] if diagonal and i < self.n else scale)

    cdef void rescale(self, double factor) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n):
            self.pivots[i] *= factor

    cdef void factorize(self, Symmetric matrix) noexcept nogil:
        """Right-looking and blocked: the trailing update is the fused kernel's."""
        cdef Py_ssize_t b, c, i, j, top, size = self.size
        cdef double[BLOCK] signs, weights
        cdef double** rows = self.block.at
        cdef double* source
        cdef double pivot, root
        cdef qn_sweep job = qn_sweep(
            matrix=&self.triangle[0, 0], size=size, first=0, last=size, k=BLOCK, terms=rows[0],
            signs=NULL, stride=size, x1=NULL, x2=NULL, out1=NULL, out2=NULL)
        job.signs = &signs[0]
        memset(job.matrix, 0, panel_offset(size, size) * sizeof(double))
        for top in range(0, size, 8):
            for c in range(BLOCK):
                j = top + c
                memset(rows[c] + top, 0, (size - top) * sizeof(double))
                if j < self.n:
                    matrix.column(j, rows[c])
                source = job.matrix + packed_index(size, top, j) - top
                for i in range(j, size):  # what earlier blocks subtract; see simd.h on halves
                    rows[c][i] += source[i + 3 * ((i - top) & ~7)] * (2 if i < top + 8 else 1)
                for b in range(c):
                    weights[b] = signs[b] * rows[b][j]
                simd.combine(top, size, c, rows, weights, rows[c], NULL, NULL, 0, NULL)
                pivot = rows[c][j] if j < self.n else 1
                self.pivots[j] = pivot * matrix.scale
                signs[c], root = -copysign(1, pivot), sqrt(fabs(pivot))
                for i in range(top, size):
                    rows[c][i] = rows[c][i] / pivot if i > j else i == j
                    source[i + 3 * ((i - top) & ~7)] = rows[c][i]
                    rows[c][i] *= root
            job.first = top + BLOCK
            simd.sweep(&job)

    cdef void transform(self, const double* s, const double* y, const double* g, double* yHy,
                        double* sBs) noexcept nogil:
        cdef Py_ssize_t i, size = self.size
        cdef double* lt_s = &self.work[SUMS, 0]
        cdef double* solved = &self.work[SUMS + 1, 0]
        memcpy(self.y, y, size * sizeof(double))
        memcpy(self.g, g, size * sizeof(double))
        simd.forward(&self.triangle[0, 0], size, self.y, self.g, s, lt_s)
        for i in range(size):
            self.Bs[i] = self.pivots[i] * lt_s[i]
            solved[i] = self.y[i] / self.pivots[i]
        yHy[0], sBs[0] = simd.dot(size, self.y, solved), simd.dot(size, self.Bs, lt_s)

    cdef int _modify(self, double sign, double* ratio, const double* p,
                     double* beta) noexcept nogil:
        """Factors D + sign p p', and divides `ratio` by its determinant over D's.

        A downdate's sums are taken from the far end, where they have one sign, so that D
        stays positive. If the last sum is lost to cancellation, `ratio` supplies it; if B
        really would lose definiteness, the downdate is weakened and 1 is returned.
        """
        cdef Py_ssize_t i, n = self.n
        cdef double* t = &self.work[SUMS, 0]  # t[i] is the sum that includes term i
        cdef double unit = 1 / fabs(sign), total = 1 / sign
        cdef int weakened = 0
        for i in range(n):
            beta[i] = p[i] / self.pivots[i]
        if sign > 0:
            for i in range(n):
                total += p[i] * beta[i]
                t[i] = total
            ratio[0] /= total / unit
            total = unit
        else:
            total += simd.dot(self.size, p, beta)
            if not total < -1e-6 * unit and 0 < ratio[0] < 1:
                total = -ratio[0] * unit
            elif not total < -DBL_EPSILON * unit:
                total, weakened = -DBL_EPSILON * unit, 1
            ratio[0] /= -total / unit
            for i in range(n - 1, -1, -1):
                t[i] = total
                total -= p[i] * beta[i]
        self.pivots[0] *= t[0] / total
        for i in range(1, n):
            self.pivots[i] *= t[i] / t[i - 1]
        for i in range(n):
            beta[i] /= t[i]
        return weakened

    cdef int update(self, const Terms* terms, double* d) noexcept nogil:
        cdef Py_ssize_t i, size = self.size
        cdef double* changes = &self.work[CHANGES, 0]
        cdef double* p
        cdef double* beta
        cdef double* second = changes + 2 * size
        cdef double ratio = terms.determinant, sum_g, sum_p
        cdef int k, weakened = 0
        self.rescale(terms.scale)
        memset(changes, 0, 4 * size * sizeof(double))
        for k in range(terms.count):
            simd.axpby(size, terms.on_p[k], self.y, terms.on_q[k], self.Bs,
                       changes + 2 * k * size)
        for k in range(terms.count):
            p = changes + 2 * k * size
            beta = p + size
            weakened += self._modify(terms.sign[k], &ratio, p, beta)
            sum_g = sum_p = 0
            for i in range(self.n):  # g, and the next term, move to the new factor's basis
                self.g[i] -= p[i] * sum_g
                sum_g += beta[i] * self.g[i]
                if k == 0:
                    second[i] -= p[i] * sum_p
                    sum_p += beta[i] * second[i]
        self._substitute(changes if terms.count else NULL, d)
        return weakened

    cdef void _substitute(self, const double* changes, double* d) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.size):
            self.g[i] /= -self.pivots[i]
        simd.backward(&self.triangle[0, 0], self.size, changes, &self.work[SUMS, 0], self.g, d)

    cdef void solve(self, const double* g, double* d) noexcept nogil:
        cdef double unused
        self.transform(g, g, g, &unused, &unused)
        self._substitute(NULL, d)

    def get_state(self):
        cdef double[:, ::1] upper = np.zeros((self.n, self.n))
        cdef Py_ssize_t i, j
        cdef const double* source
        for j in range(self.n):
            source = &self.triangle[0, packed_index(self.size, j & ~7, j)]
            for i in range(j, self.n):
                upper[j, i] = source[32 * ((i >> 3) - (j >> 3)) + (i & 7)]
        return {"upper": upper.base, "pivots": to_array(self.pivots, self.n)}

    def set_state(self, state):
        cdef const double[:, ::1] upper = state["upper"]
        cdef Py_ssize_t i, j
        self.reset(1, NULL)
        for j in range(self.n):
            for i in range(j + 1, self.n):
                self.triangle[0, packed_index(self.size, i, j)] = upper[j, i]
        from_array(state["pivots"], self.pivots, self.n)

    cdef void invert(self) noexcept nogil:
        """By Takahashi's recurrence, from the last column back. With v the column of L below j,

            H[j+1:, j] = -H[j+1:, j+1:] v,      H[j, j] = 1 / D[j] - v'H[j+1:, j]

        The part of H beyond a block multiplies two of the block's columns in each pass."""
        cdef Py_ssize_t c, i, j, top, size = self.size
        cdef double* v = self.y  # and the next column, in self.g
        cdef double** h = self.block.at
        cdef qn_sweep job = qn_sweep(
            matrix=&self.triangle[0, 0], size=size, first=0, last=size, k=0, terms=h[0],
            signs=v, stride=size, x1=v, x2=v + size, out1=NULL, out2=NULL)
        for top in range(size - 8, -1, -8):
            memset(h[0], 0, BLOCK * size * sizeof(double))
            for c in range(6, -1, -2):
                self._below(top + c, v)
                self._below(top + c + 1, v + size)
                job.first, job.out1, job.out2 = top + BLOCK, h[c], h[c + 1]
                simd.sweep(&job)
                self._finish_column(top, c + 1, v + size)
                self._finish_column(top, c, v)
            for j in range(top, top + BLOCK):
                for i in range(j, size):
                    self.shell.put(i, j, h[j - top][i] if i < self.n else 0)

    cdef void _below(self, Py_ssize_t j, double* out) noexcept nogil:
        """Column j of L without its diagonal, from the first row of its block on."""
        cdef Py_ssize_t i, top = j & ~(<Py_ssize_t>7)
        cdef const double* source = self.shell.element(top, j)
        for i in range(top, self.size):
            out[i] = source[32 * ((i - top) >> 3) + (i & 7)] if j < i < self.n else 0

    cdef void _finish_column(self, Py_ssize_t top, Py_ssize_t c, const double* v) noexcept nogil:
        """Adds what the block's later columns contribute."""
        cdef Py_ssize_t b, j = top + c, count = self.size - top
        cdef double** h = self.block.at
        cdef double[BLOCK] inside
        for b in range(c + 1, BLOCK):
            inside[b] = simd.dot(count, h[b] + top, v + top)
            simd.axpby(count, 1, h[c] + top, v[top + b], h[b] + top, h[c] + top)
        simd.axpby(count, -1, h[c] + top, 0, NULL, h[c] + top)
        for b in range(c + 1, BLOCK):
            h[c][top + b] = h[b][j] = -inside[b]
        h[c][j] = 1 / self.pivots[j] - simd.dot(count, h[c] + top, v + top)
