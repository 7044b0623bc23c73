# What the driver shares with its parts and with the objective. Plain data only.

# The values of qnfast.Reason.
cdef enum:
    RUNNING = 0
    GRADIENT = 1
    NOISE_FLOOR = 2
    STEP = 3
    DECREASE = 4
    RESIDUAL = 5
    MAXITER = 10
    MAXFUN = 11
    MAXTIME = 12
    NO_PROGRESS = 20
    PRECISION = 21
    WRONG_GRADIENT = 22
    KINK = 23
    FLAT = 24
    UNBOUNDED = 25
    LOCAL_MINIMUM = 26
    BAD_START = 30
    BAD_GRADIENT = 31
    DOMAIN_EDGE = 32
    STOPPED = 40
    EXCEPTION = 41

cdef enum:
    STALE = 10000  # a measured noise no longer holds once f has moved by this many times it

cdef enum:
    WANT_F = 1
    WANT_G = 2
    WANT_BOTH = 3

# The driver's question and, once the objective has filled it in, the answer.
cdef struct Request:
    Py_ssize_t n
    double* x
    double* g
    double f
    int want  # what is asked for
    int have  # what is known at x so far; an objective may supply more than was asked
    long long nfev, njev, maxfun
    # The rest serves finite differences.
    const double* lower  # NULL without bounds
    const double* upper
    double* typical  # the size of each variable, which differences may find to be too large
    bint inexact  # the gradient comes from real differences
    bint accurate  # central differences are wanted
    double noise  # of f, where it was measured
    double stretch  # a factor on the steps, so that a second estimate uses new points
    double error, relative_error  # of the gradient: absolute, and times the sizes of x
    bint hidden  # every component of the gradient is within its error
    double lowest_f, lowest_x  # the lowest neighbour: x with x[lowest_i] = lowest_x
    Py_ssize_t lowest_i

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
