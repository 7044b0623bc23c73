# The covariance inv(J'J), times |r|^2 / (m - rank) unless the weights are absolute.
#
# A variable is undetermined if it has no slope, or takes part in a combination of columns that is
# within their errors of 0. Its row and column are inf. The others' are what they would be with the
# redundant variables fixed. In an exact fit, slopes and |r| count only beyond the terms' rounding.
# Uses: dense, residuals, run
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt

from qnfast._kernels.loops cimport copy
from qnfast._kernels.views cimport set_all
from qnfast._numerics.precision cimport MIN_ROUNDINGS
from qnfast._protocol.codes cimport RESIDUAL
from qnfast._verify.diagnosis cimport NOISE_SPREAD


cdef double least_mean(Run run, Dense J) noexcept nogil:
    """The least mean v that the Fisher information 1 / v takes for a count of 0. Means that are
    pressed against 0 would make it infinite, and the errors 0. So where they make up most of a
    column of J, they count as one event over all the points."""
    cdef Py_ssize_t i, j
    cdef double fraction
    for j in range(run.n):
        fraction = 0
        for i in range(run.m):
            if run.residuals.y[i] < MIN_COUNT and run.values[i] < ZERO_OFFSET:
                fraction += J.columns[j, i] ** 2
        if fraction > 0.5:
            return 1. / run.m
    return ZERO_OFFSET


cdef int write_row_factors(Run run, bint for_r, double[::1] out) except -1 nogil:
    """Writes the factors on the rows of dv / dx or dr / dx that make J'J stand for the Hessian."""
    if run.residuals.loss == POISSON and not run.least_mean:
        run.least_mean = least_mean(run, <Dense>run.J)
    return run.residuals.write_curvatures(run.values, run.least_mean, for_r, out)


cdef int apply_curvatures(Run run, Dense J) except -1 nogil:
    """Scales J's rows once, so that J'J stands for the Hessian. No step can follow."""
    if run.residuals.loss != LINEAR and not run.has_curvatures:
        run.has_curvatures = True
        write_row_factors(run, True, run.residuals.slopes)
        J.scale_rows(run.residuals.slopes)
    return 0


cdef double exact_terms(Run run) noexcept nogil:
    """The magnitude of r's terms, if the fit is exact to their rounding; else 0. Where the terms
    have vanished along with r, as for data that are all 0, the variables' sizes stand in."""
    if run.request.reason != RESIDUAL or run.pins.firm_norm < INFINITY:
        return 0
    if noise(run) * MIN_ROUNDINGS > 1 and run.norm > 0:
        return run.terms
    return max(run.terms, largest_effect(run))


cdef int write_covariance(Run run, Dense J, double* out) except -1 nogil:
    """out[j, k] = units[j] inv(J'J)[j, k] units[k]. An undetermined variable's unit is inf."""
    apply_curvatures(run, J)
    cdef Py_ssize_t i, j, k, n = run.n, freedom = run.m
    cdef double[::1] v = run.work, units = run.base
    cdef double error = min(NOISE_SPREAD * max(precision(run), column_error(run)),
                            sqrt(MIN_SQUARED_PIVOT))
    cdef double terms = 0 if run.absolute else exact_terms(run)
    cdef double scatter = max(run.norm, precision(run) * terms)
    if run.pins.firm_norm < INFINITY and noise(run) * MIN_ROUNDINGS > 1:
        scatter = run.pins.firm_norm
    for j in range(n):
        run.free[j] = not (is_fixed(run, j) or has_no_slope(run, j) or (
            run.norms[j] * variable_size(run, j) <= MIN_ROUNDINGS * DBL_EPSILON * terms))
        units[j] = 1 / run.norms[j] if run.free[j] else INFINITY
    set_all(run.shift, 0)
    J.factor(run.shift, run.free, False, error * run.pins.softness)
    for j in range(n):
        freedom -= J.L[j, j] != 0
        if run.free[j] and not J.L[j, j]:  # column j is a combination v of the earlier ones
            copy(j, &J.L[j, 0], &v[0])
            J.back_substitute(j, v)
            units[j] = INFINITY
            for k in range(j):
                if fabs(v[k]) > sqrt(error):
                    units[k] = INFINITY
    for i in range(run.m):
        freedom -= run.residuals.weight(i) == 0
    for j in range(n):
        if not run.absolute and 0 < units[j] < INFINITY:
            units[j] = units[j] * scatter / sqrt(freedom) if freedom > 0 else INFINITY
    for j in range(n):
        set_all(v, 0)
        v[j] = 1
        J.solve(v)
        for k in range(j + 1):
            if is_fixed(run, j) or is_fixed(run, k):
                out[j * n + k] = 0
            elif units[j] + units[k] == INFINITY:
                out[j * n + k] = INFINITY
            else:
                out[j * n + k] = units[j] * v[k] * units[k]
            out[k * n + j] = out[j * n + k]
    return 0
