# Detects steps that cross a "kink", a jump in a constraint's gradient, and makes cutting planes for
# such constraints. A "diagnosis" confirms a suspected kink by sampling along a line.
#
# A step's `length` is measured in length scales: the distances over which the functions change
# shape. If a step takes a constraint's gradient from `old` to `new`, the relative change is
#
#     change = |new - old| / max(|old|, |new|),   which is 2 if new = -old
#
# Uses: diagnosis, iterate, matrix, run
from libc.math cimport INFINITY, fabs, sqrt

from qnfast._kernels.views cimport axpy
from qnfast._verify.diagnosis cimport KINK_RATIO

# A step is suspected of crossing a kink if change > min(KINK_RATIO * length, REVERSAL). A step
# longer than MAX_KINK_STEP must also end with the constraint at its limit.
cdef const double MAX_KINK_STEP = 3e-3
cdef const double REVERSAL = 1.9  # a larger `change` means that the gradient has reversed
# A second test for kinks applies to steps shorter than MAX_JUMP_STEP. The trapezoid rule predicts
# the change in a constraint's value from the slopes at both ends of the step. A kink can make that
# prediction wrong by up to half the difference of the slopes. An error above MIN_JUMP_MISMATCH
# times this maximum counts as a jump in slope.
cdef const double MAX_JUMP_STEP = 0.3
cdef const double MIN_JUMP_MISMATCH = 0.25
# A diagnosis starts once a constraint's slope has jumped on this many steps. One may be chance.
cdef const int MIN_JUMPS = 2


cdef inline void note_kink_step(Run run, double length) noexcept nogil:
    """Schedules a diagnosis of a suspect step. The sample spacing is based on its `length`."""
    run.kink_step = min(max(length, LINE_STEP / 2), MAX_KINK_STEP / 3)


cdef void watch_row(Run run, Py_ssize_t i, double length) noexcept nogil:
    """Looks for a kink in constraint i along the step `run.s`, of the given `length`."""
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
    """Whether to make a cutting plane at the line search's trial point. Constraints with kinks may
    be violated there by more than predicted. A cutting plane is needed if that excess cancels over
    half of the merit function's predicted decrease."""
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
    """Makes a cutting plane for each constraint that has a kink and is violated at `run.x`."""
    cdef Py_ssize_t i
    run.new_cuts += 1
    run.cut_curvature = run.qp.curvature
    axpy(1, run.shift, run.s)
    if run.is_defined():
        for i in range(run.at.m):
            if run.at.kind[i] == KINKED and run.at.violation_of(i, run.c[i]):
                run.cuts.add(i, run.shifted_c[i], run.A.row(i), run.s)
    return ITERATE
