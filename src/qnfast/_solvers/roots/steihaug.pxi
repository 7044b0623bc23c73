# A trust region for m residuals r with the Jacobian B. In terms of W = diag(weight):
#
#     minimize |W (r + B p)|      subject to |p[j]| <= radius * scale[j]
#
# A decrease is the share of |W r|^2 that a step removes, and its ratio is actual over predicted.
from libc.math cimport INFINITY, copysign, fabs

from qnfast._kernels.loops cimport add, fill, inner
from qnfast._models.jacobians cimport Jacobian
from qnfast._numerics.box cimport Box, room

cdef struct Subproblem:
    const double* x
    const double* r
    const double* weight
    const double* scale
    const Box* box
    double merit  # |W r|


cdef inline double steihaug_step(Jacobian B, const Subproblem* given, double radius,
                                 double** work) noexcept nogil:
    """Conjugate gradients on the normal equations, cut off at the boundary (Steihaug, "The
    conjugate gradient method and trust regions in large scale optimization"). It needs only
    products with B, singular or not. `work` is six vectors of max(m, n). Leaves the step in
    work[3], and returns its predicted decrease."""
    cdef Py_ssize_t j, m = B.m, n = B.n
    cdef Py_ssize_t most = 100  # steps: about the cost of a dense factorization at n = 600
    cdef double solved = 1e-24  # of the first squared gradient: what is left is rounding
    cdef double* r = work[0]  # W r / merit
    cdef double* p = work[1]
    cdef double* q = work[2]
    cdef double* z = work[3]  # the step / (scale merit)
    cdef double* scale = work[4]
    cdef double* spare = work[5]
    cdef double slope, last = INFINITY, first = 0, alpha, edge, decrease = 0, curvature
    for j in range(m):
        r[j] = given.weight[j] * given.r[j] / given.merit
    fill(n, 0, z)
    fill(n, 0, p)
    for _ in range(min(2 * n, most)):
        for j in range(m):
            spare[j] = given.weight[j] * r[j]
        B.transposed_times(spare, q)
        for j in range(n if last == INFINITY else 0):  # no variable may go downhill past its bound
            scale[j] = min(given.scale[j],
                           room(given.box, j, given.x[j], -1 if q[j] > 0 else 1) / radius)
        for j in range(n):
            q[j] *= scale[j]
        slope = inner(n, q, q)
        first = first or slope
        if not solved * first < slope < INFINITY:
            break
        edge = INFINITY
        for j in range(n):
            p[j] = slope / last * p[j] - q[j]
            spare[j] = scale[j] * p[j]
            if p[j] != 0:
                edge = min(edge, (copysign(radius / given.merit, p[j]) - z[j]) / p[j])
        B.times(spare, q)
        for j in range(m):
            q[j] *= given.weight[j]
        curvature, last = inner(m, q, q), slope
        alpha = min(slope / curvature, edge)
        add(n, alpha, p, z)
        add(m, alpha, q, r)
        decrease += alpha * (2 * slope - alpha * curvature)
        if alpha == edge:
            break
    for j in range(n):
        z[j] *= scale[j] * given.merit
    if not 0 < decrease < INFINITY:
        fill(n, 0, z)
        return 0
    return decrease
