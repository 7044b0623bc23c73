# Finds kinks and jumps of the cost along single variables. For example, in a fit of two joined
# lines, the cost has a kink wherever the breakpoint passes a data point.
#
# If the cost's second difference along x[j] is far larger than J explains, x[j] is held fixed while
# the others converge. If only one variable is held, and moving it either way does not lower the
# cost, x is a minimum. ridges.pxi handles kinks that involve several variables.
# Uses: iterate, run, trials
from qnfast._kernels.views cimport assign
from qnfast._numerics.box cimport clip

cdef const Py_ssize_t MAX_SEARCHED_VARIABLES = 100  # a search takes two evaluations per variable
cdef const int MAX_KINK_SEARCHES = 30  # more searches mean that the kink involves several variables


cdef Action locate_kinks(Run run) noexcept nogil:
    run.kink_searches += 1
    if run.n > MAX_SEARCHED_VARIABLES or run.kink_searches > MAX_KINK_SEARCHES:
        return FOLLOW_RIDGE
    forget_kinks(run)
    run.here.sides, run.remedies.found_kink = 0, False
    return ask_side(run)


cdef Action ask_side(Run run) noexcept nogil:
    """Asks for r with one x[j] moved by a small step: down on one call, and up on the next."""
    cdef Py_ssize_t j = run.here.sides // 2
    cdef double step = short_step(run, j) * (1 if run.here.sides % 2 else -1)
    assign(run.trial_x, run.x)
    run.trial_x[j] = clip(&run.request.box, j, run.x[j] + step)
    return ask_values(run, LOCATING)


cdef Action tell_side(Run run) except RAISED nogil:
    cdef Py_ssize_t j = run.here.sides // 2
    cdef double actual = actual_decrease(run), z = scaled(run, j, short_step(run, j))
    if run.verdict and actual > least_decrease(run):
        forget_kinks(run)  # the move may cross the kink, which then has to be located again
        run.remedies.found_kink, run.remedies.located_kinks = True, False
        return accept_probe(run, actual)
    if not run.here.sides % 2:
        run.here.decrease_below = actual
    elif -actual - run.here.decrease_below > 10 * (z * z + decrease_error(run)):
        run.kinked[j] = True
        run.kinks += 1
    run.here.sides += 1
    if run.here.sides < 2 * run.n:
        return ask_side(run)
    if run.verdict:
        return CLOSE if run.kinks <= 1 else FOLLOW_RIDGE
    if not run.kinks or run.remedies.located_kinks:
        return FOLLOW_RIDGE
    run.remedies.located_kinks, run.doubtful = True, False
    renew_region(run)
    return ITERATE
