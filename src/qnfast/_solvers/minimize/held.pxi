# The search direction when the variables in a set A are held on their bounds, and the rest, F, are
# free. H is the inverse of the Hessian approximation B.
#
# The step -H_FF g assumes that the held variables move too, and so is too long. The minimizer of
# the model over F is -inv(B_FF) g (Byrd, Lu, Nocedal and Zhu, "A limited memory algorithm for bound
# constrained optimization"), where
#
#     inv(B_FF) = H_FF - H_FA inv(H_AA) H_AF
#
# A row of H_AF is 0 unless its variable moved in some step that updated H.
# Uses: iterate, run
from libc.math cimport INFINITY

from qnfast._kernels.loops cimport fill
from qnfast._models.hessians cimport Tally, recent_weight


cdef inline int leave_out_held(Run run) except -1 nogil:
    """Turns d = -Hg into -inv(B_FF) g. If H is small, H_FF is overwritten with inv(B_FF)."""
    cdef bint changed = False
    cdef Py_ssize_t i
    if not run.hessian.decouples:
        return solve_free_block(run) if run.hessian.definite else 0
    for i in range(run.n):
        if run.free_g[i] != run.g[i]:
            changed |= run.hessian.decouple(i)
    if not changed:
        return 0
    run.model.last_sy = 0  # the edit breaks H y = s, which `conjugate_pair` relies on
    return set_direction(run)


cdef int solve_free_block(Run run) except -1 nogil:
    """Subtracts H mu from d, where the multipliers mu solve H_AA mu = d_A. The solve is by
    conjugate gradients, which only multiply by H, and so work however H is stored. d is downhill
    after every iteration, and three iterations do as well as an exact solve."""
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
    """Sets z to the preconditioned residual inv(D) d_A, where D is the diagonal of H0. Returns z'd,
    or 0 if z'd is negligible compared with d' inv(D) d."""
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
