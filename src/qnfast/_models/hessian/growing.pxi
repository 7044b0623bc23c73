# L-BFGS whose memory grows where that pays.
#
# The evidence is what the older half of the pairs adds to a direction. On a quadratic it is
# nothing, since the steps are conjugate without them. Where it is something, and a diagonal
# explains little of the pairs, their room doubles each time that it is full.
#
# If the Hessian drifts, more pairs are not enough: self-scaling needs a matrix, which is then made
# of them. They are still kept beside it, as the result's `hess_inv`, and to make a new matrix of
# when that one has filled its memory.
# Uses: base, limited, staged
from qnfast._kernels.loops cimport copy


cdef class Growing(Staged):
    cdef Py_ssize_t least_pairs, most_pairs

    def __init__(self, Limited pairs not None, Py_ssize_t most_pairs, HessianApproximation matrix):
        """Without a matrix it only keeps more pairs."""
        Staged.__init__(self, pairs, matrix)
        self.least_pairs, self.most_pairs = pairs.most, most_pairs

    cdef int reset(self, double scale, bint from_given) except -1 nogil:
        self.pairs.most = self.least_pairs
        return Staged.reset(self, scale, from_given)

    cdef int update(self, Step* step, const double* g, double* d) except -1 nogil:
        if not self.early:
            return self._update_both(step, g, d)
        if self.pairs.update(step, g, d):
            return 1
        if step.measured or not self._needs_more(step):
            return 0
        if self.matrix is not None and self._needs_matrix(step):
            return self._make_matrix(MATRIX_HEADROOM) or self.matrix.direction(g, d)
        if self.pairs.count == self.pairs.most < self.most_pairs:
            self.pairs.enlarge(min(2 * self.pairs.most, self.most_pairs))
        return 0

    cdef bint _is_long(self, const Step* step) noexcept nogil:
        """Whether the run is so long that any part of the older half counts. On a slender frame it
        is 1e-4 of d'Bd, but over thousands of steps that costs L-BFGS its conjugacy, and ten times
        the calls. A changing diagonal would account for such a part by itself."""
        return 8 * step.nit > self.n and not self.rule.tally.learning

    cdef bint _needs_matrix(self, const Step* step) noexcept nogil:
        """A slight part calls for pairs alone: on a sagging cable they need fewer calls than a
        matrix, in half its time. A matrix that was full or reset is always made again."""
        return self.rule.drifts() and (self.rule.tally.had_matrix or not self._is_long(step))

    cdef bint _needs_more(self, const Step* step) noexcept nogil:
        """The older half makes up 0.1 to 0.2 of d'Bd on networks."""
        cdef Tally* tally = &self.rule.tally
        cdef double least = 1e-6 if self._is_long(step) else 0.05
        cdef bint recalled = self.pairs.older_part() > least * step.sy
        tally.recalled += recent_weight() * (recalled - tally.recalled)
        return tally.recalled > 0.5 and self.rule.is_coupled()

    cdef int _update_both(self, Step* step, const double* g, double* d) except -1 nogil:
        cdef Step fixed = step[0]
        self.rule.tally.had_matrix = True
        fixed.abs_sy = 0  # the matrix has borrowed the diagonal
        self.pairs.claim()
        copy(self.n, self.s, self.pairs.s)
        copy(self.n, self.y, self.pairs.y)
        if self.pairs.update(&fixed, g, &self.unused[0, 0]):
            return 1
        self.early = self.matrix.update(step, g, d)
        return self.pairs.direction(g, d) if self.early else 0

    def take_inverse(self):
        self.pairs.diagonal_store = self.diagonal_store
        return self.pairs.take_inverse()

    def get_state(self):
        matrix = {} if self.early else self.matrix.get_state()
        return self.pairs.get_state() | {"room": self.pairs.most} | matrix

    def set_state(self, state):
        self.reset(1, False)
        if state["room"] > self.pairs.most:
            self.pairs.enlarge(state["room"])
        self.pairs.set_state(state)
        self.early = "H" not in state
        if not self.early:
            self.matrix.set_state(state)
