# A "pin" is a residual with so much weight that it acts as a constraint, like a data point with a
# sigma of 1e-10. The "terms" of r[i] are the total magnitude of the numbers summed to compute it.
#
# A pin's rounding error hides the other residuals from every test, and a nonlinear pin makes a
# valley too narrow to follow. So three fits are made, as in the quadratic penalty method (Nocedal
# and Wright, section 17.1). The "soft" fit lowers each pin's weight until its terms equal those of
# all ordinary residuals together. The "firm" fit multiplies those weights by FIRM_RATIO, which
# leaves the minimum off by 1 / FIRM_RATIO^2. The last fit uses the given weights.
# Uses: residuals, run
from libc.math cimport INFINITY, fabs, hypot

from qnfast._kernels.views cimport assign
from qnfast._numerics.random cimport pseudorandom
from qnfast._protocol.codes cimport MAXFUN, RESIDUAL

cdef const double PIN_RATIO = 1e5  # a pin's terms exceed all ordinary residuals' by this factor
cdef const double FIRM_RATIO = 1e3
# r[i] may be a pin if |r[i]| / (its terms) is below this fraction of the largest such ratio.
cdef const double MET_FRACTION = 1e-4


cdef int measure_row_terms(Run run, double[::1] out) except -1 nogil:
    """Writes the terms of each r[i]: |r[i]| + |weighted y[i]| + sum |J[i, j]| * (size of x[j]). The
    sum is estimated from the products of J with two random vectors."""
    cdef Py_ssize_t i, j
    cdef int seed
    cdef double slope
    for i in range(run.m):
        out[i] = fabs(run.r[i])
        if run.residuals.y is not None:
            out[i] += fabs(run.residuals.y[i]) * run.residuals.slope(i) / run.norm
    for seed in range(2):
        for j in range(run.n):
            run.work[j] = scaled(run, j, pseudorandom(j, seed) * variable_size(run, j))
        run.J.times(run.work, run.change)
        for i in range(run.m):
            out[i] += fabs(run.change[i])
    if run.residuals.loss != LINEAR:  # a robust loss shrinks a pin's terms, so undo its effect
        for i in range(run.m):
            slope = run.residuals.slope(i)
            out[i] *= run.residuals.weight(i) / slope if slope else 0
    return 0


cdef bint soften_pins(Run run) except -1 nogil:
    """Lowers the weights of any pins, and returns whether there are any. A residual may be a pin if
    it has a huge weight, or is far closer to 0, relative to its terms, than others are."""
    cdef double worst = 0, others = 0, lightest = INFINITY, heaviest = 0, factor
    cdef Py_ssize_t i, count = 0
    if run.pins.firm_reason or not run.norm:
        return False
    if run.residuals.weights is not None and run.nit <= 1:
        for i in range(run.m):
            if run.residuals.weights[i]:
                lightest = min(lightest, run.residuals.weights[i])
                heaviest = max(heaviest, run.residuals.weights[i])
    if heaviest < PIN_RATIO * lightest and run.norm > MET_FRACTION * largest_effect(run):
        return False
    cdef double[::1] terms = run.trial_r
    measure_row_terms(run, terms)
    for i in range(run.m):
        if terms[i]:
            worst = max(worst, fabs(run.r[i]) / terms[i])
    for i in range(run.m):
        if run.residuals.weight(i) < PIN_RATIO * lightest and (
                fabs(run.r[i]) > MET_FRACTION * worst * terms[i]):
            others = hypot(others, terms[i])
    for i in range(run.m):
        count += terms[i] > PIN_RATIO * others
    if not (others and count):
        return False
    if count >= run.n and run.J.pivot * PIN_RATIO > 1:  # the pins alone determine x
        return False
    for i in range(run.m):
        factor = others / terms[i] if terms[i] > PIN_RATIO * others else 1
        run.residuals.soft_weights[i] = factor * run.residuals.weight(i)
    run.residuals.set_softened(True)
    run.pins.firm = False
    return True


cdef Action restart_reweighted(Run run, const double[::1] x) noexcept nogil:
    assign(run.trial_x, x)
    run.highest, run.has_jacobian = 0, False
    return RESTART


cdef inline Action review_pins(Run run) noexcept nogil:
    """When the soft or the firm fit has ended, starts the next fit with larger weights. In the last
    fit the pins hide the other residuals, so a failure of the firm fit overrules its success."""
    cdef int reason = run.request.reason
    cdef Py_ssize_t i
    cdef double given
    if not run.residuals.softened or not reason or reason == MAXFUN:
        if 0 < reason <= RESIDUAL < run.pins.firm_reason:
            run.request.reason = run.pins.firm_reason
        return WAIT
    if run.pins.firm:
        run.pins.firm_reason, run.pins.firm_norm = reason, run.norm
        run.residuals.set_softened(False)
        return restart_reweighted(run, run.x)
    for i in range(run.m):
        given = 1 if run.residuals.given_weights is None else run.residuals.given_weights[i]
        if run.residuals.soft_weights[i] < given:
            run.residuals.soft_weights[i] *= FIRM_RATIO
            run.pins.softness = min(run.pins.softness, run.residuals.soft_weights[i] / given)
    run.pins.firm = True
    return restart_reweighted(run, run.x)
