"""A product with A'A in one pass over A, in half the time of SciPy's two."""
import numpy as np

ctypedef fused index:
    int
    long long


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
