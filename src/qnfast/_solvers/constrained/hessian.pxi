# The damped BFGS update of B, which approximates the Lagrangian's Hessian. The inverse of B is
# stored as H = Z'Z. cos(s, y) is the cosine of the angle between the step s and the gradient change
# y. Both the update and the cosine are computed in coordinates where B is the identity.
# Uses: basis
from libc.math cimport INFINITY, sqrt

from qnfast._kernels.views cimport dot

cdef const double DAMPING = 0.2  # Powell's damping keeps s'y >= DAMPING * s'Bs
# If s'y < 0, this value replaces DAMPING. The stronger damping saves a few iterations.
cdef const double CONCAVE_DAMPING = 0.5
# If cos(s, y) > TRUSTED_COSINE, a small s'y is trusted, and MIN_DAMPING replaces DAMPING. Some
# damping must remain: an update with s'y < MIN_DAMPING * s'Bs would lose three digits of Z.
cdef const double TRUSTED_COSINE = 0.1
cdef const double MIN_DAMPING = 1e-6
# As in self-scaling BFGS, H is multiplied by about s'Bs / s'y before the first update. Before later
# updates, H is scaled only if the factor exceeds 1. The reason is that BFGS is slow to correct an H
# that is too small. Where the feasible set is a simplex, these later scalings save two thirds of
# the iterations.
cdef const double MIN_COSINE = 0.01  # the first scaling of H waits until cos(s, y) exceeds this
cdef const double FIRST_OVERSHOOT = 2.5  # the first scaling factor is this multiple of s'Bs / s'y
cdef const double MAX_FIRST_GROWTH = 100
cdef const double MAX_GROWTH = 10
# After its first scaling, H is not scaled again on a step whose length alpha is below this.
cdef const double MIN_GROWTH_ALPHA = 0.1


cdef inline bint damped_bfgs(Basis basis, double[::1] z, double[::1] v, const double[::1] s,
                             double alpha, bint* guessed) noexcept nogil:
    """Updates Z for the pair (s, y). Returns False if the update is skipped.

    `z` must satisfy s = Z'z, and `v` must hold Z y. Both are overwritten. `alpha` is the line
    search's step length. It is 0 if s served only to measure curvature. `guessed` is true while H
    is still the initial guess, before its first scaling."""
    cdef Py_ssize_t j
    cdef double zz = dot(z, z), sy = dot(z, v), yy = dot(v, v), factor = 1, damping, theta
    if not (0 < zz < INFINITY and yy < INFINITY):
        return False
    cdef double cosine = sy / sqrt(zz) / sqrt(yy) if sy > MIN_DAMPING * zz else 0
    if guessed[0] and cosine > MIN_COSINE:
        factor = min(FIRST_OVERSHOOT * zz / sy, MAX_FIRST_GROWTH if alpha else INFINITY)
        guessed[0] = False
    elif alpha >= MIN_GROWTH_ALPHA and cosine > 0:
        factor = min(max(zz / sy, 1), MAX_GROWTH)
    if factor != 1:
        factor = sqrt(factor)
        basis.rescale(factor)
        for j in range(basis.n):
            z[j], v[j] = z[j] / factor, v[j] * factor
        zz /= factor * factor
    if not alpha:
        damping = MIN_DAMPING * MIN_DAMPING
        guessed[0] = False
    elif cosine > TRUSTED_COSINE:
        damping = MIN_DAMPING
    else:
        damping = DAMPING if sy >= 0 else CONCAVE_DAMPING
    if sy < damping * zz:
        theta = (1 - damping) * zz / (zz - sy)
        for j in range(basis.n):
            v[j] = theta * v[j] + (1 - theta) * z[j]
        sy = damping * zz
    for j in range(basis.n):
        v[j] = (z[j] * sqrt(sy / zz) - v[j]) / sy
    basis.update(v, z, s)
    return True
