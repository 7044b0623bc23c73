# The convergence tests of a fit. r is the vector of residuals, J is its Jacobian, and p is the
# step. A "decrease" is a reduction of |r|^2, as a fraction of |r|^2.
#
# The main test compares `ftol` with the decrease predicted for a step that the trust region does
# not limit. No linear change of variables affects this test (Bates and Watts, "A relative offset
# orthogonality convergence criterion for nonlinear least squares"). With m residuals and n
# variables, a step with the decrease d moves x by sqrt(d * (m - n)) standard errors.
# Uses: run, subproblem
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt

from qnfast._protocol.codes cimport DECREASE, FLAT, GRADIENT, NOISE_FLOOR, PRECISION, RESIDUAL, STEP
from qnfast._verify.second_order cimport CLEAR_SNR

cdef const double NOISE_MULTIPLE = 2  # a change in r is noise if below this multiple of r's error
# After `ftol` is met, the iteration continues until max |p[j] / x[j]| <= STEP_TOLERANCE. That gives
# x five digits. An x[j] of 0 may never pass this test, so the iteration also ends at a decrease
# below FTOL_FACTOR * ftol.
cdef extern from "simd.h":  # from lanes.h; the solver for many fits at once shares these values
    const double STEP_TOLERANCE "QN_STEP_TOLERANCE"
    const double FTOL_FACTOR "QN_FTOL_FACTOR"
# The next step is expected to multiply the error in x by RATE_MARGIN * max(rate, MIN_RATE). Here
# `rate` is the convergence rate seen over the last step.
cdef const double MIN_RATE = 0.01
cdef const double RATE_MARGIN = 3
# A tolerance up to this is taken to be a default, such as SciPy's 1e-8, and the solver's stricter
# tests apply. A larger tolerance is applied exactly as the user gave it.
cdef const double MAX_DEFAULT_TOL = 1e-7
# A model that includes the secant estimate of the Hessian may predict too small a decrease. So
# success also requires the Gauss-Newton model to predict at most SECANT_SLACK * ftol.
cdef const double SECANT_SLACK = 1e4
# The largest acceptable shift of the solution by finite-difference errors, in standard errors.
cdef const double MAX_BIAS = 1e-4
# J counts as singular if a Cholesky pivot of J'J is below this. The second derivatives of r may
# then matter more than J'J.
cdef const double SINGULAR_PIVOT = 1e-6
# Once |r| or |x| has shrunk by this factor, the solver suspects that its limit is exactly 0.
cdef const double VANISHED_FRACTION = 1e-12
cdef const double MAX_NOISE = 1e-3  # a relative error in r above this leaves x poorly determined


cdef inline bint is_all_noise(Run run) noexcept nogil:
    return noise(run) >= 1 / NOISE_MULTIPLE


cdef int first_order_test(Run run) except -1 nogil:
    """Applies the convergence tests to the step just computed. Returns the Reason code of the test
    that passes, or 0 if none does."""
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
    """Whether the run can end after this step, without evaluating J again. The step must be very
    short, and the convergence rate must predict that `ftol` is then met."""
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
    """Detects convergence when x and r tend to 0 together. Rounding error never stops the steps in
    that case. The test passes if each p[j] is below the rounding error of a typical x[j].

    The test applies only after a rejected step, or after two steps of merely linear convergence.
    One slow step is not enough: the solution may just be far smaller than the starting point."""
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
    """Whether r seems not to depend on x at all. Returns False if the bounds fix every variable."""
    cdef Py_ssize_t j
    cdef bint flat = False
    for j in range(run.n):
        if has_no_slope(run, j):
            flat = True
        elif not is_fixed(run, j):
            return False
    return flat and not run.here.slopeless_matter


cdef int final_reason(Run run) noexcept nogil:
    """Returns the Reason code for a run that has converged. This is normally `run.verdict`, but is
    PRECISION if r is too noisy to determine x.

    The noise is compared with `run.terms`, the magnitude of the numbers summed in r. That magnitude
    vanishes near x = 0. So the noise must also be large compared with the change in r when one
    variable moves by its typical magnitude."""
    cdef double terms = run.terms
    if precision(run) > MAX_NOISE:
        terms = max(terms, largest_effect(run))
    return PRECISION if precision(run) * run.terms > MAX_NOISE * terms else run.verdict
