# A run's private state as raw bytes, for resuming bit for bit under the same build.
#
# Each part has one `exchange` method, which names its memory to the tape in a fixed order. The
# same method then serves for recording and for playing back.


cdef class Tape:
    cdef readonly bytearray data
    cdef readonly bint playing
    cdef Py_ssize_t position

    cdef int exchange(self, void* memory, Py_ssize_t size) except -1
    # Played bytes come from a file, so whatever indexes memory must be checked.
    cdef int require(self, bint holds) except -1
