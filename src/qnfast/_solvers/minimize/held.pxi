# Computes the search direction d when some variables are held on their bounds. A is the set of held
# variables, and F is the set of free ones. H is the inverse of the Hessian approximation B.
#
# The step -H_FF g is too long, because it assumes that the held variables move too. The step that
# minimizes the quadratic model over F is -inv(B_FF) g, where
#
#     inv(B_FF) = H_FF - H_FA inv(H_AA) H_AF
#
# See Byrd, Lu, Nocedal and Zhu, "A limited memory algorithm for bound constrained optimization".
# If a held variable never moved in the steps that updated H, its row of H_AF is 0.
# Uses: iterate, run
from libc.math cimport INFINITY

from qnfast._kernels.loops cimport fill
from qnfast._models.hessians cimport Tally, recent_weight


cdef inline int leave_out_held(Run run) except -1 nogil:
    """Replaces d = -Hg by -inv(B_FF) g. If H is a small matrix, its block H_FF is overwritten with
    inv(B_FF)."""
    cdef bint changed = False
    cdef Py_ssize_t i
    if not run.hessian.decouples:
        return solve_free_block(run) if run.hessian.definite else 0
    for i in range(run.n):
        if run.free_g[i] != run.g[i]:
            changed |= run.hessian.decouple(i)
    if not changed:
        return 0
    run.model.last_sy = 0  # H has changed, so `conjugate_pair` cannot rely on H y = s
    return set_direction(run)


cdef int solve_free_block(Run run) except -1 nogil:
    """Replaces d = -Hg by an approximation of -inv(B_FF) g, without changing H.

    The new d is d - H * mu, where the Lagrange multipliers mu solve H_AA * mu = d_A. That system is
    solved by conjugate gradients, which need only products with H. After each of their iterations,
    d is still downhill. Three iterations work as well in practice as an exact solve.
    """
    run.make_work()
    cdef double[::1] p = run.work.s, q = run.work.y
    cdef double whole = -run.simd.dot(run.n, run.free_g, &run.d[0]), left = whole
    cdef double rz, last_rz = INFINITY, t
    cdef int k
    if not 0 < whole < INFINITY:
        return 0
    fill(run.size - run.n, 0, &p[0] + run.n)  # zero the padding, which the SIMD kernels read
    fill(run.size - run.n, 0, &q[0] + run.n)
    for k in range(3):
        rz = held_residual(run, q)
        if not rz:
            break
        run.simd.axpby(run.n, 1, &q[0], rz / last_rz, &p[0] if k else NULL, &p[0])
        run.hessian.direction(&p[0], &q[0])
        t = -rz / run.simd.dot(run.n, &p[0], &q[0])
        if not 0 < t * rz < left:
            break
        run.simd.axpby(run.n, t, &q[0], 1, &run.d[0], &run.d[0])
        left, last_rz = left - t * rz, rz
        if t * rz < 0.05 * left:
            break
    cdef Tally* tally = &run.hessian.rule.tally
    tally.blocked += recent_weight() * (1 - left / whole - tally.blocked)
    return 0


cdef double held_residual(Run run, double[::1] z) noexcept nogil:
    """Sets z to the preconditioned residual of conjugate gradients, and returns z'd.

    For a held variable, z[i] = d[i] / D[i], where D is the diagonal of the initial H. For a free
    variable, z[i] = 0. If z'd is tiny compared with d' inv(D) d, the function returns 0.
    """
    cdef const double* D = run.hessian.diagonal
    cdef const double* free_g = run.free_g
    cdef double held, whole
    cdef Py_ssize_t i
    for i in range(run.n):
        z[i] = run.d[i] / D[i] if D else run.d[i]
    whole = run.simd.dot(run.n, &z[0], &run.d[0])
    for i in range(run.n):
        z[i] = z[i] if free_g[i] != run.g[i] else 0
    held = run.simd.dot(run.n, &z[0], &run.d[0])
    return held if held > 3e-3 * whole else 0
