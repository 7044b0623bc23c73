# The basic moves of the solver for r(x) = 0: choosing the next point to evaluate (`trial_x`),
# accepting that point as the iterate x, and updating the approximate Jacobian B. The "merit" is
# |weight * r|_2, where the weights cancel the equations' units.
# Uses: run
from libc.math cimport INFINITY, fabs, isfinite, sqrt

from qnfast._kernels.loops cimport copy, length
from qnfast._kernels.views cimport weighted_norm
from qnfast._numerics.box cimport clip, inward
from qnfast._numerics.precision cimport epsilon_of, observe_digits

# A step that would cross a bound stops short of the bound. The gap that remains is at most
# CLEARANCE times the gap before the step. So a concentration, say, can fall tenfold in one step
# without reaching 0, where B is often singular.
cdef const double CLEARANCE = 0.1


cdef inline void assign_abs(double[::1] out, const double[::1] x) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(out.shape[0]):
        out[j] = fabs(x[j])


cdef inline double difference_step(Run run) noexcept nogil:
    """The relative step of a forward difference."""
    if run.request.differences.step:
        return run.request.differences.step
    return sqrt(epsilon_of(run.request.digits))


cdef inline double nearby(Run run, Py_ssize_t j, double step) noexcept nogil:
    """Returns x[j] + step. If that would cross a bound, steps toward the farther bound instead."""
    return clip(&run.request.box, j, run.x[j] + inward(&run.request.box, j, run.x[j], step))


cdef inline bint is_monotone(Run run) noexcept nogil:
    """Whether the run uses a trust region that rejects steps for failing to lower the merit."""
    return run.strategy == TRUST_REGION and run.searches


cdef int take_trial(Run run) except -1 nogil:
    cdef Py_ssize_t j
    cdef double step = 0
    for j in range(run.n):
        step = max(step, fabs(run.trial_x[j] - run.x[j]))
        run.largest[j] = max(run.largest[j], fabs(run.trial_x[j]))
        run.x[j], run.r[j] = run.trial_x[j], run.trial_r[j]
    observe_digits(&run.request.digits, run.n, &run.r[0])
    run.step, run.norm, run.evaluation = step, run.trial_norm, run.request.nfev
    run.has_newton_step = False
    if run.supplied:
        with gil:
            run.matrix_at_x = run.matrices[0]
            run.jacobians.keep()
    return 0


cdef int move_to_trial(Run run, double alpha) except -1 nogil:
    run.alpha = alpha
    run.contraction = run.trial_merit / run.merit
    run.merit = run.trial_merit
    take_trial(run)
    count_move(run)
    return 0


cdef inline void count_move(Run run) noexcept nogil:
    """Counts a step. In a monotone trust region, the iteration count `nit` increases only when |r|
    reaches a new low."""
    run.moves += 1
    if not is_monotone(run) or run.norm < run.reported_norm:
        run.reported_norm = run.norm
        run.nit += 1
        run.request.milestones += 1


cdef int find_newton_step(Run run) except -1 nogil:
    cdef Py_ssize_t j
    if run.has_newton_step:
        return 0
    cdef bint exists = run.B.solve(run.r, run.weight, run.d)
    for j in range(run.n):
        run.d[j] = -run.d[j]
        exists &= fabs(run.d[j]) < INFINITY
    run.has_newton_step, run.singular = True, not exists
    return 0


cdef inline bint place_trial(Run run, double alpha, const double[::1] direction) noexcept nogil:
    """Sets `trial_x` to x + alpha * direction, within the bounds. Returns whether trial_x != x."""
    cdef Py_ssize_t j
    for j in range(run.n):
        run.trial_x[j] = run.x[j] + alpha * direction[j]
    run.clipped = run.request.box.lower != NULL and clip_trial(run)
    for j in range(run.n):
        if run.trial_x[j] != run.x[j]:
            return True
    return False


cdef bint clip_trial(Run run) noexcept nogil:
    """Moves `trial_x` back inside the bounds. Returns whether it was outside."""
    cdef Py_ssize_t j
    cdef double bound, gap
    cdef bint clipped = False
    for j in range(run.n):
        bound = clip(&run.request.box, j, run.trial_x[j])
        if bound != run.trial_x[j]:
            gap = run.x[j] - bound
            run.trial_x[j] = bound + gap * min(CLEARANCE, fabs((run.trial_x[j] - bound) / gap))
            clipped = True
    return clipped


cdef double note_point(Run run, const double* x, const double* r) noexcept nogil:
    """Returns |r|_2, or inf if r is not finite. If |r|_2 is the lowest yet, saves x and r."""
    cdef double norm = length(run.n, NULL, r)
    if norm < run.best_norm:
        run.best_norm = norm
        copy(run.n, x, &run.best_x[0])
        copy(run.n, r, &run.best_r[0])
    return norm if isfinite(norm) else INFINITY


cdef double weigh_trial(Run run) noexcept nogil:
    run.trial_merit = INFINITY
    if run.trial_norm < INFINITY:
        run.trial_merit = weighted_norm(run.weight, run.trial_r)
    return run.trial_merit


cdef int update_jacobian(Run run) except -1 nogil:
    """Applies the secant update to B, for the step from x to `trial_x`."""
    cdef double longest = 0
    cdef Py_ssize_t j
    for j in range(run.n):
        run.secant.s[j], run.secant.y[j] = run.trial_x[j] - run.x[j], run.trial_r[j] - run.r[j]
        longest = max(longest, fabs(run.secant.s[j]) * run.inverse_scale[j])
    run.fresh = run.has_newton_step = False
    if not TINY < longest < INFINITY:
        return 0
    cdef double factor = 1 / longest
    for j in range(run.n):
        run.secant.v[j] = run.secant.s[j] * run.inverse_scale[j] * factor * run.inverse_scale[j]
    return run.B.update(run.secant)
