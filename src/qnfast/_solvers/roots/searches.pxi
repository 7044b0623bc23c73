# The two strategies that never estimate the Jacobian again.
#
# Griewank's line search looks along d, in either direction, for a trial whose residual r+ has
# q = r'(r - r+) / |r - r+|^2 >= 1/2 + GRIEWANK_EPSILON. If B is singular, d is a null vector.
#
# Mixing is for Anderson's method. A fixed-point iteration need not lower its residual at each step,
# so a plain step is always taken, and stands in for an extrapolation that went wrong.
# Uses: iterate, run
from libc.math cimport INFINITY, copysign, fabs

from qnfast._kernels.views cimport max_norm, two_norm

cdef const double GRIEWANK_EPSILON = 0.05  # Griewank's theory allows any value in (0, 1/6)
# A step under both MIN_ALPHA |d| and XTOL |x| would give no usable divided difference.
cdef const double MIN_ALPHA = 1e-3
# A norm or merit under PROGRESS_FACTOR search.lowest is progress. At a slower rate, maxiter would
# come before a root.
cdef const double PROGRESS_FACTOR = 0.999
cdef const double MAX_MIXING_RISE = 2  # undo an extrapolation that more than doubles the merit
cdef const double DIVERGENCE_FACTOR = 1e6  # mixing ends once the merit is so many times its lowest
# Mixing also ends after so many steps without progress. Plain steps can climb for long.
cdef const int MIXING_PATIENCE = 200


cdef Action place_griewank(Run run) except RAISED nogil:
    cdef Py_ssize_t j
    cdef double x_max = max_norm(run.x), factor
    if run.singular:
        run.B.null_vector(run.r, run.d)
        factor = max(x_max, 1) / max_norm(run.d)
        for j in range(run.n):
            run.d[j] *= factor
    if not 0 < two_norm(run.d) < INFINITY:
        return STALLED
    run.search.least_alpha = min(MIN_ALPHA, XTOL * one_if_zero(x_max) / max_norm(run.d))
    run.search.alpha, run.search.trials = 1, 0
    return ask_for(run, STEPPING) if place_trial(run, 1, run.d) else STALLED


cdef double griewank_quotient(Run run) noexcept nogil:
    cdef Py_ssize_t i
    cdef double change, q = 0
    for i in range(run.n):
        run.secant.y[i] = run.trial_r[i] - run.r[i]
    change = two_norm(run.secant.y)
    for i in range(run.n):
        q -= run.r[i] * (run.secant.y[i] / change)
    return q / change if change > 0 else 0


cdef Action note_progress(Run run) noexcept nogil:
    """The patience grows with n, since updates may take some multiple of n steps to mend B."""
    cdef Search* search = &run.search
    if run.norm < PROGRESS_FACTOR * search.lowest:
        search.idle, search.lowest = 0, run.norm
    else:
        search.idle += 1
    return TOO_SLOW if search.idle > 30 + 3 * min(run.n, 1000) else PROCEED


cdef Action judge_griewank(Run run) except RAISED nogil:
    cdef Search* search = &run.search
    cdef bint finite = run.trial_norm < INFINITY
    cdef double q = griewank_quotient(run) if finite else 0, alpha = search.alpha
    cdef double least_q = 0.5 + GRIEWANK_EPSILON
    search.trials += 1
    weigh_trial(run)
    if finite and (not run.searches or q >= least_q and run.trial_norm <= run.norm):
        update_jacobian(run)
        move_to_trial(run, alpha)
        return note_progress(run)
    search.alpha *= copysign(min(max(fabs(q), GRIEWANK_EPSILON), least_q), one_if_zero(q))
    if search.trials < MAX_TRIALS and fabs(search.alpha) >= search.least_alpha:
        if place_trial(run, search.alpha, run.d):
            return ask_for(run, STEPPING)
        place_trial(run, alpha, run.d)  # back to the point that trial_r belongs to
    if not finite:
        return AT_EDGE
    update_jacobian(run)  # the iteration stays where it is, with a better B
    run.alpha = 0
    count_move(run)
    return note_progress(run)


cdef Action place_mixing(Run run) noexcept nogil:
    run.search.alpha = 1
    if not run.singular and place_trial(run, 1, run.d):
        return ask_for(run, STEPPING)
    run.has_newton_step = False
    return PROCEED if run.B.forget() else STALLED


cdef Action judge_mixing(Run run) except RAISED nogil:
    cdef Search* search = &run.search
    cdef double merit = weigh_trial(run)
    if not merit <= MAX_MIXING_RISE * run.merit and run.B.forget():
        run.has_newton_step = False
        return PROCEED
    if not merit < INFINITY:
        search.alpha *= 0.5
        if search.alpha > XTOL and place_trial(run, search.alpha, run.d):
            return ask_for(run, STEPPING)
        return AT_EDGE
    search.lowest = min(search.lowest, run.merit)
    search.idle = 0 if merit < PROGRESS_FACTOR * search.lowest else search.idle + 1
    update_jacobian(run)
    move_to_trial(run, search.alpha)
    if search.idle > MIXING_PATIENCE or merit > DIVERGENCE_FACTOR * search.lowest:
        return TOO_SLOW
    return PROCEED
