# A nonsymmetric H: the families of Huang, Pearson and Adachi. The direction is -H'g.
#
# Each vector in these updates is a mix a s + b H'y, divided by its product with y.
# Uses: base, rules
import numpy as np

from libc.math cimport fabs
from libc.string cimport memcpy

from qnfast._kernels.matrices cimport Operator, Square
from qnfast._kernels.vectors cimport simd


cdef class General(HessianApproximation):
    cdef Square H
    # The update adds left[k] right[k]' for k < 4. The kernels take each as a table of pointers.
    cdef (double*)[4] left, right
    cdef double[::1] Hy, Hty, spare
    cdef double[:, ::1] mixes  # a row (a, b) for each vector of the update

    def __init__(self, Py_ssize_t n, Rule rule, mixes):
        HessianApproximation.__init__(self, n, rule)
        self.definite = False
        self.H = Square(n)
        self.mixes = np.array(mixes, dtype=float)
        for k in range(4):
            self.left[k], self.right[k] = self.workspace.pointer(n), self.workspace.pointer(n)
        self.s, self.y = self.workspace.pointer(n), self.workspace.pointer(n)
        self.Hy, self.Hty = self.workspace.vector(n), self.workspace.vector(n)
        self.spare = self.workspace.vector(n)

    cdef int reset(self, double scale, bint from_given) except -1 nogil:
        cdef Py_ssize_t i, j
        self.H.reset(scale, self.diagonal)
        if from_given and self.initial_kind == INITIAL_MATRIX:
            for i in range(self.n):
                for j in range(self.n):
                    self.H.values[i, j] = scale * self.initial[i, j]
        return 0

    cdef void rescale(self, double factor) noexcept nogil:
        self.H.add(factor, 0, self.left, self.right)

    cdef int direction(self, const double* g, double* d) except -1 nogil:
        self.H.transposed_times(g, d)
        simd.axpby(self.size, -1, d, 0, NULL, d)
        return 0

    cdef double _products(self, Step* step) noexcept nogil:
        """Sets Hy and H'y, for H times the factor that it returns."""
        self.H.times(self.y, &self.Hy[0], &self.spare[0])
        self.H.transposed_times(self.y, &self.Hty[0])
        step.yHy = fabs(simd.dot(self.size, self.y, &self.Hy[0]))
        cdef double scale = self.rule.prescale(step)
        simd.axpby(self.size, scale, &self.Hy[0], 0, NULL, &self.Hy[0])
        simd.axpby(self.size, scale, &self.Hty[0], 0, NULL, &self.Hty[0])
        return scale

    cdef bint _mix(self, int k, Square through) noexcept nogil:
        """Sets right[k] to mix k, times through' unless None. False if it cannot be scaled."""
        cdef double* mix = self.right[k]
        cdef double product, terms = 0
        cdef Py_ssize_t i
        simd.axpby(self.size, self.mixes[k, 0], self.s, self.mixes[k, 1], &self.Hty[0], mix)
        if through is not None:
            through.transposed_times(mix, &self.spare[0])
            memcpy(mix, &self.spare[0], self.size * sizeof(double))
        product = simd.dot(self.size, mix, self.y)
        for i in range(self.n):
            terms += fabs(mix[i] * self.y[i])
        if not fabs(product) > 1e-13 * terms:
            self.rule.tally.nsafeguard += 1
            return False
        simd.axpby(self.size, 1 / product, mix, 0, NULL, mix)
        return True

    def take_inverse(self):
        return self.H.array

    def get_state(self):
        return {"H": self.H.array.copy()}

    def set_state(self, state):
        self.H.array[:] = state["H"]


cdef class Huang(General):
    """H+ = H + sigma s q' - Hy z', where `mixes` gives z and then q."""

    cdef double sigma

    def __init__(self, Py_ssize_t n, Rule rule, mixes, double sigma):
        General.__init__(self, n, rule, mixes)
        self.sigma = sigma
        self.period = 0 if sigma else n  # with sigma = 0, H vanishes after n steps

    cdef int update(self, Step* step, const double* g, double* d) except -1 nogil:
        cdef double scale = self._products(step)
        if not self._mix(0, None) or (self.sigma and not self._mix(1, None)):
            return 1
        simd.axpby(self.size, -1, &self.Hy[0], 0, NULL, self.left[0])
        simd.axpby(self.size, self.sigma, self.s, 0, NULL, self.left[1])
        self.H.add(scale, 2 if self.sigma else 1, self.left, self.right)
        return self.direction(g, d)


cdef class Adachi(General):
    """Algorithms 4.2 and 4.2' of Taylor's thesis. `mixes` gives b1, c1, b2 and c2.

        dP = (y - Py) b2' - y c2'        dA = (y - Ay) b1' - y c1'
        H+ = H + s c1' - (Hy - RPy) b1' + R dP,      R = H0
    """

    cdef Square P, A  # A is None in the reduced algorithm
    cdef double r_scale

    def __init__(self, Py_ssize_t n, Rule rule, mixes, bint reduced, first=None):
        General.__init__(self, n, rule, mixes)
        self.P, self.A = Square(n), None if reduced else Square(n)
        self.period = 0 if reduced else n  # A and P vanish after n steps
        self.first = None if first is None else Operator(n, first)

    cdef int reset(self, double scale, bint from_given) except -1 nogil:
        self.from_given, self.r_scale = from_given and self.first is not None, scale
        self.P.reset(1, NULL)
        if self.A is not None:
            self.A.reset(1, NULL)
        return General.reset(self, scale, from_given)

    cdef void rescale(self, double factor) noexcept nogil:
        self.r_scale *= factor
        General.rescale(self, factor)

    cdef void _times_r(self, const double* x, double* out) noexcept nogil:
        self.times_initial(x, out)
        simd.axpby(self.size, self.r_scale, out, 0, NULL, out)

    cdef void _deflate(self, Square M, double** right, double* My) noexcept nogil:
        """M += (y - My) right[0]' - y right[1]'."""
        M.times(self.y, My, &self.spare[0])
        simd.axpby(self.size, 1, self.y, -1, My, self.left[0])
        simd.axpby(self.size, -1, self.y, 0, NULL, self.left[1])
        M.add(1, 2, self.left, right)

    cdef int update(self, Step* step, const double* g, double* d) except -1 nogil:
        cdef double scale = self._products(step)
        cdef double** left = self.left
        cdef double* Py = &self.Hty[0]  # free once the mixes are made
        cdef int k
        for k in range(4):
            if self.A is None:
                if not self._mix(k, None):
                    return 1
            elif not (self._mix(k, self.A) if k < 2 else self._mix(k, self.P)):
                return 1
        self.r_scale *= scale
        if self.A is not None:
            self._deflate(self.A, self.right, Py)
        self._deflate(self.P, self.right + 2, Py)
        self._times_r(left[0], left[2])
        self._times_r(left[1], left[3])
        self._times_r(Py, left[0])
        simd.axpby(self.size, 1, left[0], -1, &self.Hy[0], left[0])
        memcpy(left[1], self.s, self.size * sizeof(double))
        self.H.add(scale, 4, left, self.right)
        return self.direction(g, d)

    def get_state(self):
        state = General.get_state(self)
        state.update(P=self.P.array.copy(), r_scale=self.r_scale, seeded=self.from_given)
        if self.A is not None:
            state["A"] = self.A.array.copy()
        return state

    def set_state(self, state):
        General.set_state(self, state)
        self.P.array[:], self.r_scale = state["P"], state["r_scale"]
        self.from_given = state["seeded"] and self.first is not None
        if self.A is not None:
            self.A.array[:] = state["A"]
