# The search direction d = -(Hg + ||QHg|| * Rg), where the matrices Q and R are parameters. See Pu,
# Gui and Tian, "A class of revised Broyden algorithms without exact line search".
# Uses: run
cimport cython

from qnfast._kernels.matrices cimport Operator
from qnfast._kernels.vectors cimport Workspace, norm, simd

# By default, Q = (Q_WEIGHT / max(|x0|, |x|)) * I. This makes ||QHg|| dimensionless. The term
# ||QHg|| * Rg then fades as the steps become short relative to x.
cdef const double Q_WEIGHT = 0.1


@cython.final
cdef class Revision:
    cdef Operator Q, R  # each is None if the user gave none; a multiple of I is then used
    cdef double[::1] product  # work space for Q d, and then for R g

    def __init__(self, Workspace workspace, Py_ssize_t n, q, r):
        self.Q = None if q is None else Operator(n, q)
        self.R = None if r is None else Operator(n, r)
        self.product = workspace.vector(n)

    cdef void apply(self, Run run) noexcept nogil:
        """Replaces d = -Hg by d = -(Hg + ||QHg|| * Rg)."""
        cdef double length
        if self.Q is None:
            length = Q_WEIGHT * norm(run.size, &run.d[0]) / max(
                norm(run.size, run.request.scales.typical), norm(run.size, &run.x[0]))
        else:
            self.Q.apply(&run.d[0], &self.product[0])
            length = norm(run.size, &self.product[0])
        if self.R is None:
            simd.axpby(run.size, 1, &run.d[0], -length * run.model.r, run.free_g, &run.d[0])
        else:
            self.R.apply(run.free_g, &self.product[0])
            simd.axpby(run.size, 1, &run.d[0], -length, &self.product[0], &run.d[0])
