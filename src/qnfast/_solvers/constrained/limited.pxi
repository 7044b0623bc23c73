# The quadratic program (QP) of an SQP iteration, with a sparse Jacobian and a limited-memory
# inverse Hessian H. The class below holds the state, and the package sparse/ does the arithmetic.
# Memory use is linear in n and in the number of nonzeros of a sparse factorization.
# Uses: iterate, matrix, subproblem
import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from qnfast._kernels.views cimport assign, set_all


@cython.final
cdef class Limited(Subproblem):
    cdef double[::1] roots  # H is a limited-memory update of diag(roots)^2
    cdef double[::1] warm_u  # the multipliers for the last SQP step, to warm-start the next QP
    cdef object pairs, solver
    cdef tuple storage  # the arrays in which `pairs` keeps its state

    def __init__(self, Iterate at not None, Py_ssize_t memory, watch):
        from qnfast._solvers.constrained.sparse.subproblem import SparseSolver

        Subproblem.__init__(self, at)
        space = at.workspace
        self.roots, self.warm_u = space.vector(at.n), space.vector(self.count)
        stored = np.asarray(space.matrix(2 * min(memory, 2 * at.n + 1) + 2, at.n))
        self.storage = np.asarray(self.roots), stored, np.asarray(space.vector(1))
        self.solver = SparseSolver(watch)
        self.reload_pairs()

    cdef reload_pairs(self):
        """Rebuilds the quasi-Newton pairs (s, y) from `storage`. Cached results are discarded."""
        from qnfast._solvers.constrained.sparse.pairs import Pairs

        self.pairs = Pairs(*self.storage)

    cdef int reset(self, const double[::1] roots) except -1 nogil:
        assign(self.roots, roots)
        set_all(self.warm_u, 0)
        self.guessed = True
        with gil:
            self.pairs.clear()
        return 0

    cdef object _solve(self, g, low, high, warm, bint auxiliary):
        sizes = np.concatenate([self.at.row_sizes, self.at.sizes])
        limits = np.asarray(low), np.asarray(high), np.asarray(self.cap), sizes
        return self.solver.solve(self.pairs, self.at.A.csr, np.asarray(g), limits, warm, auxiliary)

    cdef bint solve(self, const double[::1] g, Start start) except -1 nogil:
        cdef Py_ssize_t k
        with gil:
            warm_u = np.asarray(self.warm_u) if start == WARM else None
            found = self._solve(g, self.low, self.high, warm_u, start == AUXILIARY)
            if found is None:
                return False
            np.asarray(self.d)[:], np.asarray(self.u)[:], np.asarray(self.side)[:] = found[:3]
            self.curvature = self.tangential = found.curvature
        # A finite cap[k] is the penalty per unit of violation of constraint k. Lowering that
        # penalty to the magnitude of the multiplier u[k] leaves the QP's solution unchanged.
        for k in range(self.at.rows):
            if 0 < self.cap[k] < INFINITY and self.u[k]:
                self.cap[k] = fabs(self.u[k])
        if start != AUXILIARY:
            assign(self.warm_u, self.u)
        return True

    cdef bint correct(self) except -1 nogil:
        with gil:
            active = np.asarray(self.side) != 0
            zeros = np.zeros(self.at.n)
            values = np.concatenate([self.changes, zeros])
            found = self._solve(zeros, np.where(active, values, -np.inf),
                                np.where(active, values, np.inf), None, True)
            np.asarray(self.correction)[:] = 0 if found is None else found.d
            return found is not None and 0 < found.curvature <= self.curvature

    cdef bint learn(self, double t, double t2, const double[::1] y, bint moved) except -1 nogil:
        with gil:
            s = t * np.asarray(self.d) + (t2 * np.asarray(self.correction) if t2 else 0)
            if not self.pairs.learn(s, np.asarray(y), self.guessed, moved):
                return False
        self.guessed = False
        return True

    cdef int rescale(self, const double[::1] factors) except -1 nogil:
        with gil:
            self.pairs.rescale(np.asarray(factors))
        return 0

    cdef void diagonal(self, double[::1] out) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.at.n):
            out[j] = self.roots[j] * self.roots[j]

    cdef double norm(self, Row a) noexcept nogil:
        return sqrt(scaled_dot(a, a, self.roots))

    cdef void fit_multipliers(self) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.at.rows):
            self.at.u[k] = self.u[k] if self.side[k] else 0
