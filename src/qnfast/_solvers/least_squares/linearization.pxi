# Products and linear solves with the Jacobian J, whose nonzero columns are scaled to length 1. This
# base class handles a sparse matrix or a linear operator, by calling sparse.py. Its subclasses
# handle a J that is stored as an array.
from qnfast._kernels.vectors cimport rows_view


cdef object as_array(const double[::1] x):
    """Returns x as a NumPy array, without copying it."""
    return rows_view(<double*>&x[0], 1, x.shape[0], x.shape[0])[0]


cdef class Linearization:
    cdef Py_ssize_t m, n
    # The user's Jacobian arrives in matrices[0], unless it is written straight into J's own array.
    cdef list matrices
    cdef double[::1] norms  # the lengths that the columns had before they were scaled
    # The smallest diagonal entry of the latest Cholesky factor. It is near 0 if J'J is singular.
    cdef double pivot
    cdef object sparse

    def __init__(self, bint may_factor, watch):
        from qnfast._solvers.least_squares.sparse import SparseJacobian

        self.sparse = SparseJacobian(may_factor, watch)

    cdef int load(self, const double[::1] slopes) except -1 nogil:
        """Sets J to the user's Jacobian with row i multiplied by slopes[i], unless `slopes` is
        None. Then scales the columns to length 1, and stores their former lengths in `norms`."""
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
        """Prepares to solve systems with A = J'J + diag(shift), in the variables marked in `free`.
        If `secant` is set, A also includes the secant estimate of the rest of the cost's Hessian.
        Returns False if that estimate leaves A not positive definite."""
        self.pivot = 1
        with gil:
            self.sparse.set_system(as_array(shift), free)
        return True

    cdef int solve(self, double[::1] v) except -1 nogil:
        """Overwrites v with an approximation to inv(A) v, for the matrix A of the last `factor`
        call. The entries of variables that are not free become 0."""
        with gil:
            self.sparse.solve_roughly(as_array(v))
        return 0

    cdef bint solve_step(self, double[::1] v) except -1 nogil:
        """Like `solve`, but accurate enough for a step. Returns whether the solver converged."""
        with gil:
            return self.sparse.solve_step(as_array(v))
