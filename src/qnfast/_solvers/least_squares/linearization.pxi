# What the iteration needs of J, whose columns have length 1 or 0. The base class leaves it to
# sparse.py.
from qnfast._kernels.vectors cimport rows_view


cdef inline object view(const double* data, Py_ssize_t n):
    return rows_view(<double*>data, 1, n, n)[0]


cdef class Linearization:
    cdef object sparse

    def __init__(self, bint may_factor, watch):
        from qnfast._solvers.least_squares.sparse import SparseJacobian

        self.sparse = SparseJacobian(may_factor, watch)

    cdef int load(self, Run* run, const double* slopes) except -1 nogil:
        """Takes the request's derivatives, times a slope for each row unless those are NULL, and
        sets the norms."""
        with gil:
            view(run.norms, run.n)[:] = self.sparse.load(
                (<list>run.request.matrices)[0], view(slopes, run.m) if slopes else None)
        return 0

    cdef int times(self, const Run* run, const double* z, double* out) except -1 nogil:
        with gil:
            view(out, run.m)[:] = self.sparse.J @ view(z, run.n)
        return 0

    cdef int transposed_times(self, const Run* run, const double* r, double* out) except -1 nogil:
        with gil:
            view(out, run.n)[:] = self.sparse.transposed @ view(r, run.m)
        return 0

    cdef bint factor(self, Run* run, const double* shift, bint secant) except -1 nogil:
        """J'J + diag(shift) in the free variables, with S if `secant`. False if that is indefinite.
        """
        run.pivot = 1
        with gil:
            self.sparse.set_system(view(shift, run.n), <unsigned char[:run.n]>run.free)
        return True

    cdef int solve(self, const Run* run, double* v) except -1 nogil:
        """In place, with that matrix. The other variables get 0."""
        with gil:
            self.sparse.solve_roughly(view(v, run.n))
        return 0

    cdef bint solve_step(self, const Run* run, double* v) except -1 nogil:
        """The same, for the first right side. False if its residual has not become small."""
        with gil:
            return self.sparse.solve_step(view(v, run.n))
