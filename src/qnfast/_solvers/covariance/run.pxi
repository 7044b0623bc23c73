# The state of a finite-difference measurement of the Hessian at a minimum x. An "axis" is a
# direction along which the curvature of f is measured. A "line" is seven points
# x + k * h * direction, for integers k. A "round" measures along all the axes, and then makes them
# conjugate. The code never calls f: it writes a point to `request`, and is told f or g there.
cimport cython
from libc.math cimport isfinite

from qnfast._kernels.vectors cimport Workspace
from qnfast._kernels.views cimport is_finite
from qnfast._numerics.box cimport clip
from qnfast._numerics.noise cimport LINE_POINTS, NoiseLine
from qnfast._numerics.precision cimport observe_digits
from qnfast._protocol.request cimport Request, ask

cdef enum:
    NEAREST = 4  # a column of the Hessian uses the gradients at this many points nearest x

cdef enum Phase:  # what the pending evaluation is for
    AT_CENTRE, ON_LINE, FIRST_OF_PAIR, SECOND_OF_PAIR

cdef enum Action:
    WAIT  # an evaluation is pending, or the run has ended
    BEGIN, BEGIN_ROUND, NEXT_AXIS, NEXT_PAIR, END_ROUND

# An axis, and the most accurate line that has been found along it.
cdef struct Axis:
    Py_ssize_t variable  # the axis's row in `directions`; it began as this variable's unit vector
    double h
    bint centred  # the line has points on both sides of x. Otherwise h has the sign of its side
    double slope, second  # df / dk and d2f / dk2
    double error  # the relative error of `second`
    double relative_second  # `second` divided by the largest that one variable gives alone
    double ahead, behind, further  # f - f(x) at k = 1, -1 and 2

# The search for the most accurate line along one axis.
cdef struct Search:
    double h
    double below, above  # the distances to the bounds along the axis
    double longest  # the limit of |h|
    double first  # the first |h| long enough to overcome rounding; 0 until it is found


@cython.final
cdef class Run:
    cdef Request request
    cdef Py_ssize_t n
    cdef Workspace workspace  # keeps the axes alive
    cdef double[::1] x, g
    cdef double[::1] trial_x, trial_g  # the point to evaluate, and the gradient there
    cdef Axis* axes
    cdef double[:, ::1] directions
    cdef double[:, ::1] H  # H[i, j] = a' Hessian b, for the steps a and b of axes i and j
    cdef double[:, ::1] gradients  # each row is g at one of the current line's points nearest x
    cdef double[::1] curvatures  # |d2f / dx[j]^2|; NaN for a variable on a bound
    cdef double[::1] column  # work space for one difference of gradients
    cdef double[::1] marks  # per variable: inf if it is undetermined, NaN if on a bound, else 0

    cdef Phase phase
    cdef bint has_gradient
    cdef bint skips_values  # the user's gradient is a separate function, so lines do not evaluate f
    cdef int round
    cdef bint doubtful  # this round has found a tiny curvature, which the next must confirm
    cdef double f, trial_f
    cdef Py_ssize_t count, free  # axes[:count] have a curvature, and axes[count:free] have none
    cdef Py_ssize_t resolved  # axes[:resolved] have Cholesky pivots well above their errors
    cdef Py_ssize_t i, j  # the axes that are being measured
    cdef double error  # the largest relative error of any accepted curvature
    cdef Search search
    cdef NoiseLine line
    cdef double[LINE_POINTS] table  # f along the line; with a gradient, the slope along the axis

    def __init__(self, Py_ssize_t n):
        cdef Workspace work = Workspace()
        cdef double[:, ::1] rows = work.matrix(2 * n + NEAREST, n)  # one allocation for three
        self.directions, self.H, self.gradients = rows[:n], rows[n:2 * n], rows[2 * n:]
        self.n, self.workspace, self.axes = n, work, <Axis*>work.take(n * sizeof(Axis))
        self.x, self.g, self.curvatures = work.vector(n), work.vector(n), work.vector(n)
        self.trial_x, self.trial_g = work.vector(n), work.vector(n)
        self.column, self.marks = work.vector(n), work.vector(n)
        self.request.m = self.request.rows = 1
        self.request.n = self.request.stride = n
        self.request.x, self.request.values = &self.trial_x[0], &self.trial_f
        self.request.derivatives = &self.trial_g[0]


cdef inline Action end(Run run, int reason) noexcept nogil:
    run.request.reason = reason
    return WAIT


cdef inline Action ask_for(Run run, int want, Phase phase) noexcept nogil:
    run.phase = phase
    ask(&run.request, want)
    return WAIT


cdef bint observe_answer(Run run) noexcept nogil:
    """Returns whether the new f and g are finite. If so, detects single-precision values."""
    if not isfinite(run.trial_f) or run.has_gradient and not is_finite(run.trial_g):
        return False
    if run.has_gradient:
        observe_digits(&run.request.digits, run.n, &run.trial_g[0])
    else:
        observe_digits(&run.request.digits, 1, &run.trial_f)
    return True


cdef inline double* direction(Run run, Py_ssize_t j) noexcept nogil:
    """The direction of axis j, as a pointer: loops over the axes cannot afford to slice a view."""
    return &run.directions[run.axes[j].variable, 0]


cdef inline double separate_second(Run run, const Axis* axis) noexcept nogil:
    """The largest second difference that one variable of the axis would give by itself."""
    cdef double a, largest = 0
    cdef Py_ssize_t k
    for k in range(run.n):
        if a := run.directions[axis.variable, k]:
            largest = max(largest, run.curvatures[k] * (axis.h * a) ** 2)
    return largest


cdef inline void place(Run run, Py_ssize_t i, double s, Py_ssize_t j, double t) noexcept nogil:
    """Sets trial_x to x + s * direction(i) + t * direction(j), clipped to the bounds."""
    cdef Py_ssize_t k, a = run.axes[i].variable, b = run.axes[j].variable
    for k in range(run.n):
        run.trial_x[k] = clip(&run.request.box, k,
                              run.x[k] + (s * run.directions[a, k] + t * run.directions[b, k]))
