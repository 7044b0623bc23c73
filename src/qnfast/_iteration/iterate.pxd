# The current point of a minimization, which all its parts share. Plain data only.

cdef struct Progress:
    double f, first_f, last_f
    double gnorm  # the largest component of the projected gradient
    double error, relative_error  # as in Request
    bint hidden  # as in Request
    double alpha  # of the last step
    double s_max, x_max  # the largest components of the last step, and of x
    double noise  # of f, where it was measured
    long long nit, nskip, nreset
    int crawls  # resets for crawling along a flat valley

# The current point.
cdef struct Iterate:
    Py_ssize_t n, size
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
