# What follows a stall, in turn: a lower point that a search passed over, better differences, the
# diagnosis, allowance for the noise that it found, the second-order check, and a restart.
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs

from qnfast._numerics.scales cimport is_unbounded
from qnfast._protocol.codes cimport NOISE_FLOOR, NO_PROGRESS, PRECISION, UNBOUNDED, WRONG_GRADIENT
from qnfast._protocol.request cimport VALUES, Differencing
from qnfast._solvers.minimize.run cimport DIAGNOSING, MOVE, TEST, Monitor, Run
from qnfast._verify.progress cimport MOST_REMEDIES, MOST_RESETS, earns_remedies
from qnfast._verify.second_order cimport CLEAR


cdef int stall(Minimizer self, bint searched) except -1 nogil:
    """No step was found: after a search if `searched`, else because there was no direction."""
    cdef Run* run = self.run
    cdef Differencing* differences = &run.request.differences
    if is_unbounded(run.best.lowest.f, 0, 0):
        return stop(run, UNBOUNDED)
    if searched and run.monitor.forced < MOST_FORCED and recall_best(run, run.f - rounding(run)):
        return MOVE
    if differences.used and not differences.central:
        differences.central = run.accurate or differences.accurate
        return refine_gradient(run)
    run.monitor.diagnosed = True
    begin_inquiry(self)
    return continue_diagnosis(self)


cdef int continue_diagnosis(Minimizer self) except -1 nogil:
    if place_inquiry(self.run):
        return ask_for(self.run, DIAGNOSING, VALUES)
    return act_on_diagnosis(self)


cdef int act_on_diagnosis(Minimizer self) except -1 nogil:
    cdef Run* run = self.run
    cdef Monitor* monitor = &run.monitor
    cdef Differencing* differences = &run.request.differences
    cdef int verdict = run.inquiry.verdict
    cdef double noise = run.inquiry.noise
    differences.stretch, monitor.progress.idle, run.unresolved = 1, 0, False
    if run.inquiry.diagnosis.rounds_x and not differences.rounds_x:
        differences.rounds_x = True
        round_iterate(run)
        if not differences.used:
            return stall(self, False)
        forget_slopes(run)
        monitor.diagnosed = False
        return refine_gradient(run)
    if verdict == WRONG_GRADIENT and not monitor.vanished:  # what is left of f may be cancellation
        return stop(run, verdict)
    if noise > 0 and noise_explains_progress(self, max(noise, significant_share(run))):
        return stop(run, PRECISION)
    if monitor.passed:  # the diagnosis was only to check the gradient
        adapt_to_noise(run)
        self.checker.start(self)
        return continue_check(self)
    if monitor.forced < MOST_FORCED and recall_best(run, run.f - max(CLEAR * noise, rounding(run))):
        return MOVE
    if adapt_to_noise(run):
        if differences.used:
            forget_slopes(run)  # the steepest so far may have been that noise
            return refine_gradient(run)
        return search_again(self)
    if not self.accepts_floor:
        project(run, NULL, NULL)
        if verdict == NOISE_FLOOR:
            return stop(run, PRECISION)
    # Differences state their own error, so the second-order check can tell if it is too large.
    elif monitor.forced < MOST_FORCED and (verdict in (NOISE_FLOOR, NO_PROGRESS) or (
            verdict == PRECISION and differences.inexact)):
        self.checker.start(self)
        return continue_check(self)
    return restart(self)


cdef bint adapt_to_noise(Run* run) noexcept nogil:
    """Takes up the measured noise if it is well above what has been assumed."""
    cdef double noise = run.inquiry.noise
    if run.monitor.noise_updates >= MOST_REMEDIES:
        return False
    if run.request.differences.used:
        if not noise > 10 * max(run.noise, DBL_EPSILON * fabs(run.f)):
            return False
    elif not rounding(run) < noise <= max(fabs(run.f), total_decrease(run)) / CLEAR:
        return False  # to allow for more would let the search climb out of a minimum
    run.noise, run.monitor.noisy_f = noise, run.f
    run.monitor.noise_updates += 1
    return True


cdef int restart(Minimizer self) except -1 nogil:
    """H may have become far too small in some variable. Starts again, in units of the extents."""
    cdef Run* run = self.run
    cdef Monitor* monitor = &run.monitor
    cdef int verdict = run.inquiry.verdict
    if monitor.restarts >= MOST_RESETS or not earns_remedies(
            &monitor.progress, run.f, CLEAR * run.inquiry.noise):
        return stop(run, PRECISION if verdict == NOISE_FLOOR else verdict)
    monitor.restarts, monitor.progress.remedied_f, monitor.forced = monitor.restarts + 1, run.f, 0
    project(run, NULL, NULL)
    if self.scales:
        use_extents(self)
    reset_model(self, False)
    return TEST
