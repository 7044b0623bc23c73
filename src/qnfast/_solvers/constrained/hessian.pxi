# The damped BFGS update of B, the Lagrangian's Hessian, in coordinates where B is the identity.
# Uses: basis
from libc.math cimport INFINITY, sqrt

from qnfast._kernels.views cimport dot

cdef const double DAMPING = 0.2  # Powell's damping keeps s'y >= DAMPING s'Bs
cdef const double CONCAVE_DAMPING = 0.5  # this replaces DAMPING if s'y < 0, which saves a few steps
# If cos(s, y) > TRUSTED_COSINE, s'y is believed down to MIN_DAMPING s'Bs. A smaller s'y would cost
# the factor Z three digits in one update.
cdef const double TRUSTED_COSINE = 0.1
cdef const double MIN_DAMPING = 1e-6
# H is scaled by about s'Bs / s'y at the first usable pair, and at any later one that shows H too
# small, as in self-scaling BFGS. Updates mend a large H sooner than a small one. On a simplex the
# growth saves two thirds of the iterations.
cdef const double MIN_COSINE = 0.01  # the first pair is usable if cos(s, y) exceeds this
cdef const double FIRST_OVERSHOOT = 2.5  # the first factor is this multiple of s'Bs / s'y
cdef const double MAX_FIRST_GROWTH = 100
cdef const double MAX_GROWTH = 10
cdef const double MIN_GROWTH_ALPHA = 0.1  # H does not grow after a step with a smaller alpha


cdef inline bint damped_bfgs(Basis basis, double[::1] z, double[::1] v, const double[::1] s,
                             double alpha, bint* guessed) noexcept nogil:
    """Takes s = Z'z and v = Z y, and overwrites z and v. `alpha` is the step length, or 0 for a
    Hessian-vector product of the second-order check. Returns False if it skips the update."""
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
