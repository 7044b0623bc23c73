# L-BFGS: the last few pairs, on H0 = gamma D.
#
# The two-loop recursion runs on the pairs' inner products instead of on the vectors. So an
# iteration streams S twice and Y once:
#
#     1. S'g and S'y, which give the first loop's alpha
#     2. r = gamma D (g - Y alpha), and Y'r while each chunk of Y is still in the cache
#     3. d = -r + S weights
#
# No stored product involves D, so D may change at every step, or be any preconditioner.
# Uses: base, diagonal, rules
import numpy as np

from libc.string cimport memcpy

from qnfast._kernels.loops cimport fill, inner
from qnfast._kernels.matrices cimport CHUNK, PairStore
from qnfast._kernels.vectors cimport combine, from_array, project, simd, to_array, vectors

cdef enum:
    # So many pairs are kept while the active set changes. Each direction then takes several
    # products with H, and twice as many pairs save only a twentieth of the evaluations.
    FEW_PAIRS = 16

cdef enum:  # the rows of `numbers`, each with one for every pair
    ON_G, ON_R, ALPHA, WEIGHTS, UNUSED, NUMBERS


cdef class Limited(HessianApproximation):
    cdef Py_ssize_t most, count
    cdef int threads
    cdef bint each  # gamma follows every step
    cdef double gain  # with which D learns, or 0
    cdef public bint conjugates  # each pair is made conjugate to the last, where f is quadratic
    cdef object preconditioner  # a function that stands in for D, or None
    cdef double gamma
    cdef PairStore S, Y
    cdef double[:, ::1] sy  # [j, i] is s_i'y_j, for i <= j
    cdef double[:, ::1] numbers

    def __init__(self, Rule rule, PairStore S not None, PairStore Y not None, bint each,
                 double gain, int threads=1, preconditioner=None):
        """More than one thread needs plain stores."""
        if S.n != Y.n or len(S.store) != len(Y.store) or threads > 1 and not (
                type(S) is type(Y) is PairStore):
            raise ValueError("the stores do not fit")
        HessianApproximation.__init__(self, S.n, rule)
        self.S, self.Y, self.most, self.each, self.gain = S, Y, len(S.store), each, gain
        self.threads, self.preconditioner = threads, preconditioner
        self.sy, self.numbers = vectors(self.most, self.most), vectors(NUMBERS, self.most)

    cdef int enlarge(self, Py_ssize_t most) except -1 with gil:
        cdef double[:, ::1] sy
        if most > len(self.sy):
            sy = vectors(most, most)
            self.S.enlarge(most)
            self.Y.enlarge(most)
            sy[:self.most, :self.most] = self.sy[:self.most, :self.most]
            self.sy, self.numbers = sy, vectors(NUMBERS, most)
        self.most = most
        return 0

    cdef void claim(self) noexcept nogil:
        cdef Py_ssize_t j
        while self.count >= self.most or self.count >= FEW_PAIRS and self.rule.is_blocked():
            self.count -= 1
            self.S.recycle(self.count)
            self.Y.recycle(self.count)
            for j in range(self.count):
                memcpy(&self.sy[j, 0], &self.sy[j + 1, 1], (j + 1) * sizeof(double))
        self.s, self.y = self.S.slot(self.count), self.Y.slot(self.count)

    cdef int reset(self, double scale, bint from_given) except -1 nogil:
        cdef Py_ssize_t i, j
        self.count, self.gamma = 0, scale
        if self.gain and not self.diagonal:
            self.edit_diagonal()
            fill(self.n, 1, self.diagonal)
        if not (from_given and self.initial_kind == INITIAL_PAIRS):
            return 0
        for j in range(self.initial.shape[0] // 2):
            self.claim()
            for i in range(self.n):
                self.s[i], self.y[i] = scale * self.initial[2 * j, i], self.initial[2 * j + 1, i]
            self._append(self.y, NULL)
        return 0

    cdef void rescale(self, double factor) noexcept nogil:
        self.gamma *= factor

    cdef int direction(self, const double* g, double* d) except -1 nogil:
        self._project(self.S, g, &self.numbers[ON_G, 0])
        self._first_loop(g, d, NULL)
        self._second_loop(d, self.gamma)
        return 0

    cdef int update(self, Step* step, const double* g, double* d) except -1 nogil:
        cdef DiagonalUpdate change
        cdef bint rescales = (self.each and not step.measured) or step.initial
        change.gain = 0
        if self.gain and step.abs_sy and self._learns(step.nit):
            # A stiff penalty on a few sums of the variables must not spoil D for the rest.
            change.gain = self.gain * explained_share(step.sy, step.abs_sy)
        if self.conjugates and self.count and not step.measured and not change.gain:
            self._conjugate(step)
        change.D, change.s, change.y, change.per_sy = self.diagonal, self.s, self.y, 1 / step.sy
        change.sums[0] = change.sums[1] = change.curvature = 0
        self._append(g, &change if change.gain else NULL)
        self._first_loop(g, d, &change)
        if not (1e-308 < change.curvature < 1e308 and self.sy[self.count - 1, self.count - 1] > 0):
            return 1
        self._second_loop(d, 1 / change.curvature if rescales else self.gamma)
        return 0

    cdef bint _learns(self, long long nit) noexcept nogil:
        """A D that changes for nothing splits the clusters of the Hessian's eigenvalues, and undoes
        the conjugacy of the steps. So it is tested after 10, 20, 40, 80, ... steps; but one that
        has just begun to learn gets until 40."""
        cdef Tally* tally = &self.rule.tally
        cdef long long tens = nit // TESTED
        cdef bint due = nit % TESTED == 0 and tens & (tens - 1) == 0 and tens > 2 * tally.learning
        # Grids and frames reach 0.4, where a diagonal fits only the passing shape of the steps.
        cdef double least_explained = 0.1 if tally.learning else 0.45
        fill(self.size - self.n, 1, self.diagonal + self.n)
        if self.most <= 2:  # too few for the test
            tally.learning = True
        elif due and self.count >= 2:
            tally.learning = least_explained < explained_by_diagonal(
                self.diagonal, self.S, self.Y, self.sy, self.count)
        return tally.learning

    cdef void _conjugate(self, Step* step) noexcept nogil:
        """Against the newest stored pair, so that a long run needs no copy of it."""
        cdef Py_ssize_t last = self.count - 1, first = 0, count
        cdef double a = 0, b = 0, before = self.sy[last, last]
        while first < self.size:
            count = min(<Py_ssize_t>CHUNK, self.size - first)
            a += self.Y.dot(last, first, count, self.s + first)
            b += self.S.dot(last, first, count, self.y + first)
            first += count
        a, b = a / before, b / before
        if not conjugate(step, a, b, before):
            return
        first = 0
        while first < self.size:
            count = min(<Py_ssize_t>CHUNK, self.size - first)
            self.S.add(last, first, count, -a, self.s + first)
            self.Y.add(last, first, count, -b, self.y + first)
            first += count

    cdef void _append(self, const double* g, DiagonalUpdate* change) noexcept nogil:
        """Takes the claimed pair in, finds S'g, and sums what a change of D needs, all in one
        pass."""
        cdef double[CHUNK] spare
        cdef double* on_g = &self.numbers[ON_G, 0]
        cdef double* on_y = &self.sy[self.count, 0]
        cdef const double* y
        cdef Py_ssize_t first = 0, count, new = self.count
        self.count += 1
        fill(self.count, 0, on_g)
        fill(self.count, 0, on_y)
        while first < self.size:
            count = min(<Py_ssize_t>CHUNK, self.size - first)
            self.S.take(new, first, count)
            self.Y.take(new, first, count)
            y = self.Y.chunk(new, first, count, spare)
            if self.threads == 1:
                self.S.project(self.count, first, count, g + first, y, on_g, on_y)
            if change:
                sum_shares(change, first, count)
            first += count
        if self.threads > 1:
            project(self.threads, self.size, self.count, self.S.rows.at, g, self.y, on_g, on_y)

    cdef void _project(self, PairStore store, const double* x, double* out) noexcept nogil:
        cdef Py_ssize_t first = 0, count
        if self.threads > 1:
            project(self.threads, self.size, self.count, store.rows.at, x, x, out,
                    &self.numbers[UNUSED, 0])
            return
        fill(self.count, 0, out)
        while first < self.size:
            count = min(<Py_ssize_t>CHUNK, self.size - first)
            store.project(self.count, first, count, x + first, x + first, out, NULL)
            first += count

    cdef void _combine(self, PairStore store, double a, const double* x,
                       double* out) noexcept nogil:
        """out = a x + the store's vectors times the weights."""
        cdef double* weights = &self.numbers[WEIGHTS, 0]
        cdef Py_ssize_t first = 0, count
        if self.threads > 1:
            combine(self.threads, self.size, self.count, store.rows.at, weights, out, NULL, NULL,
                    a, x)
            return
        while first < self.size:
            count = min(<Py_ssize_t>CHUNK, self.size - first)
            simd.axpby(count, a, x + first, 0, NULL, out + first)
            store.combine(self.count, first, count, weights, out + first)
            first += count

    cdef int _first_loop(self, const double* g, double* r, DiagonalUpdate* change) except -1 nogil:
        """Finds alpha, r and Y'r. Any change of D is made on the way, before D is used. r carries
        gamma as it is now, so that Y'r does not have the square of f's units."""
        cdef double* alpha = &self.numbers[ALPHA, 0]
        cdef double* weights = &self.numbers[WEIGHTS, 0]
        cdef double* on_r = &self.numbers[ON_R, 0]
        cdef Py_ssize_t i, j, first = 0, count, k = self.count
        cdef bint fused = self.threads == 1 and self.preconditioner is None
        memcpy(alpha, &self.numbers[ON_G, 0], k * sizeof(double))
        for j in range(k - 1, -1, -1):
            alpha[j] /= self.sy[j, j]
            weights[j], on_r[j] = -self.gamma * alpha[j], 0
            for i in range(j):
                alpha[i] -= alpha[j] * self.sy[j, i]
        if not fused:
            self._combine(self.Y, self.gamma, g, r)
        if self.preconditioner is not None:
            self._precondition(r, change)
        while first < self.size and self.preconditioner is None:
            count = min(<Py_ssize_t>CHUNK, self.size - first)
            if fused:
                simd.axpby(count, self.gamma, g + first, 0, NULL, r + first)
                self.Y.combine(k, first, count, weights, r + first)
            if change:
                learn(change, first, count, r)
            elif self.diagonal:
                for i in range(first, first + count):
                    r[i] *= self.diagonal[i]
            if fused:
                self.Y.project(k, first, count, r + first, r + first, on_r, NULL)
            first += count
        if not fused:
            self._project(self.Y, r, on_r)
        return 0

    cdef int _precondition(self, double* r, DiagonalUpdate* change) except -1 with gil:
        from_array(self.preconditioner(to_array(r, self.n)), r, self.n)
        if change:
            y = to_array(self.y, self.n)
            change.curvature = np.einsum("i,i", self.preconditioner(y * change.per_sy), y)
        return 0

    cdef void _second_loop(self, double* r, double gamma) noexcept nogil:
        """Turns r into the direction, with a new gamma."""
        cdef double* weights = &self.numbers[WEIGHTS, 0]
        cdef double change = gamma / self.gamma
        cdef Py_ssize_t i
        self.gamma = gamma
        for i in range(self.count):
            weights[i] = (change * self.numbers[ON_R, i] - inner(i, weights, &self.sy[i, 0])
                          ) / self.sy[i, i] - self.numbers[ALPHA, i]
        self._combine(self.S, -change, r, r)

    cdef double older_part(self) noexcept nogil:
        """What the older half of the pairs has added to the last direction, as d'Bd."""
        cdef double total = 0
        cdef Py_ssize_t i
        for i in range(self.count // 2):
            total += self.numbers[WEIGHTS, i] * self.sy[i, i] * self.numbers[WEIGHTS, i]
        return total

    def take_inverse(self):
        """(diagonal of H0, list of s, list of y, preconditioner), sharing the stored vectors."""
        diagonal = self.gamma
        if self.diagonal and self.preconditioner is None:
            diagonal = self.diagonal_store.base[0, :self.n]
            diagonal *= self.gamma
        s, y = ([store.hand_over(j) for j in range(self.count)] for store in (self.S, self.Y))
        return diagonal, s, y, self.preconditioner

    cdef object _vectors(self, PairStore store):
        cdef double[:, ::1] rows = np.empty((self.count, self.n))
        cdef Py_ssize_t j
        for j in range(self.count):
            store.read(j, &rows[j, 0])
        return rows.base

    def get_state(self):
        return {"gamma": self.gamma, "s": self._vectors(self.S), "y": self._vectors(self.Y),
                "sy": np.tril(self.sy.base[:self.count, :self.count])}

    def set_state(self, state):
        k = len(state["sy"])
        self.gamma, self.count = state["gamma"], 0
        for j in range(min(k, self.most)):
            self.claim()
            from_array(state["s"][j], self.s, self.n)
            from_array(state["y"][j], self.y, self.n)
            self._append(self.y, NULL)
        self.sy.base[:k, :k] = state["sy"]
