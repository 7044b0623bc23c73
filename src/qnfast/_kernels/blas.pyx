"""A symmetric matrix in ordinary column-major storage, served by SciPy's BLAS.

NumPy and SciPy each ship an OpenBLAS whose idle threads spin, so a threaded call here would
fight the objective's threads, and can cost 15 times an unthreaded one. Every call is therefore
on a tile small enough that OpenBLAS keeps it on one thread.

SciPy's pointers are taken from its capsules at import, rather than by cimport, because the
integer in their signatures is `int` up to SciPy 1.17 and `blas_int`, which may be 64 bits,
after it. So one wheel serves every SciPy.
"""
from scipy.linalg import cython_blas

from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy

from qnfast._kernels.memory cimport vectors
from qnfast._kernels.simd cimport simd
from qnfast._kernels.symmetric cimport Symmetric

cdef enum:
    TILE = 88  # OpenBLAS threads dger above 8192 elements, and dsyr2 from order 100

cdef union Integer:
    int32_t narrow
    int64_t wide

ctypedef void (*dsymv_t)(char*, Integer*, double*, const double*, Integer*, const double*,
                         Integer*, double*, double*, Integer*) noexcept nogil
ctypedef void (*dgemv_t)(char*, Integer*, Integer*, double*, const double*, Integer*,
                         const double*, Integer*, double*, double*, Integer*) noexcept nogil
ctypedef void (*dsyr2_t)(char*, Integer*, double*, const double*, Integer*, const double*,
                         Integer*, double*, Integer*) noexcept nogil
ctypedef void (*dger_t)(Integer*, Integer*, double*, const double*, Integer*, const double*,
                        Integer*, double*, Integer*) noexcept nogil


cdef void* function(name) except NULL:
    capsule = cython_blas.__pyx_capi__[name]
    return PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))


cdef dsymv_t dsymv = <dsymv_t>function("dsymv")
cdef dgemv_t dgemv = <dgemv_t>function("dgemv")
cdef dsyr2_t dsyr2 = <dsyr2_t>function("dsyr2")
cdef dger_t dger = <dger_t>function("dger")


cdef inline Integer integer(Py_ssize_t value) noexcept nogil:
    """A count that reads the same at either width, on a little-endian machine."""
    cdef Integer both
    both.wide = value
    both.narrow = <int32_t>value
    return both


cdef class BlasSymmetric(Symmetric):
    cdef double[:, ::1] work

    def __init__(self, Py_ssize_t n, int threads=1, Py_ssize_t most=0):
        Symmetric.__init__(self, n, threads, most)
        self.batch = 2
        self.work = vectors(2, self.size)

    cdef Py_ssize_t length(self) noexcept nogil:
        return self.size * self.size

    cdef double* element(self, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
        return &self.core[0, j * self.size + i]

    cdef void put(self, Py_ssize_t i, Py_ssize_t j, double value) noexcept nogil:
        self.element(i, j)[0] = value

    cdef void column(self, Py_ssize_t j, double* out) noexcept nogil:
        memcpy(out + j, self.element(j, j), (self.n - j) * sizeof(double))

    cdef void visit(self, Py_ssize_t first, int k, const double* x1, const double* x2,
                    double* out1, double* out2) noexcept nogil:
        cdef double** terms = self.terms.at + first
        cdef double* signs = &self.numbers[0, first]
        cdef int t
        if k == 2 and signs[0] != signs[1]:  # aa' - bb' is one dsyr2 on a + b and a - b
            simd.axpby(self.size, 1, terms[0], 1, terms[1], &self.work[0, 0])
            simd.axpby(self.size, 1, terms[0], -1, terms[1], &self.work[1, 0])
            self._rank_two(0.5 * signs[0], &self.work[0, 0], &self.work[1, 0])
        else:
            for t in range(k):
                self._rank_two(0.5 * signs[t], terms[t], terms[t])
        if x1:
            self._product(x1, out1)
            self._product(x2, out2)

    cdef void _rank_two(self, double alpha, const double* p, const double* q) noexcept nogil:
        cdef Integer one = integer(1), stride = integer(self.size), rows, columns
        cdef Py_ssize_t i, j, row, column
        for column in range((self.n + TILE - 1) // TILE):
            j = column * TILE
            columns = integer(min(TILE, self.n - j))
            dsyr2(b"L", &columns, &alpha, p + j, &one, q + j, &one, self.element(j, j), &stride)
            for row in range(column + 1, (self.n + TILE - 1) // TILE):
                i = row * TILE
                rows = integer(min(TILE, self.n - i))
                dger(&rows, &columns, &alpha, p + i, &one, q + j, &one, self.element(i, j),
                     &stride)
                dger(&rows, &columns, &alpha, q + i, &one, p + j, &one, self.element(i, j),
                     &stride)

    cdef void _product(self, const double* x, double* out) noexcept nogil:
        cdef Integer one = integer(1), stride = integer(self.size), rows, columns
        cdef double unit = 1
        cdef Py_ssize_t i, j, row, column
        for column in range((self.n + TILE - 1) // TILE):
            j = column * TILE
            columns = integer(min(TILE, self.n - j))
            dsymv(b"L", &columns, &unit, self.element(j, j), &stride, x + j, &one, &unit,
                  out + j, &one)
            for row in range(column + 1, (self.n + TILE - 1) // TILE):
                i = row * TILE
                rows = integer(min(TILE, self.n - i))
                dgemv(b"N", &rows, &columns, &unit, self.element(i, j), &stride, x + j, &one,
                      &unit, out + i, &one)
                dgemv(b"T", &rows, &columns, &unit, self.element(i, j), &stride, x + i, &one,
                      &unit, out + j, &one)
