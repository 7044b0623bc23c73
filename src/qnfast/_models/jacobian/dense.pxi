# A dense Jacobian, with Broyden's two updates and Powell's symmetric one.
#
# Each adds terms u v' to B. The LU factors stay as they are meanwhile, and a solve applies one
# factor I - a v' for each term, by the formula of Sherman and Morrison. So an iteration is O(n^2).
# Uses: base
cimport cython
from libc.math cimport fabs

from qnfast._kernels.loops cimport add, copy, fill, inner
from qnfast._kernels.matrices cimport lu_factor, lu_null_vector, lu_solve
from qnfast._kernels.vectors cimport Rows, block, padded
from qnfast._kernels.views cimport assign, axpy, dot, set_all, weighted_norm

cdef enum Update:
    BROYDEN1, BROYDEN2, PSB

# Up to this n, B is factored after each update, since that costs less than a term's extra solve.
cdef const Py_ssize_t MAX_REFACTORED_N = 6
cdef const Py_ssize_t MAX_TERMS = 64  # then B is factored anew, lest rounding errors build up
# A term that changes det B by more than this factor, either way, would cost as many digits.
cdef const double MAX_DETERMINANT_RATIO = 1e4


@cython.final
cdef class Dense(Jacobian):
    cdef Update rule
    cdef Py_ssize_t max_terms, terms  # `terms` have been added to B since it was factored
    cdef Py_ssize_t rank  # n, or the first column that the factorization found dependent
    cdef bint factored  # the factors and the terms stand for B
    cdef bint as_estimated  # B has not been updated, so it may not be symmetric
    cdef object array  # the memory of all the views, with B first
    cdef double[:, ::1] B, LU  # their rows are padded with zeros
    cdef Rows pivoted  # the rows of LU, in the order of elimination
    cdef Py_ssize_t* order  # pivoted row k came from row order[k] of B
    cdef double[:, ::1] a, v  # row k of each gives the factor I - a v' of term k
    cdef double[::1] u  # the update is B + u v'
    cdef double[::1] weighted_y, second_v  # weight^2 y / |weight y|, and B' times that

    def __init__(self, Py_ssize_t n, str update="broyden1"):
        self.n = self.groups = n
        self.entrywise = self.multiplies = True
        self.rule = BROYDEN2 if update == "broyden2" else BROYDEN1
        if update == "psb":
            self.rule = PSB
        self.max_terms = 0 if n <= MAX_REFACTORED_N else min(n, MAX_TERMS)
        # The views are slices of one array, since a small solve would feel the cost of several.
        cdef double* data
        self.array = block(2 * n + 4 + 2 * self.max_terms, padded(n), &data)
        cdef double[:, ::1] rows = self.array
        self.B, self.LU = rows[:n], rows[n:2 * n]
        self.u = rows[2 * n, :n]
        self.order, self.pivoted = <Py_ssize_t*>&rows[2 * n + 1, 0], Rows(n)
        self.weighted_y, self.second_v = rows[2 * n + 2, :n], rows[2 * n + 3, :n]
        cdef Py_ssize_t first = 2 * n + 4
        self.a, self.v = rows[first:first + self.max_terms], rows[first + self.max_terms:]

    cdef int reset(self, double value) except -1 nogil:
        cdef Py_ssize_t i
        for i in range(self.n):
            fill(self.n, 0, &self.B[i, 0])
            self.B[i, i] = value
        self.factored = False
        return 0

    cdef double* entries(self, Py_ssize_t* stride) noexcept nogil:
        stride[0] = self.B.shape[1]
        return &self.B[0, 0]

    cdef void entries_changed(self) noexcept nogil:
        self.factored, self.as_estimated = False, True

    cdef void times(self, const double[::1] x, double[::1] out) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n):
            out[i] = inner(self.n, &self.B[i, 0], &x[0])

    cdef void transposed_times(self, const double[::1] x, double[::1] out) noexcept nogil:
        cdef Py_ssize_t i
        set_all(out, 0)
        for i in range(self.n):
            add(self.n, x[i], &self.B[i, 0], &out[0])

    cdef void magnitudes(self, const double[::1] x, double[::1] out) noexcept nogil:
        cdef Py_ssize_t i, j
        cdef double total
        for i in range(self.n):
            total = 0
            for j in range(self.n):
                total += fabs(self.B[i, j]) * x[j]
            out[i] = total

    cdef void peaks(self, const double[::1] x, double[::1] out) noexcept nogil:
        cdef Py_ssize_t i, j
        for j in range(self.n):
            out[j] = fabs(self.B[0, j]) * x[0]
        for i in range(1, self.n):
            for j in range(self.n):
                out[j] = max(out[j], fabs(self.B[i, j]) * x[i])

    cdef int solve(self, const double[::1] g, const double[::1] weight,
                   double[::1] out) except -1 nogil:
        cdef Py_ssize_t i, n = self.n
        if not self.factored:
            copy(n * self.B.shape[1], &self.B[0, 0], &self.LU[0, 0])
            for i in range(n):
                self.pivoted.at[i] = &self.LU[i, 0]
            self.rank = lu_factor(n, self.pivoted.at, self.order, &weight[0])
            self.factored, self.terms = True, 0
        if self.rank == n:
            self._apply_inverse(&g[0], &out[0])
        return self.rank == n

    cdef inline void _apply_inverse(self, const double* g, double* out) noexcept nogil:
        """It takes pointers, since `out` may be a row of `a`, and a slice would cost time."""
        cdef Py_ssize_t k
        lu_solve(self.n, self.pivoted.at, self.order, g, out)
        for k in range(self.terms):
            add(self.n, -inner(self.n, &self.v[k, 0], out), &self.a[k, 0], out)

    cdef int null_vector(self, const double[::1] g, double[::1] out) except -1 nogil:
        lu_null_vector(self.n, self.pivoted.at, self.rank, &out[0])
        return 0

    cdef int update(self, Secant pair) except -1 nogil:
        """B += u v', with u = (y - B s) / v's. Powell's adds v u' too, with u corrected."""
        cdef Py_ssize_t i
        if self.rule == BROYDEN2:
            self._use_second_v(pair)
        elif self.rule == PSB and self.as_estimated:
            self._symmetrize()
        cdef double inverse = 1 / dot(pair.v, pair.s)
        for i in range(self.n):
            self.u[i] = inverse * (pair.y[i] - inner(self.n, &self.B[i, 0], &pair.s[0]))
        if self.rule == PSB:
            axpy(-0.5 * inverse * dot(self.u, pair.s), pair.v, self.u)
            self._add_term(pair.v, self.u)
        self._add_term(self.u, pair.v)
        return 0

    cdef void _use_second_v(self, Secant pair) noexcept nogil:
        """Sets v = second_v, which gives the least change to inv(B). That cannot mend a
        singular B, so there v stays that of the first update."""
        cdef double y_norm = weighted_norm(pair.weight, pair.y)
        cdef Py_ssize_t i
        for i in range(self.n):
            self.weighted_y[i] = pair.y[i] * pair.weight[i] / y_norm * pair.weight[i]
        self.transposed_times(self.weighted_y, self.second_v)
        if self.rank == self.n and fabs(dot(self.second_v, pair.s)) > MIN_PIVOT * y_norm:
            assign(pair.v, self.second_v)

    cdef inline void _add_term(self, const double[::1] u, const double[::1] v) noexcept nogil:
        """B += u v'. While the factors serve, a = inv(B) u / (1 + v' inv(B) u), for the old B."""
        cdef Py_ssize_t i, n = self.n, k = self.terms
        cdef double ratio
        for i in range(n):
            add(n, u[i], &v[0], &self.B[i, 0])
        self.factored = self.factored and self.rank == n and k < self.max_terms
        if self.factored:
            self._apply_inverse(&u[0], &self.a[k, 0])
            ratio = 1 + inner(n, &v[0], &self.a[k, 0])
            self.factored = 1 / MAX_DETERMINANT_RATIO < fabs(ratio) < MAX_DETERMINANT_RATIO
            for i in range(n):
                self.a[k, i], self.v[k, i] = self.a[k, i] / ratio, v[i]
            self.terms += 1

    cdef void _symmetrize(self) noexcept nogil:
        """B = (B + B') / 2. An estimate stays as it came until an update, so it can be checked."""
        cdef Py_ssize_t i, j
        for i in range(self.n):
            for j in range(i):
                self.B[i, j] = self.B[j, i] = 0.5 * self.B[i, j] + 0.5 * self.B[j, i]
        self.factored = self.as_estimated = False

    def load(self, matrix):
        self.matrix()[:] = matrix.toarray() if hasattr(matrix, "toarray") else matrix
        self.entries_changed()

    def matrix(self):
        return self.array[:self.n, :self.n]
