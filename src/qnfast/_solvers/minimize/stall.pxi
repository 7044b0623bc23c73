# Recovers from a "stall", a state in which no step makes progress. These are tried in order:
#     1. Move to a lower point that a line search rejected.
#     2. Recompute g by more accurate finite differences.
#     3. Diagnose the cause of the stall. The diagnosis also measures the noise of f.
#     4. Continue, with tolerances that allow for the measured noise.
#     5. Run the second-order check, which may confirm that x is a minimizer.
#     6. Reset H.
# Uses: diagnosis, history, iterate, model, monitor, run, thresholds
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs

from qnfast._numerics.scales cimport is_unbounded
from qnfast._protocol.codes cimport NOISE_FLOOR, NO_PROGRESS, PRECISION, UNBOUNDED, WRONG_GRADIENT
from qnfast._protocol.request cimport VALUES, Differencing
from qnfast._verify.progress cimport MAX_REMEDIES, MAX_RESETS, earns_remedies
from qnfast._verify.second_order cimport CLEAR_SNR


cdef int stall(Run run, bint searched) except -1 nogil:
    """Begins the recovery from a stall. `searched` is true if a line search has just failed."""
    cdef Differencing* differences = &run.request.differences
    if is_unbounded(run.best.lowest.f, 0, 0):
        return stop(run, UNBOUNDED)
    if searched and may_force_move(run) and recall_best(run, run.f - rounding(run)):
        return MOVE
    if differences.used and not differences.central:
        differences.central = run.accurate or differences.accurate
        return refine_gradient(run)
    run.monitor.diagnosed = True
    begin_inquiry(run)
    return continue_diagnosis(run)


cdef int continue_diagnosis(Run run) except -1 nogil:
    if place_inquiry(run):
        return ask_for(run, DIAGNOSING, VALUES)
    return act_on_diagnosis(run)


cdef int act_on_diagnosis(Run run) except -1 nogil:
    cdef Monitor* monitor = &run.monitor
    cdef Differencing* differences = &run.request.differences
    cdef int verdict = run.inquiry.verdict
    cdef double noise = run.inquiry.noise
    differences.stretch = 1
    monitor.progress.idle, run.unresolved = 0, False
    if run.inquiry.diagnosis.rounds_x and not differences.rounds_x:
        differences.rounds_x = True
        round_iterate(run)
        if not differences.used:
            return STALL
        forget_slopes(run)
        monitor.diagnosed = False
        return refine_gradient(run)
    # If f counts as 0 (`vanished`), its values may be all rounding error, and cannot prove g wrong.
    if verdict == WRONG_GRADIENT and not monitor.vanished:
        return stop(run, verdict)
    if noise > 0 and noise_explains_progress(run, max(noise, significant_fraction(run))):
        return stop(run, PRECISION)
    # If x has passed the first-order test, the diagnosis ran only to verify g. Return to the
    # second-order check.
    if monitor.passed:
        adapt_to_noise(run)
        return CHECK
    if may_force_move(run) and recall_best(run, run.f - max(CLEAR_SNR * noise, rounding(run))):
        return MOVE
    if adapt_to_noise(run):
        if differences.used:
            forget_slopes(run)  # the largest gradients so far may have been noise
            return refine_gradient(run)
        return search_again(run)
    if not run.accepts_floor:
        project(run, NULL, NULL)
        if verdict == NOISE_FLOOR:
            return stop(run, PRECISION)
    # The verdict PRECISION means that f is too noisy to continue. A finite-difference g has an
    # error estimate, so the second-order check can still judge whether g is accurate enough.
    elif may_force_move(run) and (verdict in (NOISE_FLOOR, NO_PROGRESS) or (
            verdict == PRECISION and differences.inexact)):
        return CHECK
    return RESTART


cdef bint adapt_to_noise(Run run) noexcept nogil:
    """Stores the newly measured noise of f in `run.noise`, if it exceeds the error assumed so far.
    Returns whether it was stored. The line search and the finite differences then allow for this
    noise."""
    cdef double noise = run.inquiry.noise
    if run.monitor.noise_updates >= MAX_REMEDIES:
        return False
    if run.request.differences.used:
        if not noise > 10 * max(run.noise, DBL_EPSILON * fabs(run.f)):
            return False
    elif not rounding(run) < noise <= max(fabs(run.f), total_decrease(run)) / CLEAR_SNR:
        # Too large a noise is ignored: tolerating it would let the line search leave a minimum.
        return False
    run.noise, run.monitor.noisy_f = noise, run.f
    run.monitor.noise_updates += 1
    return True


cdef int restart(Run run) except -1 nogil:
    """Resets H to a multiple of diag(x[i]^2), since H may have become far too small in some
    variable. If f has hardly fallen since the previous such reset, ends the run instead."""
    cdef Monitor* monitor = &run.monitor
    cdef int verdict = run.inquiry.verdict
    if monitor.restarts >= MAX_RESETS or not earns_remedies(
            &monitor.progress, run.f, CLEAR_SNR * run.inquiry.noise):
        return stop(run, PRECISION if verdict == NOISE_FLOOR else verdict)
    monitor.restarts += 1
    monitor.progress.remedied_f, monitor.forced = run.f, 0
    project(run, NULL, NULL)
    if run.scales:
        use_extents(run)
    reset_model(run, False)
    return TEST
