# The memory of a run, handed out as typed memoryviews. Each is zeroed, starts on a cache line, and
# is followed by the padding that the kernels read. Small ones lie side by side, in the order taken.
#
# Make each view once, and keep it as a field. Indexing a field, or passing it to an inline
# function, costs what a pointer does. A slice, a row or a local copy costs about 10 ns.
cimport cython


@cython.final
cdef class Workspace:
    cdef list chunks
    cdef double[::1] chunk  # the last of them
    cdef Py_ssize_t used  # doubles of the last chunk
    cdef Py_ssize_t next_size  # the least size of the next chunk; set it where the need is known

    cdef double[::1] vector(self, Py_ssize_t n)
    cdef double[:, ::1] matrix(self, Py_ssize_t rows, Py_ssize_t columns)  # with no gaps
    cdef unsigned char[::1] flags(self, Py_ssize_t n)
    cdef Py_ssize_t[::1] indices(self, Py_ssize_t n)
    # A vector that only kernels touch. It lasts as long as the workspace.
    cdef double* pointer(self, Py_ssize_t n) except NULL
    # Room for a struct. It lasts as long as the workspace.
    cdef void* take(self, Py_ssize_t size) except NULL
    # Saves or loads all that was handed out, which must hold no pointer.
    cdef int serialize(self, Serializer serializer) except -1

    cdef object _array(self, int type, Py_ssize_t item_size, int ndim, Py_ssize_t* shape)
