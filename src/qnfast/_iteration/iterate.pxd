# The current point of a minimization, which all its parts share.
#
#     x, f, g      the iterate, its value and its gradient
#     d            the direction
#     s, y         the last step, and the change in g that it brought
from qnfast._kernels.simd cimport qn_kernels
from qnfast._objectives.request cimport Request

cdef struct Progress:
    double f, first_f, last_f
    double gnorm  # the largest component of the projected gradient
    double error, relative_error  # as in Request
    bint hidden  # as in Request
    double alpha  # of the last step; NaN if no search accepted it
    double s_max, x_max  # the largest components of the last step, and of x
    double noise  # of f, where it was measured
    long long nit, nskip, nreset
    int crawls  # resets for crawling along a flat valley

# The current point.
cdef struct Iterate:
    Py_ssize_t n, size
    const qn_kernels* simd
    double* x
    double* g
    double* free_g  # g without the components that a bound holds; g itself without bounds
    double* d
    double* typical
    const double* lower  # NULL without bounds
    const double* upper
    Progress now


cdef inline double size_of(const Iterate* at, Py_ssize_t i) noexcept nogil:
    return max(at.typical[i], max(at.x[i], -at.x[i]))


cdef inline double room(const Iterate* at, Py_ssize_t i) noexcept nogil:
    """How far variable i can go downhill, up to its size."""
    cdef double size = size_of(at, i)
    if at.lower == NULL:
        return size
    return min(size, at.x[i] - at.lower[i] if at.g[i] > 0 else at.upper[i] - at.x[i])


cdef inline double rounding(const Progress* now) noexcept nogil:
    """The change in f that means nothing: 1000 roundings, or a few times the measured noise."""
    return max(2.2e-13 * max(now.f, -now.f), 4 * now.noise)


cdef inline void move(Iterate* at, Request* trial) noexcept nogil:
    """Makes the point just evaluated the iterate, and leaves `trial` the old vectors."""
    at.x, trial.x = trial.x, at.x
    at.g, trial.g = trial.g, at.g
    at.now.last_f, at.now.f = at.now.f, trial.f
    at.now.error, at.now.relative_error = trial.error, trial.relative_error
    at.now.hidden, trial.have = trial.hidden, 0


cdef inline void project(Iterate* at, Request* trial, const double* s, double* y) noexcept nogil:
    """Sets free_g and gnorm. Under bounds, free_g lasts until the next evaluation."""
    if at.lower:
        at.free_g = trial.g
        at.now.gnorm = at.simd.hold(at.n, at.x, at.g, at.lower, at.upper, at.free_g, s, y)
    else:
        at.free_g = at.g
        at.now.gnorm = at.simd.largest(at.n, at.g)
