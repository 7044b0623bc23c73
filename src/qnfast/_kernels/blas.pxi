# A symmetric matrix in ordinary column-major storage, served by SciPy's BLAS.
#
# NumPy and SciPy each ship an OpenBLAS whose idle threads spin, so a threaded call here would
# fight the objective's threads, and can cost 15 times an unthreaded one. Every call is therefore
# on a tile small enough that OpenBLAS keeps it on one thread.
# Uses: symmetric
from libc.string cimport memcpy

from qnfast._kernels.fortran cimport Integer, integer, routine
from qnfast._kernels.vectors cimport simd, vectors

cdef enum:
    WHOLE = 96  # the largest diagonal tile: OpenBLAS threads dsyr2 from order 100
    WIDTH = 8  # of the tiles below the diagonal: it threads dger above 8192 elements
    HEIGHT = 1000

ctypedef void (*dsymv_t)(char*, Integer*, double*, const double*, Integer*, const double*,
                         Integer*, double*, double*, Integer*) noexcept nogil
ctypedef void (*dgemv_t)(char*, Integer*, Integer*, double*, const double*, Integer*,
                         const double*, Integer*, double*, double*, Integer*) noexcept nogil
ctypedef void (*dsyr2_t)(char*, Integer*, double*, const double*, Integer*, const double*,
                         Integer*, double*, Integer*) noexcept nogil
ctypedef void (*dger_t)(Integer*, Integer*, double*, const double*, Integer*, const double*,
                        Integer*, double*, Integer*) noexcept nogil


cdef class BlasSymmetric(Symmetric):
    cdef double[:, ::1] work
    cdef dsymv_t dsymv
    cdef dgemv_t dgemv
    cdef dsyr2_t dsyr2
    cdef dger_t dger

    def __init__(self, Py_ssize_t n, int threads=1, Py_ssize_t most=0):
        Symmetric.__init__(self, n, threads, most)
        self.dsymv = <dsymv_t>routine("cython_blas", "dsymv")
        self.dgemv = <dgemv_t>routine("cython_blas", "dgemv")
        self.dsyr2 = <dsyr2_t>routine("cython_blas", "dsyr2")
        self.dger = <dger_t>routine("cython_blas", "dger")
        self.batch, self.fused = 2, False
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
        cdef double* signs = &self.numbers[SIGNS, first]
        cdef double* p = &self.work[0, 0]
        cdef double* q = &self.work[1, 0]
        cdef Py_ssize_t i, j = 0, rows, columns
        cdef bint paired = k == 2 and signs[0] != signs[1]
        cdef int t
        if paired:  # aa' - bb' is one rank-two update with a + b and a - b
            simd.axpby(self.size, 1, terms[0], 1, terms[1], p)
            simd.axpby(self.size, 1, terms[0], -1, terms[1], q)
        while j < self.n:
            columns = self.n - j if self.n - j <= WHOLE else WIDTH
            i, rows = j, columns
            while rows:  # all the work on a tile is done while it is in cache
                if paired:
                    self._rank_two(i, j, rows, columns, 0.5 * signs[0], p, q)
                else:
                    for t in range(k):
                        self._rank_two(i, j, rows, columns, 0.5 * signs[t], terms[t], terms[t])
                if x1:
                    self._product(i, j, rows, columns, x1, out1)
                if x2 != x1:
                    self._product(i, j, rows, columns, x2, out2)
                i += rows
                rows = min(<Py_ssize_t>HEIGHT, self.n - i)
            j += columns
        if x1 and x2 == x1:
            memcpy(out2, out1, self.size * sizeof(double))

    cdef void _rank_two(self, Py_ssize_t i, Py_ssize_t j, Py_ssize_t height, Py_ssize_t width,
                        double alpha, const double* p, const double* q) noexcept nogil:
        cdef Integer one = integer(1), stride = integer(self.size)
        cdef Integer rows = integer(height), columns = integer(width)
        cdef double* tile = self.element(i, j)
        if i == j:
            self.dsyr2(b"L", &columns, &alpha, p + j, &one, q + j, &one, tile, &stride)
        else:
            self.dger(&rows, &columns, &alpha, p + i, &one, q + j, &one, tile, &stride)
            self.dger(&rows, &columns, &alpha, q + i, &one, p + j, &one, tile, &stride)

    cdef void _product(self, Py_ssize_t i, Py_ssize_t j, Py_ssize_t height, Py_ssize_t width,
                       const double* x, double* out) noexcept nogil:
        cdef Integer one = integer(1), stride = integer(self.size)
        cdef Integer rows = integer(height), columns = integer(width)
        cdef double* tile = self.element(i, j)
        cdef double unit = 1
        if i == j:
            self.dsymv(b"L", &columns, &unit, tile, &stride, x + j, &one, &unit, out + j, &one)
        else:
            self.dgemv(b"N", &rows, &columns, &unit, tile, &stride, x + j, &one, &unit, out + i,
                       &one)
            self.dgemv(b"T", &rows, &columns, &unit, tile, &stride, x + i, &one, &unit, out + j,
                       &one)
