# Finds out why a minimization has stalled, that is, why no step makes progress.
#
# The diagnosis (_verify/diagnosis.pxd) evaluates f at points x + t * h. Here h is a short random
# step, stored in `run.work.s`. If the values of f contradict the gradient g, a bisection finds the
# component of g with the largest error.
# Uses: iterate, run, thresholds
from libc.math cimport copysign, fabs

from qnfast._kernels.loops cimport inner
from qnfast._kernels.views cimport assign, dot
from qnfast._numerics.box cimport Box, room
from qnfast._numerics.random cimport pseudorandom
from qnfast._protocol.codes cimport WRONG_GRADIENT
from qnfast._verify.diagnosis cimport (
    DIAGNOSED, LINE_RATIO, Finding, begin_diagnosis, cause_of_stall, findings, line_step,
    place_diagnosis, tell_diagnosis,
)


cdef inline Finding* finding(Run run) noexcept nogil:
    return findings(&run.inquiry.diagnosis, run.inquiry.work)


cdef int begin_inquiry(Run run) except -1 nogil:
    """Starts a diagnosis, and chooses the step h. Each h[i] has the sign of -g[i], so that the
    terms of dot(g, h) do not cancel."""
    cdef Inquiry* inquiry = &run.inquiry
    cdef const Box* box = &run.request.box
    run.make_work()
    cdef double[::1] h = run.work.s
    cdef double x, step
    cdef Py_ssize_t i
    round_iterate(run)
    inquiry.round, inquiry.verdict = inquiry.round + 1, 0
    inquiry.first, inquiry.last, inquiry.told = 0, run.n, 0
    for i in range(run.n):
        x = run.x[i]
        step = max(line_step() * scale_of(run, i), 8 * epsilon_of_x(run) * fabs(x))
        step = min(step, min(room(box, i, x, 1), room(box, i, x, -1), max_step_of(run, i))
                   / (3 * LINE_RATIO))
        h[i] = admissible(run, i, x - copysign(step * pseudorandom(i, inquiry.round), run.g[i])) - x
    begin_diagnosis(&inquiry.diagnosis, inquiry.work, 1, &run.f, True)
    inquiry.diagnosis.longest = LINE_RATIO
    inquiry.diagnosis.rounds_x, inquiry.diagnosis.probes_rounding = rounds_x(run), True
    return 0


cdef bint place_inquiry(Run run) noexcept nogil:
    """Writes the next point to evaluate into `run.trial_x`. Returns False if the diagnosis is
    finished."""
    cdef Inquiry* inquiry = &run.inquiry
    cdef const double[::1] h = run.work.s
    cdef double predicted, terms = 0
    cdef Py_ssize_t i
    if place_diagnosis(&inquiry.diagnosis, run.n, &run.x[0], &h[0], &run.request.box,
                       &run.trial_x[0]):
        return True
    if not inquiry.verdict:
        predicted = dot(run.g, h)
        for i in range(run.n):
            terms += fabs(run.g[i] * h[i])
        finding(run).rounding = rounding_through_x(run)
        inquiry.slope, inquiry.mismatch = predicted, finding(run).slope - predicted
        inquiry.verdict = cause_of_stall(
            &inquiry.diagnosis, finding(run), predicted, terms, run.request.differences.inexact,
            run.f, variation_of(run))
        inquiry.noise = 0 if finding(run).kink else 2 * finding(run).noise
    while inquiry.verdict == WRONG_GRADIENT and inquiry.last - inquiry.first > 1:
        assign(run.trial_x, run.x)
        for i in range(inquiry.first, (inquiry.first + inquiry.last) // 2):
            run.trial_x[i] += (-1 if inquiry.told % 2 else 1) * finding(run).spacing * h[i]
        if has_left_iterate(run):
            return True
        tell_bisection(run, run.f)  # no variable in this half can move, so f is unchanged
    return False


cdef void tell_inquiry(Run run) noexcept nogil:
    if run.inquiry.diagnosis.stage == DIAGNOSED:
        tell_bisection(run, run.trial_f)
    else:
        tell_diagnosis(&run.inquiry.diagnosis, run.inquiry.work, &run.trial_f)


cdef void tell_bisection(Run run, double f) noexcept nogil:
    """Receives one of the two values of f for a step of the bisection. The step halves the range of
    components that may be wrong. A central difference measures the slope of f in the first half.
    The half whose slope disagrees more with g is kept."""
    cdef Inquiry* inquiry = &run.inquiry
    cdef Py_ssize_t first = inquiry.first, middle = (inquiry.first + inquiry.last) // 2
    cdef double part
    inquiry.told += 1
    if inquiry.told % 2:
        inquiry.ahead = f
        return
    part = (inquiry.ahead - f) / 2 / finding(run).spacing - inner(
        middle - first, &run.g[first], &run.work.s[first])
    if fabs(part) >= fabs(inquiry.mismatch - part):
        inquiry.last, inquiry.mismatch = middle, part
    else:
        inquiry.first, inquiry.mismatch = middle, inquiry.mismatch - part
