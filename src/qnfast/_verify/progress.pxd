# When an iteration has stalled, and when a remedy for that may be tried again.
from libc.math cimport INFINITY, fabs

cdef enum:  # so that every run ends
    MOST_RESETS = 20  # of H
    MOST_DIAGNOSES = 6

cdef struct Progress:
    int idle  # steps since f or the gradient last reached a new low
    double low_gnorm
    double remedied_f  # when the remedies were last begun


cdef inline void clear_progress(Progress* progress) noexcept nogil:
    progress.idle, progress.low_gnorm, progress.remedied_f = 0, INFINITY, INFINITY


cdef inline bint is_new_low(double norm, double low) noexcept nogil:
    return norm < 0.9 * low


cdef inline void note_gradient(Progress* progress, double gnorm) noexcept nogil:
    if is_new_low(gnorm, progress.low_gnorm):
        progress.idle, progress.low_gnorm = 0, gnorm


cdef inline int patience(Py_ssize_t n) noexcept nogil:
    """The idle steps that make a stall, where H may have n variables to learn."""
    return 20 + 2 * min(n, 500)


cdef inline bint earns_remedies(const Progress* progress, double f, double noise) noexcept nogil:
    """Whether the last ones have lowered f by a millionth, and by more than that noise."""
    return f < progress.remedied_f - max(noise, 1e-6 * fabs(f))
