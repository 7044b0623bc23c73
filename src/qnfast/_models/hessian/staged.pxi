# BFGS that begins as a list of pairs, and turns into a matrix when the list is full or the
# Hessian drifts.
#
# A matrix fixes H0 at its first update, when next to nothing is known of it. As long as H is kept
# as pairs, H0 can still be rescaled and its diagonal learned. So a full list drops its oldest pair
# instead, while that diagonal is learning, or the active set is changing.
# Uses: base, limited
from qnfast._kernels.loops cimport fill, inner
from qnfast._kernels.vectors cimport vectors

# The pairs' H0 suits the stiffer directions, and those that remain are softer. This saves a
# twentieth of the evaluations on trigonometric problems and regressions. 2 saves a little more
# there, but costs a fifth on a long chain in raw units.
cdef const double MATRIX_HEADROOM = 1.5


cdef class Staged(HessianApproximation):
    cdef Limited pairs
    cdef HessianApproximation matrix
    cdef bint early  # H is still the pairs
    cdef double[:, ::1] unused

    def __init__(self, Limited pairs not None, HessianApproximation matrix):
        """The stages share their rule. Only a subclass can do without the matrix."""
        if matrix is None and type(self) is Staged or matrix is not None and pairs.n != matrix.n:
            raise ValueError("the two stages do not fit")
        HessianApproximation.__init__(self, pairs.n, pairs.rule)
        self.pairs, self.matrix = pairs, matrix
        self.unused = None if matrix is None else vectors(2, self.size)

    cdef void claim(self) noexcept nogil:
        if self.early:
            self.pairs.claim()
            self.s, self.y = self.pairs.s, self.pairs.y
        else:
            self.matrix.claim()
            self.s, self.y = self.matrix.s, self.matrix.y

    cdef int reset(self, double scale, bint from_given) except -1 nogil:
        if not self.diagonal:
            self.edit_diagonal()
            fill(self.n, 1, self.diagonal)
        self.pairs.diagonal, self.early = self.diagonal, True
        if self.matrix is not None:
            self.matrix.diagonal = self.diagonal
        return self.pairs.reset(scale, False)

    cdef void rescale(self, double factor) noexcept nogil:
        if self.early:
            self.pairs.rescale(factor)
        else:
            self.matrix.rescale(factor)

    cdef int direction(self, const double* g, double* d) except -1 nogil:
        return self.pairs.direction(g, d) if self.early else self.matrix.direction(g, d)

    cdef int update(self, Step* step, const double* g, double* d) except -1 nogil:
        if not self.early:
            return self.matrix.update(step, g, d)
        if self.pairs.update(step, g, d):
            return 1
        if not self.rule.drifts() and (self.pairs.count < self.pairs.most
                                       or self.rule.tally.learning or self.rule.is_blocked()):
            return 0
        return self._make_matrix(MATRIX_HEADROOM) or self.matrix.direction(g, d)

    cdef int _make_matrix(self, double headroom) except -1 nogil:
        """Returns as `update` does."""
        cdef Py_ssize_t j
        cdef Step step = step_of(0, initial=False, nit=0, measured=True)  # so it scales nothing
        self.early = False
        self.matrix.reset(headroom * self.pairs.gamma, False)
        for j in range(self.pairs.count):
            self.matrix.claim()
            self.pairs.S.read(j, self.matrix.s)
            self.pairs.Y.read(j, self.matrix.y)
            step.sy, step.initial = inner(self.n, self.matrix.s, self.matrix.y), False
            if self.matrix.update(&step, &self.unused[0, 0], &self.unused[1, 0]):
                return 1
        return 0

    cdef int export(self, double* out) except -1 nogil:
        if self.early:
            self._make_matrix(1)
        return self.matrix.export(out)

    def take_inverse(self):
        if self.early:
            self._make_matrix(1)
        return self.matrix.take_inverse()

    def get_state(self):
        return self.pairs.get_state() if self.early else self.matrix.get_state()

    def set_state(self, state):
        self.reset(1, False)
        self.early = "sy" in state
        (self.pairs if self.early else self.matrix).set_state(state)
