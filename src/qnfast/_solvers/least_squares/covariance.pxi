# Computes the covariance of x as inv(J'J) * |r|^2 / (m - rank), for m residuals r with Jacobian J.
# If the user's standard errors are declared absolute, the covariance is just inv(J'J).
#
# A variable is "undetermined" in each of these cases:
#     its column of J is negligible;
#     its column is one of several that are linearly dependent, to within their errors;
#     the fit is exact, and the variable's effect on r is near the rounding error of r.
# The row and column of an undetermined variable are inf. The other entries are computed with the
# redundant variables held fixed. In an exact fit, |r| is taken to be at least its rounding error.
# Uses: dense, residuals, run
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt

from qnfast._kernels.loops cimport copy
from qnfast._kernels.views cimport set_all
from qnfast._numerics.precision cimport MIN_ROUNDINGS
from qnfast._protocol.codes cimport RESIDUAL
from qnfast._verify.diagnosis cimport NOISE_SPREAD


cdef double least_mean(Run run, Dense J) noexcept nogil:
    """Returns a floor on the Poisson mean v, for data points with a count of 0. Without a floor,
    the Fisher information 1 / v could be infinite, and the standard errors 0. If points with v near
    0 dominate a column of J, the floor is 1 / m. That amounts to one event among all m points."""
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
    """Scales the rows of J so that J'J approximates the Hessian of the cost. A second call does
    nothing. The scaled J cannot be used to compute steps."""
    if run.residuals.loss != LINEAR and not run.has_curvatures:
        run.has_curvatures = True
        write_row_factors(run, True, run.residuals.slopes)
        J.scale_rows(run.residuals.slopes)
    return 0


cdef double exact_terms(Run run) noexcept nogil:
    """Returns the magnitude that sets the rounding error of r in an exact fit. Returns 0 if the fit
    is not exact.

    Normally this is `run.terms`, the magnitude of the numbers summed in r. But those numbers may
    vanish along with r, as when the data are all 0. The result is then the largest change in r when
    one variable moves by its typical magnitude."""
    if run.request.reason != RESIDUAL or run.pins.firm_norm < INFINITY:
        return 0
    if noise(run) * MIN_ROUNDINGS > 1 and run.norm > 0:
        return run.terms
    return max(run.terms, largest_effect(run))


cdef int write_covariance(Run run, Dense J, double* out) except -1 nogil:
    """Writes the covariance, out[j, k] = units[j] * inv(J'J)[j, k] * units[k]. The columns of J are
    stored with length 1, and `units` restores the scale. If x[j] is undetermined, units[j] is
    inf."""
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
        # Column j of J is a combination of earlier columns. Its coefficients are put in v.
        if run.free[j] and not J.L[j, j]:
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
