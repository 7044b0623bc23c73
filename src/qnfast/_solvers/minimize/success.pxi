# Acts on the outcome of the second-order check ("the check"). The check measures curvatures at x,
# and looks for a lower point. Afterwards the run succeeds, moves to the lower point, or continues.
# Uses: diagnosis, first_order, history, iterate, model, monitor, run, second_order, thresholds
from libc.math cimport fabs, sqrt

from qnfast._protocol.codes cimport (
    DECREASE, GRADIENT, MAXITER, NO_PROGRESS, NOISE_FLOOR, PRECISION, UNBOUNDED,
)
from qnfast._protocol.request cimport BOTH, DERIVATIVES, Differencing
from qnfast._verify.diagnosis cimport NOISE_SPREAD, Finding
from qnfast._verify.progress cimport is_running_away
from qnfast._verify.second_order cimport CLEAR_SNR, LOWER, MAX_PRODUCTS


cdef int tell_check(Run run, Checker checker) except -1 nogil:
    """Gives the second-order check the evaluation that it asked for, and returns the next
    action."""
    cdef Differencing* differences = &run.request.differences
    checker.tell()
    if run.check.refuted:
        make_best(run, run.f, True)
    if run.monitor.doubtful and not run.monitor.diagnosed:
        return STALL
    if run.check.flat and differences.inexact and not differences.central:
        differences.central = True  # the error of forward differences may hide a curvature
        return refine_gradient(run)
    if run.check.stage != LOWER:
        return continue_check(run, checker)
    if run.check.lines == UNDERSCALED_LINE:
        enlarge_underscaled(run)
    if run.nit >= run.maxiter:
        run.monitor.falling = RECENT_STEPS
        return stop(run, MAXITER)
    run.monitor.phase, run.request.want = DESCENDING, BOTH
    return ANSWERED if run.request.have & DERIVATIVES else WAIT


cdef int continue_check(Run run, Checker checker) except -1 nogil:
    """Asks for the next evaluation that the second-order check needs. If the check has finished
    without finding a lower point, decides whether the run has succeeded."""
    cdef Monitor* monitor = &run.monitor
    cdef int want = checker.advance()
    if want:
        return ask_for(run, CHECKING, want)
    cdef bint minimum = shows_minimum(run), partial = run.check.partial
    if monitor.passed and partial and needs_more_steps(run):
        monitor.overruled = True
        project(run, NULL, NULL)
        take_new_gradient(run)
        return TEST
    if monitor.free <= MAX_PRODUCTS and checker.is_unresolved(
            max(run.check.least, significant_fraction(run))):
        monitor.passed, run.inquiry.verdict = False, PRECISION
        return RESTART if monitor.diagnosed else STALL
    if monitor.passed:
        return succeed(run, GRADIENT)
    if not monitor.diagnosed:
        if minimum and not partial:
            return succeed(run, DECREASE if monitor.settled else NOISE_FLOOR)
        return STALL
    # The run has stalled without passing the first-order test. Success then also requires one of:
    #     - the check covered all directions;
    #     - g is small;
    #     - g is no larger than its own error.
    if minimum and run.inquiry.verdict in (NOISE_FLOOR, NO_PROGRESS) and (
            run.check.complete or has_little_slope(run) or slope_is_noise(run)):
        return succeed(run, NOISE_FLOOR)
    return RESTART


cdef int succeed(Run run, int verdict) noexcept nogil:
    if is_running_away(run.n, &run.x[0], &run.g[0], &run.request.box, run.monitor.first_x_max,
                       run.f, variation_of(run)):
        return stop(run, UNBOUNDED)
    return stop(run, verdict)


cdef bint slope_is_noise(Run run) noexcept nogil:
    """Whether g is no larger than its own error.

    Noise may hide the decrease of f along one direction, while f still falls along a valley. So g
    itself is tested. A finite-difference g comes with an error estimate. If the user supplies g,
    the error of a slope is taken as noise * sqrt(c / |f|). Here c is the second derivative of f in
    the direction of that slope.
    """
    cdef const Finding* found = finding(run)
    cdef double error = NOISE_SPREAD * scaled_error(run), noise = max(found.noise, found.rounding)
    cdef double level = max(min(fabs(run.f), variation_of(run)), noise)
    cdef Py_ssize_t i
    if not error and fabs(run.inquiry.slope) > CLEAR_SNR * NOISE_SPREAD * noise * sqrt(
            max(found.second, noise) / level):
        return False
    if error:
        for i in range(run.n):
            if fabs(run.g[i]) * min(scale_of(run, i), downhill_room(run, i)) > error:
                return False
    return run.inquiry.verdict == NOISE_FLOOR


cdef bint needs_more_steps(Run run) noexcept nogil:
    """Whether to continue iterating after the second-order check has found a direction without
    curvature.

    At the first iterate, the reason to continue is that x0 may lie on a plateau. At later iterates,
    the run continues if f is falling quickly toward 0. That quick fall may hide a slower one along
    a valley.
    """
    if run.nit == 0:
        return run.gnorm > 0 or run.request.differences.inexact
    return run.monitor.nearing_zero and not run.monitor.vanished
