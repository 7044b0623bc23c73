# The state of a measurement.
from qnfast._numerics.box cimport clip
from qnfast._numerics.noise cimport LINE_POINTS, NoiseLine
from qnfast._protocol.request cimport Request

cdef enum:
    NEAREST = 4  # points of a line, whose gradients give a column of the Hessian

cdef enum Phase:
    AT_CENTRE, ON_LINE, FIRST_OF_PAIR, SECOND_OF_PAIR

# A direction, and the best line x + k h direction that has been found along it.
cdef struct Axis:
    double* direction
    Py_ssize_t variable  # that it began as
    double h
    bint centred  # else it is one-sided, and h has the sign of that side
    double slope, second  # of f by k
    double error  # of the latter, as a share of it
    double share  # of the second difference that its variables have by themselves
    double ahead, behind, further  # f - f(x) at k = 1, -1 and 2

# For the best line along one axis.
cdef struct Search:
    double h
    double below, above  # the room along the axis
    double longest
    double first  # the step of the first whole line; 0 until there is one

cdef struct Run:
    Request request
    Py_ssize_t n
    bint has_gradient, skips_values
    Phase phase
    int round
    bint doubtful  # it has found a curvature that the next must confirm
    double value  # the request's
    double* x
    double f
    double* g
    # The axes before `count` have a curvature. Those from there to `free` have none.
    Axis* axes
    Py_ssize_t count, free
    Py_ssize_t clear  # the first so many are known not to be all but flat
    Py_ssize_t i, j  # the axes that are being measured
    double* directions  # which the axes point to
    double* H  # between the axes' steps, in rows n apart
    double* curvatures  # of the variables; 0 where there is none, and NaN on a bound
    double error  # the largest of the axes that have been kept
    Search search
    NoiseLine line
    double[LINE_POINTS] table  # f along the line; with a gradient, the slope along the axis
    double* gradients  # at the line's nearest points


cdef inline double own_second(const Run* run, const Axis* axis) noexcept nogil:
    """The largest second difference that one variable of the axis would give by itself."""
    cdef double own = 0
    cdef Py_ssize_t k
    for k in range(run.n):
        if axis.direction[k]:
            own = max(own, run.curvatures[k] * (axis.h * axis.direction[k]) ** 2)
    return own


cdef inline void place(Run* run, Py_ssize_t i, double s, Py_ssize_t j, double t) noexcept nogil:
    """The request's point, at s along axis i and t along axis j."""
    cdef const double* a = run.axes[i].direction
    cdef const double* b = run.axes[j].direction
    cdef Py_ssize_t k
    for k in range(run.n):
        run.request.x[k] = clip(&run.request.box, k, run.x[k] + (s * a[k] + t * b[k]))
