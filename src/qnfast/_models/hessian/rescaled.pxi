# BFGS with H0 rescaled at each step: L-BFGS that forgets nothing.
#
# BFGS is affine in H0, so H = gamma P + Q. P is what is left of H0, Q is what the pairs
# brought, and gamma = s'y / y'H0 y can change freely. The price is a second triangle.
# Uses: inverse, rules
import numpy as np

from qnfast._kernels.matrices cimport Operator, Symmetric
from qnfast._kernels.vectors cimport simd


cdef class Rescaled(Inverse):
    # `matrix` is P, with its scale for gamma.
    cdef Symmetric pairs
    cdef double[::1] Qg

    def __init__(self, Rule rule, Symmetric matrix, Symmetric pairs, first=None):
        Inverse.__init__(self, rule, matrix)
        self.pairs = pairs
        if not pairs.form_at and pairs.length() < self.size * self.size:
            pairs.core = matrix.spare()
        self.Qg = self.workspace.vector(self.n)
        self.first = None if first is None else Operator(self.n, first)

    cdef int reset(self, double scale, bint from_given) except -1 nogil:
        self.from_given = from_given and self.first is not None
        self.pairs.reset(scale, 0, NULL)
        return Inverse.reset(self, scale, from_given)

    cdef int direction(self, const double* g, double* d) except -1 nogil:
        self.matrix.multiply(g, g, &self.u[0], d)
        self.pairs.multiply(g, g, &self.u[0], &self.Qg[0])
        simd.axpby(self.size, -1, d, -1, &self.Qg[0], d)
        return 0

    cdef int update(self, Step* step, const double* g, double* d) except -1 nogil:
        self.times_initial(self.y, &self.Qg[0])
        cdef double gamma = step.sy / simd.dot(self.size, self.y, &self.Qg[0])
        if not 1e-300 < gamma < 1e300:
            return 1
        if step.initial or not step.measured:
            self.matrix.scale = self.matrix.origin = gamma
        if (self.matrix.remap(self.y, self.s, step.sy, 0, &self.u[0], g, d)
                or self.pairs.remap(self.y, self.s, step.sy, step.sy, &self.u[0], g, &self.Qg[0])):
            return 1
        simd.axpby(self.size, -1, d, -1, &self.Qg[0], d)
        return 0

    cdef int export(self, double* out) except -1 nogil:
        return 0

    def take_inverse(self):
        cdef Py_ssize_t i, j
        cdef double[::1] column = self.Qg, own = self.u
        cdef double ratio = self.pairs.scale / self.matrix.scale
        if self.matrix.form_at and not (self.matrix.formed or self.pairs.formed):
            diagonal, blocks, weights = self.matrix.parts()
            _, more_blocks, more_weights = self.pairs.parts()
            return diagonal, blocks + more_blocks, np.concatenate([weights, more_weights])
        self.matrix.settle()
        self.pairs.settle()
        for j in range(self.n):
            self.matrix.column(j, &own[0])
            self.pairs.column(j, &column[0])
            for i in range(j, self.n):
                self.matrix.put(i, j, own[i] + ratio * column[i])
        return self.matrix.take()

    def get_state(self):
        return {"P": self.matrix.get_state(), "Q": self.pairs.get_state(),
                "seeded": self.from_given}

    def set_state(self, state):
        self.reset(1, False)
        self.from_given = state["seeded"] and self.first is not None
        self.matrix.set_state(state["P"])
        self.pairs.set_state(state["Q"])
