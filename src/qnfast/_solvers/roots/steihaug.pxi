# The trust-region subproblem, with W = diag(weight):
#
#     minimize |W (r + B p)|      subject to |p[j]| <= radius scale[j]
#
# It is solved by conjugate gradients on the normal equations, cut off at the boundary (Steihaug,
# "The conjugate gradient method and trust regions in large scale optimization"). That needs only
# products with B, singular or not. The iteration solves min |W r / merit + A z| for
# z = p / (cg_scale merit), where A = W B diag(cg_scale).
# Uses: run
from libc.math cimport INFINITY, copysign

from qnfast._kernels.views cimport axpy, dot, set_all
from qnfast._numerics.box cimport room


cdef int allocate_steihaug(Run run) except -1 with gil:
    # These three share the run's scratch vectors, none of which is in use during a solve.
    run.cg_residual, run.cg_direction, run.cg_product = run.sizes, run.terms, run.implied_scale
    run.cg_scale, run.cg_operand = run.workspace.vector(run.n), run.workspace.vector(run.n)
    run.cg_step = run.workspace.vector(run.n)
    return 0


cdef double steihaug_step(Run run, double radius) except -1 nogil:
    """Leaves p in cg_step, and returns the relative decrease in merit^2 that it predicts."""
    cdef Py_ssize_t j, k, n = run.n
    cdef Py_ssize_t max_steps = 100  # about the cost of a dense factorization at n = 600
    cdef double tolerance = 1e-24  # a squared gradient that has fallen so far is rounding error
    cdef double gg, first_gg = 0, last_gg = INFINITY  # the squared norm of the gradient
    cdef double p, downhill, to_edge, curvature, alpha, decrease = 0
    if run.cg_step is None:
        allocate_steihaug(run)
    for j in range(n):
        run.cg_residual[j] = run.weight[j] * run.r[j] / run.merit
    set_all(run.cg_step, 0)
    set_all(run.cg_direction, 0)
    for k in range(min(2 * n, max_steps)):
        for j in range(n):
            run.cg_operand[j] = run.weight[j] * run.cg_residual[j]
        run.B.transposed_times(run.cg_operand, run.cg_product)
        if k == 0:  # the region is narrowed, so that no variable goes downhill past its bound
            for j in range(n):
                downhill = room(&run.request.box, j, run.x[j], -1 if run.cg_product[j] > 0 else 1)
                run.cg_scale[j] = min(run.scale[j], downhill / radius)
        for j in range(n):
            run.cg_product[j] *= run.cg_scale[j]  # the gradient, A' cg_residual
        gg = dot(run.cg_product, run.cg_product)
        if k == 0:
            first_gg = gg
        if not tolerance * first_gg < gg < INFINITY:
            break
        to_edge = INFINITY
        for j in range(n):
            p = run.cg_direction[j] = gg / last_gg * run.cg_direction[j] - run.cg_product[j]
            run.cg_operand[j] = run.cg_scale[j] * p
            if p != 0:
                to_edge = min(to_edge, (copysign(radius / run.merit, p) - run.cg_step[j]) / p)
        run.B.times(run.cg_operand, run.cg_product)
        for j in range(n):
            run.cg_product[j] *= run.weight[j]  # A cg_direction
        curvature = dot(run.cg_product, run.cg_product)
        alpha = min(gg / curvature, to_edge)
        axpy(alpha, run.cg_direction, run.cg_step)
        axpy(alpha, run.cg_product, run.cg_residual)
        decrease += alpha * (2 * gg - alpha * curvature)
        if alpha == to_edge:
            break
        last_gg = gg
    if not 0 < decrease < INFINITY:
        set_all(run.cg_step, 0)
        return 0
    for j in range(n):
        run.cg_step[j] *= run.cg_scale[j] * run.merit
    return decrease
