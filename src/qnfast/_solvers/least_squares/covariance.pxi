# The covariance of x: inv(J'J), times |r|^2 / (m - rank) unless the user's sigmas are absolute.
#
# A variable is "undetermined" if its column of J is negligible, or is one of a set of columns that
# are linearly dependent to within their errors. Its row and column of the covariance are inf. The
# other entries are computed with the redundant variables fixed. In an exact fit, r's rounding error
# is a floor on |r|, and a variable whose effect on r is near that error is undetermined.
# Uses: dense, residuals, run
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt

from qnfast._kernels.loops cimport copy
from qnfast._kernels.views cimport set_all
from qnfast._numerics.precision cimport MIN_ROUNDINGS
from qnfast._protocol.codes cimport RESIDUAL
from qnfast._verify.diagnosis cimport NOISE_SPREAD


cdef double least_mean(Run run, Dense J) noexcept nogil:
    """Returns a floor on the Poisson mean v, for points with a count of 0. As v goes to 0, the
    Fisher information 1 / v becomes infinite, and the standard errors 0. If points with v near 0
    dominate a column of J, the floor is 1 / m, which amounts to one event over all m points."""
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
    """Writes multipliers for the rows of J that make J'J approximate the cost's Hessian."""
    if run.residuals.loss == POISSON and not run.least_mean:
        run.least_mean = least_mean(run, <Dense>run.J)
    return run.residuals.write_curvatures(run.values, run.least_mean, for_r, out)


cdef int apply_curvatures(Run run, Dense J) except -1 nogil:
    """Scales J's rows, once, so that J'J approximates the Hessian. J is then unfit for steps."""
    if run.residuals.loss != LINEAR and not run.has_curvatures:
        run.has_curvatures = True
        write_row_factors(run, True, run.residuals.slopes)
        J.scale_rows(run.residuals.slopes)
    return 0


cdef double exact_terms(Run run) noexcept nogil:
    """In a fit that is exact to rounding, returns the magnitude of the terms summed in r; else 0.
    If those terms have vanished along with r, as for data that are all 0, returns instead the
    largest change in r when one variable moves by its typical magnitude."""
    if run.request.reason != RESIDUAL or run.pins.firm_norm < INFINITY:
        return 0
    if noise(run) * MIN_ROUNDINGS > 1 and run.norm > 0:
        return run.terms
    return max(run.terms, largest_effect(run))


cdef int write_covariance(Run run, Dense J, double* out) except -1 nogil:
    """out[j, k] = units[j] * inv(J'J)[j, k] * units[k]; units[j] is inf for undetermined x[j]."""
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
        if run.free[j] and not J.L[j, j]:  # J[:, j] depends on earlier columns, with the weights v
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
