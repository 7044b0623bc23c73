# Two alternatives to the trust region for r(x) = 0. Both correct the approximate Jacobian B by
# secant updates alone. d is the Newton step, and the "merit" is a weighted norm of r.
#
# Griewank's line search looks along d and -d for a point where q >= 1/2 + GRIEWANK_EPSILON. Here
# q = dot(r, r - r_new) / |r - r_new|^2, and r_new is the residual at that point. If B is singular,
# a null vector of B is used as d.
#
# "Mixing" is Anderson acceleration. If an accelerated step fails, the updates of B are discarded,
# so the next step is a plain fixed-point step. A plain step is accepted even if it increases the
# merit.
# Uses: iterate, run
from libc.math cimport INFINITY, copysign, fabs

from qnfast._kernels.views cimport max_norm, two_norm
from qnfast._numerics.scales cimport one_if_zero

cdef const double GRIEWANK_EPSILON = 0.05  # Griewank's theory allows any value in (0, 1/6)
# The line search gives up once its step is shorter than both MIN_ALPHA * |d| and XTOL * |x|. XTOL
# is the relative step tolerance. A shorter step would give no usable secant update.
cdef const double MIN_ALPHA = 1e-3
# A step makes progress if |r| falls below PROGRESS_FACTOR times the lowest |r| so far. At a slower
# rate, the run would reach `maxiter` before a root. Mixing uses the merit in place of |r|.
cdef const double PROGRESS_FACTOR = 0.999
cdef const double MAX_MIXING_RISE = 2  # reject an accelerated step that more than doubles the merit
# Mixing ends if the merit exceeds DIVERGENCE_FACTOR times the lowest merit so far.
cdef const double DIVERGENCE_FACTOR = 1e6
# Mixing ends after this many steps without progress. The limit is high because fixed-point steps
# may increase the merit for a while.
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
    """Returns TOO_SLOW after too many steps without progress. The limit grows with n, since secant
    updates may need a multiple of n steps to correct B."""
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
        place_trial(run, alpha, run.d)  # restore `trial_x` to the point last evaluated
    if not finite:
        return AT_EDGE
    update_jacobian(run)  # the search has failed, so x stays, but its last point still improves B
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
