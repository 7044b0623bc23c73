# Minimizes the quadratic model of the cost, within the bounds and within the trust region
# |damping * z| <= radius (More, "The Levenberg-Marquardt algorithm: implementation and theory").
#
# r is the vector of residuals, J is its Jacobian, and g = J'r. z is the step p in scaled units:
#     (J'J + multiplier * diag(damping)^2) z = -g.
# If `secant` is set, the secant term S is added to J'J. S estimates the rest of the cost's Hessian.
# A "decrease" is a reduction of |r|^2, as a fraction of |r|^2.
# Uses: run, secant
from libc.math cimport INFINITY, NAN, fabs, isfinite, sqrt

from qnfast._kernels.views cimport assign, axpy, dot, set_all, weighted_norm
from qnfast._numerics.box cimport boundary_fraction
from qnfast._verify.second_order cimport CLEAR_SNR

cdef const double RADIUS_TOLERANCE = 0.1  # a step's length may miss the radius by this fraction
# The most factorizations in one search for the multiplier. Two or three are usually enough.
cdef const int MAX_FACTORIZATIONS = 12
# A multiplier that hardly changes the step, yet is far above the squared relative error of J.
cdef const double SLIGHT_MULTIPLIER = 1e-6
# Decreases below this value are negligible. Two decreases count as equal if their relative
# difference is below this value.
cdef const double NOTABLE_FRACTION = 1e-3
# If a step covers more than this fraction of the distance to a bound, a barrier term may be added.
cdef const double BARRIER_FRACTION = 0.25
# The most times that one step is recomputed after fixing more variables at their bounds.
cdef const int MAX_FIXING_ROUNDS = 8
# The search along the projected path stops halving its step fraction t at this value.
cdef const double MIN_PROJECTED_STEP = 1e-4


cdef inline double damping_of(Run run, Py_ssize_t j) noexcept nogil:
    return min(run.D[j] / run.norms[j], 1e100) if run.norms[j] else 1


cdef inline double model_decrease(Run run, const double[::1] z, bint secant) except? -1 nogil:
    run.J.times(z, run.change)
    return -2 * dot(run.g, z) - dot(run.change, run.change) - (secant_term(run, z) if secant else 0)


cdef void release_variables(Run run) noexcept nogil:
    """Sets `run.damping`, and marks in `run.free` the variables that the step may change. A
    variable is free if it affects r, and neither a bound nor a kink of the cost holds it."""
    cdef Py_ssize_t j
    for j in range(run.n):
        run.damping[j] = damping_of(run, j)
        run.free[j] = run.norms[j] > 0 and not run.kinked[j] and room_toward(run, j, -run.g[j]) > 0


cdef bint factor_model(Run run, double multiplier, bint secant) except -1 nogil:
    cdef Py_ssize_t j
    for j in range(run.n):
        run.shift[j] = multiplier * run.damping[j] * run.damping[j]
        if run.step.barrier and run.free[j]:
            run.shift[j] += min(unscaled(run, j, fabs(run.g[j])) / room_toward(run, j, -run.g[j]),
                                1e100)
    return run.J.factor(run.shift, run.free, secant, column_error(run))


cdef bint solve_subproblem(Run run, double radius, bint secant) except -1 nogil:
    """Sets z and describes it in `run.step`. Returns False if S makes the model indefinite.

    If r is nonlinear, a long step toward a bound can do harm. For example, it may set an amplitude
    to 0 before the other variables have converged. Such a step is recomputed with the curvature of
    a barrier, |g[j]| / (distance to the bound), added to the model. The other variables then move
    more (Coleman and Li, "An interior trust region approach for nonlinear minimization subject to
    bounds")."""
    cdef bint solved = solve_within_bounds(run, radius / run.norm, secant)
    if solved and needs_barrier(run):
        run.step.barrier = True
        solved = solve_within_bounds(run, radius / run.norm, secant)
        run.step.barrier = run.step.full = False
    return solved


cdef bint needs_barrier(Run run) noexcept nogil:
    """Whether z goes so far toward a bound that it should be recomputed with a barrier term. Steps
    near a minimum get no barrier, so that the convergence tests are unaffected. The barrier is also
    skipped if J is sparse or very wide, because a second factorization would be expensive."""
    cdef Py_ssize_t j
    if run.request.box.lower and run.dense and run.curved and run.step.predicted > NOTABLE_FRACTION:
        for j in range(run.n):
            if goes_beyond(run, j, run.z[j], BARRIER_FRACTION):
                return True
    return False


cdef inline bint goes_beyond(Run run, Py_ssize_t j, double z, double fraction) noexcept nogil:
    """Whether the scaled step z would take x[j] more than `fraction` of the way to its bound."""
    return fabs(z) * run.norm > fraction * run.norms[j] * room_toward(run, j, z)


cdef bint solve_within_bounds(Run run, double radius, bint secant) except -1 nogil:
    cdef Step* step = &run.step
    release_variables(run)
    assign(run.rhs, run.g)
    step.full = True
    if not solve_free(run, radius, secant):
        return False
    if run.request.box.lower and not confine(run, radius, secant):
        return False
    step.full &= not (step.on_boundary or run.unsolved)
    step.length = run.norm * weighted_norm(run.damping, run.z)
    step.secant_term = secant_term(run, run.z)
    # If S is not finite, `predicted` is NaN even when `secant` is False, because 0 * inf is NaN.
    # The run then treats the step as making no progress.
    step.predicted = model_decrease(run, run.z, False) - (1 if secant else 0) * step.secant_term
    assign(run.uncorrected_z, run.z)
    return True


cdef double step_at(Run run, double multiplier, bint secant) except? -1 nogil:
    """Sets z for this multiplier. Returns |damping * z|, or NaN if the model is indefinite."""
    cdef Py_ssize_t j
    if not factor_model(run, multiplier, secant):
        return NAN
    for j in range(run.n):
        run.z[j] = -run.rhs[j]
    if not run.J.solve_step(run.z):
        run.unsolved = True
    elif multiplier == 0:
        run.unsolved = False
    run.step.multiplier = multiplier
    return weighted_norm(run.damping, run.z)


cdef double undamped_step(Run run, bint secant) except? -1 nogil:
    """Sets z for a multiplier of 0, and returns |damping * z|. If columns of J are dependent, a
    small multiplier is tried too, which spreads the step among their variables. The spread step is
    kept if it predicts almost the same decrease."""
    cdef double length = step_at(run, 0, secant), decrease = -dot(run.rhs, run.z)
    if secant or run.J.pivot > column_error(run) or decrease < NOTABLE_FRACTION:
        return length
    length = step_at(run, SLIGHT_MULTIPLIER, False)
    if -dot(run.rhs, run.z) > (1 - NOTABLE_FRACTION) * decrease:
        return length
    return step_at(run, 0, False)


cdef bint solve_free(Run run, double radius, bint secant) except -1 nogil:
    """Solves the trust-region subproblem in the free variables, ignoring the bounds. Finds the
    multiplier by Newton's method on 1 / |damping * z|, starting from the previous multiplier. A
    multiplier below `least` would be lost in the errors of J'J, so 0 is tried first instead."""
    cdef double multiplier = 0, low = 0, high = INFINITY, length
    cdef double least = CLEAR_SNR * column_error(run) ** 2
    cdef bint tried_zero = False
    cdef Py_ssize_t j
    if run.step.on_boundary and run.step.multiplier > least:
        multiplier = run.step.multiplier
    for _ in range(MAX_FACTORIZATIONS):
        run.step.on_boundary = multiplier > 0
        tried_zero |= multiplier == 0
        length = step_at(run, multiplier, secant) if multiplier else undamped_step(run, secant)
        if length <= (1 + RADIUS_TOLERANCE) * radius and (
                multiplier <= (2 * low if secant else 0)
                or length >= (1 - RADIUS_TOLERANCE) * radius):
            return True
        low, high = (low, multiplier) if length < radius else (multiplier, high)
        if isfinite(length):
            for j in range(run.n):
                run.shift[j] = run.work[j] = run.damping[j] * (run.damping[j] * run.z[j] / length)
            run.J.solve(run.work)
            multiplier = run.step.multiplier + (length / radius - 1) / dot(run.shift, run.work)
        if not (tried_zero or low or multiplier > least):
            multiplier = 0
        elif not low < multiplier < high:
            multiplier = (max(10 * low, SLIGHT_MULTIPLIER) if high == INFINITY
                          else max(1e-3 * high, sqrt(low * high)))
    if not length <= radius:
        for j in range(run.n):
            run.z[j] = run.z[j] * (radius / length) if isfinite(length) else 0
    run.step.on_boundary = True
    return isfinite(length)


cdef bint confine(Run run, double radius, bint secant) except -1 nogil:
    """Fixes the variables that z takes to a bound, and solves again for the rest."""
    cdef Py_ssize_t j
    cdef double unit
    for j in range(run.n):
        unit = run.norms[j] / run.norm * (1 if run.pressed[j] else boundary_fraction())
        run.low[j] = -unit * room_toward(run, j, -1) if unit else 0
        run.high[j] = unit * room_toward(run, j, 1) if unit else 0
    set_all(run.base, 0)
    for _ in range(MAX_FIXING_ROUNDS):
        if not search_projection(run, secant):
            return True
        for j in range(run.n):
            run.work[j] = 0 if run.free[j] else run.base[j]
        run.J.times(run.work, run.change)
        run.J.transposed_times(run.change, run.rhs)
        axpy(1, run.g, run.rhs)
        if secant:
            for j in range(run.n):
                run.rhs[j] += secant_row_times(run, j, run.work)
        if not solve_free(run, radius, secant):
            return False
        for j in range(run.n):
            if not run.free[j]:
                run.z[j] = run.base[j]
    if search_projection(run, secant):
        run.step.full = False
    assign(run.z, run.base)
    return True


cdef bint search_projection(Run run, bint secant) except -1 nogil:
    """Moves the feasible step `run.base` toward z along the projected path (Nocedal and Wright,
    section 16.7). Tries the fractions t = 1, 1/2, 1/4, ... of the move. Accepts the first t that
    does as well as stopping at the nearest bound. Fixes the variables that reach a bound, and
    returns whether there are any."""
    cdef Py_ssize_t j
    cdef double first = INFINITY, t = 1, projected, least
    for j in range(run.n):
        projected = min(max(run.z[j], run.low[j]), run.high[j])
        run.breakpoints[j] = INFINITY if projected == run.z[j] else (
            (projected - run.base[j]) / (run.z[j] - run.base[j]))
        first = min(first, run.breakpoints[j])
    if first == INFINITY:
        assign(run.base, run.z)
        return False
    least = projected_decrease(run, first, secant)
    while t > first and projected_decrease(run, t, secant) < least:
        t = max(t / 2, first) if t > MIN_PROJECTED_STEP else first
    for j in range(run.n):
        run.base[j] = projected_entry(run, j, t)
        if run.breakpoints[j] <= t:
            run.free[j] = False
            run.step.full &= run.pressed[j] != 0 or run.base[j] == 0
    return True


cdef inline double projected_entry(Run run, Py_ssize_t j, double t) noexcept nogil:
    """Returns entry j of base + t * (z - base), clipped to its bounds."""
    if run.breakpoints[j] <= t:
        return min(max(run.z[j], run.low[j]), run.high[j])
    return run.z[j] if t == 1 else run.base[j] + t * (run.z[j] - run.base[j])


cdef double projected_decrease(Run run, double t, bint secant) except? -1 nogil:
    cdef Py_ssize_t j
    for j in range(run.n):
        run.work[j] = projected_entry(run, j, t)
    return model_decrease(run, run.work, secant)


cdef bint place_step(Run run) noexcept nogil:
    """Sets `trial_x` to x + p, and puts a variable on its bound if p almost reaches that bound.
    Returns whether `trial_x` differs from x."""
    cdef Py_ssize_t j
    cdef double p
    cdef bint moves = False
    for j in range(run.n):
        p = unscaled(run, j, run.z[j]) if run.z[j] else 0
        if p and run.request.box.lower and not run.free[j]:
            run.pressed[j] = True
            if fabs(p) > (1 + boundary_fraction()) / 2 * room_toward(run, j, p):
                p *= INFINITY
        run.trial_x[j] = admissible(run, j, run.x[j] + p)
        moves |= run.trial_x[j] != run.x[j]
    return moves
