# H for small n: a full square, updated at once. Each of its two passes is one kernel.
# Uses: base, rules
import numpy as np

cimport cython
from libc.math cimport fabs
from libc.string cimport memcpy, memset

from qnfast._kernels.loops cimport fill
from qnfast._kernels.matrices cimport CANCELLATION, MOST_REFINEMENTS
from qnfast._kernels.terms cimport Terms, remapping
from qnfast._kernels.vectors cimport QN_SMALL, new_square, rows_view

SMALL_UP_TO = QN_SMALL


@cython.final
cdef class SmallInverse(HessianApproximation):
    cdef double[::1] H  # H[i, j] is at i * size + j. A view of two axes is far slower to make
    cdef double[::1] u  # Hy

    def __init__(self, Py_ssize_t n, Rule rule not None):
        if not 0 < n <= QN_SMALL or rule.weight is not None:
            raise ValueError(f"it takes a member of the family, with n up to {QN_SMALL}")
        HessianApproximation.__init__(self, n, rule)
        self.workspace.next_size = (n + 24) * self.size  # with the vectors of the run
        self.H = self.workspace.vector((n + 1) * self.size)  # the kernels read a row of padding
        self.u = self.workspace.vector(n)
        self.s, self.y = self.workspace.pointer(n), self.workspace.pointer(n)
        self.diagonal = self.workspace.pointer(n)
        self.decouples = True

    cdef void clear_diagonal(self) noexcept nogil:
        fill(self.n, 1, self.diagonal)

    cdef int edit_diagonal(self) except -1 nogil:
        return 0

    cdef int reset(self, double scale, bint from_given) except -1 nogil:
        cdef Py_ssize_t i, j
        memset(&self.H[0], 0, self.n * self.size * sizeof(double))
        for i in range(self.n):
            self.H[i * self.size + i] = scale * self.diagonal[i]
        if not (from_given and self.initial_kind == INITIAL_MATRIX):
            return 0
        for i in range(self.n):
            for j in range(i + 1):
                self.H[i * self.size + j] = self.H[j * self.size + i] = scale * self.initial[j, i]
        return 0

    cdef void rescale(self, double factor) noexcept nogil:
        self.simd.axpby(self.n * self.size, factor, &self.H[0], 0, NULL, &self.H[0])

    cdef int direction(self, const double* g, double* d) except -1 nogil:
        self.simd.small_product(self.n, self.size, &self.H[0], g, d)
        self.simd.axpby(self.n, -1, d, 0, NULL, d)
        return 0

    cdef int update(self, Step* step, const double* g, double* d) except -1 nogil:
        cdef Terms terms
        step.yHy = self.simd.small_product(self.n, self.size, &self.H[0], self.y, &self.u[0])
        if self.rule.choose(step, H_SIDE, &terms):
            return 1
        self._apply(&terms, g, d)
        if terms.scale * step.yHy > CANCELLATION * step.sy > 0:
            self._refine(step.sy, g, d)
        return 0

    cdef inline void _apply(self, Terms* terms, const double* g, double* d) noexcept nogil:
        cdef int k
        for k in range(terms.count, 2):
            terms.sign[k] = terms.on_p[k] = terms.on_q[k] = 0
        self.simd.small_update(self.n, self.size, &self.H[0], terms, self.s, &self.u[0], g, d)

    cdef void _refine(self, double sy, const double* g, double* d) noexcept nogil:
        """As `Symmetric.refine`."""
        cdef Terms terms
        cdef double yu
        for _ in range(MOST_REFINEMENTS):
            yu = self.simd.small_product(self.n, self.size, &self.H[0], self.y, &self.u[0])
            remapping(&terms, sy, yu, sy)
            self._apply(&terms, g, d)
            if fabs(yu) < 2 * sy:
                break

    cdef bint decouple(self, Py_ssize_t i) noexcept nogil:
        """The other variables get the Schur complement."""
        cdef double* row = &self.H[i * self.size]
        cdef double pivot = row[i]
        cdef Py_ssize_t j, k
        row[i] = 0
        if not (self.simd.largest(self.n, row) > 0 and pivot > 0):
            row[i] = pivot
            return False
        for j in range(self.n):
            for k in range(j + 1):
                if j != i and k != i:
                    self.H[j * self.size + k] -= row[j] / pivot * row[k]
                    self.H[k * self.size + j] = self.H[j * self.size + k]
        for j in range(self.n):
            row[j] = self.H[j * self.size + i] = 0
        row[i] = pivot
        return True

    cdef int export(self, double* out) except -1 nogil:
        cdef Py_ssize_t i
        for i in range(self.n):
            memcpy(out + i * self.n, &self.H[i * self.size], self.n * sizeof(double))
        return 1

    def take_inverse(self):
        cdef double* out
        whole = new_square(self.n, &out)
        self.export(out)
        return whole

    def get_state(self):
        return {"H": {"scale": 1.0, "origin": 1.0, "base": 1.0, "core": self.take_inverse(),
                      "terms": np.empty((0, self.n)), "signs": np.empty(0)}}

    def set_state(self, state):
        H = state["H"]
        whole = H["scale"] * (H["core"] + H["terms"].T * H["signs"] @ H["terms"])
        whole = np.triu(whole) + np.triu(whole, 1).T
        rows_view(&self.H[0], self.n, self.n, self.size)[:] = whole
