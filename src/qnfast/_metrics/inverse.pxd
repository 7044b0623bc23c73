from qnfast._kernels.symmetric cimport Symmetric
from qnfast._metrics.base cimport Metric


cdef class Inverse(Metric):
    cdef Symmetric matrix
    cdef double[:, ::1] work
