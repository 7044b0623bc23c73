# Computes the off-diagonal entries of the Hessian from values of f. Each entry needs two new
# points. Let a and b be the finite-difference steps along two directions. Then for a scalar t,
#
#     f(x + t a + t b) - f(x + t a) - f(x + t b) + f(x) = t^2 * a' * Hessian * b + O(t^3)
#
# Combining t = 1 with t = -1 cancels the t^3 term. Near a bound, t = 2 is used in place of t = -1.
# Uses: run
from qnfast._protocol.request cimport VALUES


cdef Action next_pair(Run run) noexcept nogil:
    run.i += 1
    if run.i >= run.j:
        run.i, run.j = 0, run.j + 1
    return ask_pair(run, FIRST_OF_PAIR, 1) if run.j < run.count else END_ROUND


cdef Action ask_pair(Run run, Phase phase, int t) noexcept nogil:
    place(run, run.i, t * run.axes[run.i].h, run.j, t * run.axes[run.j].h)
    return ask_for(run, VALUES, phase)


cdef Action tell_pair(Run run) noexcept nogil:
    cdef Py_ssize_t i = run.i, j = run.j
    cdef Axis* a = &run.axes[i]
    cdef Axis* b = &run.axes[j]
    cdef bint centred = a.centred and b.centred
    cdef double rise = run.trial_f - run.f
    if run.phase == FIRST_OF_PAIR:
        run.H[j, i] = rise - a.ahead - b.ahead
        return ask_pair(run, SECOND_OF_PAIR, -1 if centred else 2)
    if centred:
        run.H[j, i] = (run.H[j, i] + (rise - a.behind - b.behind)) / 2
    else:
        run.H[j, i] = (8 * run.H[j, i] - (rise - a.further - b.further)) / 4
    run.H[i, j] = run.H[j, i]
    return NEXT_PAIR
