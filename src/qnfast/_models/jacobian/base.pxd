# An approximation B to an n x n Jacobian. The base class is a multiple of the identity.
cimport cython


# What a secant update needs.
@cython.final
cdef class Secant:
    cdef double[::1] s, y  # a step, and the change that it made in the residual
    cdef double[::1] v  # s / scale^2, times any positive number. An update may overwrite it
    cdef double[::1] scale  # the length scale of each variable
    cdef double[::1] weight  # a factor for each equation that takes out its units


cdef class Jacobian:
    cdef Py_ssize_t n
    cdef double scalar
    cdef bint entrywise  # an estimate finds each entry of B, and not just a scalar
    cdef bint multiplies  # the products below are with the updated B, not with the last estimate
    cdef Py_ssize_t groups  # the number of evaluations that an estimate takes

    # B = value I.
    cdef int reset(self, double value) except -1 nogil
    # Returns the `derivatives` of a Request, and sets its `stride`, so that an estimate goes to B.
    cdef double* entries(self, Py_ssize_t* stride) noexcept nogil
    # Tells B that an estimate has been written to its entries.
    cdef void entries_changed(self) noexcept nogil

    cdef void times(self, const double[::1] x, double[::1] out) noexcept nogil
    cdef void transposed_times(self, const double[::1] x, double[::1] out) noexcept nogil
    # out = |B| x.
    cdef void magnitudes(self, const double[::1] x, double[::1] out) noexcept nogil
    # out[j] = the largest x[i] |B[i, j]|.
    cdef void peaks(self, const double[::1] x, double[::1] out) noexcept nogil

    # out = inv(B) g. Returns False if B is singular. The equations' weights guide the pivoting.
    cdef int solve(self, const double[::1] g, const double[::1] weight,
                   double[::1] out) except -1 nogil
    # Sets `out` to a null vector of B, which the solve with g has found singular.
    cdef int null_vector(self, const double[::1] g, double[::1] out) except -1 nogil
    # Makes B s = y.
    cdef int update(self, Secant pair) except -1 nogil
    # Drops the updates, where they are kept apart. Returns whether there were any.
    cdef bint forget(self) noexcept nogil
