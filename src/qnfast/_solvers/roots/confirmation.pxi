# Confirms that x is a root without relying on the approximate Jacobian. r is evaluated at trial
# points near x, and each |r[i]| must be small compared with its change there (docs/stopping.md).
# Uses: iterate, run, scales, success
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs

from qnfast._numerics.random cimport pseudorandom
from qnfast._numerics.scales cimport small_step

# A trial point confirms equation i if r[i] changes by more than MIN_CHANGE_RATIO * |r[i]|. The
# point is up to TRIAL_DISTANCE times as far from x as a step that counts as converged. The ratio is
# far below TRIAL_DISTANCE, since the effects of the variables on r[i] may partly cancel.
cdef const double MIN_CHANGE_RATIO = 10
# The first four trial points lie on both sides of x, along two directions. If an r[i] that is
# exactly 0 is still unconfirmed, two more distant points follow, and r[i] must change at both.
cdef const int NEAR_TRIALS = 4
cdef const double TIGHTENING = 1e-2  # multiplies the step tolerance whenever x fails this test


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
    """Compares r with `other`, the residual at a nearby point. Then asks for another point, or
    returns CONFIRMED, REFUTED, or FADED if some r[i] stays at exactly 0 around x."""
    cdef Test* test = &run.test
    cdef Py_ssize_t i
    cdef bint open_zeros = False, open_others = False  # some unconfirmed r[i] is zero; is nonzero
    for i in range(run.n):
        if MIN_CHANGE_RATIO * fabs(run.r[i]) < fabs(other[i] - run.r[i]) < INFINITY:
            run.evidence[i] += 1 if test.trials <= NEAR_TRIALS else 0.5
        open_zeros |= run.evidence[i] < 1 and run.r[i] == 0
        open_others |= run.evidence[i] < 1 and run.r[i] != 0
    if open_others and test.trials < NEAR_TRIALS:
        return place_nearby(run)
    if open_zeros and not open_others and test.trials < NEAR_TRIALS + 2:
        if test.trials >= 2:  # only exact zeros remain, so go on to the distant points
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
