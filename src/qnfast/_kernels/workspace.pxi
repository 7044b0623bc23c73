# Hands out views of a few large arrays, since an array costs ten times as much to make as a view.
# Uses: memory, serializer
cimport cython
cimport numpy as cnp

cdef enum:
    CHUNK = 2048  # the doubles in an array, unless a vector or `next_size` asks for another size
    STAGGER = 40  # arrays are offset by multiples of this, lest long vectors share cache sets


@cython.final
@cython.no_gc
cdef class Workspace:
    def __cinit__(self):
        self.chunks, self.next_size = [], CHUNK

    cdef double* pointer(self, Py_ssize_t n) except NULL:
        cdef Py_ssize_t size = padded(max(n, 1))
        if not self.chunks or self.used + size > self.chunk.shape[0]:
            self.used = STAGGER * (len(self.chunks) % 12)
            self.chunks.append(aligned_array(1, [max(self.used + size, self.next_size)]))
            self.chunk, self.next_size = self.chunks[len(self.chunks) - 1], CHUNK
        self.used += size
        return &self.chunk[self.used - size]

    cdef double[::1] vector(self, Py_ssize_t n):
        cdef double* data = self.pointer(n)
        cdef Py_ssize_t first = data - &self.chunk[0]
        return self.chunk[first:first + n]

    cdef void* take(self, Py_ssize_t size) except NULL:
        return self.pointer(size // sizeof(double) + 1)

    cdef object _array(self, int type, Py_ssize_t item_size, int ndim, Py_ssize_t* shape):
        if <double>shape[0] * shape[1] > MOST_DOUBLES:
            raise MemoryError(f"cannot allocate {shape[0]} vectors of length {shape[1]}")
        cdef void* data = self.take(shape[0] * shape[1] * item_size)
        cdef cnp.ndarray array = cnp.PyArray_SimpleNewFromData(ndim, <cnp.npy_intp*>shape, type,
                                                               data)
        cnp.set_array_base(array, self.chunks[len(self.chunks) - 1])
        return array

    cdef double[:, ::1] matrix(self, Py_ssize_t rows, Py_ssize_t columns):
        return self._array(cnp.NPY_DOUBLE, sizeof(double), 2, [rows, columns])

    cdef unsigned char[::1] flags(self, Py_ssize_t n):
        return self._array(cnp.NPY_UBYTE, 1, 1, [n, 1])

    cdef Py_ssize_t[::1] indices(self, Py_ssize_t n):
        return self._array(cnp.NPY_INTP, sizeof(Py_ssize_t), 1, [n, 1])

    cdef int serialize(self, Serializer serializer) except -1:
        cdef cnp.ndarray chunk
        for chunk in self.chunks:
            serializer.serialize(cnp.PyArray_DATA(chunk), cnp.PyArray_NBYTES(chunk))
        return 0
