# An inexact Newton step without a matrix, from Jacobian-vector products by differences.
#
# The method is that of generalized conjugate residuals. It keeps the last few pairs of a step s and
# its product y = J s, with the y orthonormal; for a symmetric J, older ones would add nothing. The
# next step is along the residual r + J d of Newton's equations.
# Uses: iterate, run
from libc.math cimport INFINITY

from qnfast._kernels.loops cimport add, inner
from qnfast._kernels.views cimport assign, max_norm, set_all, two_norm

cdef enum:
    KEPT_PAIRS = 10  # more saved next to nothing on convection and diffusion

# The solve seeks |r + J d| <= forcing |r|. The forcing term is the square of the last contraction
# (Eisenstat and Walker), clipped to these.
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
    """Improves d by a pair, which it overwrites. Returns whether it wants another."""
    cdef Krylov* krylov = &run.krylov
    cdef Py_ssize_t j, k, n = run.n
    cdef double projection, y_norm = two_norm(y)
    for k in range(min(krylov.pairs, KEPT_PAIRS)):
        projection = inner(n, &run.Y[k, 0], &y[0])
        add(n, -projection, &run.S[k, 0], &s[0])
        add(n, -projection, &run.Y[k, 0], &y[0])
    cdef double new_part = two_norm(y)
    if krylov.pairs and not run.inexact:
        # The second pair repeats the direction of the first, so its new part is noise.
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
