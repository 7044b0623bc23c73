# Computes the Newton step in the variables that no bound holds. The step is used to test the answer
# of a minimization or a least-squares fit. Several problems are solved at once with SIMD vectors.
# `group` holds these problems, and `lane` is the index of one of them.
from libc.math cimport NAN

from qnfast._kernels.lanes cimport is_fixed, qn_group, qn_variable
from qnfast._numerics.box cimport Box, clip, inward
from qnfast._numerics.scales cimport Scales, guess_scales, size_of
from qnfast._protocol.lanes cimport Lanes


cdef inline double size_of_variable(const qn_variable* v, Py_ssize_t lane) noexcept nogil:
    """The variable's magnitude, max(|x|, min(|x0|, 1)). If the start x0 is 0, it is max(|x|, 1)."""
    cdef double typical
    cdef Scales scales
    scales.typical = &typical
    guess_scales(&scales, 1, &v.x0[lane], NULL)
    return size_of(&scales, &v.x[lane], 0)


cdef inline bint is_held(const qn_variable* v, Py_ssize_t lane) noexcept nogil:
    """Whether a bound holds the variable. A bound holds it if the variable is on that bound and a
    step along -g would cross the bound. A variable with equal bounds is always held."""
    return v.x[lane] == (v.lower[lane] if v.g[lane] > 0 else v.upper[lane]) and (
        v.g[lane] != 0 or is_fixed(v, lane))


cdef inline double within(const qn_variable* v, Py_ssize_t lane, double x,
                          double step) noexcept nogil:
    """Returns x + step if that is within the bounds. Otherwise moves from x toward the farther
    bound, by |step| or as far as that bound allows."""
    cdef Box box = Box(lower=&v.lower[lane], upper=&v.upper[lane])
    return clip(&box, 0, x + inward(&box, 0, x, step))


cdef inline bint sweep(Lanes self, Py_ssize_t n, Py_ssize_t k) noexcept nogil:
    """Does one step of the Gauss-Jordan inversion of `self.inverse`, in place, with the pivot
    [k, k]. Returns whether that pivot is positive. After steps for a set of indices, the submatrix
    with those indices has been replaced by its inverse."""
    cdef double pivot = self.inverse[k, k], reciprocal = 1 / pivot, factor
    cdef Py_ssize_t i, j
    for i in range(n):
        if i != k:
            factor = self.inverse[i, k] * reciprocal
            for j in range(n):
                self.inverse[i, j] -= factor * self.inverse[k, j]
            self.inverse[i, k] = -factor
    for j in range(n):
        self.inverse[k, j] *= reciprocal
    self.inverse[k, k] = reciprocal
    return pivot > 0


cdef inline double newton_step(Lanes self, const qn_group* group, Py_ssize_t lane,
                               unsigned free) noexcept nogil:
    """Sets `self.step` to the Newton step in the variables of the bit mask `free`.

    On entry, `self.inverse` must hold the Hessian. Its submatrix for those variables is inverted in
    place. Returns -dot(g, step), or NaN if the submatrix is not positive definite.
    """
    cdef Py_ssize_t i, j, n = group.n
    cdef double step, slope = 0
    for j in range(n):
        if free >> j & 1 and not sweep(self, n, j):
            return NAN
    for i in range(n):
        step = 0
        for j in range(n):
            if free >> i & free >> j & 1:
                step -= self.inverse[i, j] * group.variables[j].g[lane]
        self.step[i] = step
        if step:
            slope -= step * group.variables[i].g[lane]
    return slope


cdef inline unsigned free_variables(const qn_group* group, Py_ssize_t lane) noexcept nogil:
    """A bit mask of the variables that no bound holds."""
    cdef unsigned free = (1 << group.n) - 1
    cdef Py_ssize_t j
    if group.bounded:
        for j in range(group.n):
            free ^= is_held(&group.variables[j], lane) << j
    return free
