# Recovers from a stall, in which no step makes progress. Tries, in order: a lower point that a line
# search rejected; more accurate finite differences; a diagnosis of the cause, which measures the
# noise of f; allowing for that noise; the second-order check; a reset of H.
# Uses: diagnosis, history, iterate, model, monitor, run, thresholds
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs

from qnfast._numerics.scales cimport is_unbounded
from qnfast._protocol.codes cimport NOISE_FLOOR, NO_PROGRESS, PRECISION, UNBOUNDED, WRONG_GRADIENT
from qnfast._protocol.request cimport VALUES, Differencing
from qnfast._verify.progress cimport MAX_REMEDIES, MAX_RESETS, earns_remedies
from qnfast._verify.second_order cimport CLEAR_SNR


cdef int stall(Run run, bint searched) except -1 nogil:
    """Begins the recovery from a stall. `searched` says that a line search has just failed."""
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
    if verdict == WRONG_GRADIENT and not monitor.vanished:  # near 0, f may be all rounding
        return stop(run, verdict)
    if noise > 0 and noise_explains_progress(run, max(noise, significant_fraction(run))):
        return stop(run, PRECISION)
    if monitor.passed:  # x passed the first-order test; the diagnosis only had to verify g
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
    # Finite differences estimate their own error, so the check can judge whether g is too noisy.
    elif may_force_move(run) and (verdict in (NOISE_FLOOR, NO_PROGRESS) or (
            verdict == PRECISION and differences.inexact)):
        return CHECK
    return RESTART


cdef bint adapt_to_noise(Run run) noexcept nogil:
    """If the measured noise is far more than the line search and the finite differences have
    assumed, stores it in run.noise and returns True."""
    cdef double noise = run.inquiry.noise
    if run.monitor.noise_updates >= MAX_REMEDIES:
        return False
    if run.request.differences.used:
        if not noise > 10 * max(run.noise, DBL_EPSILON * fabs(run.f)):
            return False
    elif not rounding(run) < noise <= max(fabs(run.f), total_decrease(run)) / CLEAR_SNR:
        return False  # tolerating noise above that limit would let the search leave a minimum
    run.noise, run.monitor.noisy_f = noise, run.f
    run.monitor.noise_updates += 1
    return True


cdef int restart(Run run) except -1 nogil:
    """Resets H to a multiple of diag(x[i]^2), in case H has become far too small in some variable.
    If the previous reset brought no progress, ends the run instead."""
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
