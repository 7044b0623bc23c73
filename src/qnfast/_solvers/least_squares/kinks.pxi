# Finds kinks and jumps of the cost along single variables. For example, in a fit of two joined
# lines, the cost has a kink wherever the breakpoint passes a data point.
#
# A kink along x[j] makes the cost's second difference far larger than the Jacobian predicts. Such
# an x[j] is held fixed while the other variables converge. Suppose that only one variable is held.
# Then x is a minimum if moving that variable either way does not lower the cost. ridges.pxi handles
# kinks that involve several variables.
# Uses: iterate, run, trials
from qnfast._kernels.views cimport assign
from qnfast._numerics.box cimport clip

# The search for kinks costs two evaluations per variable, so it is skipped for larger n than this.
cdef const Py_ssize_t MAX_SEARCHED_VARIABLES = 100
# After this many searches, the kink is assumed to involve several variables.
cdef const int MAX_KINK_SEARCHES = 30


cdef Action locate_kinks(Run run) noexcept nogil:
    run.kink_searches += 1
    if run.n > MAX_SEARCHED_VARIABLES or run.kink_searches > MAX_KINK_SEARCHES:
        return FOLLOW_RIDGE
    forget_kinks(run)
    run.here.sides, run.remedies.found_kink = 0, False
    return ask_side(run)


cdef Action ask_side(Run run) noexcept nogil:
    """Asks for the residuals with one variable moved slightly. Successive calls move x[0] down,
    x[0] up, x[1] down, and so on."""
    cdef Py_ssize_t j = run.here.sides // 2
    cdef double step = short_step(run, j) * (1 if run.here.sides % 2 else -1)
    assign(run.trial_x, run.x)
    run.trial_x[j] = clip(&run.request.box, j, run.x[j] + step)
    return ask_values(run, LOCATING)


cdef Action tell_side(Run run) except RAISED nogil:
    cdef Py_ssize_t j = run.here.sides // 2
    cdef double actual = actual_decrease(run), z = scaled(run, j, short_step(run, j))
    if run.verdict and actual > least_decrease(run):
        forget_kinks(run)  # moving to this lower point may cross a kink, so search again later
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
