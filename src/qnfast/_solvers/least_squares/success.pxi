# The convergence tests of a fit. p is the step, and a "decrease" is a fraction of |r|^2.
#
# The main test is on the decrease that the undamped step predicts, so no linear change of variables
# affects it (Bates and Watts, "A relative offset orthogonality convergence criterion for nonlinear
# least squares"). With m residuals and n variables, a step with the decrease d moves x by
# sqrt(d * (m - n)) standard errors.
# Uses: run, subproblem
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt

from qnfast._protocol.codes cimport DECREASE, FLAT, GRADIENT, NOISE_FLOOR, PRECISION, RESIDUAL, STEP
from qnfast._verify.second_order cimport CLEAR_SNR

cdef const double NOISE_MULTIPLE = 2  # a change in r below this times r's error counts as noise
# Once ftol is met, the iteration goes on until max |p[j] / x[j]| <= STEP_TOLERANCE, which gives
# five digits. Since an x[j] may be 0, a decrease below FTOL_FACTOR * ftol also ends it.
cdef extern from "simd.h":  # the values are in lanes.h, shared with the SIMD solver for batches
    const double STEP_TOLERANCE "QN_STEP_TOLERANCE"
    const double FTOL_FACTOR "QN_FTOL_FACTOR"
# A step is expected to multiply the error in x by RATE_MARGIN * max(the observed rate, MIN_RATE).
cdef const double MIN_RATE = 0.01
cdef const double RATE_MARGIN = 3
# A tolerance up to this is treated as SciPy's default. A larger one is applied literally.
cdef const double MAX_DEFAULT_TOL = 1e-7
# Convergence with the secant term counts only if the Gauss-Newton decrease is <= this * ftol.
cdef const double SECANT_SLACK = 1e4
cdef const double MAX_BIAS = 1e-4  # finite differences may bias x by this many standard errors
cdef const double SINGULAR_PIVOT = 1e-6  # below this Cholesky pivot, r's curvature may outweigh J'J
cdef const double VANISHED_FRACTION = 1e-12  # a value shrunk by this factor may really be 0
cdef const double MAX_NOISE = 1e-3  # if r's relative error is larger, x is hardly determined


cdef inline bint is_all_noise(Run run) noexcept nogil:
    return noise(run) >= 1 / NOISE_MULTIPLE


cdef int first_order_test(Run run) except -1 nogil:
    """Returns the Reason code of the convergence test that the undamped step passes, or 0."""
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
    """Whether the step, multiplied by `fraction`, is small enough to count as converged."""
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
    """Detects convergence where x and r tend to 0 together, so that rounding never stops the steps.
    The step must be below the rounding error of the variables' typical magnitudes. The test applies
    only after a rejected step, or two steps of linear convergence. One such step is not enough: it
    may just have reached data that are far smaller than the starting values."""
    cdef Py_ssize_t j
    cdef double fraction = 10 * DBL_EPSILON if run.here.failures else DBL_EPSILON * DBL_EPSILON
    if not (run.here.failures or run.linear_steps > 1):
        return False
    for j in range(run.n):
        if fabs(run.z[j]) * run.norm > run.norms[j] * fraction * variable_size(run, j):
            return False
    return True


cdef inline bint may_be_biased(Run run) noexcept nogil:
    """Whether more accurate finite differences could move the solution by enough to matter."""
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
    """Returns `run.verdict`, or PRECISION if r is too noisy to determine x. The noise is compared
    with the terms summed in r. Those vanish near x = 0, so it is also compared with the change in r
    when a variable moves by its typical magnitude."""
    cdef double terms = run.terms
    if precision(run) > MAX_NOISE:
        terms = max(terms, largest_effect(run))
    return PRECISION if precision(run) * run.terms > MAX_NOISE * terms else run.verdict
