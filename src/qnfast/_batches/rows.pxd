from qnfast._driving.driver cimport Driver


cdef class Table:
    # The results of a batch, filled in row by row. See `result.empty_columns`.
    cdef const double[:, ::1] x0s
    cdef double[:, ::1] x, g
    cdef double[:, ::1] extra  # of a constrained batch; else None
    cdef double[:, :, ::1] hess_inv
    cdef double[::1] f
    cdef long long[:, ::1] counts

    cdef int start(self, Driver driver, Py_ssize_t row) except -1 nogil
    cdef int record(self, Driver driver, Py_ssize_t row) except -1 nogil
