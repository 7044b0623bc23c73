# The state of a run that solves r(x) = 0. The solver never calls the user's function. It writes a
# point to `request`, and its caller evaluates r there. The files of this folder use these terms:
#
#     B           the approximation to the Jacobian J, corrected by a secant update after each step
#     estimate    a computation of B from scratch, by finite differences or the user's `jac`
#     scalar B    a B that is estimated only as a multiple of the identity (`B.entrywise` is False)
#     d           the Newton step, -inv(B) r
#     scale[j]    the length scale of x[j]
#     weight[i]   1 / (sum over j of |B[i, j]| * scale[j]), which cancels the units of equation i
#     norm        |r|_2
#     merit       |weight * r|_2
#     length      the scaled size of a step p: max |p[j]| / scale[j]
#     trial       the point `trial_x`, at which r is evaluated next
#     descent     the iteration from one starting point. If it finds no root, another may follow
#     kept point  the best of the points at which descents have ended
#     confirm     to check that x is a root, by evaluating r at points near x
#     diagnosis   a search for the cause of a stall, from values of r at multiples of a short step h
cimport cython
from libc.math cimport INFINITY, NAN
from libc.string cimport memset

from qnfast._kernels.vectors cimport Workspace, vectors
from qnfast._kernels.views cimport set_all
from qnfast._models.jacobians cimport Jacobian, Secant
from qnfast._numerics.box cimport clip
from qnfast._protocol.driver cimport vector_or_null
from qnfast._protocol.request cimport VALUES, Request, ask, clear_request
from qnfast._verify.diagnosis cimport Diagnosis

# A step d is negligible if every |d[j]| < XTOL * |x[j]|. MINPACK's default is 1.5e-8.
cdef const double XTOL = 1e-9
cdef const double FATOL = 1e-8  # a small step counts as convergence only if max |r[i]| <= FATOL
cdef const double TINY = 1e-300  # a number under TINY counts as 0, so that reciprocals are finite
# A step makes no progress if it reduces merit^2 by less than this fraction.
cdef const double MIN_DECREASE = 1e-6
cdef const int MAX_TRIALS = 60  # this many backtracks shrink a step by a factor of 1e15 or more

# What the solver is waiting to have evaluated, and why.
cdef enum Phase:
    STARTING  # r at the first point of a descent
    ESTIMATING  # the Jacobian at x
    FITTING_SCALAR  # r near x, to estimate a scalar B
    MULTIPLYING  # r near x, for a Jacobian-vector product by finite differences
    STEPPING  # r at a candidate for the next iterate
    ZEROING  # r at a copy of x in which the variables that tend to 0 are set to 0
    LOOKING_AHEAD  # r far along d, to see whether r decays without ever reaching 0
    CONFIRMING  # r near x, to confirm that x is a root
    DIAGNOSING  # r near x, to find the cause of a stall

# The solver's functions return an Action, which says what has happened or what to do next.
cdef enum Action:
    RAISED = -1  # a Python exception has been raised
    WAIT  # an evaluation is pending, or the run has ended
    PROCEED  # test x for convergence, and then take a step
    BEGIN  # test x for convergence, and then make this descent's first estimate of B
    TAKE_STEP  # take a step, without testing x for convergence
    ESTIMATED  # B has been estimated at x
    CONFIRMED  # the residuals at points near x show that x is a root
    REFUTED  # the residuals at points near x do not show that x is a root
    FADED  # some r[i] tends to 0 without having a root, as exp(-x) does
    DIAGNOSED  # the cause of a stall has been found, and is in `inquiry.cause`
    NEXT_START  # the descent has ended without a root
    # The ways in which steps fail:
    RENEW  # B is out of date: test x for convergence, and then estimate B again
    SUSPICIOUS  # even short steps fail: check whether r is noisy, and continue if it is not
    STALLED  # no step lowers the merit
    TOO_SLOW  # steps lower the merit too little
    AT_EDGE  # every step leaves the function's domain

# The globalization: a trust region, Griewank's line search, or Anderson mixing.
cdef enum Strategy:
    TRUST_REGION, GRIEWANK, MIXING

STRATEGIES = {"trust-region": TRUST_REGION, "griewank": GRIEWANK, "mixing": MIXING}

cdef struct Region:
    double radius
    double last_length  # the length of the last step that updated B
    # The step to the trial is `alpha` times the search direction. `length` is that step's length.
    double alpha, length
    double predicted  # the relative decrease in merit^2 that the model predicts for the trial
    double lowest  # the lowest merit since B was last estimated
    bint cut  # the step to the trial was shortened to fit the radius
    bint tested  # some step has been rejected or has done poorly, so the radius is not just a guess
    bint blocked  # the Newton step was clipped to the variables' bounds, and then failed
    bint suspected  # the solver has checked for noise since the last step that halved the merit
    # `failures` counts consecutive rejected steps. `slow_steps` counts the accepted steps that made
    # slow progress, since the last fast step or estimate of B.
    int failures, slow_steps
    int idle  # the number of estimates since the merit last fell clearly; -1 before any estimate
    long long marked_nfev  # the evaluation count when the merit last fell clearly

cdef struct Search:
    double alpha, least_alpha  # the trial is x + alpha * d; `least_alpha` is the minimum |alpha|
    double lowest  # this descent's lowest |r| (with Anderson mixing, its lowest merit)
    int trials  # the number of points that the current line search has tried
    int idle  # consecutive iterations that have not clearly improved on `lowest`

cdef struct Krylov:
    Py_ssize_t pairs  # the number of Jacobian-vector products used so far in this Newton step
    double goal  # d is good enough once |r + J d| <= goal
    double marked_norm  # |r + J d| at the last check for stagnation, made every KEPT_PAIRS products

cdef struct Test:
    # A relative step below `tolerance` is negligible. The tolerance starts at XTOL, and shrinks
    # whenever an iterate cannot be confirmed as a root.
    double tolerance
    # x[j] = 0 is tried only if |x[j]| is at most this fraction of the largest |x[j]| so far.
    double zero_fraction
    long long refuted_at  # the evaluation count of the last iterate that failed confirmation
    bint has_earlier  # a saved earlier iterate is near enough to x to help confirm a root at x
    bint vanished  # r is nearly 0, when measured with the run's first weights
    int trials  # counts the points near x that are evaluated to confirm that x is a root

cdef struct Decay:
    bint tried  # this descent has already searched far along d for a root
    Py_ssize_t equation  # the equation with the largest weighted residual
    double t, growth  # the trial is x + t * d, and the next t is growth * t
    double last  # r[equation] at the previous trial

cdef enum Cause:
    GENUINE  # B is accurate, so the equations themselves cause the stall
    NOISE  # each |r[i]| is small enough to be explained by noise
    BAD_STEPS  # the finite-difference step was too long or too short, and has been corrected
    MISMATCH  # B disagrees with the measured slopes of r, and no other difference step would help

cdef struct Inquiry:
    # The relative size of the diagnosis's step h: min over j of |h[j]| / (magnitude of x[j]).
    double relative_step
    Cause cause
    int measurements  # the number of times that this run has measured the noise
    bint other_side  # the diagnosis is being repeated on the opposite side of x
    bint wrong_jacobian  # this run has found the user's Jacobian wrong on both sides of a point
    Diagnosis diagnosis

cdef struct Starts:
    int taken  # the number of starting points tried so far, not counting x0
    int reason  # why the descent to the kept point ended; RUNNING if that descent can be resumed
    # `further` says that x came from a starting point other than x0. `kept_is_further` says the
    # same of the kept point.
    bint further, kept_is_further
    bint moved_inside  # r or J was not finite at x0, so the start has been moved off its bounds
    bint retried  # the run has already decided whether to retry with equal scales for the variables
    bint is_last  # no other descent will follow, so slow progress is tolerated for longer


@cython.final
cdef class Run:
    cdef Request request
    cdef Py_ssize_t n

    # The settings.
    cdef Strategy first_strategy, last_strategy  # `last_strategy` is used if the first one fails
    cdef bint searches  # False for line_search="none", which accepts steps that increase the merit
    cdef bint has_tolerances  # the user gave fatol, ftol, xatol or xtol
    cdef double fatol, ftol, xatol, xtol
    cdef long long maxiter
    cdef const double[::1] x_scale  # the user's scales for the variables, or None
    cdef object bounds  # keeps alive the arrays that `request.box` points into
    cdef object jac0  # the user's initial B: a matrix, a float (meaning jac0 * I), or None
    cdef double scalar_jac0  # `jac0` if it is a float, and NaN otherwise
    cdef bint supplied  # each estimate arrives as a Python matrix, rather than being written into B
    cdef bint comes_with_residual  # the user's function returns the Jacobian together with r
    cdef bint checks_jacobian  # the user's code computes the Jacobian, so it may be wrong

    cdef object jacobians  # makes B from a matrix, and chooses B's storage (_problems/jacobians.py)
    cdef Jacobian B
    # The object in which finite differences store their estimate. B may be a different object while
    # it holds `jac0`.
    cdef Jacobian differenced
    cdef list matrices  # a one-item list, through which the caller passes a Jacobian matrix
    cdef object matrix_at_x  # the Jacobian at x, if the user's function returned it together with r

    cdef double[::1] x, r, d
    cdef double[::1] trial_x, trial_r  # `request.x` and `request.values` point to these two
    cdef double[::1] x0, r0
    cdef double[::1] best_x, best_r  # the point with the lowest norm so far, and its residual
    cdef double[::1] scale, inverse_scale, weight
    # `first_scale` holds the first scales of this descent. `first_weight` holds the first weights
    # of the whole run.
    cdef double[::1] first_scale, first_weight
    cdef double[::1] typical  # the variables' magnitudes, which set the finite-difference steps
    cdef double[::1] largest  # for each variable, the largest |x[j]| so far in this descent
    cdef double[::1] marked_r  # r when the trust region last made clear progress
    cdef double[::1] earlier_x, earlier_r  # an earlier iterate and its r, for confirming a root
    cdef Secant secant  # `secant.s` is the last step that updated B; `y` and `v` are scratch space

    # Scratch vectors. To save memory, several of these names refer to the same vector.
    cdef double[::1] sizes  # a magnitude for each variable
    cdef double[::1] terms  # |B| times `sizes`: the magnitude of the terms in each equation
    cdef double[::1] implied_scale  # the length scale that B implies for each variable
    cdef double[::1] negligible  # the largest step in each variable that counts as converged
    cdef double[::1] evidence  # evidence[i] reaches 1 once points near x confirm that r[i] is 0
    cdef double[::1] probe  # a finite-difference step, to estimate a scalar B or a product with J
    cdef double[::1] next_d  # inv(B) trial_r, which is minus the Newton step from the trial

    # Few runs need the arrays below, so they are allocated at their first use.
    cdef Workspace workspace
    cdef double[::1] kept_x, kept_r, kept_weight
    # For the diagnosis: `h` is its step, `Bh` is B h, and `h_terms` is |B| |h|.
    cdef double[::1] h, Bh, h_terms, diagnosis_work
    cdef double[::1] cg_step, cg_scale, cg_residual, cg_direction, cg_operand, cg_product
    cdef double[::1] linear_residual  # r + J d, in the inexact Newton method
    cdef double[:, ::1] S, Y  # `S` holds the Krylov iteration's last steps s; `Y` holds each J s

    # The method `start` zeroes all the fields from `norm` to `starts` with one memset.
    cdef double norm, merit, trial_norm, trial_merit, best_norm, first_norm
    cdef double reported_norm  # the norm after the last step that counted as an iteration
    # The last step was `alpha` times its search direction. `step` is that step's max-norm.
    cdef double alpha, step
    cdef double contraction  # the merit after the last step, divided by the merit before it
    cdef double probe_step  # the relative size of a finite-difference step; negative if reversed
    # `nit` counts the iterations reported to the user. `nreset` counts the times that B was
    # discarded for a new estimate. `moves` counts all steps, including those that `nit` omits.
    cdef long long nit, nreset, moves
    cdef long long evaluation  # identifies x: the evaluation count when x became the iterate
    cdef int descents  # the number of descents begun
    cdef Phase phase
    cdef Strategy strategy
    cdef Action trouble  # the failure that is being diagnosed, or PROCEED if there is none
    cdef bint has_jacobian  # B has been set, and no estimate of B is in progress
    cdef bint fresh  # B was estimated at x, and has had no secant update since
    cdef bint has_newton_step  # d and `singular` are up to date
    cdef bint singular  # B is singular, so d is not a Newton step
    cdef bint scaled  # this descent has computed its scales from an estimate of B
    cdef bint equal_scales  # in this descent, variables that started at 0 take the largest scale
    cdef bint tries_krylov  # secant updates of a scalar B have failed, so Newton-Krylov is tried
    cdef bint inexact  # d is a Newton-Krylov step. Noisy Jacobian-vector products leave this False
    cdef bint clipped  # the trial was moved to stay within the bounds
    cdef bint ends_at_iterate  # the run returns x, and not `best_x` or `kept_x`
    cdef Region region
    cdef Search search
    cdef Krylov krylov
    cdef Test test
    cdef Decay decay
    cdef Inquiry inquiry
    cdef Starts starts

    def __init__(self, plan, jacobians):
        self.n = self.request.m = self.request.n = plan.n
        first, last = plan.strategies
        self.first_strategy, self.last_strategy = STRATEGIES[first], STRATEGIES[last]
        self.searches, self.maxiter = plan.searches, plan.maxiter
        self.has_tolerances = plan.tolerances is not None
        if self.has_tolerances:
            self.fatol, self.ftol, self.xatol, self.xtol = plan.tolerances
        self.bounds = lower, upper = plan.lower, plan.upper
        self.request.box.lower = vector_or_null(lower, self.n)
        self.request.box.upper = vector_or_null(upper, self.n)
        self.request.scales.given = vector_or_null(plan.x_scale, self.n) != NULL
        self.x_scale = plan.x_scale
        self.jacobians, self.jac0 = jacobians, plan.jac0
        self.scalar_jac0 = self.jac0 if isinstance(self.jac0, float) else NAN
        self.supplied, self.comes_with_residual = jacobians.supplied, plan.source == "together"
        self.checks_jacobian = plan.in_place or self.supplied and jacobians.elements is None
        self.B = self.differenced = jacobians.first()
        self.allocate()

    cdef int allocate(self) except -1:
        # The vectors are not padded, so that a thousand runs can fit in the CPU cache together.
        # That many are active when a vectorized function solves many systems at once.
        cdef double[:, ::1] rows = vectors(23, self.n)
        cdef Secant secant = Secant.__new__(Secant)
        self.workspace, self.secant, self.matrices = Workspace.__new__(Workspace), secant, [None]
        self.trial_x, self.trial_r = rows[0], rows[1]
        self.x, self.r, self.d = rows[2], rows[3], rows[4]
        self.x0, self.r0 = rows[5], rows[6]
        self.best_x, self.best_r = rows[7], rows[8]
        self.scale = secant.scale = rows[9]
        self.weight = secant.weight = rows[10]
        self.inverse_scale, self.first_scale, self.first_weight = rows[11], rows[12], rows[13]
        self.typical, self.largest = rows[14], rows[15]
        self.marked_r, self.earlier_x, self.earlier_r = rows[16], rows[17], rows[18]
        secant.s = rows[19]
        # Names that share a vector are never in use at the same time.
        self.sizes = self.negligible = self.probe = self.next_d = rows[20]
        self.terms = self.evidence = secant.y = rows[21]
        self.implied_scale = secant.v = rows[22]
        self.kept_x = self.h = self.cg_step = self.linear_residual = None

        self.request.x, self.request.values = &self.trial_x[0], &self.trial_r[0]
        self.request.matrices = <void*>self.matrices
        self.request.scales.typical = &self.typical[0]
        self.request.scales.largest = &self.largest[0]
        self.request.scales.ceiling = INFINITY
        return 0

    cdef void start(self, const double* x0) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.n):
            self.trial_x[j] = self.x0[j] = self.best_x[j] = clip(&self.request.box, j, x0[j])
        set_all(self.best_r, NAN)
        clear_request(&self.request)
        memset(&self.norm, 0, <char*>(&self.starts + 1) - <char*>&self.norm)
        self.best_norm = INFINITY
        self.strategy = self.first_strategy
        self.starts.is_last = self.strategy != TRUST_REGION
        ask_for(self, STARTING)


cdef inline Action ask_for(Run run, Phase phase) noexcept nogil:
    """Asks the caller to evaluate r at `trial_x`."""
    run.phase = phase
    ask(&run.request, VALUES)
    return WAIT
