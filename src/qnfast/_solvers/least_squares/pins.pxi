# Pins: rows with so much weight that they act as constraints, like a point with a sigma of 1e-10.
#
# Their rounding hides the other rows from every test, and a curved one leaves a valley too narrow
# to follow. So their weights are lowered until their terms are those of all other rows together.
# They are then raised twice, each time after a fit: by FIRM_RATIO, which leaves the minimum off by
# 1 / FIRM_RATIO^2, and to their true values. This is the quadratic penalty method (Nocedal and
# Wright, section 17.1).
from libc.math cimport INFINITY, fabs, hypot

from qnfast._kernels.loops cimport copy, length
from qnfast._numerics.random cimport pseudorandom
from qnfast._protocol.codes cimport MAXFUN, RESIDUAL

cdef const double PIN_RATIO = 1e5  # of a pin's terms to those of all rows that cannot be pins
cdef const double FIRM_RATIO = 1e3
cdef const double MET_SHARE = 1e-4  # of the largest relative residual: a row with less is met


cdef int measure_row_terms(FitDriver self, const double* slopes, double* out) except -1 nogil:
    """|r| + |y| + |J| sizes, in the units of r. Two products with random signs estimate the last.
    """
    cdef Run* run = self.run
    cdef double* z = self.subproblem.work
    cdef Py_ssize_t i, j
    cdef int seed
    for i in range(run.m):
        out[i] = fabs(run.r[i])
        if run.y != NULL:
            out[i] += fabs(run.y[i]) * (slopes[i] if slopes else 1) / run.norm
    for seed in range(2):
        for j in range(run.n):
            z[j] = pseudorandom(j, seed) * variable_size(run, j) * run.norms[j] / run.norm
        self.J.times(run, z, self.subproblem.image)
        for i in range(run.m):
            out[i] += fabs(self.subproblem.image[i])
    for i in range(run.m if self.residuals.loss != LINEAR else 0):  # the loss is not to hide one
        out[i] *= weight(run.weights, i) / slopes[i] if slopes[i] else 0
    return 0


cdef bint soften_pins(FitDriver self, const double* slopes) except -1 nogil:
    """At a new J. A row may be a pin if it has a huge weight, or is met far better than others.
    Returns whether a weight has been lowered."""
    cdef Run* run = self.run
    cdef double* terms = self.change
    cdef double worst = 0, others = 0, lightest = INFINITY, heaviest = 0, factor
    cdef Py_ssize_t i, count = 0
    if run.pins.soft_reason or not run.norm:
        return False
    for i in range(run.m if run.weights and run.nit <= 1 else 0):
        lightest = min(lightest, run.weights[i] or INFINITY)
        heaviest = max(heaviest, run.weights[i])
    if heaviest < PIN_RATIO * lightest and run.norm > MET_SHARE * largest_effect(run):
        return False
    measure_row_terms(self, slopes, terms)
    for i in range(run.m):
        if terms[i]:
            worst = max(worst, fabs(run.r[i]) / terms[i])
    for i in range(run.m):
        if weight(run.weights, i) < PIN_RATIO * lightest and (
                fabs(run.r[i]) > MET_SHARE * worst * terms[i]):
            others = hypot(others, terms[i])
    for i in range(run.m if others else 0):
        count += terms[i] > PIN_RATIO * others
    if not count or (count >= run.n and run.pivot * PIN_RATIO > 1):  # they alone decide the fit
        return False
    for i in range(run.m):
        factor = others / terms[i] if terms[i] > PIN_RATIO * others else 1
        run.soft_weights[i] = factor * weight(run.weights, i)
    run.weights, run.pins.firm = run.soft_weights, False
    return True


cdef void firm_pins(FitDriver self) noexcept nogil:
    cdef Run* run = self.run
    cdef Py_ssize_t i
    cdef double given
    for i in range(run.m):
        given = weight(row_of(self.weights, run.request.row), i)
        if run.soft_weights[i] < given:
            run.soft_weights[i] *= FIRM_RATIO
            run.pins.softness = min(run.pins.softness, run.soft_weights[i] / given)
    run.pins.firm = True


cdef inline double weight(const double* weights, Py_ssize_t i) noexcept nogil:
    return weights[i] if weights else 1


cdef inline bint is_softened(const Run* run) noexcept nogil:
    return run.weights == run.soft_weights


cdef double true_norm(FitDriver self, const double* values) except -1 nogil:
    """|r| with the given weights, while they are softened. It overwrites r."""
    cdef Run* run = self.run
    run.weights = row_of(self.weights, run.request.row)
    self.residuals.write(run, values, run.r)
    run.weights = run.soft_weights
    return length(run.size, NULL, run.r)


cdef int reweigh(FitDriver self, const double* x) noexcept nogil:
    """Goes on from there, after its weights have changed."""
    cdef Run* run = self.run
    copy(run.n, x, run.request.x)
    run.highest, run.has_jacobian = 0, False
    return restart(self)


cdef int review_pins(FitDriver self) noexcept nogil:
    """After each answer. The true weights hide the other rows, so the firm fit's failure stands."""
    cdef Run* run = self.run
    cdef int reason = run.request.reason
    if is_softened(run) and reason and reason != MAXFUN:
        if run.pins.firm:
            run.pins.soft_reason, run.pins.soft_norm = reason, run.norm
            run.weights = row_of(self.weights, run.request.row)
        else:
            firm_pins(self)
        return reweigh(self, run.x)
    if 0 < reason <= RESIDUAL < run.pins.soft_reason:
        run.request.reason = run.pins.soft_reason
    return 0
