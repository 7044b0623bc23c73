# What both measurements use.
from libc.math cimport NAN, fabs

from qnfast._kernels.lanes cimport is_fixed, qn_group, qn_variable
from qnfast._numerics.box cimport Box, clip, inward
from qnfast._numerics.scales cimport is_zero
from qnfast._protocol.lanes cimport Lanes


cdef inline double size_of_variable(const qn_variable* v, Py_ssize_t lane) noexcept nogil:
    """As `size_of`, for scales that are guessed from the start."""
    return max(fabs(v.x[lane]), 1 if is_zero(v.x0[lane]) else min(fabs(v.x0[lane]), 1))


cdef inline bint is_held(const qn_variable* v, Py_ssize_t lane) noexcept nogil:
    """By a bound that its slope presses it against, or by equal bounds."""
    return v.x[lane] == (v.lower[lane] if v.g[lane] > 0 else v.upper[lane]) and (
        v.g[lane] != 0 or is_fixed(v, lane))


cdef inline double within(const qn_variable* v, Py_ssize_t lane, double x,
                          double step) noexcept nogil:
    """x + step, or where that crosses a bound, a point on the side with more room."""
    cdef Box box = Box(&v.lower[lane], &v.upper[lane])
    return clip(&box, 0, x + inward(&box, 0, x, step))


cdef inline bint sweep(double* A, Py_ssize_t n, Py_ssize_t k) noexcept nogil:
    """One step of Gauss and Jordan's inversion in place. Once some variables are swept, their block
    of A holds its inverse. The pivots are the squares of the Cholesky factor's diagonal, so this
    returns whether the block is still positive definite."""
    cdef double* row = A + k * n
    cdef double pivot = row[k], reciprocal = 1 / pivot, factor
    cdef Py_ssize_t i, j
    for i in range(n):
        if i != k:
            factor = A[i * n + k] * reciprocal
            for j in range(n):
                A[i * n + j] -= factor * row[j]
            A[i * n + k] = -factor
    for j in range(n):
        row[j] *= reciprocal
    row[k] = reciprocal
    return pivot > 0


cdef inline double newton_step(Lanes self, const qn_group* group, Py_ssize_t lane,
                               unsigned free) noexcept nogil:
    """Sweeps the `free` variables of self.inverse, and sets their step. Returns -g's, or NaN if
    the matrix is not positive definite."""
    cdef Py_ssize_t i, j, n = group.n
    cdef double* W = &self.inverse[0, 0]
    cdef double step, slope = 0
    for j in range(n):
        if free >> j & 1 and not sweep(W, n, j):
            return NAN
    for i in range(n):
        step = 0
        for j in range(n):
            if free >> i & free >> j & 1:
                step -= W[i * n + j] * group.variables[j].g[lane]
        self.step[i] = step
        if step:
            slope -= step * group.variables[i].g[lane]
    return slope


cdef inline unsigned free_variables(const qn_group* group, Py_ssize_t lane) noexcept nogil:
    """A bit for each."""
    cdef unsigned free = (1 << group.n) - 1
    cdef Py_ssize_t j
    if group.bounded:
        for j in range(group.n):
            free ^= is_held(&group.variables[j], lane) << j
    return free
