# Fits in lanes.
#
# A row is accepted where J'J is well conditioned, each variable has a clear effect, and the
# undamped step meets the driver's test. inv(J'J) then gives the covariance. A Jacobian that is no
# recording's must also predict the values at one more point.
cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, sqrt

from qnfast._kernels.lanes cimport QN_CHECKING, is_fixed, qn_group, qn_variable
from qnfast._kernels.vectors cimport simd
from qnfast._numerics.box cimport Box
from qnfast._protocol.codes cimport DECREASE, RESIDUAL, RUNNING, STEP
from qnfast._protocol.driver cimport Outcome
from qnfast._protocol.lanes cimport GIVEN_UP, Lanes

cdef const double MOST_FIT_INFLATION = 1e8  # J'J[j, j] inv(J'J)[j, j]: half the digits are left
cdef const double LEAST_EFFECT = 1e-10  # of the terms of r: the change that moving x[j] makes


@cython.final
cdef class FitLanes(Lanes):
    cdef bint absolute, keeps_values
    cdef double terms, inflation, decrease  # of the last measurement. The first is squared

    def __init__(self, plan, dict tables, bint exact, bint bounded, double most_rounds):
        Lanes.__init__(self, plan.n, plan.m, exact, tables.get("lower"), tables.get("upper"),
                       bounded)
        self.y, self.weights = tables.get("y"), tables.get("weights")
        self.absolute, self.keeps_values = plan.absolute, "y" not in tables
        self.settings.poisson = plan.loss == "poisson"
        # Where no last step is taken, it goes on to about the accuracy that one would give.
        self.settings.tolerance = plan.tolerances[0] * (1e-3 if self.keeps_values else 1)
        self.settings.most_rounds, self.settings.most_steps = most_rounds, plan.maxiter

    cdef void start(self, qn_group* group, Py_ssize_t lane, Py_ssize_t row, const double* x0,
                    const Box* box) noexcept nogil:
        cdef Py_ssize_t i, width = self.width
        Lanes.start(self, group, lane, row, x0, box)
        if self.y is not None:
            for i in range(group.m):
                group.y[i * width + lane] = self.y[row, i]
        elif not self.exact:  # the last row's check has used it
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
        """Unless the values are reported, it takes the last step, which needs no trial."""
        cdef Py_ssize_t i, j, n = group.n
        cdef const double* values = group.y if group.phase[lane] == QN_CHECKING else group.values
        cdef qn_variable* v
        cdef bint are_current = group.rounds[lane] and not group.refused[lane]
        Lanes.conclude(self, group, lane, reason, outcome)
        outcome.counts.njev -= group.phase[lane] == QN_CHECKING
        if self.keeps_values:
            for i in range(group.m):
                self.values[i] = values[i * self.width + lane] if are_current else NAN
        elif 0 < reason <= RESIDUAL:
            outcome.f = max(outcome.f - self.decrease, 0)
            for i in range(n):
                v = &group.variables[i]
                self.x[i] = min(max(self.x[i] + self.step[i], v.lower[lane]), v.upper[lane])
                for j in range(n):
                    self.g[i] += entry(self, group, lane, i, j) * self.step[j]
        if 0 < reason <= RESIDUAL:
            scale_inverse(self, group, lane, outcome.f)
        outcome.f /= 2

    cdef double difference_step(self, qn_group* group, Py_ssize_t lane,
                                Py_ssize_t j) noexcept nogil:
        """The rounding of the values goes as reach / h, and truncation as h / span."""
        cdef qn_variable* v = &group.variables[j]
        cdef double x = group.trial[j * self.width + lane], size = size_of_variable(v, lane)
        cdef double norm, reach, span
        if group.rounds[lane] and self.y is not None:
            norm = sqrt(entry(self, group, lane, j, j))
            reach = sqrt(group.size_of_values[lane]) / norm
            span = min(max(10 * sqrt(group.first_f[lane]) / norm, 1e-4 * reach), reach, size)
            size = sqrt(max(reach, size) * span)
        return within(v, lane, x, sqrt(DBL_EPSILON) * size) - x


cdef inline double entry(FitLanes self, const qn_group* group, Py_ssize_t lane, Py_ssize_t i,
                         Py_ssize_t j) noexcept nogil:
    """Of J'J."""
    return group.matrix[(max(i, j) * group.n + min(i, j)) * self.width + lane]


cdef bint is_weighted(FitLanes self, const qn_group* group, Py_ssize_t lane) noexcept nogil:
    """A row has weights of 1 if its neighbours have gaps."""
    cdef Py_ssize_t i
    if group.weights:
        for i in range(group.m):
            if group.weights[i * self.width + lane] != 1:
                return True
    return False


cdef int measure(FitLanes self, qn_group* group, Py_ssize_t lane) noexcept nogil:
    """The verdict on the iterate. After a success, `inverse` is inv(J'J) of all variables that are
    not fixed, and `step` is that of the free ones."""
    cdef Py_ssize_t i, j, n = group.n
    cdef unsigned free = free_variables(group, lane)
    cdef double f = group.f[lane], squares, largest = f
    cdef bint has_digits = True
    cdef qn_variable* v
    self.terms, self.inflation = group.size_of_values[lane], 1
    for i in range(n):
        v, squares = &group.variables[i], entry(self, group, lane, i, i)
        self.terms += squares * v.x[lane] ** 2
        largest = max(largest, squares * size_of_variable(v, lane) ** 2)
        for j in range(i + 1):
            self.inverse[i, j] = self.inverse[j, i] = entry(self, group, lane, i, j)
    self.decrease = newton_step(self, group, lane, free)
    cdef double least = LEAST_EFFECT * LEAST_EFFECT * max(largest, self.terms)
    if not (self.decrease >= 0 and least > 1e-280 and group.least_mean[lane] > 1e-6):
        return GIVEN_UP
    for j in range(n):
        v, squares = &group.variables[j], entry(self, group, lane, j, j)
        if is_fixed(v, lane):
            continue
        if not (squares * size_of_variable(v, lane) ** 2 > least and (
                free >> j & 1 or sweep(&self.inverse[0, 0], n, j))):
            return GIVEN_UP
        if free >> j & 1 and squares * (v.x[lane] - v.x0[lane]) ** 2 <= least:
            return GIVEN_UP  # a symmetry may have kept it on a saddle, which J'J cannot show
        if not free >> j & 1 and v.g[lane] ** 2 <= LEAST_EFFECT * squares * f:
            return GIVEN_UP  # likewise, on a bound
        has_digits &= fabs(self.step[j]) <= 3e-5 * fabs(v.x[lane])
    for j in range(n):
        if not is_fixed(&group.variables[j], lane):
            squares = entry(self, group, lane, j, j)
            self.inflation = max(self.inflation, self.inverse[j, j] * squares)
    if not self.inflation <= MOST_FIT_INFLATION:
        return GIVEN_UP
    cdef double noise = 100 * DBL_EPSILON * DBL_EPSILON * self.terms
    if f * group.tolerance < noise and is_weighted(self, group, lane):
        return GIVEN_UP  # the rounding of heavy points may hide the others
    if self.decrease <= noise:
        return RESIDUAL if f <= noise else STEP
    return DECREASE if self.decrease <= group.tolerance * f * (1 if has_digits else 1e-4) else (
        RUNNING)


cdef void scale_inverse(FitLanes self, const qn_group* group, Py_ssize_t lane,
                        double f) noexcept nogil:
    """Makes it the covariance, as `write_covariance` does."""
    cdef Py_ssize_t i, j, freedom = group.m
    cdef double variance = 1
    if not self.absolute:
        if group.weights:
            for i in range(group.m):
                freedom -= group.weights[i * self.width + lane] == 0
        for j in range(group.n):
            freedom -= not is_fixed(&group.variables[j], lane)
        variance = max(f, DBL_EPSILON * DBL_EPSILON * self.terms) / max(freedom, 0)
    for i in range(group.n):
        for j in range(i + 1):
            if is_fixed(&group.variables[i], lane) or is_fixed(&group.variables[j], lane):
                self.inverse[i, j] = 0
            else:
                self.inverse[i, j] = variance * self.inverse[i, j] if freedom > 0 else INFINITY
            self.inverse[j, i] = self.inverse[i, j]


cdef double check_length(FitLanes self, const qn_group* group, Py_ssize_t lane) noexcept nogil:
    """The change in r that each variable's move in the check makes."""
    cdef double least = self.terms
    cdef Py_ssize_t j
    for j in range(group.n):
        if not is_fixed(&group.variables[j], lane):
            least = min(least, entry(self, group, lane, j, j)
                        * size_of_variable(&group.variables[j], lane) ** 2)
    return 1e-7 * sqrt(sqrt(least) * sqrt(min(self.terms, 1e4 * least)))


cdef void place_check(FitLanes self, qn_group* group, Py_ssize_t lane) noexcept nogil:
    """The data are needed no more, so the values take their place. d keeps the point."""
    cdef double length = check_length(self, group, lane), move
    cdef Py_ssize_t i, j
    cdef qn_variable* v
    group.phase[lane] = QN_CHECKING
    for j in range(group.n):
        v = &group.variables[j]
        move = (-length if j % 2 else length) / sqrt(entry(self, group, lane, j, j))
        v.d[lane] = v.x[lane] if is_fixed(v, lane) else within(v, lane, v.x[lane], move)
        group.trial[j * self.width + lane] = v.d[lane]
    for i in range(group.m):
        group.y[i * self.width + lane] = group.values[i * self.width + lane]


cdef bint is_as_predicted(FitLanes self, const qn_group* group, Py_ssize_t lane) noexcept nogil:
    """Whether the errors of J move x by under 1e-4 of a standard error. Where J is wrong by a share
    e, that move and the error of the covariance are both e sqrt(inflation)."""
    cdef double error, squares = 0
    cdef Py_ssize_t i, j, at
    for j in range(group.n):
        self.x[j] = group.variables[j].d[lane] - group.variables[j].x[lane]
    for i in range(group.m):
        at = i * self.width + lane
        error = group.values[at] - group.y[at]
        for j in range(group.n):
            error -= group.columns[j][at] * self.x[j]
        if group.weights:
            error = error * group.weights[at] if group.weights[at] else 0
        squares += error * error
    return sqrt(squares * self.inflation) <= 1e-4 * check_length(self, group, lane)
