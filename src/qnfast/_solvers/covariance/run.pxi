# The state of a finite-difference measurement of the Hessian at a minimum x. The code never calls
# the user's function: it writes a point to `request`, and is later told f or g there.
#
# An "axis" is a direction along which the curvature of f is measured. A "line" is seven points
# x + k * h * direction along an axis, for consecutive integers k. The vector h * direction is the
# axis's "step". A "round" measures along all the axes, and then makes the axes conjugate.
cimport cython
from libc.math cimport isfinite

from qnfast._kernels.vectors cimport Workspace
from qnfast._kernels.views cimport is_finite
from qnfast._numerics.box cimport clip
from qnfast._numerics.noise cimport LINE_POINTS, NoiseLine
from qnfast._numerics.precision cimport observe_digits
from qnfast._protocol.request cimport Request, ask

cdef enum:
    # A column of the Hessian is computed from the gradients at this many points near x.
    NEAREST = 4

cdef enum Phase:  # what the pending evaluation is for
    AT_CENTRE, ON_LINE, FIRST_OF_PAIR, SECOND_OF_PAIR

cdef enum Action:
    WAIT  # an evaluation is pending, or the run has ended
    BEGIN, BEGIN_ROUND, NEXT_AXIS, NEXT_PAIR, END_ROUND

# An axis, and the most accurate line that has been found along it.
cdef struct Axis:
    # The index of the axis's row in `directions`. In the first round, the axis is the unit vector
    # of the variable with this index.
    Py_ssize_t variable
    double h
    # True if the line has points on both sides of x. Otherwise the sign of h gives the side.
    bint centred
    double slope, second  # `slope` is df/dk at x; `second` is d^2f/dk^2 at x
    double error  # the relative error of `second`
    # The ratio of `second` to the largest d^2f/dk^2 that any one component of the step would give.
    double relative_second
    # The change in f from x: `ahead` is at k = 1, `behind` at k = -1, and `further` at k = 2.
    double ahead, behind, further

# The search for the most accurate line along one axis.
cdef struct Search:
    double h
    double below, above  # the distances to the bounds: `below` for h < 0, `above` for h > 0
    double longest  # the largest |h| allowed
    double first  # the first |h| that was long enough to overcome rounding error; initially 0


@cython.final
cdef class Run:
    cdef Request request
    cdef Py_ssize_t n
    cdef Workspace workspace  # owns the memory that `axes` points to
    cdef double[::1] x, g
    cdef double[::1] trial_x, trial_g  # `trial_x` is the point to evaluate; `trial_g` is g there
    cdef Axis* axes
    cdef double[:, ::1] directions
    # H[i, j] is a' * Hessian * b, where a is the step of axis i and b is the step of axis j.
    cdef double[:, ::1] H
    # Each row holds g at one point of the current line. Only the points nearest x are kept.
    cdef double[:, ::1] gradients
    cdef double[::1] curvatures  # |Hessian[j, j]| for each variable j; NaN if x[j] is on a bound
    cdef double[::1] column  # work space for one difference of gradients
    # marks[j] is added to row j and column j of the covariance. It is inf if variable j is
    # undetermined, NaN if the variable is on a bound, and 0 otherwise.
    cdef double[::1] marks

    cdef Phase phase
    cdef bint has_gradient
    # True if the user's gradient is a separate function. Only g is then evaluated along a line.
    cdef bint skips_values
    cdef int round
    cdef bint doubtful  # true if this round found a tiny curvature that the next must confirm
    cdef double f, trial_f
    # f has a measurable curvature along axes[:count], and none along axes[count:free].
    cdef Py_ssize_t count, free
    cdef Py_ssize_t resolved  # axes[:resolved] have Cholesky pivots well above their errors
    cdef Py_ssize_t i, j  # `j` is the current axis; `i` is the other axis of an off-diagonal entry
    cdef double error  # the largest relative error of any accepted curvature
    cdef Search search
    cdef NoiseLine line
    # The values of f at the line's points. If `has_gradient`, the directional derivatives along the
    # axis are stored instead.
    cdef double[LINE_POINTS] table

    def __init__(self, Py_ssize_t n):
        cdef Workspace work = Workspace()
        cdef double[:, ::1] rows = work.matrix(2 * n + NEAREST, n)  # shared by three matrices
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
    """Returns whether the new f and g are finite. If they are, records which bits of the values are
    in use. These bits show whether the user computes in single precision."""
    if not isfinite(run.trial_f) or run.has_gradient and not is_finite(run.trial_g):
        return False
    if run.has_gradient:
        observe_digits(&run.request.digits, run.n, &run.trial_g[0])
    else:
        observe_digits(&run.request.digits, 1, &run.trial_f)
    return True


cdef inline double* direction(Run run, Py_ssize_t j) noexcept nogil:
    """The direction of axis j. A pointer is returned, since slicing a memoryview is too slow."""
    return &run.directions[run.axes[j].variable, 0]


cdef inline double separate_second(Run run, const Axis* axis) noexcept nogil:
    """The largest d^2f/dk^2 that any one component of the axis's step would give by itself."""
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
