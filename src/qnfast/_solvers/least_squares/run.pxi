# The state of a fit, which minimizes the cost |r(x)|^2 / 2. J is the Jacobian of the residuals r.
#
# The iteration works with scaled quantities, which have no units. r is divided by its length
# `norm`, and column j of J by its length norms[j]. A step p is stored as
#     z[j] = p[j] * norms[j] / norm.
# S is the optional "secant term", which estimates the sum of r[i] * (Hessian of r[i]). The model
# and its trust region are
#
#     decrease(z) = -2 g'z - |J z|^2 - z'S z,      g = J'r,      |damping * z| <= radius / norm
#
#     decrease     a reduction of |r|^2, as a fraction of |r|^2
#     full step    the model's minimizer within the bounds, not shortened by the trust region
#     short step   a step so small that r is almost linear over it
#     trial        an evaluation of r at a candidate for the next iterate
#     correction   a second-order change to z, which allows for the curvature of r
#     diagnosis    a test for noise, a kink or a wrong J, from values of r along a line
#     saddle check a search for a lower point near an x that seems to have converged
#     ridge        a kink of the cost that involves several variables
#     pin          a residual with so large a weight that it acts as a constraint (see pins.pxi)
# Uses: dense, linearization, residuals, wide
cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, sqrt
from libc.string cimport memset

from qnfast._kernels.vectors cimport Workspace, padded
from qnfast._kernels.views cimport address, assign, set_all
from qnfast._numerics.box cimport clip, room
from qnfast._numerics.precision cimport MIN_ROUNDINGS, epsilon_of, to_single
from qnfast._numerics.scales cimport guess_scales, size_of
from qnfast._protocol.codes cimport MAXFUN
from qnfast._protocol.driver cimport vector_or_null
from qnfast._protocol.request cimport BOTH, VALUES, Request, ask, clear_request
from qnfast._verify.diagnosis cimport DIAGNOSIS_ROWS, Diagnosis, line_step
from qnfast._verify.progress cimport Progress
from qnfast._verify.scales cimport span_by
from qnfast._verify.second_order cimport Check

# A reduction of |r|^2 counts as large if it exceeds this fraction of the predicted or possible one.
cdef const double MAJOR_FRACTION = 0.5
# The relative error of a finite-difference J is at most this, even in single precision.
cdef const double MAX_DIFFERENCE_ERROR = 1e-2

cdef enum Phase:  # the stage of the iteration that is waiting for the user's function
    STARTING, LINEARIZING, TRYING, PROBING, DIAGNOSING, LOCATING, SAMPLING

cdef enum Action:  # the stage of the iteration to run next; `follow` in driver.pyx runs it
    RAISED = -1  # a Python exception has been raised
    WAIT  # no next stage: an evaluation is pending, or the run has ended
    RESTART, ITERATE, JUDGE, MOVE, VERIFY, CLOSE, SUCCEED
    STALL, REFINE, DIAGNOSE, ALLOW_FOR_NOISE, LOCATE_KINKS, FOLLOW_RIDGE, SAMPLE

# A step z that solves the trust-region subproblem, and the results of trying it.
cdef struct Step:
    double multiplier  # the Lagrange multiplier of the trust region
    double length  # the step's length in the units of the radius: |damping * z| * norm
    double predicted  # the decrease that the model predicts for z
    double secant_term  # z'Sz, computed even if the model leaves out S
    double first, best  # `first` is the decrease at the first trial; `best`, at the best trial
    double last_squares  # |r|^2 at the trial point from which the last correction was computed
    double promised  # how much the last correction was predicted to reduce `last_squares`
    double relative_change  # max |p[j] / x[j]|
    # The last correction took the projection of z on an earlier step s to be beta * s.
    double beta
    double linear_range  # r is estimated to be linear up to this multiple of z; 0 if unknown
    # If z is a longer retry of a successful step, this is the successful step's length; else 0.
    double shorter_length
    bint on_boundary  # the trust region has shortened z
    bint full
    bint barrier  # the model includes the curvature of a barrier function for the bounds
    bint final  # x has passed the convergence tests, and this step only adds accuracy
    int trials

# Facts about the present iterate x. They are cleared when x moves.
cdef struct Here:
    int failures  # counts the rejected steps
    int retreats  # counts the points at which r or J was not finite
    bint undefined  # the last step tried has given values that are not finite
    bint switched  # after a rejected step, S was added or dropped and the radius was kept
    bint diagnosed
    double noise  # the measured error of r, in the user's units; 0 if not measured
    bint checked  # the saddle check has begun
    bint probed  # the saddle check has evaluated r at least once
    bint singular  # when the saddle check began, J was nearly singular or z was not a full step
    bint flat_null_space  # a move along the null space of J has left |r| unchanged
    bint slopeless_matter  # |r| rose when the variables with near-zero columns of J were moved
    int sides  # counts the evaluations in the search for kinks, which needs two per variable
    # In the search for kinks, the decrease that resulted from moving the current variable down.
    double decrease_below
    bint sampled  # g is a combination of gradients that were sampled beside a ridge
    double ridge_decrease  # on a ridge, the decrease predicted for a step with no trust region

# The attempts made to recover from a stall. They are cleared after a significant decrease.
cdef struct Remedies:
    int diagnoses
    bint renewed_region, found_kink, located_kinks, followed_ridge

# A problem with pins is fitted three times. The first fit gives the pins low ("soft") weights. The
# second gives them larger ("firm") weights. The third uses the user's weights.
cdef struct Pins:
    bint firm  # the fit with firm weights has begun
    double softness  # the smallest value of (firm weight) / (user's weight) among the pins
    int firm_reason  # the Reason code that ended the fit with firm weights; 0 until it ends
    # |r| at the end of the fit with firm weights; inf until then. Unlike |r| with the user's
    # weights, this value is not swamped by the pins' rounding error.
    double firm_norm


@cython.final
cdef class Run:
    cdef Request request
    cdef Residuals residuals
    cdef Linearization J

    cdef Py_ssize_t m, n, size  # `size` is m, rounded up to a whole number of SIMD vectors
    cdef bint full  # J is stored as an array, and not as a sparse matrix or an operator
    cdef bint dense  # J is stored as an array, and J'J is formed explicitly
    cdef bint in_place  # the user's Jacobian is written straight into J's array, with no copy
    # The weights are 1 / (true standard errors), so the covariance is not rescaled by |r|.
    cdef bint absolute
    cdef bint ends_with_jacobian  # the result must report J evaluated exactly at the final x
    cdef bint scales_region  # the user's `x_scale` sets the shape of the trust region
    cdef double ftol, xtol, gtol
    cdef long long maxiter, max_nfev
    cdef const double[::1] x_scale  # the variables' magnitudes as given by the user, or None
    cdef dict tables  # keeps alive the arrays of bounds that `request.box` points to

    # The vectors `r`, `trial_r`, `bend` and `change` are padded with zeros to the length `size`.
    cdef double[::1] x0, typical  # `x0` is the start; `typical` is each variable's usual magnitude
    cdef double[::1] x, values, r, g  # `values` is the output of the user's function at x
    cdef double[::1] trial_x, trial_values  # the next point to evaluate, and the output there
    # `best_values` is the output of the user's function at the best trial point. `best_g` is J'
    # times the residuals at that point.
    cdef double[::1] best_values, best_g
    cdef double[::1] norms  # the lengths of J's columns, in the user's units
    # The trust region's diagonal scaling. D[j] is the largest norms[j] so far. If `scales_region`
    # is set, D[j] is 1 / x_scale[j] instead.
    cdef double[::1] D
    cdef double[::1] uncorrected_z  # z before any second-order correction
    # `s` is the step along which the curvature of r was last measured, scaled like z. After a
    # trial, `s` leads from x to the trial point. After a new J, `s` leads from the previous iterate
    # to x.
    cdef double[::1] s
    # `bend` measures the curvature of r. It is r minus the linear prediction from J, at the end of
    # `s` that is away from x.
    cdef double[::1] bend
    cdef double[::1] diagnosis_work
    cdef double[:, ::1] S  # the secant term; None unless `dense`
    cdef unsigned char[::1] free  # free[j] is set if the step may change x[j]
    cdef unsigned char[::1] pressed  # a bound of x[j] has limited an earlier step
    cdef unsigned char[::1] kinked  # x[j] is held fixed at a kink of the cost
    # To save memory, the names in each of the next three declarations share one vector. `best_x` is
    # the best trial point. Once x has moved there, `last_step` is the step taken.
    cdef double[::1] best_x, last_step
    # `h` is the spacing of the points in a diagnosis. `gradient` is the gradient in the result.
    cdef double[::1] z, h, gradient
    # `probe` is the saddle check's direction. On a ridge, `ridge_g` saves the previous g * norms.
    cdef double[::1] probe, ridge_g
    # The vectors below are scratch space: their contents need not survive an evaluation.
    cdef double[::1] trial_r  # the residuals at `trial_x`, divided by `norm`
    cdef double[::1] change  # a change in r: trial_r - r, or J times a step
    # `damping` is D / norms. `low` and `high` are the lower and upper bounds on z.
    cdef double[::1] damping, low, high
    # `shift` is the diagonal added to J'J. breakpoints[j] is the fraction of a step at which x[j]
    # reaches its bound.
    cdef double[::1] shift, breakpoints
    cdef double[::1] rhs, last_g  # `rhs` is the subproblem's gradient; `last_g` is the previous g
    # `base` is a step within the bounds. `last_norms` is `norms` for the previous J.
    cdef double[::1] base, last_norms
    cdef double[::1] work  # a temporary, for whichever function is running

    # The method `start` resets all the fields below with one `memset`.
    cdef Phase phase
    cdef int verdict  # the Reason code of a convergence test that x has passed; 0 if none
    cdef long long nit, nreset
    cdef long long calls  # counts calls of the user's function, except for finite differences
    # Unscaled values of |r|. `norm` is at x, `last_norm` is at the previous iterate, and `highest`
    # is the largest so far.
    cdef double norm, last_norm, highest
    cdef double true_norm  # |r| with the user's weights, even while the pins' weights are lowered
    # The magnitude of the numbers that are summed to compute the unscaled r. The rounding error of
    # r is proportional to this.
    cdef double terms
    cdef double least_mean  # a floor on Poisson means, used for the covariance; 0 until computed
    cdef double radius
    cdef double step_max  # max |last_step[j]| in the user's units, for the progress log
    # The decrease that was predicted for the last accepted step. It is 0 if that step was not full.
    cdef double last_predicted
    cdef int linear_steps  # counts consecutive steps over which |r| has converged only linearly
    # `kinks` counts the variables that are held fixed at kinks of the cost.
    cdef int kinks, kink_searches
    cdef int samples  # counts the Jacobians that have been sampled beside a ridge
    cdef bint on_ridge  # the steps are following a ridge
    cdef bint has_jacobian, has_bend, uses_secant
    cdef bint has_pair  # the last accepted step can be used to update the secant term S
    cdef bint has_curvatures  # J has been rescaled for the covariance, and is unusable for steps
    cdef bint doubtful  # J may be wrong: it mispredicted the change in r over a short step
    cdef bint mispredicted  # the last accepted step's decrease missed its prediction by 50% or more
    cdef bint curved  # the last accepted step has shown that r is not linear
    # An iterative linear solve has failed to converge. The flag is cleared when a solve with no
    # trust-region damping converges.
    cdef bint unsolved
    cdef bint polished  # the last accepted step was taken after the convergence tests had passed
    # Detects stalls. During a recovery from a stall, `progress.remedied_f` is the |r| at which the
    # recovery began. At other times it is 0.
    cdef Progress progress
    cdef Step step
    cdef Here here
    cdef Remedies remedies
    cdef Pins pins
    cdef Diagnosis diagnosis
    cdef Check check

    def __init__(self, plan, dict tables, watch):
        cdef Workspace workspace = Workspace()
        cdef Py_ssize_t m = plan.m, n = plan.n
        cdef bint supplied = plan.source == "separate"
        self.m, self.n, self.size = m, n, padded(m)
        self.full, self.dense = plan.full, plan.form == "dense"
        self.in_place = self.full and (plan.in_place or not supplied)
        self.absolute, self.tables = plan.absolute, tables
        self.ends_with_jacobian = plan.reports_jacobian and (supplied or plan.loss != "linear")
        self.x_scale = plan.x_scale
        self.scales_region = plan.scales_region and self.x_scale is not None
        self.ftol, self.xtol, self.gtol = plan.tolerances
        self.maxiter, self.max_nfev = plan.maxiter, plan.max_nfev
        self._make_vectors(workspace, m, n)
        self.residuals = Residuals(workspace, plan, tables)
        if self.full:
            self.J = (Dense if self.dense else Wide)(workspace, m, n, self.in_place)
        else:
            self.J = Linearization(plan.form == "sparse", watch)
        self.J.m, self.J.n, self.J.norms, self.J.matrices = m, n, self.norms, [None]
        self.S = (<Dense>self.J).S if self.dense else None

        cdef Request* request = &self.request
        request.m, request.n = m, n
        request.x, request.values = &self.trial_x[0], &self.trial_values[0]
        request.scales.typical, request.matrices = &self.typical[0], <void*>self.J.matrices
        request.box.lower = vector_or_null(tables.get("lower"), n)
        request.box.upper = vector_or_null(tables.get("upper"), n)
        if self.in_place:
            request.derivatives = &(<Dense>self.J).columns[0, 0]
            request.stride, request.rows = self.size, m

    cdef int _make_vectors(self, Workspace work, Py_ssize_t m, Py_ssize_t n) except -1:
        cdef unsigned char[::1] flags = work.flags(3 * n)  # one allocation is faster than three
        self.free, self.pressed, self.kinked = flags[:n], flags[n:2 * n], flags[2 * n:]
        self.x0, self.typical = work.vector(n), work.vector(n)
        self.x, self.trial_x = work.vector(n), work.vector(n)
        self.g, self.best_g = work.vector(n), work.vector(n)
        self.norms, self.D, self.damping = work.vector(n), work.vector(n), work.vector(n)
        self.uncorrected_z, self.s = work.vector(n), work.vector(n)
        self.low, self.high, self.work = work.vector(n), work.vector(n), work.vector(n)
        self.best_x = self.last_step = work.vector(n)
        self.z = self.h = self.gradient = work.vector(n)
        self.probe = self.ridge_g = work.vector(n)
        self.shift = self.breakpoints = work.vector(n)
        self.rhs = self.last_g = work.vector(n)
        self.base = self.last_norms = work.vector(n)
        self.values, self.trial_values = work.vector(m), work.vector(m)
        self.best_values = work.vector(m)
        self.r, self.trial_r = work.vector(self.size), work.vector(self.size)
        self.bend, self.change = work.vector(self.size), work.vector(self.size)
        self.diagnosis_work = work.vector(DIAGNOSIS_ROWS * m)
        return 0

    cdef void start(self, const double* x0) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.n):
            self.trial_x[j] = self.x[j] = self.x0[j] = clip(&self.request.box, j, x0[j])
            self.D[j] = self.pressed[j] = self.kinked[j] = 0
        clear_request(&self.request)
        guess_scales(&self.request.scales, self.n, &self.x[0], address(self.x_scale))
        self.residuals.select_row(self.request.row)
        memset(&self.phase, 0, <char*>(&self.check + 1) - <char*>&self.phase)
        set_all(self.values, NAN)
        self.norm = self.true_norm = NAN
        self.J.pivot = 1
        self.pins.softness, self.pins.firm_norm = 1, INFINITY


cdef inline Action end(Run run, int reason) noexcept nogil:
    run.request.reason = reason
    return WAIT


cdef Action ask_values(Run run, Phase phase) noexcept nogil:
    if run.calls + run.request.earlier_calls >= run.max_nfev:
        return end(run, run.verdict if phase == TRYING and run.step.final else MAXFUN)
    run.phase = phase
    run.calls += 1
    ask(&run.request, VALUES)
    return WAIT


cdef Action ask_jacobian(Run run) noexcept nogil:
    assign(run.trial_x, run.x)
    assign(run.trial_values, run.values)
    run.phase, run.has_jacobian = LINEARIZING, False
    run.request.want, run.request.have = BOTH, VALUES
    return WAIT


cdef inline double scaled(Run run, Py_ssize_t j, double p) noexcept nogil:
    """Converts a change p in x[j] to the scaled step z[j]."""
    return p * run.norms[j] / run.norm


cdef inline double unscaled(Run run, Py_ssize_t j, double z) noexcept nogil:
    return z * run.norm / run.norms[j]


cdef inline double variable_size(Run run, Py_ssize_t j) noexcept nogil:
    """Returns the larger of |x[j]| and the typical magnitude of x[j]."""
    return size_of(&run.request.scales, &run.x[0], j)


cdef inline double length_scale(Run run, Py_ssize_t j) noexcept nogil:
    """Estimates the distance along x[j] over which r changes shape. This is the move that changes r
    by 10 * `level`, but at most the magnitude of x[j].

    `level` is the highest |r| so far, which can be far too large after a poor start. If the step is
    not predicted to halve |r|^2, `level` is therefore capped at `run.terms`, the magnitude of the
    numbers summed in r."""
    cdef double level = run.highest
    if not run.step.predicted > MAJOR_FRACTION:
        level = min(level, run.terms)
    return span_by(variable_size(run, j), run.x[j], level, run.norms[j], 0)


cdef inline double short_step(Run run, Py_ssize_t j) noexcept nogil:
    """Returns the largest change in x[j] that still counts as a short step."""
    return line_step() * length_scale(run, j)


cdef inline double largest_effect(Run run) noexcept nogil:
    """The largest change in the unscaled r when one variable moves by its own magnitude."""
    cdef Py_ssize_t j
    cdef double largest = 0
    for j in range(run.n):
        largest = max(largest, run.norms[j] * variable_size(run, j))
    return largest


cdef inline double room_toward(Run run, Py_ssize_t j, double sign) noexcept nogil:
    return room(&run.request.box, j, run.x[j], sign)


cdef inline double admissible(Run run, Py_ssize_t j, double value) noexcept nogil:
    """Clips a value of x[j] to its bounds. If the user's function rounds x to single precision, the
    value is first rounded in the same way."""
    return clip(&run.request.box, j,
                to_single(value) if run.request.differences.rounds_x else value)


cdef inline bint is_fixed(Run run, Py_ssize_t j) noexcept nogil:
    return run.request.box.lower and run.request.box.lower[j] == run.request.box.upper[j]


cdef inline bint has_no_slope(Run run, Py_ssize_t j) noexcept nogil:
    """Whether x[j] has no visible effect: by J's prediction, moving x[j] by its own magnitude
    changes r only by rounding error. Returns False for a variable fixed by equal bounds."""
    return not is_fixed(run, j) and (
        run.norms[j] * variable_size(run, j)
        <= MIN_ROUNDINGS * DBL_EPSILON * min(run.norm, run.pins.firm_norm))


cdef inline double precision(Run run) noexcept nogil:
    """The error of r, as a fraction of the magnitude of the numbers summed in r (`run.terms`)."""
    return max(epsilon_of(run.request.digits), run.request.differences.precision)


cdef inline double noise(Run run) noexcept nogil:
    """The error of r, relative to |r|."""
    return precision(run) * run.terms / run.norm


cdef inline double decrease_error(Run run) noexcept nogil:
    """The error in a measured decrease of |r|^2, assuming independent errors in the r[i]."""
    return noise(run) * (2 / sqrt(run.m) + noise(run))


cdef inline double column_error(Run run) noexcept nogil:
    """Returns the tolerance for linear dependence. A column of J counts as dependent if it lies
    within this distance of the span of the other columns.

    In the last fit of a problem with pins, the tolerance is at least sqrt(eps). That fit has only
    the pins left to satisfy. In other directions, its steps would have no correct digits."""
    cdef double least = sqrt(DBL_EPSILON) if run.pins.firm_reason else 32 * DBL_EPSILON
    return min(max(run.request.differences.error, least), 1e-4)


cdef inline bint can_refine_jacobian(Run run) noexcept nogil:
    return run.request.differences.inexact and not run.request.differences.accurate
