# The state of a fit, which minimizes |r(x)|^2 / 2.
#
# All of it is free of units. r has length 1, and so has each column of J. A step p is held as
# z[j] = p[j] norms[j] / norm, and a decrease is a share of |r|^2. The model is
#
#     decrease(z) = -2 g'z - |J z|^2 - z'S z,      g = J'r,      |damping z| <= radius / norm
#
# where S is the secant term, or is left out.
from libc.float cimport DBL_EPSILON, FLT_EPSILON
from libc.math cimport sqrt
from libc.string cimport memset

from qnfast._numerics.box cimport clip
from qnfast._numerics.precision cimport epsilon_of, to_single
from qnfast._numerics.scales cimport size_of
from qnfast._protocol.request cimport Request
from qnfast._verify.diagnosis cimport Diagnosis
from qnfast._verify.progress cimport Progress
from qnfast._verify.second_order cimport Check

cdef enum Phase:
    STARTING, LINEARIZING, TRYING, PROBING, DIAGNOSING, LOCATING, SAMPLING

# The trials from one solution of the subproblem.
cdef struct Step:
    double multiplier  # of the trust region
    double length  # |damping z| norm
    double predicted, secant_term  # the decrease, and z'Sz whether or not that is part of it
    double first, best  # the actual decrease of the first trial, and of the best
    double left, promised  # |r|^2 at the last trial that was corrected, and the predicted gain
    double moved  # the largest change of a variable, as a share of it
    double beta  # of the last correction
    double reach  # times its length, over which the first trial shows r to be linear; or 0
    double extended  # the length of a shorter step that has succeeded; or 0
    bint cut  # by the radius
    bint full  # it is the model's minimum within the bounds
    bint closing  # it is the last one, unless it raises a doubt
    int trials

# What is known at the present iterate, and forgotten at the next.
cdef struct Here:
    int failures, retreats, sides
    bint sampled  # g is made of gradients beside a kink
    double gain  # that a full step for it predicts
    double noise  # as measured, in the user's units
    bint undefined  # the last failure was
    bint checked, probed  # the second-order check has begun, and has made a trial
    bint singular, level  # J was then; and a trial along its null space has left r as it is
    bint diagnosed  # by a line through it
    bint switched  # from one model to the other
    bint responds  # a probe along the variables that have no slope has changed r

# What has been tried since the last significant decrease.
cdef struct Remedies:
    int lines
    bint renewed, kink, located, followed

# Of the rows that pins.pxi has softened.
cdef struct Pins:
    bint firm  # their weights have been raised once
    double softness  # the least factor on a weight then
    int soft_reason  # why that fit has ended, or 0
    double soft_norm  # |r| then, which is free of the pins' rounding; or inf

cdef struct Run:
    Request request
    Py_ssize_t m, n, size  # the last is m, padded
    const double* y  # the data, and a weight for each; or NULL
    const double* weights
    double* soft_weights
    double* x
    double* x0
    double* values  # the user's, at x
    double* r
    double* g
    double* norms  # of J's columns
    double* D  # the largest of those so far, or 1 / x_scale
    double* z
    double* kept_x  # the best trial; once that is the iterate, the step to it
    double* kept_values
    double* crossed  # J' times that trial's residuals
    double* plain  # z before any correction
    double* s  # the last trial, or the step that led here, in the units of z
    double* bend  # r at its other end, less what J predicts for that point
    double* direction  # of the second-order check; or the last g on a kink, times the norms
    double* diagnosis_work
    unsigned char* free
    unsigned char* pressed  # a step has stopped short of the variable's bound
    unsigned char* kinked  # it is held at a kink
    double* J  # if it is full
    double* H  # these three are the dense form's
    double* L
    double* S
    # From here on, a new run starts with zeros.
    Phase phase
    int kinks, searches  # so many are held, and so often they have been looked for
    bint on_ridge  # see ridges.pxi
    int samples  # of J beside it
    Progress progress  # of |r|. Its remedied_f is 0 while no remedy is in use
    int linear  # steps in a row that have left more than LINEAR_RATE of |r|
    int verdict  # a success that awaits its last checks
    long long nit, calls, nreset  # the calls are those that are not for differences
    double norm, last_norm, highest  # |r| in the user's units: now, before, and at most
    double true_norm  # the first of those, with the weights as they were given
    double terms  # the size of what r is made of, in the same units
    double least_mean  # of counts, once the run has ended; see residuals.pxi
    double radius
    double pivot  # the least of the last factorization
    double last_predicted  # by the step that led here, if that was full
    bint has_jacobian, has_pair, has_bend, uses_secant, finished
    bint doubtful  # a short trial has contradicted J
    bint mispredicted  # was the decrease of the step that led here
    bint curved  # that decrease shows r not to be linear
    bint unsolved  # a linear system has been, and no undamped one was solved since
    bint polished  # the step that led here was a closing one
    Step step
    Here here
    Remedies remedies
    Pins pins
    Diagnosis diagnosis
    Check check


cdef inline Here new_here(bint responds) noexcept nogil:
    cdef Here here
    memset(&here, 0, sizeof(Here))
    here.responds = responds
    return here


cdef inline double variable_size(const Run* run, Py_ssize_t j) noexcept nogil:
    return size_of(&run.request.scales, run.x, j)


cdef inline double damping(const Run* run, Py_ssize_t j) noexcept nogil:
    return min(run.D[j] / run.norms[j], 1e100) if run.norms[j] else 1


cdef inline double precision(const Run* run) noexcept nogil:
    return max(epsilon_of(run.request.digits), run.request.differences.precision)


cdef inline double epsilon_of_x(const Run* run) noexcept nogil:
    return FLT_EPSILON if run.request.differences.rounds_x else DBL_EPSILON


cdef inline double admissible(const Run* run, Py_ssize_t j, double value) noexcept nogil:
    return clip(&run.request.box, j,
                to_single(value) if run.request.differences.rounds_x else value)


cdef inline double noise(const Run* run) noexcept nogil:
    """The length of the error in r."""
    return precision(run) * run.terms / run.norm


cdef inline double column_error(const Run* run) noexcept nogil:
    """A column that differs by less from a combination of the others depends on them. Once pins
    have their true weights again, only they are left to meet: a step through J'J would have no
    digits in the directions that the other rows decide."""
    cdef double least = sqrt(DBL_EPSILON) if run.pins.soft_reason else 32 * DBL_EPSILON
    return min(max(run.request.differences.error, least), 1e-4)


cdef inline double rounding(const Run* run) noexcept nogil:
    """The error in an actual decrease, to which the residuals add at random."""
    return noise(run) * (2 / sqrt(run.m) + noise(run))


cdef inline bint is_held(const Run* run, Py_ssize_t j) noexcept nogil:
    """By equal bounds."""
    return run.request.box.lower and run.request.box.lower[j] == run.request.box.upper[j]


cdef inline bint is_crude(const Run* run) noexcept nogil:
    """Whether J could be had more accurately."""
    return run.request.differences.inexact and not run.request.differences.accurate


cdef inline int end(Run* run, int reason) noexcept nogil:
    run.request.reason = reason
    return 0
