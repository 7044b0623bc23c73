# Starts BFGS minimizations, and tests their answers. Several problems run at once with SIMD
# vectors. `group` holds these problems, and `lane` is the index of one of them. A problem that is
# "given up" here is solved again by the general solver, which handles one problem at a time.
#
# H is the BFGS inverse Hessian, and d is the search direction. A variable is "free" if no bound
# holds it. scale[j] is the unit of length for finite differences in x[j].
#
# If the user gave no tolerance, an answer is tested in three stages:
# 1. Finite differences of g give the Hessian B in the free variables.
# 2. The Newton step must be negligible.
# 3. B must predict f and g at a "check point", which is about ten Newton steps away or more.
#
# Stage 3 detects a wrong gradient, noise, or a kink. It also detects a curvature that is about to
# vanish, as happens on the way to a saddle point.
#
# Uses: measure
cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs, isfinite, sqrt

from qnfast._kernels.lanes cimport (
    QN_CHECKING, QN_ITERATING, QN_LANE_VARIABLES, QN_MEASURING, QN_STARTING, qn_group, qn_variable,
)
from qnfast._kernels.vectors cimport simd
from qnfast._numerics.precision cimport MIN_ROUNDINGS
from qnfast._numerics.scales cimport first_move, first_step, is_zero, units_differ
from qnfast._numerics.significance cimport default_gtol, negligible_length, significant, variation
from qnfast._protocol.codes cimport DECREASE, GRADIENT, RUNNING
from qnfast._protocol.driver cimport Outcome
from qnfast._protocol.lanes cimport GIVEN_UP, Lanes

# The finite-difference step in x[j] is DIFFERENCE_STEP * scale[j].
cdef const double DIFFERENCE_STEP = 1e-7
# The check point differs from x[j] by at least about MIN_CHECK_STEP * scale[j].
cdef const double MIN_CHECK_STEP = 1e-5
# A problem is given up if B[j, j] * inv(B)[j, j] exceeds this limit for any j. Inversion magnifies
# the relative error of B, about 1e-7, by that product. At the limit, inv(B) is wrong by a tenth.
cdef const double MAX_INFLATION = 1e6


@cython.final
cdef class MinimizeLanes(Lanes):
    def __init__(self, plan, bint exact, bint bounded, double most_rounds):
        Lanes.__init__(self, plan.n, 1, exact, plan.lower, plan.upper, bounded)
        self.settings.automatic = plan.gtol is None
        self.settings.tolerance = default_gtol() if plan.gtol is None else plan.gtol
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
        """Fills in the result, and copies H to `self.inverse`. If the Hessian B was measured, H was
        reset to inv(B) at that time."""
        cdef Py_ssize_t i, j, n = group.n
        Lanes.conclude(self, group, lane, reason, outcome)
        for i in range(n):
            for j in range(i + 1):
                self.inverse[i, j] = self.inverse[j, i] = group.matrix[
                    (i * n + j) * self.width + lane]


cdef inline bint begin(Lanes self, qn_group* group, Py_ssize_t lane) noexcept nogil:
    """Stores f and g at x0. Chooses the initial diagonal H and the first direction d as the general
    solver does. Returns whether f and g are finite."""
    cdef double[QN_LANE_VARIABLES] units
    cdef double f = group.values[lane], x, room, gamma = 1
    cdef double xx = 0, gg = 0, steepest = 0, gnorm = 0
    cdef bint finite = isfinite(f)
    cdef Py_ssize_t i, j, n = group.n
    cdef qn_variable* v
    for j in range(n):
        v = &group.variables[j]
        v.g[lane] = group.columns[j][lane]
        v.last_s[lane] = v.last_y[lane] = v.held[lane] = 0
        finite = finite and isfinite(v.g[lane])
        room = v.x[lane] - v.lower[lane] if v.g[lane] > 0 else v.upper[lane] - v.x[lane]
        self.x[j], self.g[j] = v.x[lane], v.g[lane] if room > 0 else 0
        gnorm = max(gnorm, min(fabs(v.g[lane]), room))
    cdef bint rescales = units_differ(n, &self.x[0], &self.g[0])
    for j in range(n):
        units[j] = fabs(self.x[j]) if rescales and not is_zero(self.x[j]) else 1
        x = self.x[j] if units[j] == 1 else 1  # x[j] / units[j], up to its sign
        if self.g[j] != group.variables[j].g[lane]:  # a bound holds x[j]
            x = 0
        xx += x * x
        gg += (self.g[j] * units[j]) ** 2
        steepest = max(steepest, fabs(self.g[j]) * units[j] / first_move(x))
    if gg:
        gamma = 1 / max(sqrt(gg / max(xx, 1)) / first_step(), steepest)
    for i in range(n):
        for j in range(n):
            group.matrix[(i * n + j) * self.width + lane] = 0
        group.matrix[(i * n + i) * self.width + lane] = gamma * units[i] * units[i]
        group.variables[i].d[lane] = -gamma * units[i] * units[i] * self.g[i]
    group.phase[lane], group.gnorm[lane] = QN_ITERATING, gnorm
    group.f[lane] = group.first_f[lane] = f
    group.guessed[lane], group.last_decrease[lane] = 1, INFINITY
    group.trend[lane] = group.last_sy[lane] = group.polishing[lane] = group.measurements[lane] = 0
    return finite


cdef inline bint is_negligible(const qn_group* group, Py_ssize_t lane, double decrease,
                               double margin) noexcept nogil:
    """Whether the step `margin` * d is negligible. `decrease` is the decrease in f predicted for d.

    The step must be short, even if the decrease is tiny. A long step with a tiny decrease means
    that the minimizer is poorly determined, or at infinity.
    """
    cdef double f = group.f[lane], total = group.first_f[lane] - f, max_step = 1e-4 / margin
    cdef Py_ssize_t j
    cdef const qn_variable* v
    if not margin * margin * decrease <= max(significant(f, total), 1e-4 * DBL_EPSILON * fabs(f)):
        max_step = max(negligible_length(f, total, decrease, margin), 100 * DBL_EPSILON)
    for j in range(group.n):
        v = &group.variables[j]
        if not fabs(v.d[lane]) <= max_step * size_of_variable(v, lane):
            return False
    return True


cdef int begin_measurement(Lanes self, qn_group* group, Py_ssize_t lane) noexcept nogil:
    """Begins to measure B by finite differences. If B was already measured twice, gives up instead.

    `size` is the magnitude of x[j], and `length_scale` is the distance in x[j] over which f varies.
    `length_scale` is less than `size` if x[j] has a large offset. For a step h, the rounding error
    is proportional to size / h. The truncation error is proportional to h / length_scale. To
    balance the two errors, h is proportional to scale[j] = sqrt(size * length_scale).
    """
    cdef double change = variation(group.f[lane], group.first_f[lane] - group.f[lane])
    cdef double size, length_scale
    cdef Py_ssize_t j
    if group.measurements[lane] == 2:
        return GIVEN_UP
    for j in range(group.n):
        size = length_scale = size_of_variable(&group.variables[j], lane)
        if not group.guessed[lane]:
            length_scale = sqrt(change * fabs(group.matrix[(j * group.n + j) * self.width + lane]))
        group.variables[j].scale[lane] = sqrt(size * min(max(length_scale, 1e-8 * size), size))
    group.phase[lane], group.column[lane] = QN_MEASURING, -1
    group.measurements[lane] += 1
    return place_column(self, group, lane)


cdef inline int place_column(Lanes self, qn_group* group, Py_ssize_t lane) noexcept nogil:
    """Sets the point to evaluate for the next column of B. After the last column, calls
    `judge_measurement` instead."""
    cdef Py_ssize_t j, k = <Py_ssize_t>group.column[lane] + 1
    cdef qn_variable* v
    while k < group.n and is_held(&group.variables[k], lane):
        k += 1
    if k == group.n:
        return judge_measurement(self, group, lane)
    for j in range(group.n):
        group.trial[j * self.width + lane] = group.variables[j].x[lane]
    group.column[lane] = k
    v = &group.variables[k]
    group.trial[k * self.width + lane] = within(v, lane, v.x[lane], DIFFERENCE_STEP * v.scale[lane])
    return RUNNING


cdef inline int take_column(Lanes self, qn_group* group, Py_ssize_t lane) noexcept nogil:
    """Computes and stores a column of B, from the gradient that has just been evaluated."""
    cdef Py_ssize_t j, n = group.n, k = <Py_ssize_t>group.column[lane]
    cdef qn_variable* v = &group.variables[k]
    cdef double step = group.trial[k * self.width + lane] - v.x[lane], per_step = 1 / step
    cdef double sy = step * (group.columns[k][lane] - v.g[lane]), f = group.f[lane]
    if not self.exact and fabs(group.values[lane] - f - step * v.g[lane]) > (
            rounding_of(f) + 10 * sy):
        return GIVEN_UP  # the change in f contradicts g[k]
    for j in range(n):
        group.measured[(k * n + j) * self.width + lane] = per_step * (
            group.columns[j][lane] - group.variables[j].g[lane])
    return place_column(self, group, lane)


cdef int judge_measurement(Lanes self, qn_group* group, Py_ssize_t lane) noexcept nogil:
    """Sets H to inv(B), and d to the Newton step. If d is negligible, makes the check point the
    next point to evaluate."""
    cdef Py_ssize_t i, j, n = group.n, width = self.width
    cdef unsigned free = free_variables(group, lane)
    cdef double* B = group.measured + lane
    cdef double* H = group.matrix + lane
    cdef double length = MIN_CHECK_STEP, move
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
        elif not self.inverse[i, i] * B[(i * n + i) * width] <= MAX_INFLATION:
            return GIVEN_UP
        for j in range(n):
            H[(i * n + j) * width] = self.inverse[i, j]
        v.d[lane] = self.step[i]
        length = max(length, 10 * fabs(self.step[i]) / v.scale[lane])
    group.guessed[lane] = group.last_sy[lane] = 0
    if not is_negligible(group, lane, decrease, 1):
        group.phase[lane] = QN_ITERATING
        return RUNNING
    group.phase[lane] = QN_CHECKING
    # Each variable moves a slightly different distance, so that no symmetry of f hides an error.
    for j in range(n):
        v = &group.variables[j]
        move = (length if free >> j & 1 else MIN_CHECK_STEP) * v.scale[lane]
        # The user's g may be wrong. The move must be long enough that a wrong g mispredicts f by
        # more than the rounding error of f.
        if free >> j & 1 and not self.exact:
            move = max(move, sqrt(100 * rounding_of(group.f[lane]) / B[(j * n + j) * width]))
        group.trial[j * width + lane] = within(
            v, lane, v.x[lane], copysign(move * (1 - 0.025 * (7 * j % 16)), v.d[lane]))
    return RUNNING


cdef inline double rounding_of(double f) noexcept nogil:
    return MIN_ROUNDINGS * DBL_EPSILON * fabs(f)


cdef int check_prediction(Lanes self, qn_group* group, Py_ssize_t lane) noexcept nogil:
    """Accepts x if f and g at the check point are as predicted.

    Let s and y be the changes in x and g from x to the check point. There are three tests:
    - f must change by about dot(g + y / 2, s).
    - Each free variable j must satisfy |(s - H y)[j]| <= |s[j]| / 4.
    - Each variable j that was moved off its bound must satisfy |y[j]| < |g[j]|.
    The last test ensures that g[j] keeps its sign.
    """
    cdef Py_ssize_t i, j, n = group.n, width = self.width
    cdef unsigned free = free_variables(group, lane)
    cdef double[QN_LANE_VARIABLES] s, y
    cdef double sg = 0, sy = 0, error, f = group.f[lane]
    cdef bint holds = True
    for j in range(n):
        s[j] = group.trial[j * width + lane] - group.variables[j].x[lane]
        y[j] = group.columns[j][lane] - group.variables[j].g[lane]
        sg += s[j] * group.variables[j].g[lane]
        sy += s[j] * y[j]
    for j in range(n):
        if not free >> j & 1:
            holds &= fabs(y[j]) < fabs(group.variables[j].g[lane]) or s[j] == 0
            y[j] = 0
            for i in range(n):  # Removes from each free variable's y[i] the part that s[j] caused.
                if free >> i & 1:
                    y[i] -= group.measured[(i * n + j) * width + lane] * s[j]
    for i in range(n):
        error = s[i]
        for j in range(n):
            error -= group.matrix[(i * n + j) * width + lane] * y[j]
        holds &= fabs(error) <= 0.25 * fabs(s[i]) or not free >> i & 1
    error = group.values[lane] - f - sg - sy / 2
    if holds and fabs(error) <= rounding_of(f) + 0.05 * fabs(sy):
        return GRADIENT if group.gnorm[lane] <= group.tolerance else DECREASE
    group.phase[lane] = QN_ITERATING  # BFGS continues, since a check nearer the minimum may pass.
    return RUNNING
