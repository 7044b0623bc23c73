# A sparse Jacobian, with Schubert's update: Broyden's, row by row, within the pattern.
# Uses: base
import numpy as np

from libc.float cimport DBL_MIN
from libc.limits cimport INT_MAX
from libc.math cimport fabs

from qnfast._kernels.matrices cimport Band, Compressed
from qnfast._kernels.vectors cimport copy_of, from_array
from qnfast._kernels.views cimport assign, set_all

from qnfast._models.jacobian import csr as csr_tools

# B is solved as a band if the band's factors take up to this many times B's entries, which is
# about where SuperLU becomes as fast.
cdef const Py_ssize_t MAX_BAND_FILL = 8


cdef class Sparse(Jacobian):
    cdef object csr  # B, as a scipy.sparse matrix
    cdef const int[::1] starts, columns  # its indptr and indices
    cdef double[::1] values  # its data
    cdef bint fixed  # the pattern was given, and does not follow the matrices that are loaded
    cdef bint changed  # B has changed since it was factored
    cdef Band band  # None if the band is too wide
    cdef object superlu_solve  # used in place of the band; None if B is singular
    cdef double[::1] pivot_weight  # the weights of the equations when B was factored

    def __init__(self, Py_ssize_t n, pattern=None, Py_ssize_t groups=0):
        """`pattern` is a CSR matrix in canonical form, which is only read."""
        self.n, self.groups = n, groups
        self.entrywise = self.multiplies = True
        self.fixed = pattern is not None
        self.pivot_weight = np.zeros(n)
        self._adopt(csr_tools.zeros_like(pattern) if self.fixed else csr_tools.identity(n))

    cdef int _adopt(self, csr) except -1:
        cdef Py_ssize_t i, k, below = 0, above = 0
        if max(csr.nnz, self.n) > INT_MAX:
            raise ValueError(f"a sparse Jacobian may have at most {INT_MAX:,} entries")
        self.starts, self.columns, self.values = (
            np.ascontiguousarray(csr.indptr, np.intc), np.ascontiguousarray(csr.indices, np.intc),
            csr.data)
        self.csr, self.changed, self.band = csr, True, None
        for i in range(self.n):
            for k in range(self.starts[i], self.starts[i + 1]):
                below, above = max(below, i - self.columns[k]), max(above, self.columns[k] - i)
        if (2 * below + above + 1) * self.n <= MAX_BAND_FILL * self.starts[self.n]:
            self.band = Band(self.n, below, above)
        return 0

    cdef int reset(self, double value) except -1 nogil:
        cdef Py_ssize_t i, k
        if not self.fixed:
            with gil:
                self._adopt(csr_tools.identity(self.n))
        for i in range(self.n):
            for k in range(self.starts[i], self.starts[i + 1]):
                self.values[k] = value if self.columns[k] == i else 0
        self.changed = True
        return 0

    cdef double* entries(self, Py_ssize_t* stride) noexcept nogil:
        return &self.values[0] if self.values.shape[0] else &self.scalar  # never NULL

    cdef void entries_changed(self) noexcept nogil:
        self.changed = True

    cdef void times(self, const double[::1] x, double[::1] out) noexcept nogil:
        cdef Py_ssize_t i, k
        cdef double total
        for i in range(self.n):
            total = 0
            for k in range(self.starts[i], self.starts[i + 1]):
                total += self.values[k] * x[self.columns[k]]
            out[i] = total

    cdef void transposed_times(self, const double[::1] x, double[::1] out) noexcept nogil:
        cdef Py_ssize_t i, k
        set_all(out, 0)
        for i in range(self.n):
            for k in range(self.starts[i], self.starts[i + 1]):
                out[self.columns[k]] += self.values[k] * x[i]

    cdef void magnitudes(self, const double[::1] x, double[::1] out) noexcept nogil:
        cdef Py_ssize_t i, k
        cdef double total
        for i in range(self.n):
            total = 0
            for k in range(self.starts[i], self.starts[i + 1]):
                total += fabs(self.values[k]) * x[self.columns[k]]
            out[i] = total

    cdef void peaks(self, const double[::1] x, double[::1] out) noexcept nogil:
        cdef Py_ssize_t i, k
        set_all(out, 0)
        for i in range(self.n):
            for k in range(self.starts[i], self.starts[i + 1]):
                out[self.columns[k]] = max(out[self.columns[k]], fabs(self.values[k]) * x[i])

    cdef int solve(self, const double[::1] g, const double[::1] weight,
                   double[::1] out) except -1 nogil:
        cdef Compressed rows
        cdef Py_ssize_t i
        cdef bint regular
        if self.changed:
            assign(self.pivot_weight, weight)
        for i in range(self.n):
            out[i] = self.pivot_weight[i] * g[i]
        if self.band is None:
            regular = self._solve_by_superlu(out)
        else:
            rows = Compressed(starts=&self.starts[0], columns=&self.columns[0],
                              values=&self.values[0])
            regular = self.band.solve(&rows, &self.pivot_weight[0], self.changed, &out[0])
        self.changed = False
        return regular

    cdef int _solve_by_superlu(self, double[::1] rhs) except -1 with gil:
        if self.changed:
            self.superlu_solve = csr_tools.solver(self.csr, self.pivot_weight.base)
        if self.superlu_solve is not None:
            from_array(self.superlu_solve(copy_of(rhs)), &rhs[0], self.n)
        return self.superlu_solve is not None

    cdef int null_vector(self, const double[::1] g, double[::1] out) except -1 nogil:
        with gil:
            return from_array(csr_tools.null_vector(self.csr, copy_of(g)), &out[0], self.n)

    cdef int update(self, Secant pair) except -1 nogil:
        """B[i, j] += (y - B s)[i] v[j] / v's, where v's is summed over the pattern of row i."""
        cdef Py_ssize_t i, j, k
        cdef double u, vs
        for i in range(self.n):
            u, vs = pair.y[i], 0
            for k in range(self.starts[i], self.starts[i + 1]):
                j = self.columns[k]
                u -= self.values[k] * pair.s[j]
                vs += pair.v[j] * pair.s[j]
            if vs > DBL_MIN:  # a row that the step does not touch stays as it is
                u /= vs
                for k in range(self.starts[i], self.starts[i + 1]):
                    self.values[k] += u * pair.v[self.columns[k]]
        self.changed = True
        return 0

    def load(self, matrix):
        if self.fixed:
            self.csr.data[:] = csr_tools.entries(matrix, self.csr)
            self.changed = True
        else:
            self._adopt(csr_tools.compressed(matrix))

    def matrix(self):
        return self.csr


cdef class Partitioned(Sparse):
    """The sum of a known linear part and of the Jacobians of `elements.Elements`."""

    cdef object elements

    def __init__(self, Py_ssize_t n, elements):
        Sparse.__init__(self, n)
        self.elements = elements

    cdef int reset(self, double value) except -1 nogil:
        with gil:
            self.elements.reset(value)
            return self._adopt(self.elements.assembled())

    cdef int update(self, Secant pair) except -1 nogil:
        with gil:
            self.elements.update(copy_of(pair.s), copy_of(pair.scale))
            return self._adopt(self.elements.assembled())
