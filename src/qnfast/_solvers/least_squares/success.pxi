# Whether the iterate is a minimum.
#
# The test is on the undamped step, so it is the same in any units, and for any linear change of the
# variables (Bates and Watts, "A relative offset orthogonality convergence criterion for nonlinear
# least squares"). With m - n degrees of freedom, a decrease d is worth sqrt(d (m - n)) standard
# errors.
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt

from qnfast._numerics.precision cimport RESOLVED
from qnfast._protocol.codes cimport DECREASE, FLAT, GRADIENT, NOISE_FLOOR, PRECISION, RESIDUAL, STEP
from qnfast._verify.diagnosis cimport line_step
from qnfast._verify.scales cimport span_by

cdef const double AT_NOISE = 2  # times the noise: a part of r that no step can be seen to remove
# Beyond ftol, the iteration goes on until each variable has five digits, or until the decrease is
# FURTHER times smaller, as it must for a variable that is 0 within its error.
cdef const double DIGITS = 3e-5
cdef const double FURTHER = 1e-4
# A step leaves about the share of the error that the last one did, but is not trusted to leave less
# than FASTEST; and MARGIN times that is allowed for.
cdef const double FASTEST = 0.01
cdef const double MARGIN = 3
cdef const double LOOSE = 1e-7  # a tolerance above this is not just SciPy's default, written out
cdef const double UNSURE_SECANT = 1e4  # times ftol: what S may hide of the Gauss-Newton decrease
cdef const double BIAS = 1e-4  # standard errors, by which the errors of differences may move x
cdef const double SINGULAR = 1e-6  # a pivot below which r's own curvature may outweigh J'J
cdef const double VANISHED = 1e-12  # of the highest |r|: with a digit or two left, r counts as 0
cdef const double LINEAR_RATE = 1e-6  # of |r|: where J is regular, a last step leaves less
cdef const double MOST_NOISE = 1e-3  # of r's terms: with more, x is hardly determined


cdef inline double span(const Run* run, Py_ssize_t j) noexcept nogil:
    """A guess at the distance over which x[j] changes the shape of r. Its size and the highest |r|
    may both be those of a far start. But where r is vanishing, its terms may be too."""
    cdef double level = run.highest if run.step.predicted > HALF else min(run.highest, run.terms)
    return span_by(variable_size(run, j), run.x[j], level, run.norms[j], 0)


cdef inline double largest_effect(const Run* run) noexcept nogil:
    """On r, of a move of one variable by its size."""
    cdef Py_ssize_t j
    cdef double largest = 0
    for j in range(run.n):
        largest = max(largest, run.norms[j] * variable_size(run, j))
    return largest


cdef inline bint has_no_slope(const Run* run, Py_ssize_t j) noexcept nogil:
    return not is_held(run, j) and (
        run.norms[j] * variable_size(run, j)
        <= RESOLVED * DBL_EPSILON * min(run.norm, run.pins.soft_norm))


cdef int first_order_test(FitDriver self) except -1 nogil:
    """For a full step: the reason for a success, or 0."""
    cdef Run* run = self.run
    cdef double predicted = run.step.predicted, moved = 0, slope = 0
    cdef Py_ssize_t j
    if predicted <= (AT_NOISE * noise(run)) ** 2 and (run.here.failures or (
            run.last_predicted or run.pivot > SINGULAR)):
        return RESIDUAL if noise(run) >= 1 / AT_NOISE else STEP
    if noise(run) * CLEAR * 10 >= 1 and run.norm <= VANISHED * run.highest:
        return RESIDUAL
    for j in range(run.n):
        moved = max(moved, fabs(run.z[j] * run.norm / run.norms[j] / run.x[j]) if run.z[j] else 0)
        slope = max(slope, fabs(run.g[j]) if run.z[j] else 0)
    if self.gtol > LOOSE and slope <= self.gtol:
        return GRADIENT
    if moved <= self.xtol > LOOSE:
        return STEP
    run.step.moved = moved
    if meets_ftol(self, 1) or anticipates(self):
        return DECREASE if not run.uses_secant or holds_without_secant(self) else 0
    if run.last_predicted and run.last_predicted / 2 <= predicted <= rounding(run):
        return NOISE_FLOOR
    return RESIDUAL if is_vanishing(run) else 0


cdef bint meets_ftol(FitDriver self, double share) noexcept nogil:
    """For that share of the step."""
    cdef double predicted = share * share * self.run.step.predicted
    return predicted <= self.ftol and (self.ftol > LOOSE or share * self.run.step.moved <= DIGITS
                                       or predicted <= FURTHER * self.ftol)


cdef bint anticipates(FitDriver self) noexcept nogil:
    """Whether it will hold after this step, which is so short that J need not be found again."""
    cdef Run* run = self.run
    cdef Py_ssize_t j
    if self.ends_with_jacobian or run.polished or run.here.failures or run.nit >= self.maxiter or (
            not meets_ftol(self, MARGIN * max(sqrt(run.step.predicted / run.last_predicted),
                                              FASTEST))):
        return False
    for j in range(run.n):
        if fabs(run.z[j]) * run.norm > line_step() * span(run, j) * run.norms[j]:
            return False
    return True


cdef bint holds_without_secant(FitDriver self) except -1 nogil:
    cdef Run* run = self.run
    self.subproblem.solve(run, INFINITY, False)
    cdef double predicted = run.step.predicted, pivot = run.pivot
    self.subproblem.solve(run, run.radius, True)
    run.pivot = pivot
    return predicted <= UNSURE_SECANT * self.ftol


cdef bint is_vanishing(const Run* run) noexcept nogil:
    """Where x and r tend to 0 together, there is no rounding to stop at. So that of the variables'
    sizes serves, once a step has failed or the convergence is linear. One slow step does not show
    that, since it may have arrived at data that are far smaller than the start."""
    cdef Py_ssize_t j
    cdef double share = 10 * DBL_EPSILON if run.here.failures else DBL_EPSILON * DBL_EPSILON
    if not (run.here.failures or run.linear > 1):
        return False
    for j in range(run.n):
        if fabs(run.z[j]) * run.norm > run.norms[j] * share * variable_size(run, j):
            return False
    return True


cdef int conclude(FitDriver self) except -1 nogil:
    """From the first-order test to the end."""
    cdef Run* run = self.run
    if run.verdict == RESIDUAL:
        return succeed(run)
    if run.doubtful and may_diagnose(run):
        return diagnose(self)
    if is_crude(run) and run.request.differences.error > BIAS * run.pivot and not (
            self.ftol > LOOSE or run.kinks):
        return refine(run) if run.remedies.lines or run.nreset else diagnose(self)
    if not run.polished and place_probe(self):
        return ask_values(self, PROBING)
    if run.here.probed:  # they have used the subproblem
        self.subproblem.solve(run, run.radius, False)
    if run.step.full and not run.polished and run.nit < self.maxiter and (
            run.step.predicted > FURTHER * self.ftol * (1 if self.ends_with_jacobian else FURTHER)
            or not run.nit) and place_step(run):
        run.step.closing = True
        return ask_values(self, TRYING)
    return close(self)


cdef int close(FitDriver self) except -1 nogil:
    cdef Run* run = self.run
    cdef Py_ssize_t j
    cdef bint flat = False
    if run.kinks and run.phase != LOCATING:
        return locate_kinks(self)
    if run.doubtful and may_diagnose(run):
        return diagnose(self)
    for j in range(run.n):
        if not (is_held(run, j) or has_no_slope(run, j)):
            return succeed(run)
        flat |= not is_held(run, j)
    return end(run, FLAT) if flat and not run.here.responds else succeed(run)


cdef int succeed(Run* run) noexcept nogil:
    """Unless noise hides the variables' sizes. Near x = 0, those are more than the terms show."""
    cdef double terms = run.terms
    if precision(run) > MOST_NOISE:
        terms = max(terms, largest_effect(run))
    return end(run, PRECISION if precision(run) * run.terms > MOST_NOISE * terms else run.verdict)
