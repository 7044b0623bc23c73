# Products and linear solves with the Jacobian J, whose nonzero columns are scaled to length 1. This
# base class handles a sparse J or an operator, through sparse.py. Subclasses handle arrays.
from qnfast._kernels.vectors cimport rows_view


cdef object as_array(const double[::1] x):
    """An array that shares x's memory."""
    return rows_view(<double*>&x[0], 1, x.shape[0], x.shape[0])[0]


cdef class Linearization:
    cdef Py_ssize_t m, n
    cdef list matrices  # matrices[0] receives the user's Jacobian, unless that is written in place
    cdef double[::1] norms  # the lengths that the columns had before they were scaled
    cdef double pivot  # the least diagonal entry of the last Cholesky factor; near 0 if singular
    cdef object sparse

    def __init__(self, bint may_factor, watch):
        from qnfast._solvers.least_squares.sparse import SparseJacobian

        self.sparse = SparseJacobian(may_factor, watch)

    cdef int load(self, const double[::1] slopes) except -1 nogil:
        """Sets J and `norms` from diag(slopes) * the user's Jacobian. `slopes` may be None."""
        with gil:
            as_array(self.norms)[:] = self.sparse.load(
                self.matrices[0], None if slopes is None else as_array(slopes))
        return 0

    cdef int times(self, const double[::1] z, double[::1] out) except -1 nogil:
        with gil:
            as_array(out)[:self.m] = self.sparse.J @ as_array(z)
        return 0

    cdef int transposed_times(self, const double[::1] r, double[::1] out) except -1 nogil:
        with gil:
            as_array(out)[:] = self.sparse.transposed @ as_array(r)[:self.m]
        return 0

    cdef bint factor(self, const double[::1] shift, const unsigned char[::1] free, bint secant,
                     double column_error) except -1 nogil:
        """Prepares to solve with A = J'J + diag(shift) in the free variables. If `secant`, A also
        includes the secant term S, and the result is False if A is then not positive definite."""
        self.pivot = 1
        with gil:
            self.sparse.set_system(as_array(shift), free)
        return True

    cdef int solve(self, double[::1] v) except -1 nogil:
        """Overwrites v with inv(A) v, perhaps only approximately. Non-free entries become 0."""
        with gil:
            self.sparse.solve_roughly(as_array(v))
        return 0

    cdef bint solve_step(self, double[::1] v) except -1 nogil:
        """Like `solve`, but accurate enough for a step. Returns whether the solver converged."""
        with gil:
            return self.sparse.solve_step(as_array(v))
