# Without a gradient, an entry of H off the diagonal takes two points. For the axes' steps a and b,
#
#     mixed(t) = f(t a + t b) - f(t a) - f(t b) + f(0) = t^2 a' Hessian b + O(t^3)
#
# and the third order cancels between t = 1 and t = -1; or t = 2, beside a bound.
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
