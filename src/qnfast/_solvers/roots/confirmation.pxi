# Confirms that x is a root of r, without relying on the approximate Jacobian. The residual is
# evaluated at "trial points" near x. Equation i is "confirmed" if |r[i]| is small compared with the
# change in r[i] from x to a trial point (docs/stopping.md).
# Uses: iterate, run, scales, success
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs

from qnfast._numerics.random cimport pseudorandom
from qnfast._numerics.scales cimport small_step

# A trial point confirms equation i if r[i] changes by more than MIN_CHANGE_RATIO * |r[i]|. The
# distance to a trial point is up to TRIAL_DISTANCE (1000) times the step tolerance.
# MIN_CHANGE_RATIO is far below 1000, because the variables' effects on r[i] may partly cancel.
cdef const double MIN_CHANGE_RATIO = 10
# The first four trial points lie on both sides of x, along two directions. If an r[i] is exactly 0
# and still unconfirmed, two points farther from x are tried. That r[i] must then change at both.
cdef const int NEAR_TRIALS = 4
# Whenever x cannot be confirmed as a root, the step tolerance is multiplied by this factor.
cdef const double TIGHTENING = 1e-2


cdef Action place_nearby(Run run) noexcept nogil:
    cdef Py_ssize_t j
    cdef int trial = run.test.trials
    cdef double step, sign = -1 if trial % 2 else 1
    if trial >= NEAR_TRIALS:
        set_typical(run)
    for j in range(run.n):
        if trial >= NEAR_TRIALS:
            step = small_step(&run.request.scales, &run.x[0], j, INFINITY)
        elif run.negligible[j] != 0:
            step = TRIAL_DISTANCE * run.negligible[j]
        else:
            step = TRIAL_DISTANCE * (DBL_EPSILON * run.largest[j])
        run.trial_x[j] = nearby(run, j, sign * step * pseudorandom(j, trial // 2))
    return ask_for(run, CONFIRMING)


cdef Action compare_residuals(Run run, const double[::1] other) noexcept nogil:
    """Compares r with `other`, the residual at a nearby point. Asks for another point if one is
    needed. Otherwise returns one of these:
    - CONFIRMED, if every equation is confirmed.
    - REFUTED, if some unconfirmed r[i] is nonzero.
    - FADED, if every unconfirmed r[i] is exactly 0, as after an underflow."""
    cdef Test* test = &run.test
    cdef Py_ssize_t i
    # `open_zeros`: some unconfirmed r[i] is 0. `open_others`: some unconfirmed r[i] is nonzero.
    cdef bint open_zeros = False, open_others = False
    for i in range(run.n):
        if MIN_CHANGE_RATIO * fabs(run.r[i]) < fabs(other[i] - run.r[i]) < INFINITY:
            run.evidence[i] += 1 if test.trials <= NEAR_TRIALS else 0.5
        open_zeros |= run.evidence[i] < 1 and run.r[i] == 0
        open_others |= run.evidence[i] < 1 and run.r[i] != 0
    if open_others and test.trials < NEAR_TRIALS:
        return place_nearby(run)
    if open_zeros and not open_others and test.trials < NEAR_TRIALS + 2:
        if test.trials >= 2:  # every unconfirmed r[i] is exactly 0, so skip to the farther points
            test.trials = max(test.trials, NEAR_TRIALS)
        return place_nearby(run)
    test.refuted_at = run.evaluation
    test.tolerance *= TIGHTENING
    if open_others:
        return REFUTED
    return FADED if open_zeros else CONFIRMED


cdef Action begin_confirmation(Run run) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(run.n):  # an equation that is exactly 0 at both x0 and x needs no confirmation
        run.evidence[i] = 1 if run.r[i] == 0 and run.r0[i] == 0 else 0
        if fabs(run.earlier_x[i] - run.x[i]) > TRIAL_DISTANCE * run.negligible[i]:
            run.test.has_earlier = False
    run.test.trials = 0
    if run.test.has_earlier:
        run.test.has_earlier = False
        return compare_residuals(run, run.earlier_r)
    return place_nearby(run)


cdef Action tell_confirmation(Run run) noexcept nogil:
    run.test.trials += 1
    return compare_residuals(run, run.trial_r)
