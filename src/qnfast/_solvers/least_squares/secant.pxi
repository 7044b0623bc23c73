# The secant term S approximates the sum of r[i] * (Hessian of r[i]) over the residuals r (Dennis,
# Gay and Welsch, "An adaptive nonlinear least-squares algorithm"). Let J and r be the Jacobian and
# residuals before a step s, and J1 and r1 those after it. The update of S is
#
#     y# = (J1 - J)' r1,      y = J1' r1 - J' r,
#     S <- min(1, |s'y#| / |s'Ss|) S,      v = y# - S s,
#     S <- S + (v y' + y v') / (s'y) - (s'v) y y' / (s'y)^2
# Uses: run
from libc.math cimport fabs, isfinite

from qnfast._kernels.loops cimport fill, inner
from qnfast._kernels.views cimport axpy, dot


cdef inline double secant_row_times(Run run, Py_ssize_t j, const double[::1] z) noexcept nogil:
    return inner(run.n, &run.S[j, 0], &z[0])


cdef inline double secant_term(Run run, const double[::1] z) noexcept nogil:
    """z'Sz."""
    cdef Py_ssize_t j
    cdef double total = 0
    if run.dense:
        for j in range(run.n):
            total += z[j] * secant_row_times(run, j, z)
    return total


cdef void forget_secant(Run run) noexcept nogil:
    if run.dense:
        fill(run.n * run.n, 0, &run.S[0, 0])
    run.uses_secant = False


cdef inline void update_secant(Run run, double[::1] s, double[::1] v, double[::1] y,
                               double[::1] ratio) noexcept nogil:
    """Rescales S for the new column norms of J, and then updates S. On entry, `s` is the step in x,
    `v` is J' r1, and `y` is J' r. `ratio` holds the old column norms. All four are overwritten."""
    cdef Py_ssize_t j, k, n = run.n
    cdef double growth = run.last_norm / run.norm, trace = 0
    for j in range(n):
        ratio[j] = ratio[j] / run.norms[j] if run.norms[j] else 0
        s[j] *= run.norms[j] / run.norm
        v[j] = run.g[j] - ratio[j] * growth * v[j]
        y[j] = run.g[j] - ratio[j] * growth * y[j]
    for j in range(n):
        for k in range(n):
            run.S[j, k] *= ratio[j] * ratio[k]
    if not run.has_pair:
        return
    cdef double sSs = fabs(secant_term(run, s)), sy = dot(s, y), sv = fabs(dot(s, v))
    cdef double sizing = sv / sSs if sv < sSs else 1
    for j in range(n):
        v[j] -= sizing * secant_row_times(run, j, s)
        y[j] = y[j] / sy if sy > 0 else 0
    axpy(-dot(v, s) / 2, y, v)
    for j in range(n):
        for k in range(n):
            run.S[j, k] = sizing * run.S[j, k] + (v[j] * y[k] + y[j] * v[k])
        trace += run.S[j, j]
    if not isfinite(trace):
        forget_secant(run)
