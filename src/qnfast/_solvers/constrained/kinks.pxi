# Detects steps that cross a kink in a constraint, and makes cutting planes for such constraints. A
# diagnosis confirms a kink by sampling along a line. Steps are measured in length scales: the
# distances over which the functions change shape. Over a step, a constraint's gradient changes by
#
#     change = |new - old| / max(|old|, |new|),   which is 2 if the gradient is negated
#
# Uses: diagnosis, iterate, matrix, run
from libc.math cimport INFINITY, fabs, sqrt

from qnfast._kernels.views cimport axpy
from qnfast._verify.diagnosis cimport KINK_RATIO

# A step is suspected of crossing a kink if change > min(KINK_RATIO * length, REVERSAL). A step
# longer than MAX_KINK_STEP is suspected only if it also ends with the constraint at its limit.
cdef const double MAX_KINK_STEP = 3e-3
cdef const double REVERSAL = 1.9  # a larger `change` means that the gradient has reversed
# A second test, for steps up to MAX_JUMP_STEP long, predicts a constraint's change from its slopes
# at both ends, by the trapezoid rule. A kink at an end of the step would cause the largest error.
# If the actual error exceeds MIN_JUMP_MISMATCH times that, the slope is taken to have jumped.
cdef const double MAX_JUMP_STEP = 0.3
cdef const double MIN_JUMP_MISMATCH = 0.25
cdef const int MIN_JUMPS = 2  # a diagnosis waits for this many jumps, since one may be chance


cdef inline void note_kink_step(Run run, double length) noexcept nogil:
    """Schedules a diagnosis, whose points are spaced about as widely as the step is long."""
    run.kink_step = min(max(length, LINE_STEP / 2), MAX_KINK_STEP / 3)


cdef void watch_row(Run run, Py_ssize_t i, double length) noexcept nogil:
    """Looks for a kink in constraint i on the step run.s, which is `length` length scales long."""
    cdef Row old = run.at.A.row(i), new = run.A.row(i)
    cdef double before = scaled_dot(old, old, run.at.lengths)
    cdef double after = scaled_dot(new, new, run.at.lengths)
    cdef double change = sqrt((before + after - 2 * scaled_dot(old, new, run.at.lengths))
                              / max(before, after))
    if not change > (MIN_SLOPE_JUMP if run.at.kind[i] == SMOOTH else REVERSAL):
        return
    cdef double first = row_dot(old, run.s), last = row_dot(new, run.s)
    cdef double mismatch = fabs(2 * (run.c[i] - run.at.c[i]) - first - last) / fabs(last - first)
    if change < REVERSAL and length < MAX_JUMP_STEP and (
            fabs(last - first) > MIN_SLOPE_JUMP * absolute_dot(old, run.s)):
        if MIN_JUMP_MISMATCH < mismatch < 1 + LINE_STEP:
            run.jumps[i] += 1
        elif run.jumps[i]:
            run.jumps[i] -= 1
        run.jumped |= run.jumps[i] >= MIN_JUMPS
    if change > min(KINK_RATIO * length, REVERSAL) and (
            length <= MAX_KINK_STEP
            or run.at.distance_to_limit(i, run.c[i]) <= LINE_STEP * run.at.row_sizes[i]):
        note_kink_step(run, length)


cdef bint needs_cut(Run run) noexcept nogil:
    """Whether the line search's trial point calls for a cutting plane. It does if violations of
    constraints with kinks have cancelled over half of the merit function's predicted decrease."""
    cdef Py_ssize_t i
    cdef double lost = 0, alpha = run.merit.alpha, gap
    if not run.kinks or run.restoration.active or run.steps.elastic or run.merit.extra_trial:
        return False
    if run.new_cuts >= 2 * (run.at.rows - run.at.m) or (
            run.new_cuts and run.qp.curvature == run.cut_curvature):
        return False
    for i in range(run.at.m):
        gap = run.at.violation_of(i, run.c[i]) - (1 - alpha) * run.at.violation(i)
        if run.at.kind[i] == KINKED and gap > run.feasibility.tolerance(i):
            lost += gap * run.merit.weights[i] if run.merit.weights[i] else INFINITY
    return lost > alpha * run.merit.predicted / 2


cdef Action tell_cut(Run run) noexcept nogil:
    """Makes a cutting plane for each constraint with a kink that the trial point violates."""
    cdef Py_ssize_t i
    run.new_cuts += 1
    run.cut_curvature = run.qp.curvature
    axpy(1, run.shift, run.s)
    if run.is_defined():
        for i in range(run.at.m):
            if run.at.kind[i] == KINKED and run.at.violation_of(i, run.c[i]):
                run.cuts.add(i, run.shifted_c[i], run.A.row(i), run.s)
    return ITERATE
