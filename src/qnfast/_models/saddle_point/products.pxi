# Products with a few long rows, a stretch at a time, and without the threads of BLAS.
import numpy as np

from qnfast._kernels.loops cimport add, inner

cdef const Py_ssize_t STRETCH = 512  # of forty rows, which then stay in the second cache

ctypedef fused index:
    int
    long long


def inner_products(const double[:, ::1] V, const double[:, ::1] W):
    """V W'."""
    cdef double[:, ::1] out = np.zeros((V.shape[0], W.shape[0]))
    cdef Py_ssize_t i, j, first = 0, n = min(V.shape[1], W.shape[1])
    cdef bint symmetric = n and V.shape[0] == W.shape[0] > 0 and &V[0, 0] == &W[0, 0]
    while first < n:
        for i in range(V.shape[0]):
            for j in range(i + 1 if symmetric else W.shape[0]):
                out[i, j] += inner(min(STRETCH, n - first), &V[i, first], &W[j, first])
        first += STRETCH
    for i in range(V.shape[0] if symmetric else 0):
        for j in range(i):
            out[j, i] = out[i, j]
    return out.base


def combinations(const double[:, :] C, const double[:, ::1] W):
    """C W."""
    cdef double[:, ::1] out = np.zeros((C.shape[0], W.shape[1]))
    cdef Py_ssize_t i, j, first = 0, n = W.shape[1]
    while first < n:
        for i in range(C.shape[0]):
            for j in range(min(C.shape[1], W.shape[0])):
                add(min(STRETCH, n - first), C[i, j], &W[j, first], &out[i, first])
        first += STRETCH
    return out.base


def normal_product(const index[::1] starts, const index[::1] columns, const double[::1] entries,
                   const double[::1] d):
    """A'A d and |A d|^2, from the arrays of a valid CSR matrix."""
    cdef double[::1] product = np.zeros(d.shape[0])
    cdef Py_ssize_t i, k
    cdef double image, squares = 0
    with nogil:
        for i in range(starts.shape[0] - 1):
            image = 0
            for k in range(starts[i], starts[i + 1]):
                image += entries[k] * d[columns[k]]
            for k in range(starts[i], starts[i + 1]):
                product[columns[k]] += entries[k] * image
            squares += image * image
    return product.base, squares
