# Aligned working memory, and copies to and from NumPy.
cimport numpy as cnp
from cpython.mem cimport PyMem_RawCalloc, PyMem_RawFree
from libc.math cimport isfinite
from libc.string cimport memcpy

cnp.import_array()

cdef const double MOST_DOUBLES = 1e18  # beyond which a count of bytes overflows


cdef double[:, ::1] vectors(Py_ssize_t count, Py_ssize_t size):
    cdef double* data
    return block(count, size, &data)


cdef cnp.ndarray aligned_array(int ndim, cnp.npy_intp* shape):
    """Zeros, from the start of a cache line."""
    cdef cnp.npy_intp length = cnp.PyArray_MultiplyList(shape, ndim) + 8
    cdef cnp.ndarray owner = cnp.PyArray_ZEROS(1, &length, cnp.NPY_DOUBLE, 0)
    cdef size_t address = (<size_t>cnp.PyArray_DATA(owner) + 63) & ~(<size_t>63)
    cdef cnp.ndarray array = cnp.PyArray_SimpleNewFromData(ndim, shape, cnp.NPY_DOUBLE,
                                                           <void*>address)
    cnp.set_array_base(array, owner)
    return array


cdef object block(Py_ssize_t count, Py_ssize_t size, double** data):
    if <double>count * size > MOST_DOUBLES:
        raise MemoryError(f"cannot allocate {count} vectors of length {size}")
    cdef cnp.ndarray rows = aligned_array(2, [count, size])
    data[0] = <double*>cnp.PyArray_DATA(rows)
    return rows


def is_finite_vector(value):
    """Whether `value` is a plain, finite, non-empty vector of doubles. Cheaper than NumPy."""
    cdef Py_ssize_t n = plain_length(value)
    return n > 0 and isfinite(simd.largest(n, <double*>cnp.PyArray_DATA(value)))


cdef Py_ssize_t plain_length(object value) noexcept:
    if (cnp.PyArray_CheckExact(value) and cnp.PyArray_TYPE(value) == cnp.NPY_DOUBLE
            and cnp.PyArray_ISCARRAY_RO(value) and cnp.PyArray_NDIM(value) == 1):
        return cnp.PyArray_DIM(value, 0)
    return -1


def aligned_zeros(Py_ssize_t count, Py_ssize_t size):
    return vectors(count, size).base


cdef object rows_view(double* data, Py_ssize_t m, Py_ssize_t n, Py_ssize_t stride):
    cdef cnp.npy_intp[2] shape = [m, stride]
    return cnp.PyArray_SimpleNewFromData(2, shape, cnp.NPY_DOUBLE, data)[:, :n]


cdef object to_array(const double* x, Py_ssize_t n):
    cdef cnp.npy_intp length = n
    cdef cnp.ndarray out = cnp.PyArray_EMPTY(1, &length, cnp.NPY_DOUBLE, 0)
    memcpy(cnp.PyArray_DATA(out), x, n * sizeof(double))
    return out


cdef object copy_of(const double[::1] x):
    return to_array(&x[0] if x.shape[0] else NULL, x.shape[0])


cdef object new_square(Py_ssize_t n, double** data):
    cdef cnp.npy_intp[2] shape = [n, n]
    cdef cnp.ndarray out = cnp.PyArray_ZEROS(2, shape, cnp.NPY_DOUBLE, 0)
    data[0] = <double*>cnp.PyArray_DATA(out)
    return out


cdef int from_array(object values, double* out, Py_ssize_t room) except -1:
    if plain_length(values) < 0:
        values = cnp.PyArray_FROMANY(values, cnp.NPY_DOUBLE, 1, 1, cnp.NPY_ARRAY_IN_ARRAY)
    cdef Py_ssize_t n = cnp.PyArray_SIZE(values)
    if n > room:
        raise ValueError(f"expected at most {room} values, got {n}")
    memcpy(out, cnp.PyArray_DATA(values), n * sizeof(double))
    return 0


cdef class Rows:
    def __cinit__(self, Py_ssize_t count):
        self.at = <double**>PyMem_RawCalloc(count + 1, sizeof(double*))
        if self.at == NULL:
            raise MemoryError()

    def __dealloc__(self):
        PyMem_RawFree(self.at)

    cdef int point_at(self, double[:, ::1] matrix, Py_ssize_t first) except -1:
        cdef Py_ssize_t i
        for i in range(matrix.shape[0]):
            self.at[first + i] = &matrix[i, 0]
        return 0
