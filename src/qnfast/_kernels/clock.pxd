cdef extern from "clock.h" nogil:
    double seconds "qn_seconds"()
