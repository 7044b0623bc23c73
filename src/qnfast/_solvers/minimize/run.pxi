# The state of a minimization. The solver asks its caller for each evaluation through `request`.
#
#     x, f, g      the iterate, its value and its gradient
#     d, s, y      the search direction, the last step, and the change in g over that step
#     B, H, H0     the Hessian approximation, its inverse, and the initial H
#     trial point  the point being evaluated, `trial_x`; its f and g are `trial_f` and `trial_g`
#     noise        the random error in the computed values of f
#     stall        a state in which no step makes progress; a "diagnosis" then looks for the cause
#     the check    the second-order check, which measures curvatures to confirm a minimizer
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

# What the main loop is to do next.
cdef enum Action:
    WAIT  # return to the caller, which evaluates the trial point
    ANSWERED  # go on without returning to the caller, since f and g are already known
    TEST  # test the iterate for convergence
    SEARCH  # begin a line search along d
    MOVE  # move to the trial point, although no line search accepted it
    CHECK
    STALL  # no step makes progress, so find the cause and try to recover
    FAILED_SEARCH  # like STALL, but first try the lowest point that a line search rejected
    RESTART  # reset H to a diagonal matrix; if earlier resets did not help, end the run
    STOP  # end the run, for the reason in `monitor.verdict`

# The purpose of the evaluation that the solver is waiting for.
cdef enum Phase:
    SEARCHING  # a trial point of the line search
    STARTING  # the starting point x0
    RESUMING  # the evaluation that was pending when the run was saved to a checkpoint
    DIAGNOSING  # a value of f for the diagnosis of a stall
    CHECKING  # a value or gradient for the second-order check
    REFINING  # the gradient at the iterate, recomputed by more accurate finite differences
    DESCENDING  # the gradient at a lower point that the second-order check has found

# The state of the stopping tests.
cdef struct Monitor:
    Phase phase
    int verdict  # why the run is to stop, as a value of `qnfast.Reason`
    int step_test  # DECREASE if the last step met `ftol`; STEP if it met `xrtol`; else RUNNING
    int forced  # the number of consecutive steps that were taken without a line search
    Progress progress
    # A countdown of steps, which restarts at RECENT_STEPS after each significant decrease of f.
    int falling
    # A count that is increased by each step on which max |x| grows and f falls. Any other step
    # decreases the count.
    int diverging
    bint passed  # the iterate has passed the first-order stopping test
    bint settled  # the steps have become too short to matter, although |g| is above `gtol`
    bint diagnosed  # a stall at this iterate has been diagnosed
    # The next three fields are recorded just before the second-order check, which changes H.
    double predicted  # the decrease g'Hg / 2 that H predicted
    bint nearing_zero  # f was between 0 and a few times `predicted`
    bint vanished  # f was so near 0 that further steps did not matter (`has_vanished`)
    Py_ssize_t free  # the number of variables that the second-order check may move
    bint across  # the second-order check is testing directions that break a symmetry of x
    bint aimed  # d already holds the next conjugate-gradient direction of the second-order check
    bint doubtful  # the second-order check has seen a change in f that contradicts g
    double low_f  # the lowest f of any iterate, ignoring decreases that may be noise
    # Two estimates of x'Bx. A few very large x[i] can inflate `stiffness`, but not
    # `least_stiffness`.
    double stiffness, least_stiffness
    # The number of iterates whose step -Hg was too short to matter. A large decrease of f resets
    # this count.
    int polishing
    double first_x_max, last_x_max  # max |x| at x0 and at the latest iterate, respectively
    # `far_x_max` is the peak of max |x|. `top_f` is the value from which the decrease of f is
    # measured, at first f(x0). When max |x| falls below `far_x_max` / SHRINKAGE_OF_X, the two
    # fields restart from the current max |x| and f.
    double far_x_max
    double top_f
    double least_x  # replaces a smaller max |x| when the relative length of a step is computed
    # The second-order check found a direction without curvature, and made the iteration continue.
    bint overruled
    bint moved_inside  # x0 was moved off its bounds, because f or g was not finite there
    int restarts  # the number of times that H was reset after a stall
    int noise_updates  # the number of times that the estimate of the noise was increased
    double noisy_f  # f when its noise was last measured

# The state of H since its last reset.
cdef struct Model:
    bint fresh  # H has not been updated since the reset
    bint guessed  # H has not been updated since the reset, and its scale is a guess
    long long age  # the number of steps since the reset
    double last_sy  # s'y of the last update of H; 0 if H has since been reset or edited
    # The revised direction (revision.pxi) has a matrix parameter R, which by default is r * I. `r`
    # is s'y / y'y of the first step with s'y > 0, and is 0 before that step.
    double r

# A point at which a finite difference evaluated f. It equals the trial point, except that variable
# number `index` is set to `value`.
cdef struct Neighbour:
    Py_ssize_t index  # -1 means the trial point itself
    double value, f

# The point of lowest f so far. A run that fails returns it.
cdef struct Best:
    double f
    Neighbour lowest  # the lowest point, if nearby finite-difference points are counted too
    bint is_current  # the best point is the iterate, so `Run.best_point` holds no copy of it
    bint usable  # x may move to the best point: its g is known, and it has never been an iterate

# The state of the diagnosis of a stall. The diagnosis evaluates f at points x + t * h, where h is a
# short random step.
cdef struct Inquiry:
    int round  # the number of diagnoses so far; it seeds h, so that each one uses new points
    int verdict  # the cause of the stall, as a value of `qnfast.Reason`; 0 until it is known
    double noise  # the noise of f that the diagnosis has measured
    double slope  # the slope of f along h according to the gradient, dot(g, h)
    # If g proves wrong, a bisection looks for the wrong component. It uses the next five fields.
    Py_ssize_t first, last  # the wrong component is thought to lie in range(first, last)
    double mismatch  # the measured slope minus dot(g, h), for the components in that range
    double ahead  # f at the forward point of the bisection's current central difference
    int told  # the number of values of f that the bisection has received
    Diagnosis diagnosis
    double[DIAGNOSIS_ROWS] work

cdef enum:
    SETS = 16  # hashes of recently evaluated points are kept in this many queues
    WAYS = 16  # the number of hashes in each queue; 16 of them fill one cache line


@cython.final
cdef class Point:

    cdef double[::1] x, g

    def __init__(self, Workspace workspace, Py_ssize_t n):
        self.x, self.g = workspace.vector(n), workspace.vector(n)


@cython.final
cdef class Work:
    """The work vectors of the second-order check. While no check is running, other code uses `s`
    and `y` as scratch space."""

    cdef double[::1] scales, r, newton, s, y

    def __init__(self, Workspace workspace, Py_ssize_t n):
        self.scales, self.r = workspace.vector(n), workspace.vector(n)
        self.newton = workspace.vector(n)
        self.s, self.y = workspace.vector(n), workspace.vector(n)

    cdef void clear(self) noexcept nogil:
        """Zeroes the vectors. Their SIMD padding is zeroed too, since an infinite step may have
        left NaN there."""
        cdef Py_ssize_t size = padded(self.s.shape[0])
        fill(size, 0, &self.scales[0])
        fill(size, 0, &self.r[0])
        fill(size, 0, &self.newton[0])
        fill(size, 0, &self.s[0])
        fill(size, 0, &self.y[0])


@cython.final
cdef class Run:
    cdef Request request
    cdef Py_ssize_t n, size  # `size` is n rounded up to the padded length that SIMD kernels use
    cdef const qn_kernels* simd
    cdef HessianApproximation hessian
    cdef Search search

    # The settings.
    cdef bint plain  # the search direction is always exactly -Hg
    cdef int secant  # selects the formula that modifies y, if any, before each update of H
    cdef bint scales_y  # the formula selected by `secant` only multiplies y by a scalar
    cdef bint needs_curvature  # an update is skipped unless s'y > 0
    cdef bint scales  # the solver may choose the scale of H0
    cdef bint trusts_initial  # the user gave H0, and the solver keeps its scale
    cdef bint guesses_units  # H0 is set to diag(x0^2) if the variables seem to differ in units
    # Whether the solver adjusts (s, y) before each update, to make s conjugate to the previous
    # step. The flag is false if `hessian` makes that adjustment itself.
    cdef bint conjugates
    cdef double initial_scale  # the factor by which the user's H0 is multiplied
    cdef long long period  # the number of steps after which H is reset
    cdef long long maxiter
    cdef bint automatic  # the user gave no `gtol`, so success also requires the second-order check
    # A stall caused by noise in f counts as a success, provided that the second-order check passes.
    cdef bint accepts_floor
    cdef double gtol, norm, ftol, xrtol

    # The order of the fields below matters. A new run zeroes those from `f` to just before
    # `noisy_point_f`. A checkpoint copies those from `f` to just before `free_g`.
    cdef double f, trial_f, first_f, last_f
    cdef double gnorm  # the max norm of the projected gradient
    cdef double alpha  # the last step length; NaN if the step was taken without a line search
    cdef double s_max, x_max  # max |s| and max |x|
    # The size of recent steps. Each step sets it to max(`s_max`, `recent_s_max` / 2).
    cdef double recent_s_max
    cdef double noise  # the noise of f, once it has been measured
    # The next four fields describe the accuracy of a finite-difference g at the iterate. They are
    # copied from `request.differences`.
    cdef double error, scaled_error
    cdef bint unresolved, accurate
    cdef bint single  # the user's function returns f in single precision
    cdef long long nit, nskip, nreset
    cdef Neighbour neighbour  # the finite-difference point of lowest f near the trial point
    cdef Best best
    cdef Line line
    cdef Model model
    # queued[k] counts the hashes added to queue k of `fingerprints`, modulo 256.
    cdef unsigned char[SETS] queued
    cdef Monitor monitor
    # The value and the noise of f at `noisy_point`. Both are inf until that point is first saved.
    cdef double noisy_point_f, noisy_point_noise
    cdef Check check
    cdef Inquiry inquiry
    cdef uint32_t[SETS * WAYS] fingerprints  # hashes of the latest points evaluated

    # The projected gradient: g, with 0 for each variable that -g pushes against its bound. `free_g`
    # points into `g` or `trial_g`. It is not a memoryview, since reassigning one at each step is
    # slow.
    cdef double* free_g
    # peaks[i] is the IEEE exponent field of the largest |g[i]| so far. `peaks` is NULL unless
    # `accepts_floor` is set.
    cdef int16_t* peaks
    cdef double[::1] x, g, d, trial_x, trial_g
    cdef double[::1] last_s, last_y  # the previous s and y, kept only if `conjugates`
    cdef const double[::1] max_step, x_scale, first_diagonal  # each may be None
    cdef object bounds  # keeps alive the arrays of bounds that `request.box` points to
    # The next three objects are seldom needed, so each is None until its `make_` method is called.
    cdef Point best_point
    cdef Point noisy_point  # an earlier iterate at which the noise of f was measured
    cdef Work work

    def __init__(self, plan, HessianApproximation hessian, Search search, diagonal):
        self.hessian, self.search, self.first_diagonal = hessian, search, diagonal
        self.n, self.size, self.simd = hessian.n, hessian.size, hessian.simd
        self.read_settings(plan)
        cdef Workspace workspace = hessian.workspace
        cdef Py_ssize_t n = self.n, count = 8 if self.conjugates else 6
        # Allocate all the vectors in one array, since only a large array gets huge memory pages.
        workspace.next_size = count * self.size + 512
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

    cdef int make_best_point(self) except -1 nogil:
        if self.best_point is None:
            with gil:
                self.best_point = Point(self.hessian.workspace, self.n)
        return 0

    cdef int make_noisy_point(self) except -1 nogil:
        if self.noisy_point is None:
            with gil:
                self.noisy_point = Point(self.hessian.workspace, self.n)
        return 0

    cdef int make_work(self) except -1 nogil:
        if self.work is None:
            with gil:
                self.work = Work(self.hessian.workspace, self.n)
        return 0
