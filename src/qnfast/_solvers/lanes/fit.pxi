# Starts least-squares fits, and tests their answers. Several fits run at once with SIMD vectors.
# `group` holds these fits, and `lane` is the index of one of them. `row` is that fit's index among
# all the user's fits. A fit that is "given up" here is solved again by the general least-squares
# solver, which handles one fit at a time.
#
# r is the vector of residuals, J is its Jacobian, and g = J'r. The objective f is |r|^2, except
# that a Poisson fit uses the deviance. The "values" are the outputs of the user's model.
#
# A fit is accepted if it passes these tests, and inv(J'J) then gives its covariance:
# - J'J is well conditioned.
# - Each variable has a clear effect on r.
# - The Gauss-Newton step passes the general solver's stopping test.
# - J predicts the values at one nearby "check point". This test is skipped if J comes from
#   automatic differentiation.
#
# Uses: measure
cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, sqrt

from qnfast._kernels.lanes cimport (
    QN_CHECKING, QN_FTOL_FACTOR, QN_STEP_TOLERANCE, is_fixed, qn_group, qn_variable,
)
from qnfast._kernels.vectors cimport simd
from qnfast._numerics.box cimport Box
from qnfast._protocol.codes cimport DECREASE, RESIDUAL, RUNNING, STEP
from qnfast._protocol.driver cimport Outcome
from qnfast._protocol.lanes cimport GIVEN_UP, Lanes

# A fit is given up if (J'J)[j, j] * inv(J'J)[j, j] exceeds this limit for any j. At the limit,
# inv(J'J) has lost half its digits.
cdef const double MAX_FIT_INFLATION = 1e8
cdef const double MIN_EFFECT = 1e-10  # a relative change in r below this value counts as no change


@cython.final
cdef class FitLanes(Lanes):
    cdef bint absolute  # true if the covariance is inv(J'J), not scaled by the residual variance
    cdef bint keeps_values  # true if the result must report r at x, as `least_squares` does
    # The function `measure` sets the next three fields.
    # `magnitude` is |values|^2 plus the sum over j of (J'J)[j, j] * x[j]^2. The rounding error of r
    # is about DBL_EPSILON * sqrt(magnitude).
    cdef double magnitude
    cdef double inflation  # max over j of (J'J)[j, j] * inv(J'J)[j, j]
    cdef double decrease  # the decrease of f that the Gauss-Newton step predicts

    def __init__(self, plan, dict tables, bint exact, bint bounded, double most_rounds):
        Lanes.__init__(self, plan.n, plan.m, exact, tables.get("lower"), tables.get("upper"),
                       bounded)
        self.y, self.weights = tables.get("y"), tables.get("weights")
        self.absolute, self.keeps_values = plan.absolute, "y" not in tables
        self.settings.poisson = plan.loss == "poisson"
        self.settings.tolerance = plan.tolerances[0]
        # If the result must report r at x, `conclude` cannot take a final Gauss-Newton step. A
        # tighter tolerance makes up for the missing step.
        if self.keeps_values:
            self.settings.tolerance *= 1e-3
        self.settings.most_rounds, self.settings.most_steps = most_rounds, plan.maxiter

    cdef void start(self, qn_group* group, Py_ssize_t lane, Py_ssize_t row, const double* x0,
                    const Box* box) noexcept nogil:
        cdef Py_ssize_t i, width = self.width
        Lanes.start(self, group, lane, row, x0, box)
        if self.y is not None:
            for i in range(group.m):
                group.y[i * width + lane] = self.y[row, i]
        # `place_check` may have left the values of an earlier fit in `group.y`.
        elif not self.exact:
            for i in range(group.m):
                group.y[i * width + lane] = 0
        if self.weights is not None:
            for i in range(group.m):
                group.weights[i * width + lane] = self.weights[row, i]

    cdef unsigned advance(self, qn_group* group) noexcept nogil:
        return simd.gauss_newton_round(group)

    cdef int attend(self, qn_group* group, Py_ssize_t lane) noexcept nogil:
        if group.failures[lane] == INFINITY:
            return GIVEN_UP
        cdef int reason = measure(self, group, lane)
        if reason <= 0 or self.exact:
            return reason
        if group.phase[lane] == QN_CHECKING:
            return reason if is_as_predicted(self, group, lane) else GIVEN_UP
        place_check(self, group, lane)
        return RUNNING

    cdef void conclude(self, qn_group* group, Py_ssize_t lane, int reason,
                       Outcome* outcome) noexcept nogil:
        """Fills in the result. After a success, x takes one last Gauss-Newton step, and the model
        is not evaluated at the new x. That step is skipped if the result must report r at x."""
        cdef Py_ssize_t i, j, n = group.n
        cdef const double* values = group.y if group.phase[lane] == QN_CHECKING else group.values
        cdef qn_variable* v
        cdef bint are_current = group.rounds[lane] and not group.refused[lane]
        Lanes.conclude(self, group, lane, reason, outcome)
        if group.phase[lane] == QN_CHECKING:  # J was not computed at the check point
            outcome.counts.njev -= 1
        if self.keeps_values:
            for i in range(group.m):
                self.values[i] = values[i * self.width + lane] if are_current else NAN
        elif 0 < reason <= RESIDUAL:
            outcome.f = max(outcome.f - self.decrease, 0)
            for i in range(n):
                v = &group.variables[i]
                self.x[i] = min(max(self.x[i] + self.step[i], v.lower[lane]), v.upper[lane])
                for j in range(n):
                    self.g[i] += JJ(self, group, lane, i, j) * self.step[j]
        if 0 < reason <= RESIDUAL:
            scale_inverse(self, group, lane, outcome.f)
        outcome.f /= 2

    cdef double difference_step(self, qn_group* group, Py_ssize_t lane,
                                Py_ssize_t j) noexcept nogil:
        """Returns the forward-difference step h for x[j].

        `reach` = |values| / |J[:, j]| is the change in x[j] that would change the values by their
        own size. `length_scale` estimates the distance in x[j] over which J changes. Column j of J
        has a relative rounding error of about DBL_EPSILON * reach / h. Its relative truncation
        error is about h / length_scale. The two errors are equal at
        h = sqrt(DBL_EPSILON * reach * length_scale).
        """
        cdef qn_variable* v = &group.variables[j]
        cdef double x = group.trial[j * self.width + lane], size = size_of_variable(v, lane)
        cdef double norm, reach, length_scale
        if group.rounds[lane] and self.y is not None:
            norm = sqrt(JJ(self, group, lane, j, j))
            reach = sqrt(group.size_of_values[lane]) / norm
            length_scale = max(10 * sqrt(group.first_f[lane]) / norm, 1e-4 * reach)
            size = sqrt(max(reach, size) * min(length_scale, reach, size))
        return within(v, lane, x, sqrt(DBL_EPSILON) * size) - x


cdef inline double JJ(FitLanes self, const qn_group* group, Py_ssize_t lane, Py_ssize_t i,
                      Py_ssize_t j) noexcept nogil:
    """Returns (J'J)[i, j]. `group.matrix` stores only the lower triangle of J'J."""
    return group.matrix[(max(i, j) * group.n + min(i, j)) * self.width + lane]


cdef bint is_weighted(FitLanes self, const qn_group* group, Py_ssize_t lane) noexcept nogil:
    """Whether this fit has a weight other than 1. An unweighted fit can still have an array of
    weights. If any of the user's fits has missing data, all of them get such an array."""
    cdef Py_ssize_t i
    if group.weights:
        for i in range(group.m):
            if group.weights[i * self.width + lane] != 1:
                return True
    return False


cdef int measure(FitLanes self, qn_group* group, Py_ssize_t lane) noexcept nogil:
    """Tests whether x is a solution. Returns RUNNING, GIVEN_UP or the reason for a success.

    Sets `self.step` to the Gauss-Newton step, and `self.inverse` to inv(J'J). Variables with equal
    bounds are left out of J for this inverse.
    """
    cdef Py_ssize_t i, j, n = group.n
    cdef unsigned free = free_variables(group, lane)
    cdef double f = group.f[lane], squares, largest = f
    cdef bint has_digits = True
    cdef qn_variable* v
    self.magnitude, self.inflation = group.size_of_values[lane], 1
    for i in range(n):
        v, squares = &group.variables[i], JJ(self, group, lane, i, i)
        self.magnitude += squares * v.x[lane] ** 2
        largest = max(largest, squares * size_of_variable(v, lane) ** 2)
        for j in range(i + 1):
            self.inverse[i, j] = self.inverse[j, i] = JJ(self, group, lane, i, j)
    self.decrease = newton_step(self, group, lane, free)
    cdef double negligible = MIN_EFFECT * MIN_EFFECT * max(largest, self.magnitude)
    if not (self.decrease >= 0 and negligible > 1e-280 and group.least_mean[lane] > 1e-6):
        return GIVEN_UP
    for j in range(n):
        v, squares = &group.variables[j], JJ(self, group, lane, j, j)
        if is_fixed(v, lane):
            continue
        if not squares * size_of_variable(v, lane) ** 2 > negligible:
            return GIVEN_UP
        # A symmetry of the model may keep x[j] at a saddle point, which J'J cannot reveal. So the
        # fit is given up if a free variable has not moved from its start. It is also given up if a
        # variable on a bound has g[j] near 0.
        if free >> j & 1:
            if squares * (v.x[lane] - v.x0[lane]) ** 2 <= negligible:
                return GIVEN_UP
        elif not sweep(self, n, j) or v.g[lane] ** 2 <= MIN_EFFECT * squares * f:
            return GIVEN_UP
        has_digits &= fabs(self.step[j]) <= QN_STEP_TOLERANCE * fabs(v.x[lane])
    for j in range(n):
        if not is_fixed(&group.variables[j], lane):
            self.inflation = max(self.inflation, self.inverse[j, j] * JJ(self, group, lane, j, j))
    if not self.inflation <= MAX_FIT_INFLATION:
        return GIVEN_UP
    cdef double noise = 100 * DBL_EPSILON * DBL_EPSILON * self.magnitude
    cdef double allowed = group.tolerance * f
    if allowed < noise and is_weighted(self, group, lane):
        # The rounding error of heavily weighted residuals may swamp the other residuals.
        return GIVEN_UP
    if self.decrease <= noise:
        return RESIDUAL if f <= noise else STEP
    if not has_digits:
        allowed *= QN_FTOL_FACTOR
    return DECREASE if self.decrease <= allowed else RUNNING


cdef void scale_inverse(FitLanes self, const qn_group* group, Py_ssize_t lane,
                        double f) noexcept nogil:
    """Turns `self.inverse` from inv(J'J) into the covariance, as the general solver does."""
    cdef Py_ssize_t i, j, freedom = group.m
    cdef double variance = 1
    if not self.absolute:
        if group.weights:
            for i in range(group.m):
                freedom -= group.weights[i * self.width + lane] == 0
        for j in range(group.n):
            freedom -= not is_fixed(&group.variables[j], lane)
        variance = max(f, DBL_EPSILON * DBL_EPSILON * self.magnitude) / max(freedom, 0)
    for i in range(group.n):
        for j in range(i + 1):
            if is_fixed(&group.variables[i], lane) or is_fixed(&group.variables[j], lane):
                self.inverse[i, j] = 0
            else:
                self.inverse[i, j] = variance * self.inverse[i, j] if freedom > 0 else INFINITY
            self.inverse[j, i] = self.inverse[i, j]


cdef double check_length(FitLanes self, const qn_group* group, Py_ssize_t lane) noexcept nogil:
    """Returns the size of the change in r that each variable should cause at the check point. Each
    variable is moved so that it alone would change r by a vector of this norm."""
    cdef double least = self.magnitude
    cdef Py_ssize_t j
    for j in range(group.n):
        if not is_fixed(&group.variables[j], lane):
            least = min(least, JJ(self, group, lane, j, j)
                        * size_of_variable(&group.variables[j], lane) ** 2)
    return 1e-7 * sqrt(sqrt(least) * sqrt(min(self.magnitude, 1e4 * least)))


cdef void place_check(FitLanes self, qn_group* group, Py_ssize_t lane) noexcept nogil:
    """Makes the check point the next point to evaluate. Saves the values at x in `group.y`. This
    overwrites the observed data, which are not needed again."""
    cdef double length = check_length(self, group, lane), move, point
    cdef Py_ssize_t i, j
    cdef qn_variable* v
    group.phase[lane] = QN_CHECKING
    for j in range(group.n):
        v = &group.variables[j]
        move = (-length if j % 2 else length) / sqrt(JJ(self, group, lane, j, j))
        point = v.x[lane] if is_fixed(v, lane) else within(v, lane, v.x[lane], move)
        group.trial[j * self.width + lane], v.d[lane] = point, point - v.x[lane]
    for i in range(group.m):
        group.y[i * self.width + lane] = group.values[i * self.width + lane]


cdef bint is_as_predicted(FitLanes self, const qn_group* group, Py_ssize_t lane) noexcept nogil:
    """Whether J predicts the values at the check point accurately enough.

    Suppose that J has the relative error e. The solution x is then wrong by about
    e * sqrt(self.inflation) standard errors. The covariance has a relative error of about the same
    size. The test requires this number to be at most 1e-4.
    """
    cdef double error, squares = 0
    cdef Py_ssize_t i, j, at
    for i in range(group.m):
        at = i * self.width + lane
        error = group.values[at] - group.y[at]
        for j in range(group.n):
            error -= group.columns[j][at] * group.variables[j].d[lane]
        if group.weights:
            error = error * group.weights[at] if group.weights[at] else 0
        squares += error * error
    return sqrt(squares * self.inflation) <= 1e-4 * check_length(self, group, lane)
