# The first point of a run, and the test before each iteration. Each step is reported here.
#
# An iterate that passes the default first-order test goes on to the second-order check.
# Uses: first_order, history, iterate, model, run, thresholds
from libc.math cimport INFINITY, fabs, isfinite
from libc.string cimport memset

from qnfast._kernels.vectors cimport simd
from qnfast._kernels.views cimport assign, is_finite
from qnfast._numerics.noise cimport is_stale
from qnfast._numerics.scales cimport is_unbounded, move_inside
from qnfast._protocol.codes cimport BAD_GRADIENT, BAD_START, GRADIENT, MAXITER, RUNNING, UNBOUNDED
from qnfast._protocol.request cimport BOTH, DERIVATIVES, VALUES, Differencing, Request
from qnfast._verify.progress cimport clear_progress, note_gradient, patience
from qnfast._verify.scales cimport stiffness_of
from qnfast._verify.second_order cimport CLEAR_SNR

# Differences turn accurate once max |s| <= ACCURATE_STEP max |x|, just before the test needs that.
# Any value from 1e-3 to 1e-2 saves a twentieth of the calls on CUTEst.
cdef const double ACCURATE_STEP = 3e-3
cdef const int RECENT_STEPS = 5  # for so many steps after a significant decrease, f is "falling"
cdef const int MAX_FORCED_MOVES = 8  # moves in a row that no search accepted, so that runs end


cdef inline bint may_force_move(Run run) noexcept nogil:
    return run.monitor.forced < MAX_FORCED_MOVES


cdef int ask_for_start(Run run) noexcept nogil:
    return ask_for(run, STARTING, VALUES if run.request.differences.used else BOTH)


cdef void begin_monitor(Run run) noexcept nogil:
    """Records the first iterate, against which progress and divergence are judged."""
    cdef Monitor* monitor = &run.monitor
    run.x_max = simd.largest(run.n, &run.x[0])
    monitor.first_x_max = monitor.last_x_max = monitor.far_x_max = run.x_max
    monitor.low_f = monitor.top_f = run.f
    clear_progress(&monitor.progress)
    monitor.least_x = min(simd.largest(run.n, run.request.scales.typical), 1)


cdef inline void note_slopes(Run run) noexcept nogil:
    if run.peaks:
        simd.raise_peaks(run.n, &run.g[0], run.peaks)


cdef void forget_slopes(Run run) noexcept nogil:
    if run.peaks:
        memset(run.peaks, 0, run.n * sizeof(run.peaks[0]))


cdef int adopt_trial(Run run) except -1 nogil:
    """Makes the trial the iterate, without calling that a step."""
    note_new_iterate(run)
    move_to_trial(run)
    note_slopes(run)
    project(run, NULL, NULL)
    return 0


cdef inline void note_step(Run run, bint accepted, double noise, double sy) noexcept nogil:
    """Records the progress of the step in hessian.s and hessian.y. `noise` is the error of the f
    before it."""
    cdef Monitor* monitor = &run.monitor
    note_slopes(run)
    if run.noise and is_stale(run.noise, monitor.noisy_f, run.f):
        run.noise = run.request.differences.noise = monitor.noise_updates = 0
    monitor.forced = 0 if accepted else monitor.forced + 1
    monitor.diagnosed = monitor.passed = monitor.nearing_zero = monitor.vanished = False
    monitor.predicted = 0
    if run.automatic:
        note_divergence(run)
        if run.nit == 1:
            monitor.stiffness, monitor.least_stiffness = stiffness_of(
                run.n, &run.x[0], run.hessian.y, sy)
        elif run.nit <= RECENT_STEPS and (
                total_decrease(run) < CLEAR_SNR * significant_fraction(run)):
            # x0 was at the minimum, and the first step may have met a low curvature only.
            monitor.stiffness = max(monitor.stiffness,
                                    stiffness_of(run.n, &run.x[0], run.hessian.y, sy)[0])
    cdef bint has_fallen = run.last_f - run.f > max(noise, significant_decrease(run))
    monitor.falling = RECENT_STEPS if has_fallen else max(monitor.falling - 1, 0)
    monitor.progress.idle += 1
    note_gradient(&monitor.progress, run.gnorm)
    if run.f < monitor.low_f - noise:
        monitor.progress.idle, monitor.low_f = 0, run.f
    if accepted and (run.ftol or run.xrtol):
        monitor.step_test = test_step(run, run.hessian.s)


cdef inline int test_iterate(Run run) except -1 nogil:
    """Decides whether to search on from the iterate, to check it, or to stop."""
    cdef Monitor* monitor = &run.monitor
    cdef bint rough = run.request.differences.used and not run.accurate
    cdef bint passes = not rough and passes_first_order(run, run.error)
    cdef int step_test = monitor.step_test
    monitor.step_test, monitor.passed = RUNNING, False
    if passes and not run.automatic:
        return stop(run, GRADIENT)
    if step_test != RUNNING:
        return stop(run, step_test)
    if rough and run.nit < run.maxiter and wants_accuracy(run):
        return refine_gradient(run)
    cdef bint may_end = run.automatic and not (passes or rough or monitor.diagnosed)
    monitor.settled = may_end and has_settled(run)
    if monitor.settled and run.error:  # the check needs the noise of f first, for differences
        monitor.polishing = 0
        return STALL
    if passes or monitor.settled or may_end and is_at_rest(run):
        monitor.polishing = 0
        return prepare_check(run, passes) if may_force_move(run) else STALL
    if is_unbounded(run.f, run.x_max, monitor.first_x_max):
        return stop(run, UNBOUNDED)
    if run.nit >= run.maxiter:
        return stop(run, MAXITER)
    if monitor.progress.idle > patience(run.n) or run.gnorm == 0 or run.unresolved:
        return STALL
    return SEARCH


cdef int take_refined_gradient(Run run) except -1 nogil:
    """Replaces g by the more accurate one that `refine_gradient` has asked for."""
    adopt_trial(run)
    run.monitor.progress.idle, run.monitor.progress.low_gnorm = 0, INFINITY
    take_new_gradient(run)
    return TEST


cdef int search_again(Run run) except -1 nogil:
    """Restores free_g and d, which other evaluations have overwritten."""
    project(run, NULL, NULL)
    set_direction(run)
    return TEST


cdef int tell_start(Run run) except -1 nogil:
    """Takes f and g at x0. If either is not finite, tries once more just inside the bounds."""
    cdef Request* trial = &run.request
    if isfinite(run.trial_f) and not trial.have & DERIVATIVES:
        trial.want = BOTH
        return WAIT
    if not (isfinite(run.trial_f) and is_finite(run.trial_g)):
        note_trial(run)
        if not run.monitor.moved_inside:
            run.f = run.trial_f
            run.monitor.moved_inside = move_inside(&trial.scales, &trial.box, run.n, trial.x)
            if run.monitor.moved_inside:
                return ask_for_start(run)
        return stop(run, BAD_GRADIENT if isfinite(run.trial_f) else BAD_START)
    adopt_trial(run)
    begin_monitor(run)
    run.first_f, run.monitor.phase = run.f, SEARCHING
    begin_model(run)
    return TEST


cdef bint wants_accuracy(Run run) noexcept nogil:
    """Whether the gradient, which came from forward differences, must be taken again accurately.
    After a short step, it also asks that all later gradients be accurate."""
    if run.nit:
        run.request.differences.accurate |= run.s_max <= ACCURATE_STEP * max(
            run.x_max, run.monitor.least_x)
    elif is_level(run, START_SLOPE * fabs(run.f)):
        return True
    return run.unresolved or passes_first_order(run, 0)


cdef int refine_gradient(Run run) noexcept nogil:
    """Asks for the gradient at the iterate again, by central differences."""
    cdef Differencing* differences = &run.request.differences
    differences.accurate, differences.noise = True, run.noise
    differences.stretch = 1 + 0.07 * (run.monitor.noise_updates + 1)  # so that no point recurs
    assign(run.trial_x, run.x)
    ask_for(run, REFINING, BOTH)
    run.trial_f, run.request.have = run.f, VALUES
    return WAIT


cdef int prepare_check(Run run, bint passes) noexcept nogil:
    """Keeps what the check needs to know of H, which it will change."""
    cdef Monitor* monitor = &run.monitor
    monitor.passed, monitor.vanished = passes, has_vanished(run)
    monitor.predicted = 0 if run.model.guessed else predicted_decrease(run)
    monitor.nearing_zero = passes and monitor.predicted > 0 and is_nearing_zero(run)
    return CHECK
