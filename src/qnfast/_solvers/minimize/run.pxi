# The state of a minimization, which all its parts share.
#
#     x, f, g      the iterate, its value and its gradient
#     d            the search direction
#     s, y         the last step, and the change in g over it
#     the trial    the point that the request asks about: trial_x, trial_f and trial_g
cimport cython
from libc.limits cimport LLONG_MAX
from libc.stdint cimport int16_t, uint32_t

from qnfast._globalize.searches cimport Line, Search
from qnfast._kernels.loops cimport fill
from qnfast._kernels.vectors cimport Workspace, padded, qn_kernels
from qnfast._models.hessians cimport HessianApproximation, keeps_direction
from qnfast._numerics.significance cimport default_gtol
from qnfast._protocol.driver cimport vector_or_null
from qnfast._protocol.request cimport Request
from qnfast._verify.diagnosis cimport DIAGNOSIS_ROWS, Diagnosis
from qnfast._verify.progress cimport Progress
from qnfast._verify.second_order cimport Check

from qnfast._models.hessians import SECANTS

# What the driver is to do next.
cdef enum Action:
    WAIT  # wait for the answer to the request
    ANSWERED  # go on as if the answer had just come, since the request holds it already
    TEST  # test the iterate for convergence
    SEARCH  # begin a line search along d
    MOVE  # move to the trial, although no search accepted it
    CHECK  # begin the second-order check
    STALL  # look for the reason why there is no step to take
    FAILED_SEARCH  # the same, after a line search whose trials may hold a lower point
    RESTART  # reset H in new units, or give up
    STOP  # end the run for monitor.verdict

# What the request that is out asks about.
cdef enum Phase:
    SEARCHING  # a trial of the line search
    STARTING  # x0
    RESUMING  # the point that a checkpoint awaited
    DIAGNOSING  # a point of the diagnosis of a stall
    CHECKING  # a point of the second-order check
    REFINING  # the gradient at the iterate, by more accurate differences
    DESCENDING  # the gradient at a lower point that the second-order check has found

# What decides when the run ends.
cdef struct Monitor:
    Phase phase
    int verdict  # the Reason for which the run is to stop
    int step_test  # STEP or DECREASE if the last step met xrtol or ftol, else RUNNING
    int forced  # the number of moves in a row that no line search accepted
    Progress progress
    int falling  # set to RECENT_STEPS by a significant decrease of f, and counted down at each step
    int diverging  # +1 for each step on which max |x| grew and f shrank, and -1 for each other one
    bint passed  # this iterate has passed the first-order test
    bint settled  # the steps have become negligible, although the gradient is not below gtol
    bint diagnosed  # a stall at this iterate has been diagnosed
    # The second-order check changes H, so these three are kept from just before it:
    double predicted  # the decrease g'Hg / 2 that H predicted
    bint nearing_zero  # is_nearing_zero held
    bint vanished  # has_vanished held
    Py_ssize_t free  # the number of variables that the second-order check may move
    bint across  # the check is measuring the directions that break a symmetry of x
    bint aimed  # d holds the check's next direction already
    bint doubtful  # a value of f in the check contradicted the gradients beside it
    double low_f  # the lowest f of any iterate, to within its noise
    double stiffness, least_stiffness  # two estimates of |x|'|B||x| from the first steps
    int polishing  # the number of steps since H's step first became negligible
    double first_x_max, last_x_max  # max |x| at the start, and at the last iterate
    double far_x_max  # the largest max |x| since x last shrank by the factor SHRINKAGE_OF_X
    double top_f  # f at that time
    double least_x  # the scale that replaces max |x| where x is near 0
    bint overruled  # the first-order test has passed once, but a flat direction left it in doubt
    bint moved_inside  # x0 lay on a bound where f is undefined, and has been moved off it
    int restarts  # the number of times that H was reset after a stall
    int noise_updates  # the number of times that the noise of f was revised upward
    double noisy_f  # f when its noise was last measured

# How far H has come since its last reset.
cdef struct Model:
    bint fresh  # H has had no update
    bint guessed  # H has had no update, and its scale is a guess
    long long age  # the number of steps
    double last_sy  # s'y of last_s and last_y; 0 unless that pair made the latest update
    double r  # the revised direction's default R: s'y / y'y of the first step; 0 until then

# A point of a finite difference, where f may be lower than at the trial: x[index] = value.
cdef struct Neighbour:
    Py_ssize_t index  # -1 stands for the trial itself
    double value, f

# The lowest point seen, which a run that fails returns.
cdef struct Best:
    double f
    Neighbour lowest  # the lowest of that point and of its neighbours
    bint is_current  # the point is the iterate, and so best_point does not hold it
    bint usable  # the point was never an iterate and its gradient is known, so x may move there

# The diagnosis of a stall, along a short step h.
cdef struct Inquiry:
    int round  # counts the diagnoses of this run, and seeds h, so that no point recurs
    int verdict  # the Reason that the diagnosis has found; 0 until then
    double noise  # the noise of f that it has measured
    double slope  # g'h
    # A wrong gradient is traced to one component by bisection:
    Py_ssize_t first, last  # the components first .. last - 1 are still suspected
    double mismatch  # their part of the difference between the measured slope and g'h
    double ahead  # f at the first point of a central difference
    int told  # the number of values that the bisection has had
    Diagnosis diagnosis
    double[DIAGNOSIS_ROWS] work

cdef enum:
    SETS = 16  # the number of queues of fingerprints
    WAYS = 16  # the length of each queue, which fills one cache line


@cython.final
cdef class Point:
    """A copy of a point and its gradient."""

    cdef double[::1] x, g

    def __init__(self, Workspace workspace, Py_ssize_t n):
        self.x, self.g = workspace.vector(n), workspace.vector(n)


@cython.final
cdef class Work:
    """The vectors of the second-order check. Between checks, the diagnosis takes `s` for its step,
    and the solve for the held variables takes `s` and `y`."""

    cdef double[::1] scales, r, newton, s, y

    def __init__(self, Workspace workspace, Py_ssize_t n):
        self.scales, self.r = workspace.vector(n), workspace.vector(n)
        self.newton = workspace.vector(n)
        self.s, self.y = workspace.vector(n), workspace.vector(n)

    cdef void clear(self) noexcept nogil:
        """Zeroes the vectors with their padding, where an infinite step may have left NaN."""
        cdef Py_ssize_t size = padded(self.s.shape[0])
        fill(size, 0, &self.scales[0])
        fill(size, 0, &self.r[0])
        fill(size, 0, &self.newton[0])
        fill(size, 0, &self.s[0])
        fill(size, 0, &self.y[0])


@cython.final
cdef class Run:
    cdef Request request
    cdef Py_ssize_t n, size  # size is n, padded for the kernels
    cdef const qn_kernels* simd
    cdef HessianApproximation hessian
    cdef Search search

    # The settings.
    cdef bint plain  # the direction is -Hg as it stands
    cdef int secant  # the kind of vector that stands for y in the update
    cdef bint scales_y  # that vector is a multiple of y
    cdef bint needs_curvature  # an update is skipped unless s'y > 0
    cdef bint scales  # H0 may be scaled
    cdef bint trusts_initial  # a given H0 keeps its scale
    cdef bint guesses_units  # H0 may take the magnitudes of x0 for the variables' units
    cdef bint conjugates  # each pair is made conjugate to the last one here, and not by the form
    cdef double initial_scale  # the factor on a given H0
    cdef long long period  # the number of steps after which H is reset
    cdef long long maxiter
    cdef bint automatic  # no gtol was given, so the second-order check decides
    cdef bint accepts_floor  # that check may turn a stall into a success
    cdef double gtol, norm, ftol, xrtol

    # `start` clears the scalars from f to noisy_point_f. A checkpoint copies all of them.
    cdef double f, trial_f, first_f, last_f
    cdef double gnorm  # the largest component of the projected gradient
    cdef double alpha  # the last step length; NaN if no search accepted it
    cdef double s_max, x_max  # max |s| and max |x|
    cdef double recent_s_max  # the largest s_max of the last steps, halved for each step since
    cdef double noise  # the noise of f, once it has been measured
    # What the request's `differences` said of g at the iterate:
    cdef double error, scaled_error
    cdef bint unresolved, accurate
    cdef bint single  # f comes in single precision
    cdef long long nit, nskip, nreset
    cdef Neighbour neighbour  # the lowest neighbour of the trial
    cdef Best best
    cdef Line line
    cdef Model model
    cdef unsigned char[SETS] queued  # the fingerprints that each queue has taken, modulo 256
    cdef Monitor monitor
    cdef double noisy_point_f, noisy_point_noise  # f and its noise at noisy_point; inf without one
    cdef Check check
    cdef Inquiry inquiry
    cdef uint32_t[SETS * WAYS] fingerprints  # hashes of the latest trials

    # g without the components that a bound holds. It points into g or trial_g, and is no view
    # because it is aimed anew at each step.
    cdef double* free_g
    cdef int16_t* peaks  # the biased exponent of the largest |g[i]| of any iterate; or NULL
    cdef double[::1] x, g, d, trial_x, trial_g
    cdef double[::1] last_s, last_y  # the last pair, if the run `conjugates`
    cdef const double[::1] max_step, x_scale, first_diagonal  # each may be None
    cdef object bounds  # the arrays that the request's box points to
    # Few iterations need these, so they are None until `make_points` or `make_work`.
    cdef Point best_point
    cdef Point noisy_point  # where the noise of f was last measured
    cdef Work work

    def __init__(self, plan, HessianApproximation hessian, Search search, diagonal):
        self.hessian, self.search, self.first_diagonal = hessian, search, diagonal
        self.n, self.size, self.simd = hessian.n, hessian.size, hessian.simd
        self.read_settings(plan)
        cdef Workspace workspace = hessian.workspace
        cdef Py_ssize_t n = self.n
        workspace.next_size = 7 * self.size + 512  # NumPy asks for huge pages only for large arrays
        self.x, self.g, self.d = workspace.vector(n), workspace.vector(n), workspace.vector(n)
        self.trial_x, self.trial_g = workspace.vector(n), workspace.vector(n)
        if self.accepts_floor:
            self.peaks = <int16_t*>workspace.take(n * sizeof(int16_t))
        if self.conjugates:
            self.last_s, self.last_y = workspace.vector(n), workspace.vector(n)

        cdef Request* request = &self.request
        request.m, request.n = 1, n
        request.rows, request.stride = 1, self.size
        request.x, request.derivatives = &self.trial_x[0], &self.trial_g[0]
        request.values, request.scales.typical = &self.trial_f, workspace.pointer(n)
        self.bounds = lower, upper = plan.lower, plan.upper
        request.box.lower, request.box.upper = vector_or_null(lower, n), vector_or_null(upper, n)

    cdef int read_settings(self, plan) except -1:
        initial, automatic_scaling = plan.initial, plan.automatic_scaling
        given = initial is not None or plan.preconditioner is not None
        self.max_step, self.x_scale = plan.max_step, plan.x_scale
        self.plain = self.hessian.definite and plan.direction is None
        self.secant = SECANTS[plan.secant]
        self.scales_y = keeps_direction(self.secant)
        self.needs_curvature = self.hessian.rule.needs_curvature
        self.scales = plan.scaling.initial
        self.search.doubts_leaps = self.scales and plan.search._DESCENDS
        self.trusts_initial = automatic_scaling and given
        self.initial_scale = 1 if initial is None else initial.scale
        self.guesses_units = automatic_scaling and not given and self.first_diagonal is None
        self.conjugates = plan.conjugates and not plan.form.forgets
        self.period = min(<long long>(plan.restart or LLONG_MAX), self.hessian.period or LLONG_MAX)
        self.automatic, self.maxiter = plan.gtol is None, plan.maxiter
        self.accepts_floor = self.automatic or plan.accepts_floor
        self.gtol = default_gtol() if self.automatic else plan.gtol
        self.norm, self.ftol, self.xrtol = plan.norm, plan.ftol, plan.xrtol
        return 0

    cdef int make_points(self) except -1 nogil:
        if self.best_point is None:
            with gil:
                self.best_point = Point(self.hessian.workspace, self.n)
                self.noisy_point = Point(self.hessian.workspace, self.n)
        return 0

    cdef int make_work(self) except -1 nogil:
        if self.work is None:
            with gil:
                self.work = Work(self.hessian.workspace, self.n)
        return 0
