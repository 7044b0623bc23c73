# Notices steps that cross a kink in a constraint (a row), and makes cutting planes for such rows.
# Steps are measured in the variables' length scales. A row's gradient has the relative change
#
#     change = |new - old| / max(|old|, |new|),   which is 2 for a change of sign
#
# Uses: diagnosis, iterate, matrix, run
from libc.math cimport INFINITY, fabs, sqrt

from qnfast._kernels.views cimport axpy
from qnfast._verify.diagnosis cimport KINK_RATIO

# A step up to this long has met a kink if change > KINK_RATIO times its length. A longer step
# counts only if it ends at the row's limit.
cdef const double MAX_KINK_STEP = 3e-3
cdef const double REVERSAL = 1.9  # a change above this is a reversal, which is suspect on any step
# On a step up to this long, a row's slope has jumped if the trapezoid rule's error exceeds
# MIN_JUMP_MISMATCH of the error that a kink at the end of the step would cause.
cdef const double MAX_JUMP_STEP = 0.3
cdef const double MIN_JUMP_MISMATCH = 0.25
cdef const int MIN_JUMPS = 2  # this many jumps call for a diagnosis, since one may be chance


cdef inline void note_kink_step(Run run, double length) noexcept nogil:
    """Asks for a diagnosis along a line about as long as the step."""
    run.kink_step = min(max(length, LINE_STEP / 2), MAX_KINK_STEP / 3)


cdef void watch_row(Run run, Py_ssize_t i, double length) noexcept nogil:
    """Looks for a kink in row i on the step to the trial, which has that length."""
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
    """Whether rows with kinks have cost the trial half of its predicted decrease."""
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
    """Makes a cutting plane for each kinked row that the trial violates."""
    cdef Py_ssize_t i
    run.new_cuts += 1
    run.cut_curvature = run.qp.curvature
    axpy(1, run.shift, run.s)
    if run.is_defined():
        for i in range(run.at.m):
            if run.at.kind[i] == KINKED and run.at.violation_of(i, run.c[i]):
                run.cuts.add(i, run.shifted_c[i], run.A.row(i), run.s)
    return ITERATE
