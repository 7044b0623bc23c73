# B = L D L', updated in O(n^2) and never refactored.
# Uses: base, rules
from qnfast._kernels.matrices cimport Factor, Symmetric
from qnfast._kernels.terms cimport Terms


cdef class Cholesky(HessianApproximation):
    cdef Factor factor

    def __init__(self, Py_ssize_t n, Rule rule):
        HessianApproximation.__init__(self, n, rule)
        self.factor = Factor(n)
        self.s, self.y = self.workspace.pointer(n), self.workspace.pointer(n)

    cdef int _factorize_seed(self, double scale) except -1 with gil:
        cdef Symmetric matrix = Symmetric(self.n)
        matrix.reset(1 / scale, 1, NULL)
        matrix.load(self.initial)
        self.factor.factorize(matrix)
        return 0

    cdef int reset(self, double scale, bint from_given) except -1 nogil:
        if from_given and self.initial_kind == INITIAL_MATRIX:
            return self._factorize_seed(scale)
        self.factor.reset(scale, self.diagonal)
        return 0

    cdef void rescale(self, double factor) noexcept nogil:
        self.factor.rescale(1 / factor)

    cdef int direction(self, const double* g, double* d) except -1 nogil:
        self.factor.solve(g, d)
        return 0

    cdef int update(self, Step* step, const double* g, double* d) except -1 nogil:
        cdef Terms terms
        self.factor.transform(self.s, self.y, g, &step.yHy, &step.sBs)
        if self.rule.choose(step, B_SIDE, &terms):
            return 1
        self.rule.tally.nsafeguard += self.factor.update(&terms, d)
        return 0

    def take_inverse(self):
        with nogil:
            self.factor.invert()
        return self.factor.shell.take()

    def get_state(self):
        return {"B": self.factor.get_state()}

    def set_state(self, state):
        self.factor.set_state(state["B"])
