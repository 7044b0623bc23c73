# Pins: rows with so much weight that they act as constraints, like a point with a sigma of 1e-10.
#
# Their rounding hides the other rows from every test, and a curved one leaves a valley too narrow
# to follow. So the fit is first made with their weights lowered until their terms are SOFT_RATIO
# times the other rows', which moves its minimum by 1 / SOFT_RATIO^2. The true weights then finish
# it. This is the quadratic penalty method (Nocedal and Wright, section 17.1).
from libc.math cimport INFINITY, fabs, hypot

from qnfast._kernels.loops cimport copy, length
from qnfast._numerics.random cimport pseudorandom
from qnfast._protocol.codes cimport MAXFUN, RESIDUAL

cdef const double PIN_RATIO = 1e5  # of a pin's terms to those of all rows that are not met
cdef const double SOFT_RATIO = 1e3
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
    return 0


cdef bint soften_pins(FitDriver self, const double* slopes) except -1 nogil:
    """At a new J. Returns whether it has lowered a weight."""
    cdef Run* run = self.run
    cdef double* terms = self.change
    cdef double worst = 0, others = 0, factor
    cdef Py_ssize_t i, count = 0
    if run.pins.soft_reason or not 0 < run.norm < MET_SHARE * largest_effect(run):
        return False
    measure_row_terms(self, slopes, terms)
    for i in range(run.m):
        if terms[i]:
            worst = max(worst, fabs(run.r[i]) / terms[i])
    for i in range(run.m):
        if fabs(run.r[i]) > MET_SHARE * worst * terms[i]:
            others = hypot(others, terms[i])
    for i in range(run.m):
        count += terms[i] > PIN_RATIO * others
    if not count or (count >= run.n and run.pivot * PIN_RATIO > 1):  # they alone decide the fit
        return False
    for i in range(run.m):
        factor = SOFT_RATIO * others / terms[i] if terms[i] > PIN_RATIO * others else 1
        run.soft_weights[i] = factor * (run.weights[i] if run.weights else 1)
        run.pins.softness = min(run.pins.softness, run.soft_weights[i] / given_weight(self, i))
    run.weights = run.soft_weights
    return True


cdef inline double given_weight(FitDriver self, Py_ssize_t i) noexcept nogil:
    cdef const double* weights = row_of(self.weights, self.run.request.row)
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
    return restart(self, run.attempt)


cdef int review_pins(FitDriver self) noexcept nogil:
    """After each answer. Only the softened fit can see all rows, so its failure stands."""
    cdef Run* run = self.run
    cdef int reason = run.request.reason
    if is_softened(run) and reason and reason != MAXFUN:
        run.pins.soft_reason, run.pins.soft_norm = reason, run.norm
        run.weights = row_of(self.weights, run.request.row)
        return reweigh(self, run.x)
    if 0 < reason <= RESIDUAL < run.pins.soft_reason:
        run.request.reason = run.pins.soft_reason
    return 0
