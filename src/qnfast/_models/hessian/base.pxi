# What all storage forms share: the first matrix H0, and the Python view of an update.
#
# Each form also has `take_inverse()`, which hands H over and ends the form's life, and
# `get_state()` and `set_state()`, which exchange the mathematical state as arrays.
# Uses: rules
import numpy as np

from libc.math cimport NAN

from qnfast._kernels.vectors cimport (
    Workspace, from_array, kernels_for, padded, simd, to_array, vectors,
)

INITIAL_KINDS = {"matrix": INITIAL_MATRIX, "terms": INITIAL_TERMS, "pairs": INITIAL_PAIRS}


cdef class HessianApproximation:
    def __init__(self, Py_ssize_t n, Rule rule):
        self.n, self.size, self.rule = n, padded(n), rule
        self.simd, self.diagonal_store = kernels_for(n), None
        self.workspace = Workspace()
        self.workspace.next_size = 4 * self.size  # most forms take no more
        self.definite = rule.guarded and rule.weight is None

    cdef void claim(self) noexcept nogil:
        pass

    cdef int reset(self, double scale, bint from_given) except -1 nogil:
        raise NotImplementedError

    cdef void rescale(self, double factor) noexcept nogil:
        pass

    cdef int direction(self, const double* g, double* d) except -1 nogil:
        raise NotImplementedError

    cdef int update(self, Step* step, const double* g, double* d) except -1 nogil:
        raise NotImplementedError

    cdef bint decouple(self, Py_ssize_t i) noexcept nogil:
        return False

    cdef int export(self, double* out) except -1 nogil:
        return 0

    cdef void times_initial(self, const double* x, double* out) noexcept nogil:
        cdef Py_ssize_t i
        if self.from_given:
            self.first.apply(x, out)
        else:
            for i in range(self.n):
                out[i] = x[i] * self.diagonal[i] if self.diagonal else x[i]

    cdef int _allocate_diagonal(self) except -1 with gil:
        self.diagonal_store = vectors(1, self.size)
        return 0

    cdef void clear_diagonal(self) noexcept nogil:
        self.diagonal = NULL

    cdef int edit_diagonal(self) except -1 nogil:
        if self.diagonal_store is None:
            self._allocate_diagonal()
        self.diagonal = &self.diagonal_store[0, 0]
        return 0

    def get_diagonal(self):
        """The diagonal of H0; empty for the identity."""
        return to_array(self.diagonal, self.n) if self.diagonal else np.empty(0)

    def set_diagonal(self, values):
        self.clear_diagonal()
        if len(values):
            self.edit_diagonal()
            from_array(values, self.diagonal, self.n)

    def set_initial(self, str kind, const double[:, ::1] rows, const double[::1] signs=None):
        """Sets H0 to a "matrix" (B0 in the forms that hold B), to the diagonal plus signed
        "terms", or to the diagonal updated with "pairs", whose rows are s, y, s, y, ...
        """
        if rows.shape[1] != self.n or (kind == "matrix" and rows.shape[0] != self.n):
            raise ValueError("H0 does not fit the problem")
        self.initial_kind, self.initial, self.initial_signs = INITIAL_KINDS[kind], rows, signs

    def restart(self, double scale=1):
        self.reset(scale, True)

    def absorb(self, s, y, double sBs=NAN, bint initial=False):
        """One update, outside a driver. Returns whether it could be made."""
        cdef double[:, ::1] unused = vectors(2, self.size)
        self.claim()
        from_array(s, self.s, self.n)
        from_array(y, self.y, self.n)
        cdef Step step = step_of(simd.dot(self.size, self.s, self.y), initial, 0, measured=False)
        step.sBs = sBs
        return not self.update(&step, &unused[0, 0], &unused[1, 0])
