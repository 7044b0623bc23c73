# The state of a run that solves r(x) = 0. The solver never calls the user's function: it writes a
# point to `request`, and is told the residual there. The files of this folder use these terms:
#
#     B           the approximation to the Jacobian, corrected by a secant update after each step
#     estimate    a computation of B from scratch, by finite differences or the user's jac
#     scalar B    a B whose estimate is only a multiple of the identity (B.entrywise is False)
#     d           the Newton step, -inv(B) r
#     scale[j]    the length scale of x[j]
#     weight[i]   1 / (sum over j of |B[i, j]| * scale[j]), which cancels the units of equation i
#     norm        |r|_2
#     merit       |weight * r|_2
#     length      of a step p: max |p[j]| / scale[j]
#     trial       the point trial_x, at which the residual is evaluated next
#     descent     the iteration from one starting point. If it finds no root, another may follow
#     kept point  the best of the points at which descents have ended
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

# A step with |d[j]| < XTOL * |x[j]| is negligible. MINPACK's default is 1.5e-8.
cdef const double XTOL = 1e-9
cdef const double FATOL = 1e-8  # while max |r| > FATOL, the iteration goes on if it can
cdef const double TINY = 1e-300  # a number under TINY counts as 0, so that reciprocals are finite
cdef const double MIN_DECREASE = 1e-6  # a smaller relative decrease in one step is no progress
cdef const int MAX_TRIALS = 60  # this many backtracks shrink a step by a factor of 1e15 or more

# What the pending evaluation is for.
cdef enum Phase:
    STARTING  # the first point of a descent
    ESTIMATING  # the Jacobian at x
    FITTING_SCALAR  # a point near x, to estimate a scalar B
    MULTIPLYING  # a point near x, for a Jacobian-vector product by differences
    STEPPING  # a candidate for the next iterate
    ZEROING  # x, with 0 for the variables that tend to 0
    LOOKING_AHEAD  # a point far along d, to see whether r decays without ever reaching 0
    CONFIRMING  # a point near x, to confirm that x is a root
    DIAGNOSING  # a point near x, to find the cause of a stall

# What the functions of this folder return: a finding, or what to do next.
cdef enum Action:
    RAISED = -1  # a Python exception
    WAIT  # an evaluation is pending, or the run has ended
    PROCEED  # test the iterate, and take a step
    BEGIN  # a descent has no B yet: test the iterate, and estimate B
    TAKE_STEP  # choose the next trial, without testing the iterate
    ESTIMATED  # B has been estimated at x
    CONFIRMED  # the residuals at points near x show that x is a root
    REFUTED  # the residuals at points near x do not show that x is a root
    FADED  # an equation tends to 0 without a root, as exp(-x) does
    DIAGNOSED  # the diagnosis has set `inquiry.cause`
    NEXT_START  # the descent has ended without a root
    # The ways in which steps fail:
    RENEW  # the secant updates have spoiled B: test the iterate, and estimate B again
    SUSPICIOUS  # even short steps fail: look for noise, and go on if there is none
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
    double alpha, length  # the step to the trial is alpha * direction, and has this length
    double predicted  # the relative decrease in merit^2 that the model predicts for the trial
    double lowest  # the lowest merit since the last estimate
    bint cut  # the step to the trial was shortened to fit the radius
    bint tested  # some step has failed or been poor, so the radius is more than a guess
    bint blocked  # the Newton step has failed after the bounds clipped it
    bint suspected  # SUSPICIOUS has been returned since the last step that made fast progress
    int failures, slow_steps  # consecutive rejected steps; slow steps since the last fast one
    int idle  # estimates of B since the merit last improved on `marked_r`; -1 before the first
    long long marked_nfev  # nfev when `marked_r` was saved

cdef struct Search:
    double alpha, least_alpha  # the step length along d, and the smallest worth trying
    double lowest  # the lowest norm (Griewank) or merit (mixing) of this descent
    int trials  # the number of trials from this iterate
    int idle  # consecutive iterations that have not clearly improved on `lowest`

cdef struct Krylov:
    Py_ssize_t pairs  # the number of Jacobian-vector products used so far in this Newton step
    double goal  # d is good enough once |r + J d| <= goal
    double marked_norm  # |r + J d| when `pairs` was last a multiple of KEPT_PAIRS

cdef struct Test:
    double tolerance  # a smaller relative step is negligible. Starts at XTOL; REFUTED shrinks it
    double zero_fraction  # x[j] = 0 is tried only if |x[j]| <= zero_fraction * largest[j]
    long long refuted_at  # nfev at the last iterate that could not be confirmed as a root
    bint has_earlier  # `earlier_x` is near enough to x to help confirm that x is a root
    bint vanished  # r is negligible when weighted by `first_weight`
    int trials  # the index of the next point near x that is evaluated to confirm a root

cdef struct Decay:
    bint tried  # this descent has already searched far along d for a root
    Py_ssize_t equation  # the equation with the largest weighted residual
    double t, growth  # the trial is x + t * d, and the next t is growth * t
    double last  # the residual of that equation at the last trial

cdef enum Cause:
    GENUINE  # B is accurate, so the equations themselves cause the stall
    NOISE  # each residual is within its noise
    BAD_STEPS  # the difference step was too long or too short, and has been corrected
    MISMATCH  # B does not describe r, and another difference step would not help

cdef struct Inquiry:
    double relative_step  # min over j of the diagnosis's step |h[j]|, relative to x[j]'s magnitude
    Cause cause
    int measurements  # the number of times that this run has measured the noise
    bint other_side  # the diagnosis is being repeated on the opposite side of x
    bint wrong_jacobian  # this run has found the user's Jacobian wrong on both sides of a point
    Diagnosis diagnosis

cdef struct Starts:
    int taken  # the number of starting points tried so far, beyond x0
    int reason  # why the descent ended at the kept point, or RUNNING if it can be resumed
    bint further, kept_is_further  # whether x, and whether kept_x, came from a start beyond x0
    bint moved_inside  # x0 has been moved off a bound where it could not be evaluated
    bint retried  # the one retry with `equal_scales` has been made or ruled out
    bint is_last  # no other descent will follow, so slow progress is tolerated for longer


@cython.final
cdef class Run:
    cdef Request request
    cdef Py_ssize_t n

    # The settings.
    cdef Strategy first_strategy, last_strategy  # if the first fails, the last takes over
    cdef bint searches  # False for line_search="none", which accepts steps that increase the merit
    cdef bint has_tolerances  # the user gave fatol, ftol, xatol or xtol
    cdef double fatol, ftol, xatol, xtol
    cdef long long maxiter
    cdef const double[::1] x_scale  # or None
    cdef object bounds  # the arrays that request.box points into
    cdef object jac0  # a float, a matrix or None
    cdef double scalar_jac0  # NaN unless jac0 is a float
    cdef bint supplied  # Jacobians come as Python matrices; otherwise the evaluator writes into B
    cdef bint comes_with_residual  # the user's function returns its Jacobian too
    cdef bint checks_jacobian  # the user computes the Jacobian, so it may be wrong

    cdef object jacobians  # converts a matrix to a B with suitable storage (_problems/jacobians.py)
    cdef Jacobian B
    cdef Jacobian differenced  # the B that finite differences fill; jac0 may be stored differently
    cdef list matrices  # request.matrices, which receives a supplied Jacobian
    cdef object matrix_at_x  # the Jacobian that came with r

    cdef double[::1] x, r, d
    cdef double[::1] trial_x, trial_r  # request.x and request.values
    cdef double[::1] x0, r0
    cdef double[::1] best_x, best_r  # the point with the lowest norm
    cdef double[::1] scale, inverse_scale, weight
    cdef double[::1] first_scale, first_weight  # first in this descent (scale); in the run (weight)
    cdef double[::1] typical  # the variables' magnitudes, which set the finite-difference steps
    cdef double[::1] largest  # the largest |x[j]| of this descent
    cdef double[::1] marked_r  # r when the trust region last made clear progress
    cdef double[::1] earlier_x, earlier_r  # an earlier iterate, which may help to confirm a root
    cdef Secant secant  # secant.s is the last step that updated B; its y and v are scratch

    # Scratch vectors. To save memory, several of these names refer to the same vector.
    cdef double[::1] sizes  # a magnitude for each variable
    cdef double[::1] terms  # |B| times `sizes`: the magnitude of the terms in each equation
    cdef double[::1] implied_scale  # the length scale that B implies for each variable
    cdef double[::1] negligible  # the largest step in each variable that counts as converged
    cdef double[::1] evidence  # points near x have confirmed that r[i] is 0 once evidence[i] >= 1
    cdef double[::1] probe  # a finite-difference step, for a scalar B or a Jacobian-vector product
    cdef double[::1] next_d  # inv(B) trial_r

    # Few runs need the arrays below, so they are allocated at their first use.
    cdef Workspace workspace
    cdef double[::1] kept_x, kept_r, kept_weight
    cdef double[::1] h, Bh, h_terms, diagnosis_work  # the diagnosis's step, B h and |B| |h|
    cdef double[::1] cg_step, cg_scale, cg_residual, cg_direction, cg_operand, cg_product
    cdef double[::1] linear_residual  # r + J d, in the inexact Newton method
    cdef double[:, ::1] S, Y  # the inexact Newton method's last steps s, and their products J s

    # `start` zeroes all the fields from `norm` to `starts` with one memset.
    cdef double norm, merit, trial_norm, trial_merit, best_norm, first_norm
    cdef double reported_norm  # the norm after the last step that counted as an iteration
    cdef double alpha, step  # the last step's multiple of its direction, and its max-norm
    cdef double contraction  # the merit after the last step, divided by the merit before it
    cdef double probe_step  # max |probe| / max(typical), negated if the probe is reversed
    cdef long long nit, nreset, moves  # `moves` counts all steps, even those that `nit` omits
    cdef long long evaluation  # nfev when x became the iterate, which identifies x
    cdef int descents  # the number of descents begun
    cdef Phase phase
    cdef Strategy strategy
    cdef Action trouble  # the kind of failure that is being diagnosed; PROCEED if there is none
    cdef bint has_jacobian  # B has been set, and is not half way through an estimate
    cdef bint fresh  # B was estimated at x, and has had no secant update since
    cdef bint has_newton_step  # d and `singular` are up to date
    cdef bint singular  # B is singular, so that d means nothing
    cdef bint scaled  # this descent's scales come from an estimate
    cdef bint equal_scales  # in this descent, variables that started at 0 take the largest scale
    cdef bint tries_krylov  # secant updates of a scalar B have failed, so Newton-Krylov is tried
    cdef bint inexact  # d is a Newton-Krylov step. False if the Jacobian-vector products are noisy
    cdef bint clipped  # the trial was moved to stay within the bounds
    cdef bint ends_at_iterate  # the result is x, and not the best or the kept point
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
        # The vectors have no padding, since a vectorized batch keeps a thousand runs in the cache.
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
    """Asks for the residual at trial_x."""
    run.phase = phase
    ask(&run.request, VALUES)
    return WAIT
