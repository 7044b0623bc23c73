# Working memory. It belongs to NumPy, so that tracemalloc sees it and results can keep it.

# `count` rows of `size` doubles, aligned to a cache line and zeroed.
cdef double[:, ::1] vectors(Py_ssize_t count, Py_ssize_t size)

# A new array with a copy of x[:n].
cdef object to_array(const double* x, Py_ssize_t n)

# out[:len(values)] = values, refusing more than `room` of them.
cdef int from_array(object values, double* out, Py_ssize_t room) except -1


cdef class Rows:
    # A table of pointers to vectors, as `project` and `combine` take it.
    cdef double** at
    cdef int point_at(self, double[:, ::1] matrix, Py_ssize_t first) except -1
