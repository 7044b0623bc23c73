# The state of a minimization. The solver asks its caller for each evaluation through `request`.
#
#     x, f, g      the iterate, its value and its gradient
#     d, s, y      the search direction, the last step, and the change in g over that step
#     trial point  the point being evaluated: trial_x, with trial_f and trial_g
#     stall        a state in which no step makes progress; a "diagnosis" then looks for the cause
#     the check    the second-order check, which measures curvatures at x before a success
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
    ANSWERED  # go on without an evaluation, since the wanted values are already known
    TEST  # test the iterate for convergence
    SEARCH  # begin a line search along d
    MOVE  # move to the trial point, although no line search accepted it
    CHECK
    STALL  # look for the reason why there is no step to take
    FAILED_SEARCH  # as STALL, after a failed line search that may have seen a lower point
    RESTART  # reset H to a diagonal matrix after a stall, or give up
    STOP  # end the run, with the reason in monitor.verdict

# The purpose of the evaluation that the solver is waiting for.
cdef enum Phase:
    SEARCHING  # a trial point of the line search
    STARTING  # x0
    RESUMING  # the point that was being evaluated when the checkpoint was saved
    DIAGNOSING  # a value of f for the diagnosis of a stall
    CHECKING  # a value or gradient for the second-order check
    REFINING  # the gradient at the iterate, by more accurate differences
    DESCENDING  # the gradient at a lower point that the second-order check has found

# The state of the stopping tests.
cdef struct Monitor:
    Phase phase
    int verdict  # the Reason for which the run is to stop
    int step_test  # STEP or DECREASE if the last step met xrtol or ftol, else RUNNING
    int forced  # the number of moves in a row that no line search accepted
    Progress progress
    int falling  # RECENT_STEPS after a significant decrease of f; 1 less after other steps
    int diverging  # a count: +1 for a step on which max |x| grew and f fell, -1 for any other
    bint passed  # this iterate has passed the first-order test
    bint settled  # the steps have become negligible, although the gradient is not below gtol
    bint diagnosed  # a stall at this iterate has been diagnosed
    # The second-order check changes H, so these three are recorded just before it begins:
    double predicted  # the decrease g'Hg / 2 that H predicted
    bint nearing_zero  # f was within a few such decreases of 0 (`is_nearing_zero`)
    bint vanished  # f was so near 0 that further steps did not matter (`has_vanished`)
    Py_ssize_t free  # the number of variables that the second-order check may move
    bint across  # the check is measuring the directions that break a symmetry of x
    bint aimed  # d already holds the next conjugate direction of the check
    bint doubtful  # in the check, a change in f disagreed with the gradients at the step's ends
    double low_f  # the lowest f of any iterate, to within its noise
    double stiffness, least_stiffness  # two estimates of x'Bx, by `stiffness_of`
    int polishing  # the iterates with a negligible step -Hg, since the last large decrease of f
    double first_x_max, last_x_max  # max |x| at the start, and at the last iterate
    double far_x_max  # the largest max |x| since x last shrank by the factor SHRINKAGE_OF_X
    double top_f  # f when x last shrank by that factor; at first, f(x0)
    double least_x  # the scale that replaces max |x| where x is near 0
    bint overruled  # the check met a direction without curvature, and so resumed the iteration
    bint moved_inside  # x0 lay on a bound where f is undefined, and has been moved off it
    int restarts  # the number of times that H was reset after a stall
    int noise_updates  # the number of times that the noise of f was revised upward
    double noisy_f  # f when its noise was last measured

# The state of H since its last reset.
cdef struct Model:
    bint fresh  # H has had no update
    bint guessed  # H has had no update, and its scale is a guess
    long long age  # the number of steps since the reset
    double last_sy  # last_s'last_y, if H was last updated with that pair; else 0
    double r  # revision.pxi's default R is r I, with r = s'y / y'y of the first step; or 0

# A point of a finite difference, and its f. It equals the trial point except that x[index] = value.
cdef struct Neighbour:
    Py_ssize_t index  # -1 means the trial point itself
    double value, f

# The point of lowest f so far. A run that fails returns it.
cdef struct Best:
    double f
    Neighbour lowest  # the lowest among that point and the finite-difference points around it
    bint is_current  # the point is the iterate, and so best_point does not hold it
    bint usable  # the point was never an iterate and its gradient is known, so x may move there

# The state of the diagnosis of a stall, which evaluates f at multiples of a short step h from x.
cdef struct Inquiry:
    int round  # the number of diagnoses in this run; it seeds the random h, so no point recurs
    int verdict  # the Reason that the diagnosis has found; 0 until then
    double noise  # the noise of f that the diagnosis has measured
    double slope  # g'h
    # A wrong gradient is traced to one component by bisection:
    Py_ssize_t first, last  # the components first .. last - 1 are still suspected
    double mismatch  # the measured slope minus g'h, over the suspected components
    double ahead  # f at the first point of a central difference
    int told  # the number of values of f that the bisection has received
    Diagnosis diagnosis
    double[DIAGNOSIS_ROWS] work

cdef enum:
    SETS = 16  # hashes of recently evaluated points are kept in this many queues
    WAYS = 16  # the length of each queue, which fills one cache line


@cython.final
cdef class Point:

    cdef double[::1] x, g

    def __init__(self, Workspace workspace, Py_ssize_t n):
        self.x, self.g = workspace.vector(n), workspace.vector(n)


@cython.final
cdef class Work:
    """The work vectors of the second-order check. Between checks, diagnosis.pxi borrows `s`, and
    held.pxi borrows `s` and `y`."""

    cdef double[::1] scales, r, newton, s, y

    def __init__(self, Workspace workspace, Py_ssize_t n):
        self.scales, self.r = workspace.vector(n), workspace.vector(n)
        self.newton = workspace.vector(n)
        self.s, self.y = workspace.vector(n), workspace.vector(n)

    cdef void clear(self) noexcept nogil:
        """Zeroes the vectors, and their SIMD padding, where an infinite step may have left NaN."""
        cdef Py_ssize_t size = padded(self.s.shape[0])
        fill(size, 0, &self.scales[0])
        fill(size, 0, &self.r[0])
        fill(size, 0, &self.newton[0])
        fill(size, 0, &self.s[0])
        fill(size, 0, &self.y[0])


@cython.final
cdef class Run:
    cdef Request request
    cdef Py_ssize_t n, size  # size is n, rounded up for the SIMD kernels
    cdef const qn_kernels* simd
    cdef HessianApproximation hessian
    cdef Search search

    # The settings.
    cdef bint plain  # the search direction is always -Hg, neither reversed nor revised
    cdef int secant  # which modified secant vector, if any, replaces y in the update
    cdef bint scales_y  # the secant vector is a multiple of y
    cdef bint needs_curvature  # an update is skipped unless s'y > 0
    cdef bint scales  # H0 may be scaled
    cdef bint trusts_initial  # an H0 that the user gave is not rescaled
    cdef bint guesses_units  # H0 may be diag(x0^2), if the variables seem to differ in units
    cdef bint conjugates  # the solver, not `hessian`, makes each pair (s, y) conjugate to the last
    cdef double initial_scale  # multiplies an H0 that the user gave
    cdef long long period  # the number of steps after which H is reset
    cdef long long maxiter
    cdef bint automatic  # the user gave no gtol, so success needs the second-order check
    cdef bint accepts_floor  # a stall at the noise level of f is a success if the check passes
    cdef double gtol, norm, ftol, xrtol

    # A new run zeroes the fields from f up to noisy_point_f. Checkpoints copy from f up to free_g.
    cdef double f, trial_f, first_f, last_f
    cdef double gnorm  # the largest component of the projected gradient
    cdef double alpha  # the last step length; NaN if no search accepted it
    cdef double s_max, x_max  # max |s| and max |x|
    cdef double recent_s_max  # the largest past s_max, each halved once for every later step
    cdef double noise  # the noise of f, once it has been measured
    # For a finite-difference g, copies of these fields of request.differences at the iterate:
    cdef double error, scaled_error
    cdef bint unresolved, accurate
    cdef bint single  # the user's function returns f in single precision
    cdef long long nit, nskip, nreset
    cdef Neighbour neighbour  # the lowest finite-difference point around the trial point
    cdef Best best
    cdef Line line
    cdef Model model
    cdef unsigned char[SETS] queued  # the count of hashes added to each queue, modulo 256
    cdef Monitor monitor
    cdef double noisy_point_f, noisy_point_noise  # f and its noise at noisy_point; at first inf
    cdef Check check
    cdef Inquiry inquiry
    cdef uint32_t[SETS * WAYS] fingerprints  # hashes of the latest points evaluated

    # The projected gradient: g, with 0 where it pushes a variable against a bound. It points into g
    # or trial_g, and is a pointer because reassigning a memoryview at each step would cost more.
    cdef double* free_g
    cdef int16_t* peaks  # for each i, the IEEE exponent field of the largest |g[i]| so far; or NULL
    cdef double[::1] x, g, d, trial_x, trial_g
    cdef double[::1] last_s, last_y  # the previous s and y, kept only if `conjugates`
    cdef const double[::1] max_step, x_scale, first_diagonal  # each may be None
    cdef object bounds  # keeps alive the arrays of bounds that request.box points to
    # Few iterations need these, so they are None until their `make_` method is called.
    cdef Point best_point
    cdef Point noisy_point  # where the noise of f was last measured
    cdef Work work

    def __init__(self, plan, HessianApproximation hessian, Search search, diagonal):
        self.hessian, self.search, self.first_diagonal = hessian, search, diagonal
        self.n, self.size, self.simd = hessian.n, hessian.size, hessian.simd
        self.read_settings(plan)
        cdef Workspace workspace = hessian.workspace
        cdef Py_ssize_t n = self.n, count = 8 if self.conjugates else 6
        workspace.next_size = count * self.size + 512  # only a large array gets huge pages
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
