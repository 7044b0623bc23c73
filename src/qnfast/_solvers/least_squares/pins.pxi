# Handles "pins". A pin is a residual with so much weight that it acts as a constraint, like a data
# point with a standard error of 1e-10. The "terms" of a residual r[i] are the total magnitude of
# the numbers summed to compute r[i].
#
# A pin's rounding error swamps the other residuals in every convergence test. A nonlinear pin also
# makes a valley too narrow to follow. So three fits are made, as in the quadratic penalty method
# (Nocedal and Wright, section 17.1):
#     1. The "soft" fit lowers each pin's weight, until its terms equal those of all ordinary
#        residuals together.
#     2. The "firm" fit multiplies the lowered weights by FIRM_RATIO. Its minimizer has an error
#        of order 1 / FIRM_RATIO^2.
#     3. The last fit uses the user's weights.
# Uses: residuals, run
from libc.math cimport INFINITY, fabs, hypot

from qnfast._kernels.views cimport assign
from qnfast._numerics.random cimport pseudorandom
from qnfast._protocol.codes cimport MAXFUN, RESIDUAL

# A pin's terms are over PIN_RATIO times the combined terms of the ordinary residuals.
cdef const double PIN_RATIO = 1e5
cdef const double FIRM_RATIO = 1e3
# Call |r[i]| / (terms of r[i]) the relative size of r[i]. A residual may be a pin if its relative
# size is below this fraction of the largest relative size.
cdef const double MET_FRACTION = 1e-4


cdef int measure_row_terms(Run run, double[::1] out) except -1 nogil:
    """Sets out[i] to the terms of r[i], estimated as
        |r[i]| + |weighted datum y[i]| + sum over j of |J[i, j]| * (magnitude of x[j]).
    The sum is approximated from the products of the Jacobian J with two random vectors."""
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
    if run.residuals.loss != LINEAR:  # a robust loss has shrunk the pins' terms; undo that scaling
        for i in range(run.m):
            slope = run.residuals.slope(i)
            out[i] *= run.residuals.weight(i) / slope if slope else 0
    return 0


cdef bint soften_pins(Run run) except -1 nogil:
    """Lowers the weights of any pins, and returns whether there are any. Two kinds of residual are
    candidates. One has a huge weight. The other is unusually close to 0, relative to its terms."""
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
    """If the soft or the firm fit has ended, starts the next fit with larger weights.

    If the firm fit has failed, that failure is reported even if the last fit succeeds. The last
    fit's success proves little, because the pins swamp the other residuals."""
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
