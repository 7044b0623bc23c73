# How the driver sees the quasi-Newton matrix H. Vectors are padded to `size`.
#
# The methods take pointers, which go straight to the kernels. As views, g, s and y would have to be
# aimed anew at each step, for 10 ns each, where a whole step at n = 2 takes about 100 ns.
from qnfast._kernels.matrices cimport Operator
from qnfast._kernels.vectors cimport Workspace, qn_kernels

cdef enum:
    NO_INITIAL, INITIAL_MATRIX, INITIAL_TERMS, INITIAL_PAIRS


cdef class HessianApproximation:
    cdef Py_ssize_t n, size
    cdef const qn_kernels* simd  # for vectors of this length
    cdef Rule rule
    cdef Workspace workspace  # for its work vectors, and for those of the run
    # The step and the secant vector. The driver calls `claim` and then writes them in place.
    cdef double* s
    cdef double* y
    # The shape of H0, or NULL for the identity. A change takes effect at the next reset.
    cdef double* diagonal
    cdef double[:, ::1] diagonal_store
    # A user's H0: see `set_initial`.
    cdef int initial_kind
    cdef const double[:, ::1] initial
    cdef const double[::1] initial_signs
    cdef Operator first  # H0 in full, for the forms that multiply by it; or None
    cdef bint from_given  # the last reset took `first`, and not the diagonal
    cdef bint definite  # if not, an uphill direction is turned round rather than distrusted
    cdef bint decouples  # it can `decouple` cheaply
    cdef Py_ssize_t period  # updates after which H must be reset, or 0

    cdef void claim(self) noexcept nogil
    # H = scale * H0, where H0 is the given one if `from_given` and there is one, else the diagonal.
    cdef int reset(self, double scale, bint from_given) except -1 nogil
    cdef void rescale(self, double factor) noexcept nogil
    # d = -H'g.
    cdef int direction(self, const double* g, double* d) except -1 nogil
    # Updates H with s and y, and sets d = -H'g. Returns 1 if H must be reset instead.
    cdef int update(self, Step* step, const double* g, double* d) except -1 nogil
    # Makes H the inverse of B without variable i's couplings. Returns whether H has changed.
    cdef bint decouple(self, Py_ssize_t i) noexcept nogil
    # Writes H to an n x n array and returns 1, where the form can do so without the GIL.
    cdef int export(self, double* out) except -1 nogil

    # out = H0 x, without the scale of H0.
    cdef void times_initial(self, const double* x, double* out) noexcept nogil
    # Makes the shape of H0 the identity.
    cdef void clear_diagonal(self) noexcept nogil
    # Makes `diagonal` writable.
    cdef int edit_diagonal(self) except -1 nogil
    cdef int _allocate_diagonal(self) except -1 with gil
