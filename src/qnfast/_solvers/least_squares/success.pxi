# Whether the iterate is a minimum.
#
# The test is on the undamped step, so it is the same in any units, and for any linear change of the
# variables (Bates and Watts, "A relative offset orthogonality convergence criterion for nonlinear
# least squares"). With m - n degrees of freedom, a decrease d is worth sqrt(d (m - n)) standard
# errors.
# Uses: run, subproblem
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt

from qnfast._protocol.codes cimport DECREASE, FLAT, GRADIENT, NOISE_FLOOR, PRECISION, RESIDUAL, STEP
from qnfast._verify.second_order cimport CLEAR_SNR

cdef const double NOISE_MULTIPLE = 2  # no step can remove a part of r below this times its error
# Once ftol is met, the iteration goes on until max |p[j] / x[j]| <= STEP_TOLERANCE, which gives
# five digits; or, since a variable may be 0, until the decrease is below FTOL_FACTOR ftol.
cdef extern from "simd.h":  # lanes.h has the values, since the lanes use them too
    const double STEP_TOLERANCE "QN_STEP_TOLERANCE"
    const double FTOL_FACTOR "QN_FTOL_FACTOR"
# A step is expected to multiply the error by RATE_MARGIN max(the last step's factor, MIN_RATE).
cdef const double MIN_RATE = 0.01
cdef const double RATE_MARGIN = 3
# A tolerance up to this is taken for SciPy's default, written out. A larger one is meant literally.
cdef const double MAX_DEFAULT_TOL = 1e-7
# A success by the model with S stands if the Gauss-Newton decrease is at most this times ftol.
cdef const double SECANT_SLACK = 1e4
cdef const double MAX_BIAS = 1e-4  # the errors of differences may move x by so many standard errors
cdef const double SINGULAR_PIVOT = 1e-6  # below this pivot, r's own curvature may outweigh J'J
cdef const double VANISHED_FRACTION = 1e-12  # what has shrunk by this factor may stand for 0
cdef const double MAX_NOISE = 1e-3  # if r's relative error is larger, x is hardly determined


cdef inline bint is_all_noise(Run run) noexcept nogil:
    return noise(run) >= 1 / NOISE_MULTIPLE


cdef int first_order_test(Run run) except -1 nogil:
    """Returns the Reason for a success that a full step shows, or 0."""
    cdef double predicted = run.step.predicted, relative_change = 0, slope = 0
    cdef Py_ssize_t j
    if predicted <= (NOISE_MULTIPLE * noise(run)) ** 2 and (
            run.here.failures or run.last_predicted or run.J.pivot > SINGULAR_PIVOT):
        return RESIDUAL if is_all_noise(run) else STEP
    if noise(run) * CLEAR_SNR * 10 >= 1 and run.norm <= VANISHED_FRACTION * run.highest:
        return RESIDUAL
    for j in range(run.n):
        if run.z[j]:
            relative_change = max(relative_change, fabs(unscaled(run, j, run.z[j]) / run.x[j]))
            slope = max(slope, fabs(run.g[j]))
    if run.gtol > MAX_DEFAULT_TOL and slope <= run.gtol:
        return GRADIENT
    if run.xtol > MAX_DEFAULT_TOL and relative_change <= run.xtol:
        return STEP
    run.step.relative_change = relative_change
    if meets_ftol(run, 1) or will_meet_ftol(run):
        return DECREASE if not run.uses_secant or holds_without_secant(run) else 0
    if run.last_predicted and run.last_predicted / 2 <= predicted <= decrease_error(run):
        return NOISE_FLOOR
    return RESIDUAL if is_vanishing(run) else 0


cdef bint meets_ftol(Run run, double fraction) noexcept nogil:
    """Whether that fraction of the step would be negligible."""
    cdef double predicted = fraction * fraction * run.step.predicted
    return predicted <= run.ftol and (run.ftol > MAX_DEFAULT_TOL
                                      or fraction * run.step.relative_change <= STEP_TOLERANCE
                                      or predicted <= FTOL_FACTOR * run.ftol)


cdef bint will_meet_ftol(Run run) noexcept nogil:
    """Whether ftol should be met after this step, and the step is too short to need a new J."""
    cdef Py_ssize_t j
    if run.ends_with_jacobian or run.polished or run.here.failures or run.nit >= run.maxiter:
        return False
    cdef double rate = max(sqrt(run.step.predicted / run.last_predicted), MIN_RATE)
    if not meets_ftol(run, RATE_MARGIN * rate):
        return False
    for j in range(run.n):
        if fabs(run.z[j]) * run.norm > short_step(run, j) * run.norms[j]:
            return False
    return True


cdef bint holds_without_secant(Run run) except -1 nogil:
    solve_subproblem(run, INFINITY, False)
    cdef double predicted = run.step.predicted, pivot = run.J.pivot
    solve_subproblem(run, run.radius, True)
    run.J.pivot = pivot
    return predicted <= SECANT_SLACK * run.ftol


cdef bint is_vanishing(Run run) noexcept nogil:
    """Where x and r tend to 0 together, no rounding error ever stops them. So the step is compared
    with the rounding of the variables' sizes, once a step has failed or two have converged only
    linearly. One slow step may just have arrived at data that are far smaller than the start."""
    cdef Py_ssize_t j
    cdef double fraction = 10 * DBL_EPSILON if run.here.failures else DBL_EPSILON * DBL_EPSILON
    if not (run.here.failures or run.linear_steps > 1):
        return False
    for j in range(run.n):
        if fabs(run.z[j]) * run.norm > run.norms[j] * fraction * variable_size(run, j):
            return False
    return True


cdef inline bint may_be_biased(Run run) noexcept nogil:
    """Whether more accurate differences could move the answer by enough to matter."""
    return can_refine_jacobian(run) and run.request.differences.error > MAX_BIAS * run.J.pivot and (
        not (run.ftol > MAX_DEFAULT_TOL or run.kinks))


cdef inline bint deserves_final_step(Run run) noexcept nogil:
    cdef double least = FTOL_FACTOR * run.ftol * (1 if run.ends_with_jacobian else FTOL_FACTOR)
    return run.step.full and not run.polished and run.nit < run.maxiter and (
        run.step.predicted > least or not run.nit)


cdef bint is_flat(Run run) noexcept nogil:
    """Whether some variables are free to move, but none has been seen to change r."""
    cdef Py_ssize_t j
    cdef bint flat = False
    for j in range(run.n):
        if has_no_slope(run, j):
            flat = True
        elif not is_fixed(run, j):
            return False
    return flat and not run.here.slopeless_matter


cdef int final_reason(Run run) noexcept nogil:
    """The verdict, unless noise hides even a move of the variables by their sizes. Near x = 0, such
    a move changes r by more than the magnitude of its terms."""
    cdef double terms = run.terms
    if precision(run) > MAX_NOISE:
        terms = max(terms, largest_effect(run))
    return PRECISION if precision(run) * run.terms > MAX_NOISE * terms else run.verdict
