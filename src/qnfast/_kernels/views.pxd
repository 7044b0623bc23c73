# Vector operations on typed memoryviews. The checked build holds the lengths to each other.
from qnfast._kernels cimport loops


cdef inline double* address(const double[::1] x) noexcept nogil:
    """Where x starts, for a kernel. NULL if x is None or empty."""
    return <double*>&x[0] if x.shape[0] else NULL


cdef inline double* first(Py_ssize_t n, const double[::1] x) noexcept nogil:
    """Where x starts. It indexes the last of n entries, for the checked build to see."""
    return <double*>&x[n - 1] - (n - 1) if n else NULL


cdef inline void assign(double[::1] out, const double[::1] x) noexcept nogil:
    """out = x."""
    loops.copy(out.shape[0], first(out.shape[0], x), address(out))


cdef inline void set_all(double[::1] out, double value) noexcept nogil:
    loops.fill(out.shape[0], value, address(out))


cdef inline void axpy(double a, const double[::1] x, double[::1] out) noexcept nogil:
    """out += a x."""
    loops.add(out.shape[0], a, first(out.shape[0], x), address(out))


cdef inline double dot(const double[::1] x, const double[::1] y) noexcept nogil:
    return loops.inner(x.shape[0], address(x), first(x.shape[0], y))


cdef inline double max_norm(const double[::1] x) noexcept nogil:
    """For x without NaN."""
    return loops.top(x.shape[0], NULL, address(x))


cdef inline double two_norm(const double[::1] x) noexcept nogil:
    """Free of overflow and underflow."""
    return loops.length(x.shape[0], NULL, address(x))


cdef inline double weighted_max_norm(const double[::1] weight, const double[::1] x) noexcept nogil:
    return loops.top(x.shape[0], first(x.shape[0], weight), address(x))


cdef inline double weighted_norm(const double[::1] weight, const double[::1] x) noexcept nogil:
    return loops.length(x.shape[0], first(x.shape[0], weight), address(x))


cdef inline bint is_finite(const double[::1] x) noexcept nogil:
    return loops.all_finite(x.shape[0], address(x))
