# Solves the trust-region subproblem for r(x) = 0. B is the approximate Jacobian, the diagonal W
# holds the equations' weights, and `scale` holds the variables' scales. The step p solves
#
#     minimize |W (r + B p)|      subject to |p[j]| <= radius * scale[j]
#
# The method is conjugate gradients on the normal equations, stopped at the boundary (Steihaug, "The
# conjugate gradient method and trust regions in large scale optimization"). It needs only products
# with B and its transpose, so B may be singular. The code works with the scaled problem
#
#     minimize |W r / merit + A z|,   where A = W B diag(cg_scale) and z = p / (cg_scale * merit)
#
# Here `merit` is |W r|, and `cg_scale` is `scale`, reduced for the variables near a bound.
# Uses: run
from libc.math cimport INFINITY, copysign

from qnfast._kernels.views cimport axpy, dot, set_all
from qnfast._numerics.box cimport room


cdef int allocate_steihaug(Run run) except -1 with gil:
    # These three vectors reuse the run's scratch space, which is free during `steihaug_step`.
    run.cg_residual, run.cg_direction, run.cg_product = run.sizes, run.terms, run.implied_scale
    run.cg_scale, run.cg_operand = run.workspace.vector(run.n), run.workspace.vector(run.n)
    run.cg_step = run.workspace.vector(run.n)
    return 0


cdef double steihaug_step(Run run, double radius) except -1 nogil:
    """Stores the step p in `cg_step`. Returns the predicted relative decrease in merit^2."""
    cdef Py_ssize_t j, k, n = run.n
    cdef Py_ssize_t max_steps = 100  # this many steps cost about one dense factorization at n = 600
    # Once the gradient's squared norm has shrunk by this factor, only rounding error is left.
    cdef double tolerance = 1e-24
    cdef double gg, first_gg = 0, last_gg = INFINITY  # each is a squared norm of the gradient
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
        if k == 0:  # narrow the region, so that no variable can cross a bound by moving downhill
            for j in range(n):
                downhill = room(&run.request.box, j, run.x[j], -1 if run.cg_product[j] > 0 else 1)
                run.cg_scale[j] = min(run.scale[j], downhill / radius)
        for j in range(n):
            run.cg_product[j] *= run.cg_scale[j]  # the gradient: transpose(A) times cg_residual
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
            run.cg_product[j] *= run.weight[j]  # A times cg_direction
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
