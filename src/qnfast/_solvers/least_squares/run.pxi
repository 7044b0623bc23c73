# The state of a fit, which minimizes |r(x)|^2 / 2.
#
# The iteration is free of units. r is divided by its length `norm`, and column j of J by its length
# norms[j]. A step p is held as z[j] = p[j] * norms[j] / norm. A "decrease" is a fraction of |r|^2.
# With an optional secant term S, the model and its trust region are
#
#     decrease(z) = -2 g'z - |J z|^2 - z'S z,      g = J'r,      |damping * z| <= radius / norm
#
#     full step    the model's minimizer within the bounds, not shortened by the trust region
#     short step   a step over which r is almost linear
#     trial        an evaluation of r at a candidate for the next iterate
#     request      the point at which the solver wants the user's function or Jacobian evaluated
#     diagnosis    a test of r at points along a line, for noise, a kink or a wrong J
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

cdef const double MAJOR_FRACTION = 0.5  # over half of a possible decrease counts as a large part
# The relative error of a finite-difference J is at most this, even in single precision.
cdef const double MAX_DIFFERENCE_ERROR = 1e-2

cdef enum Phase:  # the stage that is waiting for an evaluation
    STARTING, LINEARIZING, TRYING, PROBING, DIAGNOSING, LOCATING, SAMPLING

cdef enum Action:  # the next stage; `follow` in driver.pyx calls the function for each
    RAISED = -1  # a Python exception has been raised
    WAIT  # no next stage: an evaluation is pending, or the run has ended
    RESTART, ITERATE, JUDGE, MOVE, VERIFY, CLOSE, SUCCEED
    STALL, REFINE, DIAGNOSE, ALLOW_FOR_NOISE, LOCATE_KINKS, FOLLOW_RIDGE, SAMPLE

# One solution z of the subproblem, and the trials that follow from it.
cdef struct Step:
    double multiplier  # the Lagrange multiplier of the trust region
    double length  # |damping * z| * norm, which is comparable with the radius
    double predicted  # decrease(z)
    double secant_term  # z'Sz, whether or not the model includes it
    double first, best  # the actual decreases of the first trial and of the best
    double last_squares  # |r|^2 at the last trial that was given a second-order correction
    double promised  # the reduction of `last_squares` that the correction predicted
    double relative_change  # max |p[j] / x[j]|
    double beta  # the last correction took z to be about beta * s, for the earlier step `Run.s`
    double linear_range  # r is estimated to be linear up to this multiple of z; 0 if unknown
    double shorter_length  # if this step extends a successful one, that one's length; else 0
    bint on_boundary  # the trust region has shortened z
    bint full
    bint barrier  # the model includes a barrier at the bounds
    bint final  # x has passed the tests, and this step only polishes it
    int trials

# What is known at the present iterate, and forgotten at the next.
cdef struct Here:
    int failures  # counts the rejected steps
    int retreats  # counts the points at which r or J was not finite
    bint undefined  # the last step tried has given values that are not finite
    bint switched  # a rejected step has been retried at the same radius, with S added or dropped
    bint diagnosed
    double noise  # the measured error of r, in the user's units; 0 if not measured
    bint checked  # the second-order check, which looks for a lower point near x, has begun
    bint probed  # the second-order check has made a trial
    bint singular  # at the start of the second-order check, J was nearly singular or z not full
    bint flat_null_space  # a trial along J's null space has left |r| unchanged
    bint slopeless_matter  # moving the variables whose columns of J are about 0 has increased |r|
    int sides  # counts the trials of the search for kinks, which makes two for each variable
    double decrease_below  # in the search for kinks, the decrease a short step below x[j]
    bint sampled  # g is a combination of gradients that were sampled beside a ridge
    double ridge_decrease  # the decrease that the undamped step predicts from the sampled g

# What has been tried to recover from a stall, since the last significant decrease.
cdef struct Remedies:
    int diagnoses
    bint renewed_region, found_kink, located_kinks, followed_ridge

# Pins are fitted with lowered ("soft") weights, then larger ("firm") ones, then the given ones.
cdef struct Pins:
    bint firm  # the soft weights have been increased to the firm ones
    double softness  # the least ratio of a firm weight to the given weight
    int firm_reason  # why the fit with firm weights has ended; 0 until then
    double firm_norm  # the final |r| with firm weights, free of the pins' rounding error; or inf


@cython.final
cdef class Run:
    cdef Request request
    cdef Residuals residuals
    cdef Linearization J

    cdef Py_ssize_t m, n, size  # size is m, rounded up for the SIMD kernels
    cdef bint full  # J is stored as an array, and not as a sparse matrix or an operator
    cdef bint dense  # J is an array, and J'J is formed too
    cdef bint in_place  # the user's Jacobian is written straight into J's array, with no copy
    cdef bint absolute  # the weights are 1 / (true standard errors), so the covariance ignores |r|
    cdef bint ends_with_jacobian  # the result needs J at the final x, not at the iterate before it
    cdef bint scales_region  # x_scale gives the shape of the trust region
    cdef double ftol, xtol, gtol
    cdef long long maxiter, max_nfev
    cdef const double[::1] x_scale  # None if it is not given
    cdef dict tables  # keeps alive the arrays of bounds that `request.box` points to

    # Vectors in the units of r are padded with zeros to `size`.
    cdef double[::1] x0, typical  # the starting point, and the variables' typical magnitudes
    cdef double[::1] x, values, r, g  # the iterate. `values` are what the user's function returned
    cdef double[::1] trial_x, trial_values  # the point to evaluate, and the user's values there
    cdef double[::1] best_values, best_g  # the best trial's values, and J' times its residuals
    cdef double[::1] norms  # the lengths of J's columns, in the user's units
    cdef double[::1] D  # the trust region's scaling: the largest `norms` so far, or 1 / x_scale
    cdef double[::1] uncorrected_z  # z before any second-order correction
    cdef double[::1] s  # the step to the last trial, or to x, in the units of z
    cdef double[::1] bend  # r's curvature: r at the far end of s, minus J's linear prediction
    cdef double[::1] diagnosis_work
    cdef double[:, ::1] S  # the secant term; None unless `dense`
    cdef unsigned char[::1] free  # the step may change x[j]
    cdef unsigned char[::1] pressed  # an earlier step has stopped short of a bound of x[j]
    cdef unsigned char[::1] kinked  # x[j] is held at a kink
    # To save memory, the names on each of the next three lines share one vector.
    cdef double[::1] best_x, last_step  # the best trial point; after its acceptance, the step to it
    cdef double[::1] z, h, gradient  # the step; the step of a diagnosis; the result's gradient
    cdef double[::1] probe, ridge_g  # the second-order check's direction; a ridge's last g * norms
    # The vectors below are scratch space: their contents need not survive an evaluation.
    cdef double[::1] trial_r  # the residuals at the request's point, divided by `norm`
    cdef double[::1] change  # a change in r: trial_r - r, or J times a step
    cdef double[::1] damping, low, high  # damping = D / norms; the bounds are low <= z <= high
    cdef double[::1] shift, breakpoints  # the diagonal added to J'J; where a step meets each bound
    cdef double[::1] rhs, last_g  # the subproblem's gradient; g before J changed
    cdef double[::1] base, last_norms  # a step within the bounds; `norms` before J changed
    cdef double[::1] work  # a temporary, for whichever function is running

    # `start` clears all the fields below.
    cdef Phase phase
    cdef int verdict  # the convergence test passed (a Reason), while final checks are pending; or 0
    cdef long long nit, nreset
    cdef long long calls  # counts calls of the user's function, except for finite differences
    cdef double norm, last_norm, highest  # unscaled |r|: at x, at the last iterate, and the largest
    cdef double true_norm  # |r| with the user's weights, even while the pins' weights are lowered
    cdef double terms  # the unscaled magnitude of the terms summed in r, which sets its rounding
    cdef double least_mean  # the least Poisson mean that the covariance uses; 0 until it is needed
    cdef double radius
    cdef double step_max  # max |last_step| in the user's units, for the trace
    cdef double last_predicted  # the decrease predicted for the step to x, if it was full; else 0
    cdef int linear_steps  # counts consecutive steps over which |r| has converged only linearly
    cdef int kinks, kink_searches  # counts of the variables held at kinks, and of searches for them
    cdef int samples  # counts the Jacobians that have been sampled beside a ridge
    cdef bint on_ridge  # the steps are following a ridge
    cdef bint has_jacobian, has_bend, uses_secant
    cdef bint has_pair  # the step to x can be used for a secant update
    cdef bint has_curvatures  # J has been rescaled for the covariance, so no step can follow
    cdef bint doubtful  # the change in r over a short step has contradicted J
    cdef bint mispredicted  # the step to x had |actual / predicted decrease - 1| >= 1 / 2
    cdef bint curved  # the decrease of the step to x shows that r is not linear
    cdef bint unsolved  # a linear solve has failed, and no undamped one has succeeded since
    cdef bint polished  # the step to x was a final one, taken after the tests had been passed
    cdef Progress progress  # tracks stalls; `remedied_f` is |r| when a recovery began, or else 0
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
        cdef unsigned char[::1] flags = work.flags(3 * n)  # cheaper to make than three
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
    """z[j], for a change p of x[j]."""
    return p * run.norms[j] / run.norm


cdef inline double unscaled(Run run, Py_ssize_t j, double z) noexcept nogil:
    return z * run.norm / run.norms[j]


cdef inline double variable_size(Run run, Py_ssize_t j) noexcept nogil:
    """|x[j]|, or its typical magnitude if that is larger."""
    return size_of(&run.request.scales, &run.x[0], j)


cdef inline double length_scale(Run run, Py_ssize_t j) noexcept nogil:
    """Estimates the distance along x[j] over which r changes shape: the variable's magnitude, or
    less if a shorter move changes r by 10 times the highest |r| so far. A distant start inflates
    that |r|, so `run.terms` caps it, unless the step is predicted to remove most of |r|^2."""
    cdef double level = run.highest
    if not run.step.predicted > MAJOR_FRACTION:
        level = min(level, run.terms)
    return span_by(variable_size(run, j), run.x[j], level, run.norms[j], 0)


cdef inline double short_step(Run run, Py_ssize_t j) noexcept nogil:
    """The most that a short step changes x[j]."""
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
    """Clips a value of x[j] to its bounds, after rounding it as the user's function would."""
    return clip(&run.request.box, j,
                to_single(value) if run.request.differences.rounds_x else value)


cdef inline bint is_fixed(Run run, Py_ssize_t j) noexcept nogil:
    return run.request.box.lower and run.request.box.lower[j] == run.request.box.upper[j]


cdef inline bint has_no_slope(Run run, Py_ssize_t j) noexcept nogil:
    """Whether x[j] is not fixed, yet a move by its magnitude changes r only at rounding level."""
    return not is_fixed(run, j) and (
        run.norms[j] * variable_size(run, j)
        <= MIN_ROUNDINGS * DBL_EPSILON * min(run.norm, run.pins.firm_norm))


cdef inline double precision(Run run) noexcept nogil:
    """The error of r, relative to `run.terms`, the magnitude of the terms summed in r."""
    return max(epsilon_of(run.request.digits), run.request.differences.precision)


cdef inline double noise(Run run) noexcept nogil:
    """The error of r, relative to |r|."""
    return precision(run) * run.terms / run.norm


cdef inline double decrease_error(Run run) noexcept nogil:
    """The error of an actual decrease, if the residuals' errors are independent."""
    return noise(run) * (2 / sqrt(run.m) + noise(run))


cdef inline double column_error(Run run) noexcept nogil:
    """A column of J counts as dependent if it is within this distance of the others' span. Once
    pins have their given weights again, the distance is at least sqrt(eps). Only the pins then
    remain to be satisfied, and a step from J'J would have no correct digits in other directions."""
    cdef double least = sqrt(DBL_EPSILON) if run.pins.firm_reason else 32 * DBL_EPSILON
    return min(max(run.request.differences.error, least), 1e-4)


cdef inline bint can_refine_jacobian(Run run) noexcept nogil:
    return run.request.differences.inexact and not run.request.differences.accurate
