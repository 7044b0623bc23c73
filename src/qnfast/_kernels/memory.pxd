# Working memory. It belongs to NumPy, so that tracemalloc sees it and results can keep it.

# `count` rows of `size` doubles, aligned to a cache line and zeroed.
cdef double[:, ::1] vectors(Py_ssize_t count, Py_ssize_t size)

# The same as one array, which is cheaper to make, and where its data is.
cdef object block(Py_ssize_t count, Py_ssize_t size, double** data)

# An m x n array over memory that it does not own, with its rows `stride` apart.
cdef object rows_view(double* data, Py_ssize_t m, Py_ssize_t n, Py_ssize_t stride)

# A new array with a copy of x[:n].
cdef object to_array(const double* x, Py_ssize_t n)

# A new array with a copy of x.
cdef object copy_of(const double[::1] x)

# A new n x n array of zeros, and where its data is.
cdef object new_square(Py_ssize_t n, double** data)

# The length of a contiguous vector of native doubles, or -1 for anything else.
cdef Py_ssize_t plain_length(object value) noexcept

# out[:len(values)] = values, refusing more than `room` of them.
cdef int from_array(object values, double* out, Py_ssize_t room) except -1


cdef class Rows:
    # A table of pointers to vectors, as `project` and `combine` take it.
    cdef double** at
    cdef int point_at(self, double[:, ::1] matrix, Py_ssize_t first) except -1
