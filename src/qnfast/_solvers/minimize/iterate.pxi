# Operations on the iterate x: estimating rounding errors, applying the bounds, and moving x to the
# trial point. The "trial point" is the point that the solver last asked to have evaluated.
#
# With bounds, the iteration is a projected active-set method. A variable is "held" if -g pushes it
# against its bound. The held components of g, y and d are zeroed, so H models only the other
# variables. The line search projects x + alpha * d onto the bounds, so many variables can reach a
# bound in one step.
# Uses: run
from libc.float cimport DBL_EPSILON, FLT_EPSILON
from libc.math cimport INFINITY, copysign, fabs, isinf

from qnfast._kernels.vectors cimport simd
from qnfast._numerics.box cimport clip, room
from qnfast._numerics.precision cimport MIN_ROUNDINGS, is_single, observe_digits, to_single
from qnfast._protocol.request cimport DERIVATIVES, Request, ask

# Up to this n, copying the trial point to x costs less than swapping the two memoryviews.
cdef const Py_ssize_t LONGEST_COPY = 256


cdef inline bint rounds_x(Run run) noexcept nogil:
    """Whether the user's function rounds x to single precision."""
    return run.request.differences.rounds_x


cdef inline double epsilon_of_x(Run run) noexcept nogil:
    """The relative precision of x inside the user's function."""
    return FLT_EPSILON if run.single or rounds_x(run) else DBL_EPSILON


cdef inline double rounding(Run run) noexcept nogil:
    """The largest change in f that may be due to rounding or noise.

    This is max(1000 * eps * |f|, 4 * noise). If f is in single precision, it has no digits to
    spare, and the factor 1000 becomes 4.
    """
    cdef double relative = 4 * FLT_EPSILON if run.single else MIN_ROUNDINGS * DBL_EPSILON
    return max(relative * fabs(run.f), 4 * run.noise)


cdef inline double downhill_room(Run run, Py_ssize_t i) noexcept nogil:
    """The distance from x[i] to its bound in the direction of -g[i]."""
    return room(&run.request.box, i, run.x[i], -1 if run.g[i] > 0 else 1)


cdef double rounding_through_x(Run run) noexcept nogil:
    """The error in f that rounding x causes: 4 * eps * sum |g[i] * x[i]|. Where f is near 0, this
    error far exceeds eps * |f|."""
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(run.n):
        if downhill_room(run, i) > 0:
            total += fabs(run.g[i] * run.x[i])
    return 4 * DBL_EPSILON * total


cdef inline double max_step_of(Run run, Py_ssize_t i) noexcept nogil:
    return INFINITY if run.max_step is None else run.max_step[i]


cdef double longest_allowed(Run run) noexcept nogil:
    """The largest alpha for which the step alpha * d moves no x[i] by more than `max_step[i]`."""
    cdef double alpha = INFINITY
    cdef Py_ssize_t i
    for i in range(run.n):
        if run.d[i] and room(&run.request.box, i, run.x[i], run.d[i]) > run.max_step[i]:
            alpha = min(alpha, run.max_step[i] / fabs(run.d[i]))
    return alpha


cdef inline double admissible(Run run, Py_ssize_t i, double value) noexcept nogil:
    """Clips `value`, a proposed new x[i], to the range that `max_step` and the bounds allow. If the
    user's function rounds x to single precision, `value` is rounded in the same way. The solver
    then knows the exact step that the function sees."""
    value = min(max(value, run.x[i] - max_step_of(run, i)), run.x[i] + max_step_of(run, i))
    return clip(&run.request.box, i, to_single(value) if rounds_x(run) else value)


cdef void round_iterate(Run run) noexcept nogil:
    """If the user's function rounds x to single precision, rounds the iterate in the same way. This
    does not change f or g."""
    cdef Py_ssize_t i
    if rounds_x(run):
        for i in range(run.n):
            run.x[i] = admissible(run, i, run.x[i])


cdef inline bint can_move(Run run, Py_ssize_t i, double sign) noexcept nogil:
    """Whether x[i] is not held, and has room to move in the direction of `sign`."""
    return room(&run.request.box, i, run.x[i], sign) > 0 and (
        run.g[i] == 0 or downhill_room(run, i) > 0)


cdef inline double predicted_decrease(Run run) noexcept nogil:
    """g'Hg / 2: the decrease that the quadratic model predicts for its own step."""
    return fabs(run.simd.dot(run.n, run.free_g, &run.d[0])) / 2


cdef inline int set_direction(Run run) except -1 nogil:
    """Sets d = -Hg, where g is the projected gradient."""
    return run.hessian.direction(run.free_g, &run.d[0])


cdef bint has_left_iterate(Run run) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(run.n):
        if run.trial_x[i] != run.x[i]:
            return True
    return False


cdef inline Action stop(Run run, int verdict) noexcept nogil:
    run.monitor.verdict = verdict
    return STOP


cdef inline Action ask_for(Run run, Phase phase, int want) noexcept nogil:
    """Asks the solver's caller to evaluate f, g or both at the trial point."""
    run.monitor.phase, run.neighbour.index = phase, -1
    ask(&run.request, want)
    return WAIT


cdef void exchange_with_trial(Run run) noexcept nogil:
    run.x, run.trial_x = run.trial_x, run.x
    run.g, run.trial_g = run.trial_g, run.g
    run.request.x, run.request.derivatives = &run.trial_x[0], &run.trial_g[0]


cdef inline void move_to_trial(Run run) noexcept nogil:
    """Makes the trial point the iterate. `trial_x` and `trial_g` are undefined afterwards."""
    cdef Request* trial = &run.request
    if run.n <= LONGEST_COPY:
        run.simd.axpby(run.n, 1, &run.trial_x[0], 0, NULL, &run.x[0])
        run.simd.axpby(run.n, 1, &run.trial_g[0], 0, NULL, &run.g[0])
    else:
        exchange_with_trial(run)
    run.last_f, run.f = run.f, run.trial_f
    trial.have = 0
    observe_digits(&trial.digits, 1, &run.f)
    run.single = is_single(trial.digits)
    if trial.differences.used:
        run.error, run.scaled_error = trial.differences.error, trial.differences.scaled_error
        run.accurate, run.unresolved = trial.differences.accurate, trial.differences.unresolved


cdef void project(Run run, const double* s, double* y) noexcept nogil:
    """Sets `run.free_g` to the projected gradient, and `run.gnorm` to its max norm.

    If `s` is not NULL, also zeroes y[i] for each x[i] that stayed on a bound during the step s.
    With bounds, `free_g` is stored in `trial_g`, so the next evaluation overwrites it.
    """
    if run.request.box.lower:
        run.free_g = &run.trial_g[0]
        run.gnorm = run.simd.hold(run.n, &run.x[0], &run.g[0], run.request.box.lower,
                                  run.request.box.upper, run.free_g, s, y)
    else:
        run.free_g = &run.g[0]
        run.gnorm = run.simd.largest(run.n, &run.g[0])


cdef void limit_infinite_slopes(Run run) noexcept nogil:
    """Replaces an infinite `trial_g[i]` by a finite value of the same sign, if it pushes x[i]
    against a bound. A derivative can be infinite on a bound, as that of sqrt(x) is at 0."""
    cdef Py_ssize_t i
    if not (run.request.have & DERIVATIVES and isinf(simd.largest(run.n, &run.trial_g[0]))):
        return
    for i in range(run.n):
        if isinf(run.trial_g[i]) and room(&run.request.box, i, run.trial_x[i],
                                          -run.trial_g[i]) == 0:
            run.trial_g[i] = copysign(run.g[i] if fabs(run.g[i]) > 0 else 1, run.trial_g[i])
