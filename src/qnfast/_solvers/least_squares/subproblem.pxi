# The model's minimum in the trust region and within the bounds (More, "The Levenberg-Marquardt
# algorithm: implementation and theory").
# Uses: run, secant
from libc.math cimport INFINITY, NAN, fabs, isfinite, sqrt

from qnfast._kernels.views cimport assign, axpy, dot, set_all, weighted_norm
from qnfast._numerics.box cimport boundary_fraction
from qnfast._verify.second_order cimport CLEAR_SNR

cdef const double RADIUS_TOLERANCE = 0.1  # a step's length may miss the radius by this fraction
cdef const int MAX_FACTORIZATIONS = 12  # the search for a multiplier usually needs two or three
cdef const double SLIGHT_MULTIPLIER = 1e-6  # small, yet far above differences' squared errors
cdef const double NOTABLE_FRACTION = 1e-3  # a smaller fraction of |r|^2, or of a decrease, is minor
cdef const double BARRIER_FRACTION = 0.25  # a step over more of the way to a bound gets a barrier
cdef const int MAX_FIXING_ROUNDS = 8  # each round fixes more variables on their bounds
cdef const double MIN_PROJECTED_STEP = 1e-4  # below this t, a projected search stops halving t


cdef inline double damping_of(Run run, Py_ssize_t j) noexcept nogil:
    return min(run.D[j] / run.norms[j], 1e100) if run.norms[j] else 1


cdef inline double model_decrease(Run run, const double[::1] z, bint secant) except? -1 nogil:
    run.J.times(z, run.change)
    return -2 * dot(run.g, z) - dot(run.change, run.change) - (secant_term(run, z) if secant else 0)


cdef void release_variables(Run run) noexcept nogil:
    """Sets the damping, and frees the variables that have a slope and may move downhill."""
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

    On a curved r, a long step toward a bound often switches off a term, such as an amplitude's,
    before the other variables have found their place. So it is solved again with a barrier's
    curvature |g[j]| / room, which leaves more of the work to them (Coleman and Li, "An interior
    trust region approach for nonlinear minimization subject to bounds")."""
    cdef bint solved = solve_within_bounds(run, radius / run.norm, secant)
    if solved and needs_barrier(run):
        run.step.barrier = True
        solved = solve_within_bounds(run, radius / run.norm, secant)
        run.step.barrier = run.step.full = False
    return solved


cdef bint needs_barrier(Run run) noexcept nogil:
    """Steps near a minimum get no barrier, so it cannot affect the tests of success. The sparse
    and wide forms go without, since a second factorization would cost them much."""
    cdef Py_ssize_t j
    if run.request.box.lower and run.dense and run.curved and run.step.predicted > NOTABLE_FRACTION:
        for j in range(run.n):
            if goes_beyond(run, j, run.z[j], BARRIER_FRACTION):
                return True
    return False


cdef inline bint goes_beyond(Run run, Py_ssize_t j, double z, double fraction) noexcept nogil:
    """Whether z[j] = z would take x[j] further than that fraction of the way to its bound."""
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
    # Even in the Gauss-Newton model, an S that is not finite makes this NaN, and the run stalls.
    step.predicted = model_decrease(run, run.z, False) - (1 if secant else 0) * step.secant_term
    assign(run.uncorrected_z, run.z)
    return True


cdef double step_at(Run run, double multiplier, bint secant) except? -1 nogil:
    """Sets z, and returns |damping z|; or NaN where the model is indefinite."""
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
    """Like `step_at` for a multiplier of 0. But where columns of J are dependent, a slight
    multiplier spreads the step among them, unless that loses a notable part of its decrease."""
    cdef double length = step_at(run, 0, secant), decrease = -dot(run.rhs, run.z)
    if secant or run.J.pivot > column_error(run) or decrease < NOTABLE_FRACTION:
        return length
    length = step_at(run, SLIGHT_MULTIPLIER, False)
    if -dot(run.rhs, run.z) > (1 - NOTABLE_FRACTION) * decrease:
        return length
    return step_at(run, 0, False)


cdef bint solve_free(Run run, double radius, bint secant) except -1 nogil:
    """Solves for the free variables, by Newton's iteration on 1 / |damping z| from the last step's
    multiplier. J's errors outweigh a multiplier below `least`, so 0 is tried before such a one."""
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
    """Moves `base` toward z along the projected path (Nocedal and Wright, section 16.7), by the
    longest t of 1, 1/2, 1/4, ... that beats a stop at the first bound. Fixes the variables that
    have then reached a bound, and returns whether there are any."""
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
    """Entry j of base + t (z - base), stopped at its bound."""
    if run.breakpoints[j] <= t:
        return min(max(run.z[j], run.low[j]), run.high[j])
    return run.z[j] if t == 1 else run.base[j] + t * (run.z[j] - run.base[j])


cdef double projected_decrease(Run run, double t, bint secant) except? -1 nogil:
    cdef Py_ssize_t j
    for j in range(run.n):
        run.work[j] = projected_entry(run, j, t)
    return model_decrease(run, run.work, secant)


cdef bint place_step(Run run) noexcept nogil:
    """Sets the request's point to x + p, or to a bound that p all but reaches. Returns whether the
    point differs from x."""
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
