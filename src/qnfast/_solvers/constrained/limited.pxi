# The sparse subproblem, in memory that is linear in n and in the entries of a sparse factor. Its
# state lies in the run's block, and the arithmetic is in sparse/.
import numpy as np

cimport cython
from libc.math cimport fabs

from qnfast._kernels.layout cimport Layout, take, take_doubles
from qnfast._kernels.loops cimport copy, fill
from qnfast._kernels.vectors cimport rows_view


cdef inline object view(double* data, Py_ssize_t n):
    return rows_view(data, 1, n, n)[0]


@cython.final
cdef class Limited(Subproblem):
    cdef Py_ssize_t memory  # in pairs
    cdef double* lengths  # the square root of the diagonal of H0
    cdef double* stored  # the rows of `Pairs`
    cdef double* warm  # the multipliers of the last step
    cdef double* terms_of_rows
    cdef object pairs, solver

    def __init__(self, Iterate at not None, Py_ssize_t memory, watch):
        from qnfast._solvers.constrained.sparse.subproblem import SparseSolver

        self.at, self.memory, self.solver = at, min(memory, 2 * at.n + 1), SparseSolver(watch)

    cdef void lay_out(self, Layout* layout) noexcept nogil:
        cdef Py_ssize_t n = self.at.n, count = self.at.rows + n
        Subproblem.lay_out(self, layout)
        self.lengths, self.warm = take_doubles(layout, n), take_doubles(layout, count)
        self.stored = take_doubles(layout, (2 * self.memory + 2) * n + 1)
        self.terms_of_rows = take_doubles(layout, count)

    cdef object _pairs(self):
        from qnfast._solvers.constrained.sparse.pairs import Pairs

        cdef Py_ssize_t n = self.at.n
        if self.pairs is None:
            self.pairs = Pairs(view(self.lengths, n),
                               rows_view(self.stored, 2 * self.memory + 2, n, n),
                               view(self.stored + (2 * self.memory + 2) * n, 1))
        return self.pairs

    cdef int reset(self, const double* lengths) except -1 nogil:
        copy(self.at.n, lengths, self.lengths)
        fill(self.at.rows + self.at.n, 0, self.warm)
        self.now.guessed = True
        with gil:
            self._pairs().clear()
        return 0

    cdef object _solve(self, g, low, high, warm, bint aside):
        cdef Py_ssize_t k, count = self.at.rows + self.at.n
        for k in range(count):
            self.terms_of_rows[k] = self.terms(k)
        given = low, high, view(self.cap, count), view(self.terms_of_rows, count)
        return self.solver.solve(self._pairs(), self.at.A.csr, g, given, warm, aside)

    cdef bint solve(self, const double* g, Start start) except -1 nogil:
        cdef Py_ssize_t k, n = self.at.n, count = self.at.rows + n
        cdef const signed char[::1] side
        with gil:
            found = self._solve(view(<double*>g, n), view(self.low, count), view(self.high, count),
                                view(self.warm, count) if start == WARM else None, start == ASIDE)
            if found is None:
                return False
            view(self.d, n)[:], view(self.u, count)[:], side, self.now.curvature = found
            for k in range(count):
                self.side[k] = side[k]
        self.now.tangential = self.now.curvature
        for k in range(self.at.rows):  # d solves the QP with these weights as well
            if 0 < self.cap[k] < INFINITY and self.u[k]:
                self.cap[k] = fabs(self.u[k])
        if start != ASIDE:
            copy(count, self.u, self.warm)
        return True

    cdef bint correct(self, const double* changes) except -1 nogil:
        cdef Py_ssize_t n = self.at.n, count = self.at.rows + n
        with gil:
            active = np.array(<signed char[:count]>self.side) != 0
            values = np.concatenate([view(<double*>changes, self.at.rows), np.zeros(n)])
            found = self._solve(np.zeros(n), np.where(active, values, -np.inf),
                                np.where(active, values, np.inf), None, True)
            view(self.correction, n)[:] = 0 if found is None else found.d
            return found is not None and 0 < found.curvature <= self.now.curvature

    cdef bint learn(self, double t, double t2, double* y, bint moved) except -1 nogil:
        cdef Py_ssize_t n = self.at.n
        cdef bint learned
        with gil:
            s = t * view(self.d, n) + (t2 * view(self.correction, n) if t2 else 0)
            learned = self._pairs().learn(s, view(y, n), self.now.guessed, moved)
        self.now.guessed &= not learned
        return learned

    cdef int rescale(self, const double* factors) except -1 nogil:
        with gil:
            self._pairs().rescale(view(<double*>factors, self.at.n))
        return 0

    cdef void diagonal(self, double* out) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.at.n):
            out[j] = self.lengths[j] * self.lengths[j]

    cdef double norm(self, Row a) noexcept nogil:
        return scaled_norm(a, self.lengths)

    cdef void fit_multipliers(self, double* out) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.at.rows):
            out[k] = self.u[k] if self.side[k] else 0
