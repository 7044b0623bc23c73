# Corrects a step z for the curvature of the residuals r, as measured along an earlier step s.
#
# One end of s is x. At the other end, `bend` is r minus its linear prediction from the Jacobian J.
# The corrected step solves the trust-region subproblem for the tensor model
#     r + J z + beta^2 * bend,
# where beta * s is the projection of z on s (Bouaricha and Schnabel, "Tensor methods for large,
# sparse nonlinear least squares problems"). The projection weights x[j] by the square root of
# (trust-region scaling of x[j]) / (length scale of x[j]).
# Uses: run, subproblem
from libc.math cimport fabs, sqrt

from qnfast._kernels.views cimport assign, axpy, dot, weighted_norm
from qnfast._numerics.box cimport boundary_fraction

cdef const double MIN_ALIGNMENT = 0.7  # z is corrected only if |cos(z, s)| exceeds this
# z is corrected only if its projection on s is less than this many times as long as s.
cdef const double MAX_EXTRAPOLATION = 4


cdef bint correct_step(Run run, double longest) except -1 nogil:
    """Corrects z, and returns whether it did. A correction is made only if z is nearly parallel to
    s, the correction is no longer than longest * |z|, and the step stays clear of the bounds."""
    return correct_with(run, longest, run.rhs, run.base, run.work)


cdef inline bint correct_with(Run run, double longest, double[::1] metric, double[::1] w,
                              double[::1] delta) except -1 nogil:
    """Does the work of `correct_step`, with `metric`, `w` and `delta` as scratch vectors."""
    cdef Py_ssize_t j
    for j in range(run.n):
        metric[j] = 0
        if run.norms[j]:
            metric[j] = sqrt(damping_of(run, j) / run.norms[j] / length_scale(run, j))
        w[j] = run.s[j] * metric[j] * metric[j]
    cdef double ss = dot(w, run.s), length = weighted_norm(metric, run.uncorrected_z)
    cdef double a = dot(w, run.uncorrected_z) / ss
    if not (fabs(a) * sqrt(ss) > MIN_ALIGNMENT * length and fabs(a) < MAX_EXTRAPOLATION):
        return False
    run.J.transposed_times(run.bend, delta)
    run.J.solve(delta)
    cdef double b = -dot(w, delta) / ss
    cdef double discriminant = 1 - 4 * a * b  # beta solves the quadratic beta = a + b * beta^2
    cdef double beta = a * (2 / (1 + sqrt(discriminant)) if discriminant > 0 else 2)
    cdef double squared = beta * beta if discriminant > 0 else (beta - a) / b
    if not squared * weighted_norm(metric, delta) <= longest * length:
        return False
    if run.request.box.lower:
        for j in range(run.n):
            if delta[j] and goes_beyond(run, j, run.uncorrected_z[j] - squared * delta[j],
                                        boundary_fraction()):
                return False
    assign(run.z, run.uncorrected_z)
    axpy(-squared, delta, run.z)
    run.step.beta = beta
    return True


cdef double corrected_squares(Run run) except? -1 nogil:
    """The sum of squares that the tensor model predicts: |r + J z + beta^2 * bend|^2."""
    run.J.times(run.z, run.change)
    axpy(1, run.r, run.change)
    axpy(run.step.beta * run.step.beta, run.bend, run.change)
    return dot(run.change, run.change)
