# The state of an equation solve, and the words that all its parts use.
#
#     r           the residual at the iterate x
#     B           the approximation to the Jacobian. An estimate sets it anew, from differences or
#                 from the user's jac, and a secant update corrects it after each step
#     fresh       B was estimated at x, and has not been updated since
#     scalar B    one whose estimate is only a multiple of the identity: not B.entrywise
#     d           the Newton step, -inv(B) r
#     scale[j]    the length scale of x[j]
#     weight[i]   1 / (|B| scale)[i], which takes the units out of equation i
#     norm        |r|_2
#     merit       |weight r|_2
#     length      of a step p: max |p[j]| / scale[j]
#     descent     the iterations from one starting point. A run may have several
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

# A step under XTOL |x[j]| is negligible. MINPACK's default is a little coarser, at 1.5e-8.
cdef const double XTOL = 1e-9
cdef const double FATOL = 1e-8  # while max |r| > FATOL, the iteration goes on if it can
cdef const double TINY = 1e-300  # a number under TINY counts as 0, so that reciprocals are finite
cdef const double MIN_DECREASE = 1e-6  # a smaller relative decrease in one step is no progress
cdef const int MAX_TRIALS = 60  # so many failed trials from one iterate shrink its step by 1e-15

# Whose request is out.
cdef enum Phase:
    STARTING  # the first point of a descent
    ESTIMATING  # the Jacobian at x
    FITTING_SCALAR  # a short step, for the estimate of a scalar B
    MULTIPLYING  # a short step, for a Jacobian-vector product
    STEPPING  # the trial of the strategy
    ZEROING  # x, with 0 for the variables that tend to 0
    LOOKING_AHEAD  # a point far along d, where the residual seems only to decay
    CONFIRMING  # a point near a supposed root
    DIAGNOSING  # a point of the diagnosis of a stall

# What a part has found, and so what is to be done next.
cdef enum Action:
    RAISED = -1  # a Python exception
    WAIT  # a request is out, or the run has ended
    PROCEED  # test the iterate, and take a step
    BEGIN  # a descent has no B yet: test the iterate, and estimate B
    TAKE_STEP  # place the strategy's trial, without a test
    ESTIMATED  # B has been estimated at x
    CONFIRMED  # the trials near x show that it is a root
    REFUTED  # the trials near x do not show that it is a root
    FADED  # an equation tends to 0 without a root, as exp(-x) does
    DIAGNOSED  # the diagnosis has set `inquiry.cause`
    NEXT_START  # the descent has ended without a root
    # The ways in which steps fail:
    RENEW  # the updates are to blame: test the iterate, and estimate B again
    SUSPICIOUS  # even short steps fail: look for noise, and go on if there is none
    STALLED  # no step lowers the merit
    TOO_SLOW  # steps lower the merit too little
    AT_EDGE  # every step leaves the function's domain

# How Newton steps become moves.
cdef enum Strategy:
    TRUST_REGION, GRIEWANK, MIXING

STRATEGIES = {"trust-region": TRUST_REGION, "griewank": GRIEWANK, "mixing": MIXING}

cdef struct Region:
    double radius
    double last_length  # the length of the last step that updated B
    double alpha, length  # the trial's multiple of its direction, and the length of its step
    double predicted  # the relative decrease in merit^2 that the model predicts for the trial
    double lowest  # the lowest merit since the last estimate
    bint cut  # the radius has cut the trial's step short
    bint tested  # some step has failed or been poor, so the radius is more than a guess
    bint blocked  # the Newton step has failed after the bounds clipped it
    bint suspected  # the present failures have been reported as SUSPICIOUS
    int failures, slow_steps  # the failed trials in a row; the slow steps since a fast one
    int idle  # estimates without progress on `marked_r`; -1 before the first estimate
    long long marked_nfev  # nfev when `marked_r` was saved

cdef struct Search:
    double alpha, least_alpha  # the trial's multiple of d, and the smallest worth trying
    double lowest  # the lowest norm (Griewank) or merit (mixing) of this descent
    int trials  # the number of trials from this iterate
    int idle  # iterations without progress on `lowest`

cdef struct Krylov:
    Py_ssize_t pairs  # the pairs (s, J s) taken so far for this Newton step
    double goal  # d is good enough once |r + J d| <= goal
    double marked_norm  # |r + J d| when `pairs` was last a multiple of KEPT_PAIRS

cdef struct Test:
    double tolerance  # the relative step that is negligible: XTOL, or less after a refutation
    double zero_fraction  # x[j] may tend to 0 if |x[j]| <= zero_fraction largest[j]
    long long refuted_at  # the `evaluation` of the last iterate that trials did not confirm
    bint has_earlier  # `earlier_x` is near enough to x to stand in for a trial
    bint vanished  # the residual is next to nothing under the run's first weights
    int trials  # the number of the next trial near x

cdef struct Decay:
    bint tried  # this descent has looked ahead for a root
    Py_ssize_t equation  # the equation with the largest weighted residual
    double t, growth  # the trial is x + t d, and the next t is growth t
    double last  # the residual of that equation at the last trial

cdef enum Cause:
    GENUINE  # B is right, so the stall comes of the equations themselves
    NOISE  # each residual is within its noise
    BAD_STEPS  # the difference step was too long or too short, and has been corrected
    MISMATCH  # B does not describe r, and another difference step would not help

cdef struct Inquiry:
    double relative_step  # the least step of the diagnosis's line, relative to its variable's size
    Cause cause
    int measurements  # the number of times that this run has measured the noise
    bint other_side  # the line is the second one, opposite to the first
    bint wrong_jacobian  # this run has found the user's Jacobian wrong on both sides of a point
    Diagnosis diagnosis

cdef struct Starts:
    int taken  # the number of further starts so far
    int reason  # why the descent to the kept point ended, or RUNNING if it was cut short
    bint further, kept_is_further  # a further start has led to the iterate; to the kept point
    bint moved_inside  # x0 has been moved off a bound where it could not be evaluated
    bint retried  # a descent has ended, and a retry with equal scales has been made or ruled out
    bint is_last  # this descent is the last, so it may be slow for longer


@cython.final
cdef class Run:
    cdef Request request
    cdef Py_ssize_t n

    # The settings.
    cdef Strategy first_strategy, last_strategy  # if the first fails, the last takes over
    cdef bint searches  # False takes any step that stays in the domain
    cdef bint has_tolerances  # the user gave fatol, ftol, xatol or xtol
    cdef double fatol, ftol, xatol, xtol
    cdef long long maxiter
    cdef const double[::1] x_scale  # or None
    cdef object bounds  # the arrays that request.box points into
    cdef object jac0  # a float, a matrix or None
    cdef double scalar_jac0  # NaN unless jac0 is a float
    cdef bint supplied  # Jacobians come as Python matrices; otherwise the evaluator writes into B
    cdef bint comes_with_residual  # the user's function returns its Jacobian too
    cdef bint checks_jacobian  # the Jacobians are the user's, and so may be wrong

    cdef object jacobians  # makes the form of B that suits a matrix: see _problems/jacobians.py
    cdef Jacobian B
    cdef Jacobian differenced  # the form that differences fill, which need not be that of jac0
    cdef list matrices  # request.matrices, which receives a supplied Jacobian
    cdef object matrix_at_x  # the Jacobian that came with r

    cdef double[::1] x, r, d
    cdef double[::1] trial_x, trial_r  # request.x and request.values
    cdef double[::1] x0, r0
    cdef double[::1] best_x, best_r  # the point with the lowest norm
    cdef double[::1] scale, inverse_scale, weight
    cdef double[::1] first_scale, first_weight  # as first learned in this descent, and in the run
    cdef double[::1] typical  # the sizes that difference steps are relative to
    cdef double[::1] largest  # the largest |x[j]| of this descent
    cdef double[::1] marked_r  # the residual that the trust region measures its progress against
    cdef double[::1] earlier_x, earlier_r  # an earlier iterate, which may help to confirm a root
    cdef Secant secant  # secant.s is the last step that updated B; its y and v are scratch

    # Scratch, which no part keeps once it has finished. To save memory, names share vectors.
    cdef double[::1] sizes  # a magnitude for each variable
    cdef double[::1] terms  # |B| times such magnitudes: the size of the terms in each equation
    cdef double[::1] implied_scale  # the length scale that B implies for each variable
    cdef double[::1] negligible  # the step in each variable that the test of a root ignores
    cdef double[::1] evidence  # trials have confirmed equation i once evidence[i] >= 1
    cdef double[::1] probe  # a short step that estimates B or a product with the Jacobian
    cdef double[::1] next_d  # inv(B) trial_r

    # Few runs need these, so each group is None until its first use.
    cdef Workspace workspace
    cdef double[::1] kept_x, kept_r, kept_weight  # the lowest point at which a descent has ended
    cdef double[::1] h, Bh, h_terms, diagnosis_work  # the diagnosis's step, B h and |B| |h|
    cdef double[::1] cg_step, cg_scale, cg_residual, cg_direction, cg_operand, cg_product
    cdef double[::1] linear_residual  # r + J d, in the inexact Newton method
    cdef double[:, ::1] S, Y  # that method's last steps s, and their products J s

    # `start` clears all from `norm` to `starts`.
    cdef double norm, merit, trial_norm, trial_merit, best_norm, first_norm
    cdef double reported_norm  # the norm at the last move that counted as an iteration
    cdef double alpha, step  # the last move's multiple of its direction, and max |change in x|
    cdef double contraction  # the merit after the last move, over the merit before it
    cdef double probe_step  # the length of `probe`, relative to the largest typical size
    cdef long long nit, nreset, moves  # not every move counts as an iteration: see `count_move`
    cdef long long evaluation  # nfev when x became the iterate, which identifies x
    cdef int descents  # the number of descents begun
    cdef Phase phase
    cdef Strategy strategy
    cdef Action trouble  # the failure of the steps whose cause is being sought; otherwise PROCEED
    cdef bint has_jacobian  # B has been set, and is not half way through an estimate
    cdef bint fresh
    cdef bint has_newton_step  # d and `singular` are up to date
    cdef bint singular  # B is singular, so that d means nothing
    cdef bint scaled  # this descent's scales come from an estimate
    cdef bint equal_scales  # in this descent, variables that started at 0 take the largest scale
    cdef bint tries_krylov  # updates of a scalar B have failed, so estimates try krylov.pxi too
    cdef bint inexact  # Jacobian-vector products stand out from the noise, and d comes from them
    cdef bint clipped  # the bounds have changed the trial's step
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
        # The rows have no padding, since a vectorized batch keeps a thousand runs in the cache.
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
        # No two names of one vector are in use at once.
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
