# B itself. The update is O(n^2), but each direction needs a fresh O(n^3) factorization.
# Uses: base, rules
from qnfast._kernels.matrices cimport CANCELLATION, Factor, Symmetric
from qnfast._kernels.terms cimport Terms
from qnfast._kernels.vectors cimport simd


cdef class Direct(HessianApproximation):
    cdef Symmetric matrix
    cdef Factor factor
    cdef double[::1] Bs

    def __init__(self, Rule rule, Symmetric matrix):
        HessianApproximation.__init__(self, matrix.n, rule)
        self.matrix, self.factor = matrix, Factor(matrix.n, matrix)
        self.s, self.y = self.workspace.pointer(self.n), self.workspace.pointer(self.n)
        self.Bs = self.workspace.vector(self.n)

    cdef int reset(self, double scale, bint from_given) except -1 nogil:
        cdef Py_ssize_t i
        self.matrix.reset(1 / scale, 1, NULL)
        self.matrix.settle()
        if from_given and self.initial_kind == INITIAL_MATRIX:
            self.matrix.load(self.initial)
        elif self.diagonal:
            for i in range(self.n):
                self.matrix.put(i, i, 1 / self.diagonal[i])
        self.factor.factorize(self.matrix)
        return 0

    cdef void rescale(self, double factor) noexcept nogil:
        self.matrix.scale /= factor
        self.factor.factorize(self.matrix)

    cdef int direction(self, const double* g, double* d) except -1 nogil:
        self.factor.solve(g, d)
        return 0

    cdef int update(self, Step* step, const double* g, double* d) except -1 nogil:
        cdef Terms terms
        self.factor.transform(self.s, self.y, g, &step.yHy, &step.sBs)
        self.matrix.multiply(self.s, self.s, &self.Bs[0], d)
        step.sBs = simd.dot(self.size, self.s, &self.Bs[0])
        if self.rule.choose(step, B_SIDE, &terms):
            return 1
        self.matrix.correct(&terms, self.y, &self.Bs[0], NULL, NULL)
        if terms.scale * step.sBs > CANCELLATION * step.sy > 0:
            self.matrix.refine(self.s, self.y, step.sy, &self.Bs[0], g, d)
        self.matrix.settle()
        self.factor.factorize(self.matrix)
        self.factor.solve(g, d)
        return 0

    def take_inverse(self):
        cdef double[::1] column = self.Bs
        cdef Py_ssize_t i, j
        with nogil:
            self.factor.invert()
            for j in range(self.n):
                self.factor.shell.column(j, &column[0])
                for i in range(j, self.n):
                    self.matrix.put(i, j, column[i])
        self.matrix.scale = 1
        return self.matrix.take()

    def get_state(self):
        return {"B": self.matrix.get_state()}

    def set_state(self, state):
        self.reset(1, False)
        self.matrix.set_state(state["B"])
        self.matrix.settle()
        self.factor.factorize(self.matrix)
