"""Compiled versions of two test problems, with the signature of a native objective."""
from cpython.pycapsule cimport PyCapsule_New
from libc.math cimport NAN, cos, sin
from libc.stdlib cimport calloc, free

from qnfast._kernels.vectors cimport padded, simd


cdef double rosenbrock_function(int n, const double* x, double* grad,
                                void* data) noexcept nogil:
    cdef double f = 0, valley, carried = 0
    cdef int i
    for i in range(n - 1):
        valley = x[i + 1] - x[i] * x[i]
        f += 100 * valley * valley + (1 - x[i]) * (1 - x[i])
        if grad:
            grad[i] = carried - 400 * valley * x[i] - 2 * (1 - x[i])
            carried = 200 * valley
    if grad:
        grad[n - 1] = carried
    return f


cdef double trigonometric_function(int n, const double* x, double* grad,
                                   void* data) noexcept nogil:
    """f = |r|^2, with r = [gamma, delta] (sin x, cos x) - e. `data` holds n and e, padded to a
    multiple of 8, and then the rows of [gamma, delta], each padded to `width`."""
    cdef Py_ssize_t i, c, count, width = padded(2 * <Py_ssize_t>n)
    cdef double* table = <double*>data
    cdef double* rows[4]
    cdef double[4] residuals
    cdef double f = 0
    if n != table[0]:
        return NAN
    cdef double* waves = <double*>calloc(2 * width, sizeof(double))  # (sin x, cos x)
    if waves == NULL:
        return NAN
    cdef double* pull = waves + width  # [gamma, delta]'r
    for i in range(n):
        waves[i], waves[n + i] = sin(x[i]), cos(x[i])
    for i in range(0, n, 4):  # each row is used twice while it is in cache
        count = min(4, n - i)
        for c in range(count):
            rows[c] = table + padded(n + 1) + (i + c) * width
            residuals[c] = simd.dot(width, rows[c], waves) - table[1 + i + c]
            f += residuals[c] * residuals[c]
        if grad:
            simd.combine(0, width, count, rows, residuals, pull, NULL, NULL, 0, NULL)
    if grad:
        for i in range(n):
            grad[i] = 2 * (pull[i] * waves[n + i] - pull[n + i] * waves[i])
    free(waves)
    return f


cdef object capsule(void* function):
    return PyCapsule_New(function, b"double (int, double const *, double *, void *)", NULL)


def rosenbrock():
    return capsule(<void*>rosenbrock_function)


def trigonometric():
    return capsule(<void*>trigonometric_function)
