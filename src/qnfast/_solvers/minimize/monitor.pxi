# Starts a minimization at x0, records each step's progress, and applies the stopping tests. If the
# user gave no gtol, the first-order stopping test is followed by a second-order check.
#
#     trial point            the point that the solver last asked to have evaluated
#     accurate differences   finite differences without the O(h) error of forward differences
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

# Once max |s| <= ACCURATE_STEP * max |x|, the run is near its end, and switches to accurate
# differences. On CUTEst, any value from 1e-3 to 1e-2 saves a twentieth of the evaluations.
cdef const double ACCURATE_STEP = 3e-3
# After a significant decrease, f counts as still falling for this many steps.
cdef const int RECENT_STEPS = 5
cdef const int MAX_FORCED_MOVES = 8  # the most consecutive steps allowed without a line search


cdef inline bint may_force_move(Run run) noexcept nogil:
    return run.monitor.forced < MAX_FORCED_MOVES


cdef int ask_for_start(Run run) noexcept nogil:
    return ask_for(run, STARTING, VALUES if run.request.differences.used else BOTH)


cdef void begin_monitor(Run run) noexcept nogil:
    """Records f and max |x| at the first iterate. Later tests for progress and for divergence
    compare with these values."""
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
    """Makes the trial point the iterate, without counting an iteration or updating H."""
    note_new_iterate(run)
    move_to_trial(run)
    note_slopes(run)
    project(run, NULL, NULL)
    return 0


cdef inline void note_step(Run run, bint accepted, double noise, double sy) noexcept nogil:
    """Records the progress made by the last step, whose s and y are in `run.hessian`. `noise` is
    the error of f before the step."""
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
            # f has hardly fallen, so x0 was near a minimizer. `stiffness` estimates x'Bx, where B
            # is the Hessian. The first step may have met only a low curvature, so keep the largest
            # estimate from the first few steps.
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
    """Applies the stopping tests to the iterate, and returns the next action."""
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
    # If g comes from finite differences, the noise of f must be measured before the run may end.
    # Returning STALL starts that measurement.
    if monitor.settled and run.error:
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
    """Recomputes the projected gradient and the direction d. Evaluating other points has
    overwritten both."""
    project(run, NULL, NULL)
    set_direction(run)
    return TEST


cdef int tell_start(Run run) except -1 nogil:
    """Receives f and g at x0. If either is not finite and x0 lies on a bound, moves x0 inside the
    bounds and asks again."""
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
    """Whether the forward-difference gradient g must be recomputed by accurate differences. As a
    side effect, a short last step switches all later gradients to accurate differences."""
    if run.nit:
        run.request.differences.accurate |= run.s_max <= ACCURATE_STEP * max(
            run.x_max, run.monitor.least_x)
    elif is_level(run, START_SLOPE * fabs(run.f)):
        return True
    return run.unresolved or passes_first_order(run, 0)


cdef int refine_gradient(Run run) noexcept nogil:
    """Asks for the gradient at the iterate again, by accurate differences."""
    cdef Differencing* differences = &run.request.differences
    differences.accurate, differences.noise = True, run.noise
    # Change the length of the finite-difference steps, so that no point is evaluated twice.
    differences.stretch = 1 + 0.07 * (run.monitor.noise_updates + 1)
    assign(run.trial_x, run.x)
    ask_for(run, REFINING, BOTH)
    run.trial_f, run.request.have = run.f, VALUES
    return WAIT


cdef int prepare_check(Run run, bint passes) noexcept nogil:
    """Records the decrease of f that H predicts, before the second-order check changes H."""
    cdef Monitor* monitor = &run.monitor
    monitor.passed, monitor.vanished = passes, has_vanished(run)
    monitor.predicted = 0 if run.model.guessed else predicted_decrease(run)
    monitor.nearing_zero = passes and monitor.predicted > 0 and is_nearing_zero(run)
    return CHECK
