# Detects that an iteration has stalled or is diverging. A "remedy" is an attempt to recover from a
# stall, such as a reset of the inverse Hessian approximation H.
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs

from qnfast._numerics.box cimport Box, room
from qnfast._numerics.significance cimport variation

cdef enum:  # limits on the number of remedies, so that every run ends
    MAX_RESETS = 20  # the limit on resets of H
    MAX_REMEDIES = 6  # the limit on each other kind of remedy, such as restoring feasibility

cdef struct Progress:
    int idle  # the number of steps since f or the gradient norm last reached a new low
    double low_gnorm  # the gradient norm when it last fell by over 10% to a new low
    double remedied_f  # the value of f when the last series of remedies began


cdef inline void clear_progress(Progress* progress) noexcept nogil:
    progress[0] = Progress(idle=0, low_gnorm=INFINITY, remedied_f=INFINITY)


cdef inline bint is_new_low(double norm, double low) noexcept nogil:
    return norm < 0.9 * low


cdef inline void note_gradient(Progress* progress, double gnorm) noexcept nogil:
    if is_new_low(gnorm, progress.low_gnorm):
        progress.idle, progress.low_gnorm = 0, gnorm


cdef inline int patience(Py_ssize_t n) noexcept nogil:
    """The number of steps without a new low of f or |g| after which a run counts as stalled. The
    number grows with n, because H needs O(n) steps to adapt."""
    return 20 + 2 * min(n, 500)


cdef inline bint earns_remedies(const Progress* progress, double f, double noise) noexcept nogil:
    """Whether f has fallen enough since the last remedies to justify trying them again."""
    return f < progress.remedied_f - max(noise, 1e-6 * fabs(f))


cdef inline bint is_running_away(Py_ssize_t n, const double* x, const double* g, const Box* box,
                                 double first_x_max, double f, double decrease) noexcept nogil:
    """Whether f seems unbounded below. This test is needed because, far out along a falling valley,
    rounding errors can make a point look like a minimizer.

    Three conditions must all hold. First, f < 0. Second, x has grown a hundredfold from the start
    x0. Third, |g'(x - x0)| can exceed a tenth of `decrease`, the run's total decrease of f.
    """
    cdef double slope = 0, rounding = 0, from_start = 0, x_max = 0
    cdef Py_ssize_t j
    if not f < 0:
        return False
    for j in range(n):
        x_max = max(x_max, fabs(x[j]))
        if room(box, j, x[j], -g[j]) > fabs(x[j]):
            slope += g[j] * x[j]
            rounding += DBL_EPSILON * fabs(g[j] * x[j])
            from_start += fabs(g[j]) * first_x_max  # sums to an upper bound on |g'x0|
    return x_max > 100 * max(first_x_max, 1) and (
        fabs(slope) + rounding - from_start > variation(f, decrease) / 10)
