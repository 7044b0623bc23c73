# Computes an inexact Newton step d for J d = -r, using finite-difference Jacobian-vector products.
#
# The method is generalized conjugate residuals (GCR). Each new search direction s is along the
# linear residual r + J d. The last few pairs (s, y) are kept, where y = J s, and the vectors y are
# made orthonormal. If J is symmetric, older pairs would add nothing.
# Uses: iterate, run
from libc.math cimport INFINITY

from qnfast._kernels.loops cimport add, inner
from qnfast._kernels.views cimport assign, max_norm, set_all, two_norm

cdef enum:
    KEPT_PAIRS = 10  # more pairs saved almost no work on convection-diffusion problems

# The iteration stops once |r + J d| <= forcing * |r|. Following Eisenstat and Walker, `forcing` is
# (|r| / previous |r|)^2. It is clipped to this range.
cdef const double MIN_FORCING = 1e-4, MAX_FORCING = 0.1


cdef int begin_krylov(Run run) except -1 nogil:
    cdef double forcing = max(run.contraction * run.contraction, MIN_FORCING,
                              MAX_FORCING * FATOL / max_norm(run.r))
    if run.linear_residual is None:
        with gil:
            run.S = run.workspace.matrix(KEPT_PAIRS, run.n)
            run.Y = run.workspace.matrix(KEPT_PAIRS, run.n)
            run.linear_residual = run.workspace.vector(run.n)
    assign(run.linear_residual, run.r)
    set_all(run.d, 0)
    run.krylov = Krylov(pairs=0, goal=min(forcing, MAX_FORCING) * run.norm, marked_norm=run.norm)
    run.inexact = False
    return 0


cdef bint tell_krylov(Run run, double[::1] s, double[::1] y) noexcept nogil:
    """Improves d, given a direction s and y = J s. Overwrites s and y. Returns whether another
    product with J is needed."""
    cdef Krylov* krylov = &run.krylov
    cdef Py_ssize_t j, k, n = run.n
    cdef double projection, y_norm = two_norm(y)
    for k in range(min(krylov.pairs, KEPT_PAIRS)):
        projection = inner(n, &run.Y[k, 0], &y[0])
        add(n, -projection, &run.S[k, 0], &s[0])
        add(n, -projection, &run.Y[k, 0], &y[0])
    cdef double new_part = two_norm(y)
    if krylov.pairs and not run.inexact:
        # The second s is parallel to the first, so without noise the two y would be parallel too.
        # `new_part` is the norm of the second y's orthogonal part, so it measures the noise.
        run.inexact = new_part < min(MAX_FORCING * y_norm, run.norm)
        return run.inexact and two_norm(run.linear_residual) > krylov.goal
    if not difference_step(run) * y_norm < new_part < INFINITY:
        return False
    k = krylov.pairs % KEPT_PAIRS
    for j in range(n):
        run.S[k, j], run.Y[k, j] = s[j] / new_part, y[j] / new_part
    projection = inner(n, &run.Y[k, 0], &run.linear_residual[0])
    add(n, -projection, &run.S[k, 0], &run.d[0])
    add(n, -projection, &run.Y[k, 0], &run.linear_residual[0])
    krylov.pairs += 1
    cdef double norm = two_norm(run.linear_residual)
    if krylov.pairs % KEPT_PAIRS == 0:
        if norm > (1 - KEPT_PAIRS * MIN_DECREASE) * krylov.marked_norm:
            return False
        krylov.marked_norm = norm
    return not run.inexact or norm > krylov.goal and krylov.pairs < n
