# For a Jacobian A, positive diagonals P and N, and a few rows U:
#
#     [ P + U' diag(values) U    A' ]
#     [ A                       -N  ]
#
# Without U it has a sparse factor L D L'. U is added by the formula of Sherman, Morrison and
# Woodbury. That needs only X = inv(L) U', whose columns are solved for together. Where L would fill
# in, dual.py takes over.
import numpy as np

cimport cython

from qnfast._kernels.loops cimport add, inner
from qnfast._models.saddle_point.factor cimport Factor

from qnfast._models.saddle_point.iterative import ConjugateGradients
from qnfast._solvers.constrained.sparse.dual import DualSystem

cdef const Py_ssize_t STRETCH = 512


@cython.final
cdef class SaddlePointSystem:
    cdef Py_ssize_t n, size
    cdef object solver, A, parts  # the last are the arguments of `factor`
    cdef Factor factors
    cdef bint always_factors
    cdef object dual  # None while the factors hold
    cdef double[:, ::1] X, core
    cdef double[::1] work, along

    def __init__(self, A, watch):
        self.n, self.size = A.shape[1], sum(A.shape)
        self.solver = ConjugateGradients(A, watch)
        self.factors, self.always_factors = self.solver.factor, self.solver.factor_is_cheap()
        self.work, self.X = np.empty(self.size), np.empty((0, self.size))

    def fits(self, A):
        return self.factors.fits(A)

    cdef int factor(self, diagonal, U, values) except -1:
        """`diagonal` holds P and -N."""
        if self.always_factors:
            return self._factor(diagonal, U, values)
        self.parts = np.array(diagonal), np.asarray(U), values
        self.dual = DualSystem(self.A, *self.parts)
        return 0

    cdef int _factor(self, diagonal, const double[:, ::1] U, values) except -1:
        cdef Py_ssize_t rank = U.shape[0]
        self.factors.factor(self.A.data, diagonal)
        if self.X.shape[0] != rank:
            self.X, self.along = np.empty((rank, self.size)), np.empty(rank)
        if rank:
            self._eliminate(U)
            self.core = np.ascontiguousarray(np.linalg.inv(np.diag(1 / values) + self._gram()))
        self.dual = None
        return 0

    cdef void _eliminate(self, const double[:, ::1] U) noexcept:
        cdef Py_ssize_t r, j, k, rank = U.shape[0], size = self.size
        cdef double* X = &self.X[0, 0]
        cdef double* source
        cdef double* target
        cdef double entry
        cdef const Py_ssize_t[::1] order = self.factors.order, starts = self.factors.starts
        for r in range(rank):
            for j in range(size):
                X[r * size + j] = U[r, order[j]] if order[j] < self.n else 0
        for j in range(size):
            for k in range(starts[j], starts[j + 1]):
                source, target, entry = X + j, X + self.factors.rows[k], self.factors.L[k]
                for r in range(rank):
                    target[r * size] -= entry * source[r * size]

    cdef object _gram(self):
        """X' inv(D) X."""
        cdef Py_ssize_t r, q, j, count, first = 0, rank = self.X.shape[0]
        cdef double[:, ::1] out = np.zeros((rank, rank))
        while first < self.size:
            count = min(STRETCH, self.size - first)
            for r in range(rank):
                for j in range(count):
                    self.work[j] = self.X[r, first + j] * self.factors.reciprocals[first + j]
                for q in range(r + 1):
                    out[r, q] += inner(count, &self.work[0], &self.X[q, first])
                    out[q, r] = out[r, q]
            first += count
        return out.base

    cdef int solve(self, double[::1] v) except -1:
        """In place."""
        cdef Py_ssize_t j, r, rank
        cdef double[::1] w = self.work
        if self.dual is not None:
            if self.dual.solve(self.solver, np.asarray(v)):
                return 0
            self._factor(self.parts[0], self.parts[1], self.parts[2])
        for j in range(self.size):
            w[j] = v[self.factors.order[j]]
        self.factors.forward(w)
        for j in range(self.size):
            v[j] = w[j] * self.factors.reciprocals[j]
        rank = self.X.shape[0]
        for r in range(rank):
            self.along[r] = inner(self.size, &self.X[r, 0], &v[0])
        for r in range(rank):
            add(self.size, -inner(rank, &self.core[r, 0], &self.along[0]), &self.X[r, 0], &w[0])
        self.factors.backward(w)
        for j in range(self.size):
            v[self.factors.order[j]] = w[j]
        return 0
