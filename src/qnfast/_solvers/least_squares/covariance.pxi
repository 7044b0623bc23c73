# The covariance inv(J'J), times |r|^2 / (m - rank) unless the weights are absolute.
#
# A variable is undetermined if it has no slope, or takes part in a combination of columns that is
# within their errors of 0. Its row and column are inf. The others' are what they would be with the
# redundant variables fixed. In an exact fit, slopes and |r| count only beyond the terms' rounding.
from libc.math cimport INFINITY, fabs, sqrt

from qnfast._kernels.loops cimport copy, fill
from qnfast._numerics.precision cimport RESOLVED
from qnfast._verify.diagnosis cimport NOISE_SPREAD


cdef int finish(FitDriver self) except -1 nogil:
    """Gives J the rows that stand for a robust loss's curvature. No step can follow."""
    cdef Run* run = self.run
    if self.residuals.loss != LINEAR and not run.finished:
        run.finished = True
        self.residuals.curvatures(run, True, self.trial)
        (<Dense>self.J).scale_rows(run, self.trial)
    return 0


cdef double exact_terms(const Run* run) noexcept nogil:
    """Those to whose rounding the fit is exact; else 0. Where they have vanished along with r, as
    for data that are all 0, the variables' sizes stand in."""
    if run.request.reason != RESIDUAL or run.pins.soft_norm < INFINITY:
        return 0
    return run.terms if noise(run) * RESOLVED > 1 and run.norm > 0 else max(
        run.terms, largest_effect(run))


cdef int write_covariance(FitDriver self, double* out) except -1 nogil:
    cdef Run* run = self.run
    cdef Py_ssize_t i, j, k, n = run.n, freedom = run.m
    cdef double* v = self.subproblem.work
    cdef double* units = self.subproblem.base  # inf for a variable that is undetermined
    cdef double dependent = min(NOISE_SPREAD * max(precision(run), column_error(run)),
                                sqrt(CHOLESKY_FROM))
    cdef double terms = 0 if self.absolute else exact_terms(run)
    cdef double scatter = max(run.norm, precision(run) * terms)
    if run.pins.soft_norm < INFINITY and noise(run) * RESOLVED > 1:
        scatter = run.pins.soft_norm
    for j in range(n):
        run.free[j] = not (is_held(run, j) or has_no_slope(run, j) or (
            run.norms[j] * variable_size(run, j) <= RESOLVED * DBL_EPSILON * terms))
        units[j] = 0 if is_held(run, j) else 1 / run.norms[j] if run.free[j] else INFINITY
    fill(n, 0, self.subproblem.shift)
    if not (<Dense>self.J)._cholesky(run, self.subproblem.shift, False):
        (<Dense>self.J).orthogonalize(run, self.subproblem.shift, dependent * run.pins.softness)
    for j in range(n):
        freedom -= run.L[j * n + j] != 0
        if run.free[j] and not run.L[j * n + j]:
            copy(j, run.L + j * n, v)
            back_substitute(run, j, v)
            units[j] = INFINITY
            for k in range(j):
                units[k] = INFINITY if fabs(v[k]) > sqrt(dependent) else units[k]
    for i in range(run.m if run.weights else 0):
        freedom -= run.weights[i] == 0
    for j in range(0 if self.absolute else n):
        if 0 < units[j] < INFINITY:
            units[j] = units[j] * scatter / sqrt(freedom) if freedom > 0 else INFINITY
    for j in range(n):
        fill(n, 0, v)
        v[j] = 1
        self.J.solve(run, v)
        for k in range(j + 1):
            out[j * n + k] = out[k * n + j] = 0 if is_held(run, j) or is_held(run, k) else (
                INFINITY if units[j] + units[k] == INFINITY else units[j] * v[k] * units[k])
    return 0
