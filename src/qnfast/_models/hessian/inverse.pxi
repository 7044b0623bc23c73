# H itself, dense or compact. One pass gives Hy and Hg; the new Hg follows in O(n).
# Uses: base, rules
from libc.math cimport fabs
from libc.string cimport memcpy

from qnfast._kernels.matrices cimport CANCELLATION, Symmetric
from qnfast._kernels.terms cimport Terms
from qnfast._kernels.vectors cimport simd

# Hy is taken as a change in Hg only if |y| >= this times |g|, which loses two digits at most.
cdef const double LEAST_CHANGE = 1e-2


cdef class Inverse(HessianApproximation):
    cdef Symmetric matrix
    cdef double[::1] u  # Hy
    cdef double[::1] spare  # for a weighted rule, or for the last Hg where products are not fused

    def __init__(self, Rule rule, Symmetric matrix):
        HessianApproximation.__init__(self, matrix.n, rule)
        self.matrix = matrix
        self.s, self.y = self.workspace.pointer(self.n), self.workspace.pointer(self.n)
        self.u = self.workspace.vector(self.n)
        if rule.weight is not None or not matrix.fused:
            self.spare = self.workspace.vector(self.n)

    cdef int reset(self, double scale, bint from_given) except -1 nogil:
        cdef Py_ssize_t t
        self.matrix.reset(scale, 1, self.diagonal)
        if from_given and self.initial_kind == INITIAL_MATRIX:
            self.matrix.load(self.initial)
        elif from_given and self.initial_kind == INITIAL_TERMS:
            for t in range(self.initial.shape[0]):
                memcpy(self.matrix.push(self.initial_signs[t]), &self.initial[t, 0],
                       self.n * sizeof(double))
        return 0

    cdef void rescale(self, double factor) noexcept nogil:
        self.matrix.scale *= factor

    cdef int direction(self, const double* g, double* d) except -1 nogil:
        self.matrix.multiply(g, g, &self.u[0], d)
        simd.axpby(self.size, -1, d, 0, NULL, d)
        return 0

    cdef int update(self, Step* step, const double* g, double* d) except -1 nogil:
        cdef double* u = &self.u[0]
        cdef double* p = self.s
        cdef double* q = u
        cdef Terms terms
        self._multiply(step, g, d)
        step.yHy = simd.dot(self.size, self.y, u)
        if not self.matrix.formed and step.yHy > 1e4 * CANCELLATION * fabs(step.sy):
            step.initial = True  # without a core there is nothing to refine: scale instead
        if self.rule.weight is not None:
            p, q = u, &self.spare[0]
            self.rule.weigh(step, self.size, self.s, self.y, p, q, &terms)
        elif self.rule.choose(step, H_SIDE, &terms):
            return 1
        if self.matrix.correct(&terms, p, q, g, d):
            return 1
        if self.matrix.formed and terms.scale * step.yHy > CANCELLATION * step.sy > 0:
            self.matrix.refine(self.y, self.s, step.sy, u, g, d)
        simd.axpby(self.size, -1, d, 0, NULL, d)
        return 0

    cdef int _multiply(self, const Step* step, const double* g, double* d) except -1 nogil:
        """u = Hy and d = Hg. Where a second product is not free, Hy is the change in Hg."""
        if self.matrix.fused or not step.stretch or (
                simd.largest(self.n, self.y) < LEAST_CHANGE * simd.largest(self.n, g)):
            return self.matrix.multiply(self.y, g, &self.u[0], d)
        memcpy(&self.spare[0], d, self.size * sizeof(double))
        self.matrix.multiply(g, g, &self.u[0], d)
        simd.axpby(self.size, step.stretch, d, step.stretch, &self.spare[0], &self.u[0])
        return 0

    cdef int export(self, double* out) except -1 nogil:
        self.matrix.export(out)
        return 1

    def take_inverse(self):
        """An array, or the parts of a compact matrix that has no core yet."""
        compact = self.matrix.form_at and not self.matrix.formed
        return self.matrix.parts() if compact else self.matrix.take()

    def get_state(self):
        return {"H": self.matrix.get_state()}

    def set_state(self, state):
        self.reset(1, False)
        self.matrix.set_state(state["H"])
