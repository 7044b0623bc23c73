# Products with a matrix of a few long rows, without the threads of BLAS; and with a sparse matrix.
import numpy as np

cimport cython

from qnfast._kernels.loops cimport add, inner

cdef const Py_ssize_t BLOCK_LENGTH = 512  # columns taken at a time: 40 rows then fit the L2 cache

ctypedef fused index:
    int
    long long


def inner_products(const double[:, ::1] V, const double[:, ::1] W, const double[::1] weights=None):
    """V W', or V diag(weights) W'."""
    cdef double[:, ::1] out = np.zeros((V.shape[0], W.shape[0]))
    cdef double[::1] weighted = None if weights is None else np.empty(BLOCK_LENGTH)
    cdef const double* row
    cdef Py_ssize_t i, j, count, columns, first = 0, n = min(V.shape[1], W.shape[1])
    cdef bint symmetric = n and V.shape[0] == W.shape[0] > 0 and &V[0, 0] == &W[0, 0]
    while first < n:
        count = min(BLOCK_LENGTH, n - first)
        for i in range(V.shape[0]):
            row = &V[i, first]
            if weights is not None:
                for j in range(count):
                    weighted[j] = V[i, first + j] * weights[first + j]
                row = &weighted[0]
            columns = i + 1 if symmetric else W.shape[0]
            for j in range(columns):
                out[i, j] += inner(count, row, &W[j, first])
                if symmetric:
                    out[j, i] = out[i, j]
        first += count
    return out.base


def combinations(const double[:, :] C, const double[:, ::1] W):
    """C W."""
    cdef double[:, ::1] out = np.zeros((C.shape[0], W.shape[1]))
    cdef Py_ssize_t i, j, first = 0, n = W.shape[1]
    while first < n:
        for i in range(C.shape[0]):
            for j in range(min(C.shape[1], W.shape[0])):
                add(min(BLOCK_LENGTH, n - first), C[i, j], &W[j, first], &out[i, first])
        first += BLOCK_LENGTH
    return out.base


def normal_product(A, const double[::1] entries, const double[::1] d):
    """A'A d and |A d|^2, for a valid CSR matrix A with `entries` in place of its own. One pass
    over A takes half the time of SciPy's two."""
    if A.indices.itemsize == sizeof(int):  # a fused `def` would take far longer to compile
        return normal_product_of[int](A.indptr, A.indices, entries, d)
    return normal_product_of[cython.longlong](A.indptr, A.indices, entries, d)


cdef tuple normal_product_of(const index[::1] starts, const index[::1] columns,
                             const double[::1] entries, const double[::1] d):
    cdef double[::1] product = np.zeros(d.shape[0])
    cdef Py_ssize_t i, k
    cdef double Ad, squares = 0
    with nogil:
        for i in range(starts.shape[0] - 1):
            Ad = 0
            for k in range(starts[i], starts[i + 1]):
                Ad += entries[k] * d[columns[k]]
            for k in range(starts[i], starts[i + 1]):
                product[columns[k]] += entries[k] * Ad
            squares += Ad * Ad
    return product.base, squares
