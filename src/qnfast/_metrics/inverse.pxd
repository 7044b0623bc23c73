from qnfast._kernels.symmetric cimport Symmetric
from qnfast._metrics.base cimport Metric


cdef class Inverse(Metric):
    cdef Symmetric matrix
    cdef double[:, ::1] work

    # M = V'MV + added ss'/(s'y)^2 with V = I - ys'/s'y, which is BFGS for added = s'y.
    # Sets product = new M g and yu = y'(old M)y, and returns as `correct` does.
    cdef int _project(self, Symmetric matrix, double sy, double added, const double* g,
                      double* product, double* yu) except -1 nogil
    cdef int _refine(self, double sy, const double* g, double* d) except -1 nogil
