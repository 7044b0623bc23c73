# Dense LU factors. The diagonal holds the reciprocals of the pivots.
from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport fabs

from qnfast._kernels.loops cimport fill, inner
from qnfast._kernels.vectors cimport padded, simd

cdef enum:
    PANEL = 16  # columns eliminated in one pass over the rest; a multiple of the padding

cdef double CANCELLED = 16 * DBL_EPSILON  # a pivot this small beside its terms is their rounding


cdef Py_ssize_t lu_factor(Py_ssize_t n, double** rows, Py_ssize_t* order,
                          const double* weight) noexcept nogil:
    cdef Py_ssize_t i, k, first = 0, last
    for i in range(n):
        order[i] = i
    while first < n:
        last = min(first + PANEL, n)
        for k in range(first, last):
            if not choose_pivot(n, rows, order, weight, k):
                return k
            eliminate_in_panel(n, rows, k, last)
        if last < n:
            for i in range(first + 1, n):
                eliminate_beyond(n, rows, i, first, last)
        first = last
    return n


cdef inline bint choose_pivot(Py_ssize_t n, double** rows, Py_ssize_t* order, const double* weight,
                              Py_ssize_t k) noexcept nogil:
    cdef Py_ssize_t i, chosen = k
    cdef double size, largest = 0, terms = 0
    for i in range(k, n):
        size = fabs(rows[i][k]) * weight[order[i]]
        if size > largest:
            chosen, largest = i, size
    if chosen != k:  # a branch, so that what follows need not wait for the comparisons
        rows[k], rows[chosen] = rows[chosen], rows[k]
        order[k], order[chosen] = order[chosen], order[k]
    for i in range(k):
        terms += fabs(rows[k][i] * rows[i][k])
    return fabs(rows[k][k]) > max(CANCELLED * terms, DBL_MIN)


cdef inline void eliminate_in_panel(Py_ssize_t n, double** rows, Py_ssize_t k,
                                    Py_ssize_t last) noexcept nogil:
    cdef double* pivot = rows[k]
    cdef double* row
    cdef double multiple
    cdef Py_ssize_t i, j
    pivot[k] = 1 / pivot[k]
    for i in range(k + 1, n):
        row = rows[i]
        if row[k] != 0:
            multiple = row[k] * pivot[k]
            row[k] = multiple
            for j in range(k + 1, last):
                row[j] -= multiple * pivot[j]


cdef void eliminate_beyond(Py_ssize_t n, double** rows, Py_ssize_t i, Py_ssize_t first,
                           Py_ssize_t last) noexcept nogil:
    """Applies a panel's eliminations to the rest of row i."""
    cdef double[PANEL] multiples
    cdef (double*)[PANEL] sources
    cdef Py_ssize_t k, count = 0
    for k in range(first, min(i, last)):
        if rows[i][k] != 0:
            multiples[count], sources[count] = -rows[i][k], rows[k]
            count += 1
    simd.combine(last, padded(n), count, sources, multiples, rows[i], NULL, NULL, 0, NULL)


cdef void lu_solve(Py_ssize_t n, double** rows, const Py_ssize_t* order, const double* rhs,
                   double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = rhs[order[i]] - inner(i, rows[i], out)
    for i in range(n - 1, -1, -1):
        out[i] = (out[i] - inner(n - i - 1, rows[i] + i + 1, out + i + 1)) * rows[i][i]


cdef void lu_null_vector(Py_ssize_t n, double** rows, Py_ssize_t column,
                         double* out) noexcept nogil:
    cdef Py_ssize_t i
    fill(n, 0, out)
    out[column] = 1
    for i in range(column - 1, -1, -1):
        out[i] = -inner(column - i, rows[i] + i + 1, out + i + 1) * rows[i][i]
