"""Broyden's updates on a first Jacobian that is never changed, with at most `most` of them.

The first update is a product, H = (I + a b') ... H0, and the second a sum, H = H0 + a b' + ....
When the store is full it is emptied, since old terms cannot be dropped from a product.
"""
from libc.math cimport fabs

from qnfast._kernels.memory cimport from_array, to_array, vectors
from qnfast._kernels.simd cimport norm, padded, simd


cdef class LowRank:
    cdef Py_ssize_t n, size, most, count
    cdef bint product
    cdef object solve  # with the first Jacobian
    cdef double[:, ::1] a, b, work

    def __init__(self, Py_ssize_t n, solve, Py_ssize_t most, bint product):
        self.n, self.size, self.most = n, padded(n), most
        self.solve, self.product = solve, product
        self.a, self.b = vectors(most, self.size), vectors(most, self.size)
        self.work = vectors(3, self.size)

    cdef int _apply(self, vector) except -1:
        """Sets work[0] = vector and work[1] = H vector."""
        cdef double* given = &self.work[0, 0]
        cdef double* out = &self.work[1, 0]
        cdef Py_ssize_t j
        from_array(vector, given, self.n)
        from_array(self.solve(vector), out, self.n)
        for j in range(self.count):
            simd.axpby(self.size, 1, out,
                       simd.dot(self.size, &self.b[j, 0], out if self.product else given),
                       &self.a[j, 0], out)
        return 0

    def direction(self, g):
        self._apply(g)
        return -to_array(&self.work[1, 0], self.n), False

    def update(self, s, y, before, after):
        cdef double* Hy = &self.work[1, 0]
        cdef double* step = &self.work[2, 0]
        cdef double* along = step if self.product else &self.work[0, 0]
        cdef double* against = Hy if self.product else along
        if self.count == self.most:
            self.count = 0
        self._apply(y)
        from_array(s, step, self.n)
        cdef double pivot = simd.dot(self.size, along, against)
        if fabs(pivot) > 1e-12 * norm(self.size, along) * norm(self.size, against):
            simd.axpby(self.size, 1, step, -1, Hy, &self.a[self.count, 0])
            simd.axpby(self.size, 1 / pivot, along, 0, NULL, &self.b[self.count, 0])
            self.count += 1

    def matrix(self):
        return None
