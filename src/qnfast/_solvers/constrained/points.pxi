# Turns the functions' values and derivatives at a trial point into the quasi-Newton pair (s, y) and
# the next iterate, `run.at`. g is the gradient of f, A is the constraints' Jacobian, and B is the
# approximate Hessian of the Lagrangian. A variable's "length scale" is the distance over which the
# functions change shape.
#
# Finite differences may skip a variable that stays on a bound. B then predicts that g[j].
#
# A "kink" is a jump in a gradient. Once any constraint has shown a kink, A is evaluated at a
# slightly shifted point. The shift keeps finite differences from straddling the kink. It also gives
# a nonzero gradient to a constraint of the form h(x)^2, where h is a smooth function.
# Uses: iterate, kinks, matrix, run
from libc.math cimport INFINITY, NAN, fabs, isfinite

from qnfast._kernels.views cimport assign, axpy, set_all
from qnfast._numerics.box cimport clip, inward
from qnfast._numerics.noise cimport is_stale
from qnfast._numerics.precision cimport epsilon_of, is_single, observe_digits
from qnfast._numerics.random cimport pseudorandom
from qnfast._numerics.scales cimport one_if_zero
from qnfast._protocol.request cimport BOTH, DERIVATIVES
from qnfast._verify.second_order cimport CLEAR_SNR

cdef const double SHIFT_LENGTH = 3e-6  # the largest shift, relative to each variable's length scale
# The relative finite-difference step at a shifted point. It is too short to reach back to the kink.
cdef const double SHIFTED_STEP = 4e-9
# The number of random shifts to choose from. Some constraints may have the form |h(x)| or h(x)^2.
# The shift chosen is the one that ends farthest from h = 0 for those constraints.
cdef const int SHIFT_CANDIDATES = 8
# The digits of a constraint's value c[i] can reveal that it was computed in single precision. They
# are ignored if |c[i]| <= this * sum |A[i, j] * x[j]|, since cancellation also removes digits.
cdef const double MIN_UNCANCELLED = 1e-3
# `forget_start` caps the highest recorded f at the current f + this * (a typical change of f).
cdef const double MAX_RANGE_RATIO = 1e4


cdef Action ask_shifted(Run run) noexcept nogil:
    """Asks for the constraints and their Jacobian at the trial point plus a pseudorandom shift."""
    cdef Py_ssize_t i, j
    cdef int k, seed = 0
    cdef double clearance, gap, best = -1
    for k in range(SHIFT_CANDIDATES):
        draw_shift(run, k)
        clearance = INFINITY
        for i in range(run.at.m):
            if run.at.is_folded(i):
                gap = fabs(row_dot(run.at.A.row(i), run.shift)) - run.folds.abs_h(i, run.user_c[i])
                clearance = min(clearance, fabs(gap) / one_if_zero(run.qp.scale(i)))
        if clearance > best:
            best, seed = clearance, k
    draw_shift(run, seed if best < INFINITY else run.request.nfev)
    assign(run.unshifted_x, run.x)
    assign(run.unshifted_c, run.user_c)
    for j in range(run.at.n):
        run.x[j] = clip(&run.at.box, j, run.x[j] + run.shift[j])
    run.shifted = True
    run.request.differences.step = SHIFTED_STEP
    return run.ask_constraints(run.phase, BOTH)


cdef void draw_shift(Run run, long long seed) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(run.at.n):
        run.shift[j] = inward(&run.at.box, j, run.x[j],
                              SHIFT_LENGTH * run.at.lengths[j] * pseudorandom(j, seed))


cdef int read_answer(Run run) except -1 nogil:
    """Moves `run.x` back if it was shifted. Then sets `run.s` (the step from the iterate), `run.c`
    (the constraints' values) and `run.A`."""
    cdef Py_ssize_t i
    if run.shifted:
        run.shifted = False
        assign(run.x, run.unshifted_x)
        for i in range(run.at.m):
            run.user_c[i], run.shifted_c[i] = run.unshifted_c[i], run.user_c[i]
    if run.has_derivatives() and not run.at.dense and not run.at.all_linear:
        stack_jacobian(run)
    assign(run.s, run.x)
    axpy(-1, run.at.x, run.s)
    assign(run.c, run.user_c)
    run.feasibility.note_violations(run.user_c)
    if run.kinks:
        for i in range(run.at.m):
            if not (run.at.is_folded(i) and isfinite(run.c[i])):
                continue
            if run.has_derivatives():
                run.c[i] = run.folds.unfold(i, run.c[i], run.shifted_c[i], run.A.row(i), run.shift)
            else:
                run.c[i] = run.folds.value(i, run.c[i], run.s)
    return 0


cdef int stack_jacobian(Run run) except -1 with gil:
    from qnfast._solvers.constrained.sparse.matrices import stacked

    return run.A.hold(stacked(run.blocks[1:], run.at.n))


# In the functions below, the objective is normally the user's f times the scale factor
# `conditions.unit`. During feasibility restoration, the objective is the constraint violation. The
# Lagrangian leaves out linear constraints, and constraints with kinks.

cdef double trial_objective(Run run) noexcept nogil:
    if run.restoration.active:
        return run.restoration.value(run.c)
    return run.conditions.unit * run.values[0]


cdef inline double lagrangian_change(Run run, const double[::1] u) noexcept nogil:
    """The Lagrangian at the trial point minus the Lagrangian at the iterate, for multipliers u."""
    cdef double total = trial_objective(run) - run.at.f
    cdef Py_ssize_t i
    for i in range(run.at.m):
        if run.at.is_curved(i):
            total -= u[i] * (run.c[i] - run.at.c[i])
    return total


cdef inline void lagrangian_gradient(Run run, const double[::1] g, const double[::1] c, Matrix A,
                                     const double[::1] u, double[::1] out) noexcept nogil:
    cdef Py_ssize_t i
    cdef double weight
    set_all(out, 0)
    if not run.restoration.active:
        axpy(run.conditions.unit, g, out)
    for i in range(run.at.m):
        weight = run.restoration.slope(i, c[i]) if run.restoration.active else 0
        if run.at.is_curved(i):
            weight -= u[i]
        if weight:
            add_row(A.row(i), weight, out)


cdef void set_objective(Run run) noexcept nogil:
    """Sets the iterate's objective, its gradient, and the range of the objective's values."""
    cdef Py_ssize_t i
    cdef double slope
    set_all(run.at.g, 0)
    if run.restoration.active:
        run.at.f, run.at.f_range = run.restoration.value(run.at.c), run.restoration.first_v
        for i in range(run.at.m):
            if slope := run.restoration.slope(i, run.at.c[i]):
                add_row(run.at.A.row(i), slope, run.at.g)
    else:
        run.at.f = run.conditions.unit * run.f
        if fabs(excess(run.at.f, run.lowest_f, run.highest_f)) > run.at.f_range:
            run.uncut_f = INFINITY  # the range doubles, so `drop_far_cuts` must narrow it again
        run.highest_f, run.lowest_f = max(run.highest_f, run.at.f), min(run.lowest_f, run.at.f)
        run.at.f_range = run.highest_f - run.lowest_f
        axpy(run.conditions.unit, run.g, run.at.g)


cdef void forget_start(Run run) noexcept nogil:
    """Narrows the recorded range of f, from which scales are estimated. The aim is to exclude high
    values from a distant start. If a constraint has kinks, low values from distant infeasible
    points are excluded too. Do not call this if f is tending to 0."""
    if not run.restoration.active:
        run.highest_f = min(run.highest_f, run.at.f + MAX_RANGE_RATIO * run.scaling.f_scale())
        if run.kinks:
            run.lowest_f = max(run.lowest_f, min(run.first_f, run.at.f - fabs(run.at.f)))
        run.at.f_range = run.highest_f - run.lowest_f


cdef void set_pair(Run run, const double[::1] u, double t) noexcept nogil:
    """Sets `run.r` to the Lagrangian's gradient at the iterate, and `run.y` to its change over the
    step s = t*d. If finite differences skipped g[j] at either end of s, y[j] is set to (B s)[j]. A
    g[j] skipped at the trial point is then filled in to agree with y[j]."""
    cdef Py_ssize_t j
    cdef double Bs
    cdef bint has_model = False
    for j in range(run.at.n):
        if run.skipped[j]:
            run.trial_g[j] = run.g[j]
    lagrangian_gradient(run, run.trial_g, run.c, run.A, u, run.y)
    lagrangian_gradient(run, run.g, run.at.c, run.at.A, u, run.r)
    axpy(-1, run.r, run.y)
    for j in range(run.at.n):
        if run.skipped[j] or run.at.predicted[j]:
            if not has_model:
                run.qp.model_gradient(run.at.scratch)
                has_model = True
            Bs = t * (run.at.scratch[j] - run.at.g[j]) if t else 0
            if run.skipped[j]:
                run.trial_g[j] += (Bs - run.y[j]) / run.conditions.unit
            run.y[j] = Bs


cdef double observe_pair(Run run, const double[::1] u, double t,
                         const double[::1] far_end) noexcept nogil:
    """Uses the step s = t*d to update the scales, and to look for kinks and wrong derivatives.
    Returns the Lagrangian's change over s. After the call, the iterate will be at one end of s;
    `far_end` is the other end."""
    cdef Py_ssize_t i
    cdef double change = lagrangian_change(run, u), length = run.at.scaled_norm(run.s), floor
    set_pair(run, u, t)
    if not run.steps.elastic:
        floor = CLEAR_SNR * CLEAR_SNR * run.conditions.rounding() if run.conditions.imprecise else 0
        run.scaling.observe(run.s, run.y, run.conditions.r, floor)
    if not run.restoration.active:
        run.derivative_check.observe(change, run.r, run.y, run.s, far_end)
    for i in range(run.at.m):
        if run.at.kind[i] in (SMOOTH, KINKED) and (u[i] or run.at.violation(i)):
            watch_row(run, i, length)
    return change


cdef void record_trial(Run run) noexcept nogil:
    """Copies the trial point and the user's values there to the fields that the result reports."""
    run.f = NAN if run.restoration.without_f else run.values[0]
    assign(run.at.x, run.x)
    assign(run.at.user_c, run.user_c)
    if run.request.have & DERIVATIVES and not run.restoration.without_f:
        assign(run.g, run.trial_g)


cdef int accept_trial(Run run) except -1 nogil:
    """Makes the trial point the iterate."""
    cdef Py_ssize_t i, j
    record_trial(run)
    for i in range(run.at.m):
        run.at.c[i] = run.c[i]
    run.at.take_jacobian(run.A)
    run.accurate = run.request.differences.accurate
    run.has_predicted = False
    for j in range(run.at.n):
        run.at.predicted[j] = run.skipped[j]
        run.has_predicted |= run.skipped[j]
    observe_digits(&run.request.digits, 1, &run.values[0])
    run.conditions.epsilon = epsilon_of(run.request.digits)
    run.conditions.imprecise = run.is_differenced() or is_single(run.request.digits)
    set_objective(run)
    if is_stale(run.conditions.noise, run.conditions.noise_f, run.at.f):
        run.conditions.noise = run.request.differences.noise = 0
    update_scales(run)
    observe_row_precision(run)
    return 0


cdef void observe_row_precision(Run run) noexcept nogil:
    """Finds out which of the constraint functions work in single precision."""
    cdef Py_ssize_t i, k
    for k in range(run.first_rows.shape[0] - 1):
        for i in range(run.first_rows[k], run.first_rows[k + 1]):
            if fabs(run.user_c[i]) > MIN_UNCANCELLED * run.at.row_terms[i]:
                observe_digits(&run.request.constraint_digits[k], 1, &run.user_c[i])
        for i in range(run.first_rows[k], run.first_rows[k + 1]):
            if not run.at.linear[i]:
                run.feasibility.epsilon[i] = epsilon_of(run.request.constraint_digits[k])


cdef void update_scales(Run run) noexcept nogil:
    """Recomputes the variables' scales, and the constraints' tolerances that depend on them. The
    finite-difference code may have increased some scales."""
    run.at.scales.ceiling = max(run.at.scales.ceiling, run.request.scales.ceiling)
    run.scaling.update()
    run.feasibility.update()
    run.request.scales = run.at.scales
