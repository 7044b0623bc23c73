# A first Jacobian that is never changed, and a few updates kept beside it as vectors.
#
# Both forms hold an inverse H, and so cannot follow a null vector. H0 is the inverse of the first
# Jacobian, or the identity where that is singular.
# Uses: base
from libc.math cimport fabs, sqrt

from qnfast._kernels.loops cimport add, inner
from qnfast._kernels.vectors cimport Workspace
from qnfast._kernels.views cimport assign, dot, weighted_norm

# A y is dropped if the squared sine of its angle to the newer ones is under this. The normal
# equations then still keep six digits.
cdef const double MIN_SQUARED_SINE = 1e-10


cdef class Limited(Jacobian):
    cdef Jacobian first
    cdef Py_ssize_t max_rank, count  # the most updates that can be kept, and the number that are
    cdef Workspace workspace
    cdef double[:, ::1] a, b  # a row for each update
    cdef double[::1] Hy

    def __init__(self, Jacobian first not None, Py_ssize_t most):
        self.first, self.max_rank = first, most
        self.n, self.entrywise, self.groups = first.n, first.entrywise, first.groups
        self.workspace = Workspace()
        self.a, self.b = self.workspace.matrix(most, self.n), self.workspace.matrix(most, self.n)
        self.Hy = self.workspace.vector(self.n)

    cdef int reset(self, double value) except -1 nogil:
        self.forget()
        return self.first.reset(value)

    cdef double* entries(self, Py_ssize_t* stride) noexcept nogil:
        return self.first.entries(stride)

    cdef void entries_changed(self) noexcept nogil:
        self.forget()
        self.first.entries_changed()

    cdef void times(self, const double[::1] x, double[::1] out) noexcept nogil:
        self.first.times(x, out)

    cdef void transposed_times(self, const double[::1] x, double[::1] out) noexcept nogil:
        self.first.transposed_times(x, out)

    cdef void magnitudes(self, const double[::1] x, double[::1] out) noexcept nogil:
        self.first.magnitudes(x, out)

    cdef void peaks(self, const double[::1] x, double[::1] out) noexcept nogil:
        self.first.peaks(x, out)

    cdef inline int _apply_H0(self, const double[::1] g, const double[::1] weight,
                              double[::1] out) except -1 nogil:
        if not self.first.solve(g, weight, out):
            assign(out, g)
        return 0

    cdef bint forget(self) noexcept nogil:
        cdef bint had_any = self.count > 0
        self.count, self.multiplies = 0, True
        return had_any

    def load(self, matrix):
        self.forget()
        self.first.load(matrix)


cdef class LowRank(Limited):
    """Broyden's first update is a product, H = (I + a b') ... H0, and his second a sum,
    H = H0 + a b' + .... A full store is emptied, since old terms cannot leave a product."""

    cdef bint product

    def __init__(self, Jacobian first, Py_ssize_t most, bint product):
        Limited.__init__(self, first, most)
        self.product = product

    cdef int solve(self, const double[::1] g, const double[::1] weight,
                   double[::1] out) except -1 nogil:
        cdef Py_ssize_t k
        cdef const double* operand = &out[0] if self.product else <double*>&g[0]
        self._apply_H0(g, weight, out)
        for k in range(self.count):
            add(self.n, inner(self.n, &self.b[k, 0], operand), &self.a[k, 0], &out[0])
        return True

    cdef int update(self, Secant pair) except -1 nogil:
        """a = s - H y. In a product b = v / v'H y, and in a sum b = weight^2 y / |weight y|^2."""
        if self.count == self.max_rank:
            self.forget()
        cdef Py_ssize_t i, k = self.count
        cdef double pivot
        self.solve(pair.y, pair.weight, self.Hy)
        if self.product:
            pivot = dot(pair.v, self.Hy)
            if not fabs(pivot) > MIN_PIVOT * dot(pair.v, pair.s):
                return 0
            for i in range(self.n):
                self.b[k, i] = pair.v[i] / pivot
        else:
            pivot = weighted_norm(pair.weight, pair.y)
            if not pivot > 0:
                return 0
            for i in range(self.n):
                self.b[k, i] = (pair.y[i] * pair.weight[i] / pivot) * (pair.weight[i] / pivot)
        for i in range(self.n):
            self.a[k, i] = pair.s[i] - self.Hy[i]
        self.count += 1
        self.multiplies = False
        return 0


cdef class Anderson(Limited):
    """The least change to H0 that meets the last few secant equations at once (Anderson,
    "Iterative procedures for nonlinear integral equations"): H g = H0 g + (S - H0 Y) c, where c
    minimizes |weight (g - Y c)|. The rows of `a` and `b` are a ring of s - H0 y and weight y, each
    divided by |weight y|."""

    cdef Py_ssize_t newest  # the row of the last update
    cdef double[:, ::1] gram  # b b'
    cdef double[:, ::1] L  # the Cholesky factor of gram, with the newest update first
    cdef double[::1] c, weighted_g

    def __init__(self, Jacobian first, Py_ssize_t most):
        Limited.__init__(self, first, most)
        self.gram, self.L = self.workspace.matrix(most, most), self.workspace.matrix(most, most)
        self.c = self.workspace.vector(most)
        self.weighted_g = self.Hy  # to save memory: only `solve` uses the one, `update` the other

    cdef inline Py_ssize_t _row(self, Py_ssize_t age) noexcept nogil:
        return (self.newest - age + self.max_rank) % self.max_rank

    cdef int solve(self, const double[::1] g, const double[::1] weight,
                   double[::1] out) except -1 nogil:
        cdef Py_ssize_t i, k
        self._apply_H0(g, weight, out)
        for i in range(self.n):
            self.weighted_g[i] = weight[i] * g[i]
        for k in range(self.count):
            self.c[k] = inner(self.n, &self.b[self._row(k), 0], &self.weighted_g[0])
            self.c[k] = (self.c[k] - inner(k, &self.L[k, 0], &self.c[0])) * self.L[k, k]
        for k in range(self.count - 1, -1, -1):
            self.c[k] *= self.L[k, k]
            add(k, -self.c[k], &self.L[k, 0], &self.c[0])
            add(self.n, self.c[k], &self.a[self._row(k), 0], &out[0])
        return True

    cdef int update(self, Secant pair) except -1 nogil:
        cdef Py_ssize_t i, k, row = self._row(-1)
        cdef double y_norm = weighted_norm(pair.weight, pair.y)
        if not y_norm > 0:
            return 0
        self._apply_H0(pair.y, pair.weight, self.Hy)
        for i in range(self.n):
            self.a[row, i] = (pair.s[i] - self.Hy[i]) / y_norm
            self.b[row, i] = pair.weight[i] * pair.y[i] / y_norm
        self.newest, self.count = row, min(self.count + 1, self.max_rank)
        self.multiplies = False
        for k in range(self.count):
            i = self._row(k)
            self.gram[row, i] = self.gram[i, row] = inner(self.n, &self.b[row, 0], &self.b[i, 0])
        self._factor()
        return 0

    cdef void _factor(self) noexcept nogil:
        """Sets L, with reciprocals on its diagonal. A 0 there drops that update."""
        cdef Py_ssize_t j, k
        cdef double squared_sine
        for k in range(self.count):
            for j in range(k):
                self.L[k, j] = self.L[j, j] * (
                    self.gram[self._row(k), self._row(j)] - inner(j, &self.L[k, 0], &self.L[j, 0]))
            squared_sine = 1 - inner(k, &self.L[k, 0], &self.L[k, 0])
            self.L[k, k] = 1 / sqrt(squared_sine) if squared_sine > MIN_SQUARED_SINE else 0
