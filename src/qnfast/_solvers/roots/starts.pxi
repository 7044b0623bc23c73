# Restarts the search for a root of r. A "descent" is the iteration from one starting point. The
# "kept point", `kept_x`, is the best of the points at which descents have ended. `best_x` has the
# lowest |r| of all points evaluated. After a failed descent, the run proceeds as follows:
#
# 1. If a variable that started at 0 got a small length scale, it retries with a larger scale.
# 2. It tries three further starting points. More would add little, since any one of the three
#    already solves most of the problems that the three solve together.
# 3. If the descent to the kept point was stopped for being slow, it resumes that descent.
# Uses: run, success
from libc.math cimport fabs, isfinite

from qnfast._kernels.views cimport address, assign, max_norm, weighted_norm
from qnfast._numerics.box cimport clip
from qnfast._numerics.random cimport pseudorandom
from qnfast._numerics.scales cimport Scales, guess_scales, move_inside, one_if_zero
from qnfast._protocol.codes cimport BAD_GRADIENT, DOMAIN_EDGE, NO_PROGRESS, RUNNING, WRONG_GRADIENT

cdef const int FURTHER_STARTS = 3
# The third further starting point differs from the kept point by up to FAR_START times each
# variable's magnitude. A descent from a nearer point tends to return to the kept point.
cdef const double FAR_START = 9
# If a descent ends with a weighted |r| more than this many times that of `best_x`, it has diverged.
# `best_x` then becomes the kept point.
cdef const double MAX_RISE_OVER_BEST = 1e3
# A variable's initial scale counts as small if another variable's is over this many times larger.
cdef const double MAX_SCALE_RATIO = 100
# A point replaces the kept point if its weighted |r| is under IMPROVEMENT times the kept point's.
cdef const double IMPROVEMENT = 0.99


cdef Action start_at(Run run, const double[::1] x) noexcept nogil:
    assign(run.trial_x, x)
    return ask_for(run, STARTING)


cdef Action recover_start(Run run, int reason) noexcept nogil:
    """Moves the starting point off its bounds, after r or the Jacobian was not finite there. If x0
    is on no bound, the run fails with `reason`. The run also fails on a second call."""
    cdef Scales guessed = run.request.scales
    guess_scales(&guessed, run.n, &run.x0[0], address(run.x_scale))
    assign(run.trial_x, run.x0)
    if run.starts.moved_inside or not move_inside(&guessed, &run.request.box, run.n,
                                                  &run.trial_x[0]):
        return fail(run, reason)
    run.starts.moved_inside = True
    run.request.milestones = run.descents = 0
    return ask_for(run, STARTING)


cdef void keep_point(Run run, const double[::1] x, const double[::1] r, const double[::1] weight,
                     int reason) noexcept nogil:
    assign(run.kept_x, x)
    assign(run.kept_r, r)
    assign(run.kept_weight, weight)
    run.starts.reason, run.starts.kept_is_further = reason, run.starts.further


cdef Action give_up(Run run, int reason) except RAISED nogil:
    """Ends a descent. A `reason` of RUNNING means that the descent may be resumed later."""
    cdef bint from_x0 = run.starts.taken == 0
    if from_x0 and (reason == BAD_GRADIENT or reason == DOMAIN_EDGE):
        return fail(run, reason)
    if run.kept_x is None:
        with gil:
            run.kept_weight = run.workspace.vector(run.n)
            run.kept_x, run.kept_r = run.workspace.vector(run.n), run.workspace.vector(run.n)
    if from_x0 and not run.starts.is_last and weighted_norm(run.first_weight, run.r) > (
            MAX_RISE_OVER_BEST * weighted_norm(run.first_weight, run.best_r)):
        keep_point(run, run.best_x, run.best_r, run.first_weight, RUNNING)
    elif from_x0 or run.starts.is_last or 0 < weighted_norm(run.kept_weight, run.r) < (
            IMPROVEMENT * weighted_norm(run.kept_weight, run.kept_r)):
        keep_point(run, run.x, run.r, run.weight, reason)
    return NEXT_START


cdef bint has_uneven_scales(Run run) noexcept nogil:
    """Whether a variable that started at 0 got a far smaller scale than another variable. Such a
    variable may have far to move, like a voltage in a diode circuit. Equal scales then work
    better."""
    cdef Py_ssize_t j
    cdef double largest = max_norm(run.first_scale)
    if run.scaled and run.x_scale is None:
        for j in range(run.n):
            if run.x0[j] == 0 and MAX_SCALE_RATIO * run.first_scale[j] < largest:
                return True
    return False


cdef bint place_further_start(Run run, int k) noexcept nogil:
    """Sets `trial_x` to the k-th further starting point. Returns whether that point is finite and
    differs from both x0 and the kept point."""
    cdef double x, x0, start, size
    cdef Py_ssize_t j
    cdef bint off_kept = False, off_x0 = False
    for j in range(run.n):
        x, x0 = run.kept_x[j], run.x0[j]
        if k == 1:  # beyond the kept point, in case a ridge of |r| stopped the descent there
            start = x + 2 * (x - x0)
        elif k == 2:  # halfway from x0 to the origin
            start = 0.5 * x0
        else:  # far away in a pseudorandom direction, to break any symmetry of x0
            size = max(fabs(x), fabs(x0)) if run.x_scale is None else run.x_scale[j]
            start = x + FAR_START * one_if_zero(size) * pseudorandom(j, k)
        run.trial_x[j] = clip(&run.request.box, j, start)
        off_kept |= run.trial_x[j] != x
        off_x0 |= run.trial_x[j] != x0
    return off_kept and off_x0 and isfinite(max_norm(run.trial_x))


cdef Action start_again(Run run) noexcept nogil:
    """Begins the next descent, or ends the run if there is none."""
    cdef Starts* starts = &run.starts
    if not starts.is_last:
        run.equal_scales = not starts.retried and has_uneven_scales(run)
        starts.retried = True
        if run.equal_scales:
            return start_at(run, run.best_x)
        while run.searches and starts.taken < FURTHER_STARTS:
            starts.taken += 1
            if place_further_start(run, starts.taken):
                starts.further = True
                return ask_for(run, STARTING)
        if starts.reason == RUNNING:
            starts.further, starts.is_last = starts.kept_is_further, True
            return start_at(run, run.kept_x)
    if run.inquiry.wrong_jacobian:
        return fail(run, WRONG_GRADIENT)
    return fail(run, NO_PROGRESS if starts.reason == RUNNING else starts.reason)


cdef bint best_is_near_kept(Run run) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(run.n):
        if fabs(run.best_x[j] - run.kept_x[j]) > 0.01 * fabs(run.x0[j] - run.kept_x[j]):
            return False
    return True
