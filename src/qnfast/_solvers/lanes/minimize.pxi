# The default minimization in lanes.
#
# With no tolerance given, a row is accepted in three steps. A short move of each free variable
# measures the Hessian B. Newton's step must be negligible. And at one more point, ten times as far,
# f and g must be what B predicts. That fails for a wrong gradient, for noise, at a kink, and where
# the curvature is about to vanish, as it does on the way to a saddle.
cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs, isfinite, sqrt

from qnfast._kernels.lanes cimport (
    QN_CHECKING, QN_ITERATING, QN_MEASURING, QN_STARTING, qn_group, qn_variable,
)
from qnfast._kernels.vectors cimport simd
from qnfast._numerics.precision cimport RESOLVED
from qnfast._numerics.scales cimport first_move, first_step, is_zero, units_differ
from qnfast._numerics.significance cimport negligible_length, significant, variation
from qnfast._protocol.codes cimport DECREASE, GRADIENT, RUNNING
from qnfast._protocol.driver cimport Outcome
from qnfast._protocol.lanes cimport GIVEN_UP, Lanes

cdef const double DIFFERENCE_STEP = 1e-7  # of a variable's scale
cdef const double CHECK_STEP = 1e-5  # likewise, at least
# B[j, j] inv(B)[j, j]. The errors of differences grow by that factor, and are then a tenth.
cdef const double MOST_INFLATION = 1e6


@cython.final
cdef class MinimizeLanes(Lanes):
    def __init__(self, plan, bint exact, bint bounded, double most_rounds):
        Lanes.__init__(self, plan.n, 1, exact, plan.lower, plan.upper, bounded)
        self.settings.automatic = plan.gtol is None
        self.settings.tolerance = 1e-5 if plan.gtol is None else plan.gtol
        self.settings.most_rounds, self.settings.most_steps = most_rounds, plan.maxiter

    cdef unsigned advance(self, qn_group* group) noexcept nogil:
        return simd.bfgs_round(group)

    cdef void aim(self, qn_group* group) noexcept nogil:
        simd.bfgs_trials(group)

    cdef int attend(self, qn_group* group, Py_ssize_t lane) noexcept nogil:
        cdef double phase = group.phase[lane]
        if group.rounds[lane] >= group.most_rounds or group.nit[lane] >= group.most_steps:
            return GIVEN_UP
        if phase == QN_MEASURING:
            return take_column(self, group, lane)
        if phase == QN_CHECKING:
            return check_prediction(self, group, lane)
        if phase == QN_STARTING:
            if not begin(self, group, lane):
                return GIVEN_UP
            if group.gnorm[lane] > group.tolerance:
                return RUNNING
        if not group.automatic:
            return GRADIENT if group.gnorm[lane] <= group.tolerance else GIVEN_UP
        if phase == QN_STARTING or group.failures[lane] or is_negligible(
                group, lane, group.decrease[lane], 3):
            return begin_measurement(self, group, lane)
        return RUNNING

    cdef void conclude(self, qn_group* group, Py_ssize_t lane, int reason,
                       Outcome* outcome) noexcept nogil:
        """The matrix is the measured one where there is one, and else H."""
        cdef Py_ssize_t i, j, n = group.n
        Lanes.conclude(self, group, lane, reason, outcome)
        for i in range(n):
            for j in range(i + 1):
                self.inverse[i, j] = self.inverse[j, i] = group.matrix[
                    (i * n + j) * self.width + lane]


cdef inline bint begin(Lanes self, qn_group* group, Py_ssize_t lane) noexcept nogil:
    """Takes the answer at the start, and sets H and d as `begin_model` does. Returns whether that
    answer is finite."""
    cdef double[16] units
    cdef double x, f = group.values[lane], zero = 0 * f, room
    cdef double length = 0, slope = 0, steepest = 0, gnorm = 0
    cdef Py_ssize_t i, j, n = group.n
    cdef qn_variable* v
    for j in range(n):
        v = &group.variables[j]
        v.g[lane], v.last_s[lane], v.last_y[lane] = group.columns[j][lane], 0, 0
        v.held[lane], units[j], zero = 0, 1, zero + 0 * v.g[lane]
        room = v.x[lane] - v.lower[lane] if v.g[lane] > 0 else v.upper[lane] - v.x[lane]
        self.x[j], self.g[j] = v.x[lane], v.g[lane] if room > 0 else 0
        gnorm = max(gnorm, min(fabs(v.g[lane]), room))
    if units_differ(n, &self.x[0], &self.g[0]):
        for j in range(n):
            units[j] = 1 if is_zero(self.x[j]) else fabs(self.x[j])
    for j in range(n):
        x = (self.x[j] if units[j] == 1 else 1) * (self.g[j] == group.variables[j].g[lane])
        length, slope = length + x * x, slope + (self.g[j] * units[j]) ** 2
        steepest = max(steepest, fabs(self.g[j]) * units[j] / first_move(x))
    cdef double gamma = 1 / max(sqrt(slope / max(length, 1)) / first_step(), steepest) if (
        slope) else 1
    for i in range(n):
        for j in range(n):
            group.matrix[(i * n + j) * self.width + lane] = 0
        group.matrix[(i * n + i) * self.width + lane] = gamma * units[i] * units[i]
        group.variables[i].d[lane] = -gamma * units[i] * units[i] * self.g[i]
    group.phase[lane], group.gnorm[lane] = QN_ITERATING, gnorm
    group.f[lane] = group.first_f[lane] = f
    group.guessed[lane], group.last_decrease[lane] = 1, INFINITY
    group.trend[lane] = group.last_sy[lane] = group.polishing[lane] = group.measurements[lane] = 0
    return zero == 0


cdef inline bint is_negligible(const qn_group* group, Py_ssize_t lane, double decrease,
                               double margin) noexcept nogil:
    """Whether the step d would be, even `margin` times as long. It must be short too, since a
    slight decrease far away means that the minimum is hardly determined, or is at infinity."""
    cdef double f = group.f[lane], total = group.first_f[lane] - f, share = 1e-4 / margin
    cdef Py_ssize_t j
    if not margin * margin * decrease <= max(significant(f, total), 1e-4 * DBL_EPSILON * fabs(f)):
        share = max(negligible_length(f, total, decrease, margin), 100 * DBL_EPSILON)
    for j in range(group.n):
        if not fabs(group.variables[j].d[lane]) <= share * size_of_variable(&group.variables[j],
                                                                            lane):
            return False
    return True


cdef int begin_measurement(Lanes self, qn_group* group, Py_ssize_t lane) noexcept nogil:
    """A variable's scale is its size, unless f changes over far less, as where x has an offset. The
    geometric mean of the two then balances rounding and truncation."""
    cdef double change = variation(group.f[lane], group.first_f[lane] - group.f[lane]), size, span
    cdef Py_ssize_t j
    if group.measurements[lane] == 2:
        return GIVEN_UP
    for j in range(group.n):
        size = span = size_of_variable(&group.variables[j], lane)
        if not group.guessed[lane]:
            span = sqrt(change * fabs(group.matrix[(j * group.n + j) * self.width + lane]))
        group.variables[j].scale[lane] = sqrt(size * min(max(span, 1e-8 * size), size))
    group.phase[lane], group.column[lane] = QN_MEASURING, -1
    group.measurements[lane] += 1
    return place_column(self, group, lane)


cdef inline int place_column(Lanes self, qn_group* group, Py_ssize_t lane) noexcept nogil:
    cdef Py_ssize_t j, k = <Py_ssize_t>group.column[lane] + 1
    cdef qn_variable* v
    while k < group.n and is_held(&group.variables[k], lane):
        k += 1
    if k == group.n:
        return judge_measurement(self, group, lane)
    for j in range(group.n):
        group.trial[j * self.width + lane] = group.variables[j].x[lane]
    group.column[lane], v = k, &group.variables[k]
    group.trial[k * self.width + lane] = within(v, lane, v.x[lane], DIFFERENCE_STEP * v.scale[lane])
    return RUNNING


cdef inline int take_column(Lanes self, qn_group* group, Py_ssize_t lane) noexcept nogil:
    cdef Py_ssize_t j, n = group.n, k = <Py_ssize_t>group.column[lane]
    cdef qn_variable* v = &group.variables[k]
    cdef double step = group.trial[k * self.width + lane] - v.x[lane], per_step = 1 / step
    cdef double second = step * (group.columns[k][lane] - v.g[lane]), f = group.f[lane]
    if not self.exact and fabs(group.values[lane] - f - step * v.g[lane]) > (
            rounding_of(f) + 10 * second):
        return GIVEN_UP  # f does not have that slope
    for j in range(n):
        group.measured[(k * n + j) * self.width + lane] = per_step * (
            group.columns[j][lane] - group.variables[j].g[lane])
    return place_column(self, group, lane)


cdef int judge_measurement(Lanes self, qn_group* group, Py_ssize_t lane) noexcept nogil:
    """H becomes inv(B), and d Newton's step. If that is negligible, places the check."""
    cdef Py_ssize_t i, j, n = group.n, width = self.width
    cdef unsigned free = free_variables(group, lane)
    cdef double* B = group.measured + lane
    cdef double* H = group.matrix + lane
    cdef double length = CHECK_STEP, move
    cdef qn_variable* v
    for i in range(n):
        for j in range(n):
            self.inverse[i, j] = (B[(i * n + j) * width] + B[(j * n + i) * width]) / 2 if (
                free >> i & free >> j & 1) else 0
    cdef double decrease = newton_step(self, group, lane, free) / 2
    if not isfinite(decrease):
        return GIVEN_UP
    for i in range(n):
        v = &group.variables[i]
        if not free >> i & 1:
            self.inverse[i, i] = H[(i * n + i) * width]
        elif not self.inverse[i, i] * B[(i * n + i) * width] <= MOST_INFLATION:
            return GIVEN_UP
        for j in range(n):
            H[(i * n + j) * width] = self.inverse[i, j]
        v.d[lane], length = self.step[i], max(length, 10 * fabs(self.step[i]) / v.scale[lane])
    group.guessed[lane] = group.last_sy[lane] = 0
    if not is_negligible(group, lane, decrease, 1):
        group.phase[lane] = QN_ITERATING
        return RUNNING
    group.phase[lane] = QN_CHECKING
    for j in range(n):  # by unequal shares, so as to follow no symmetry
        v = &group.variables[j]
        move = (length if free >> j & 1 else CHECK_STEP) * v.scale[lane]
        if free >> j & 1 and not self.exact:  # a wrong gradient must show beyond f's rounding
            move = max(move, sqrt(100 * rounding_of(group.f[lane]) / B[(j * n + j) * width]))
        group.trial[j * width + lane] = within(
            v, lane, v.x[lane], copysign(move * (1 - 0.025 * (7 * j % 16)), v.d[lane]))
    return RUNNING


cdef inline double rounding_of(double f) noexcept nogil:
    return RESOLVED * DBL_EPSILON * fabs(f)


cdef int check_prediction(Lanes self, qn_group* group, Py_ssize_t lane) noexcept nogil:
    """H must map the change in g back to the move s, and f must change as g says. A variable that
    is held has moved inward, and its slope must stand out from the change."""
    cdef Py_ssize_t i, j, n = group.n, width = self.width
    cdef unsigned free = free_variables(group, lane)
    cdef double sg = 0, sy = 0, error, f = group.f[lane]
    cdef bint holds = True
    for j in range(n):
        self.step[j] = group.trial[j * width + lane] - group.variables[j].x[lane]
        self.g[j] = group.columns[j][lane] - group.variables[j].g[lane]
        sg += self.step[j] * group.variables[j].g[lane]
        sy += self.step[j] * self.g[j]
    for j in range(n):
        if not free >> j & 1:
            holds &= fabs(self.g[j]) < fabs(group.variables[j].g[lane]) or not self.step[j]
            self.g[j] = 0
            for i in range(n):
                if free >> i & 1:
                    self.g[i] -= group.measured[(i * n + j) * width + lane] * self.step[j]
    for i in range(n):
        error = self.step[i]
        for j in range(n):
            error -= group.matrix[(i * n + j) * width + lane] * self.g[j]
        holds &= fabs(error) <= 0.25 * fabs(self.step[i]) or not free >> i & 1
    error = group.values[lane] - f - sg - sy / 2
    if holds and fabs(error) <= rounding_of(f) + 0.05 * fabs(sy):
        return GRADIENT if group.gnorm[lane] <= group.tolerance else DECREASE
    group.phase[lane] = QN_ITERATING  # nearer the minimum, the check is shorter
    return RUNNING
