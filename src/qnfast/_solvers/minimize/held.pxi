# The direction where bounds hold some variables, A, and leave the others, F, free.
#
# The free block of H would step as if the held variables could follow, and so too far. The model's
# minimum over F inverts the free block of B instead (Byrd, Lu, Nocedal and Zhu, "A limited memory
# algorithm for bound constrained optimization"):
#
#     inv(B_FF) = H_FF - H_FA inv(H_AA) H_AF
#
# H_AF is 0 but for the variables that moved while H was learning.
from libc.math cimport INFINITY

from qnfast._kernels.loops cimport fill
from qnfast._models.hessians cimport recent_weight
from qnfast._solvers.minimize.run cimport Run


cdef inline int leave_out_held(Minimizer self) except -1 nogil:
    """Mends d = -Hg. A small H takes that Schur complement for good."""
    cdef Run* run = self.run
    cdef bint changed = False
    cdef Py_ssize_t i
    if not self.hessian.decouples:
        return solve_free_block(self) if self.hessian.definite else 0
    for i in range(run.n):
        if run.free_g[i] != run.g[i]:
            changed |= self.hessian.decouple(i)
    if not changed:
        return 0
    run.model.last_sy = 0  # H no longer meets the last secant equation, as conjugation assumes
    return set_direction(self)


cdef int solve_free_block(Minimizer self) except -1 nogil:
    """Adds -H mu to d, with the multipliers mu of H_AA mu = d_A. Conjugate gradients find them with
    products of H alone, so this serves every form, and each of their iterates leaves d downhill.
    Three do as well as an exact solve."""
    cdef Run* run = self.run
    cdef double* p = provide(self, &run.work, WORK_VECTORS)
    cdef double* q = p + run.size
    cdef double whole = -run.simd.dot(run.n, run.free_g, run.d), left = whole
    cdef double rz, last_rz = INFINITY, t
    cdef int k
    if not 0 < whole < INFINITY:
        return 0
    fill(run.size - run.n, 0, p + run.n)
    fill(run.size - run.n, 0, q + run.n)
    for k in range(3):
        rz = held_residual(run, self.hessian.diagonal, q)
        if not rz:
            break
        run.simd.axpby(run.n, 1, q, rz / last_rz, p if k else NULL, p)
        self.hessian.direction(p, q)
        t = -rz / run.simd.dot(run.n, p, q)
        if not 0 < t * rz < left:
            break
        run.simd.axpby(run.n, t, q, 1, run.d, run.d)
        left, last_rz = left - t * rz, rz
        if t * rz < 0.05 * left:
            break
    run.tally.blocked += recent_weight() * (1 - left / whole - run.tally.blocked)
    return 0


cdef double held_residual(const Run* run, const double* D, double* z) noexcept nogil:
    """Sets z = inv(D) d_A, and returns z'd; or 0 where that is next to nothing beside d'inv(D)d."""
    cdef const double* d = run.d
    cdef const double* g = run.g
    cdef const double* free_g = run.free_g
    cdef double held, whole
    cdef Py_ssize_t i
    for i in range(run.n):
        z[i] = d[i] / D[i] if D else d[i]
    whole = run.simd.dot(run.n, z, d)
    for i in range(run.n):
        z[i] = z[i] if free_g[i] != g[i] else 0
    held = run.simd.dot(run.n, z, d)
    return held if held > 3e-3 * whole else 0
