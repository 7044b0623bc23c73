# When an iteration has stalled, whether that is on the way to infinity, and when a remedy may be
# tried again.
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs

from qnfast._numerics.box cimport Box, room
from qnfast._numerics.significance cimport variation

cdef enum:  # so that every run ends
    MOST_RESETS = 20  # of H
    MOST_REMEDIES = 6  # of any other kind, such as diagnoses and restorations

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


cdef inline bint is_running_away(Py_ssize_t n, const double* x, const double* g, const Box* box,
                                 double first_x_max, double f, double decrease) noexcept nogil:
    """Whether f is negative, x has grown a hundredfold, and the slope g'(x - x0) may still be a
    tenth of the decrease. Far out in a sloping valley, rounding hides that from every step."""
    cdef double slope = 0, rounding = 0, from_start = 0, x_max = 0
    cdef Py_ssize_t j
    for j in range(n if f < 0 else 0):
        x_max = max(x_max, fabs(x[j]))
        if room(box, j, x[j], -g[j]) > fabs(x[j]):
            slope += g[j] * x[j]
            rounding += DBL_EPSILON * fabs(g[j] * x[j])
            from_start += fabs(g[j]) * first_x_max  # at least g'x0
    return x_max > 100 * max(first_x_max, 1) and (
        fabs(slope) + rounding - from_start > variation(f, decrease) / 10)
