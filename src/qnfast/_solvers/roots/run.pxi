# All that changes during an equation solve. It is the head of the run's block; the vectors follow.
#
#     r         the residual at x, and B the approximation to its Jacobian
#     d         the Newton step, -inv(B) r
#     scale     of a variable: how far it must move to matter. unit is its reciprocal
#     weight    of an equation: 1 / (|B| scale)
#     norm      |r|_2; the merit is |weight r|_2
#     length    of a step: max |step[j]| / scale[j]
#     descent   the iterations from one start
from qnfast._protocol.request cimport Request
from qnfast._verify.diagnosis cimport Diagnosis

cdef enum:
    WORK = 6

# What a part asks of the iteration.
cdef enum Action:
    EVALUATE  # the trial, and tell me
    PROCEED  # I have finished
    RENEW  # estimate the Jacobian again
    SUSPICIOUS  # even short steps fail: look for noise, and else go on
    STALLED  # no step helps
    TOO_SLOW  # steps help too little
    AT_EDGE  # every step leaves the domain

# Whose request is out.
cdef enum Phase:
    STARTING, ESTIMATING, SCALING, SOLVING, STEPPING, ZEROING, LOOKING_AHEAD, CONFIRMING, DIAGNOSING

# How Newton steps become moves.
cdef enum Strategy:
    TRUST_REGION, GRIEWANK, MIXING

cdef struct Settings:
    Strategy first, last  # if the first fails, the last takes over
    bint searches  # False takes any step that stays in the domain
    bint given  # tolerances
    double fatol, ftol, xatol, xtol
    long long maxiter
    const double* x_scale  # or NULL
    double scalar_jac0  # or NaN
    bint has_jac0
    bint supplied  # Jacobians come as matrices, and are not written into B
    bint checks  # they are the user's, and may be wrong

cdef struct Region:
    double radius, last_length
    double alpha, length, predicted  # of the trial
    double lowest  # merit since the estimate
    bint cut  # the radius cut the trial short
    bint tested  # a step has failed, so the radius is no longer a guess
    bint blocked  # a step that the bounds clipped has failed
    bint suspected
    int failures, slow
    int stuck  # estimates since the residual in `mark`; -1 before the first
    long long marked_at  # the count of evaluations then

cdef struct Search:
    double alpha, least_alpha, lowest
    int trials, stuck

cdef struct Krylov:
    Py_ssize_t pairs  # so far
    double goal, mark  # for |r + J d|, and what that was a few pairs ago

cdef enum Finding:
    CONFIRMED, DOUBTED
    FADED  # some equation has become 0 and stays 0 nearby, as exp(-x) does by underflow

cdef struct Test:
    double tolerance  # on the step, as a share of x
    double shrunk  # the share of its largest size below which a variable may be bound for 0
    long long doubted  # `evaluation` of the last point that was not confirmed
    bint has_earlier  # an earlier iterate lies as near as a trial would, and may save one
    bint vanished  # the residual is next to nothing under the first weights
    int trials
    Finding finding
    bint looked_ahead  # for a root beyond a decaying residual

cdef struct Decay:
    Py_ssize_t equation
    double t, factor
    double last  # the equation's residual at the last trial

cdef enum Cause:
    GENUINE  # B is right, so r is to blame
    NOISE  # each residual is within its noise
    BAD_STEPS  # the differences were too long or too short, and their step is now better
    MISMATCH  # B does not describe r, and other steps would not help

cdef struct Inquiry:
    double share  # the least, of a variable's size, that a step of the line has
    Cause cause
    int measurements  # of the noise, in this run
    bint other_side  # the line is the second one, opposite to the first
    bint wrong  # in this run, it has found the user's Jacobian wrong on both
    Diagnosis diagnosis

cdef struct Starts:
    int taken  # further starts
    int reason  # why the descent to the kept point ended, or RUNNING if it was cut short
    bint further, kept_is_further  # this descent, and that one, go back to a further start
    bint inside  # x0 has been moved off a bound where it could not be evaluated
    bint retried  # with other scales, if that was worth trying
    bint patient  # this descent is the last, and is not given up for being slow

cdef struct Run:
    Request request  # the trial and its residual
    Py_ssize_t n
    const Settings* settings
    void* driver
    void* B  # a Jacobian, which the driver keeps alive
    bint whole  # B.whole
    double* x
    double* r
    double* d
    double* x0
    double* r0
    double* best_x  # by norm
    double* best_r
    double* scale
    double* unit
    double* weight
    double* first_weight  # of the run
    double* first_scale  # of this descent
    double* largest  # |x| in this descent
    double* s  # the last step that B learned from
    double* mark  # the trust region's
    double* earlier_x  # the test's
    double* earlier_r
    (double*)[WORK] work  # any part's, until it returns an Action other than EVALUATE
    # Few runs need these, so they are NULL until `provide` makes them.
    double* kept  # x, r and the weights at the lowest point where a descent has ended
    double* inquiry_work
    double* krylov_work

    double norm, merit, trial_norm, trial_merit, best_norm, first_norm
    double alpha, step  # of the last move: its share of the direction, and its largest part
    double contraction  # of the merit, in the last move
    bint fresh  # B was estimated at x, and has not been updated
    bint scaled  # the scales come from an estimate
    bint alike  # in this descent, variables that started at 0 take the largest scale
    bint by_products  # updates of a scalar B have failed, so each estimate tries krylov.pxi too
    bint inexact  # its products are clear of noise, and the fresh d comes from them
    int descents  # begun
    bint aimed, singular  # d is up to date; B is singular, and so d is not
    bint clipped  # the bounds have changed the trial step
    bint iterated  # an iteration has ended, and is yet to be reported
    long long evaluation  # the number of the one that gave r
    Phase phase
    Strategy strategy
    bint has_jacobian  # B has been set, and is not half way through an estimate
    bint outdated  # B must be estimated before the next step
    int trouble  # the Action that ended the descent, while its cause is sought; or PROCEED
    bint at_iterate  # the result is, and not at the best or the kept point
    long long nit, nreset, moves
    double reported_norm  # at the last iterate that was reported
    double secant_step  # of a scalar estimate
    Region region
    Search search
    Krylov krylov
    Test test
    Decay decay
    Inquiry inquiry
    Starts starts
