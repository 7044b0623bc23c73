# Computes the approximate Jacobian B from scratch. The source is the user's initial matrix `jac0`,
# the user's Jacobian function, or finite differences.
#
# A "probe" is a short finite-difference step from x. A matrix-free method sets B to a multiple of
# I, from one probe along r. Further probes give the Jacobian-vector products for an inexact Newton
# step.
# Uses: iterate, krylov, run, scales
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs, isfinite

from qnfast._kernels.views cimport assign, dot, max_norm, two_norm
from qnfast._numerics.scales cimport one_if_zero
from qnfast._protocol.request cimport BOTH, VALUES

cdef const double PROBE_RATIO = 1e3  # an unusable probe is made this many times longer or shorter


cdef int load_jac0(Run run) except -1 nogil:
    if isfinite(run.scalar_jac0):
        return run.B.reset(run.scalar_jac0)
    with gil:
        run.B = run.jacobians(run.jac0)
    return 0


cdef Action place_probe(Run run, const double[::1] direction, Phase phase) noexcept nogil:
    cdef double t = run.probe_step * max_norm(run.typical) / one_if_zero(max_norm(direction))
    cdef Py_ssize_t j
    for j in range(run.n):
        run.trial_x[j] = nearby(run, j, t * direction[j])
    return ask_for(run, phase)


cdef void measure_probe(Run run) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(run.n):
        run.probe[j], run.secant.y[j] = run.trial_x[j] - run.x[j], run.trial_r[j] - run.r[j]


cdef Action begin_estimate(Run run) except RAISED nogil:
    set_typical(run)
    run.has_jacobian = False
    if not run.supplied:
        if run.B is not run.differenced:
            with gil:
                run.B = run.differenced
        run.request.derivatives, run.request.rows = run.B.entries(&run.request.stride), run.n
        if not run.B.entrywise:
            run.probe_step = difference_step(run)
            return place_probe(run, run.r, FITTING_SCALAR)
    assign(run.trial_x, run.x)
    assign(run.trial_r, run.r)
    run.phase, run.request.want = ESTIMATING, BOTH
    run.request.have = BOTH if run.comes_with_residual else VALUES
    return WAIT


cdef Action tell_jacobian(Run run) except RAISED nogil:
    if run.supplied:
        with gil:
            run.B = run.jacobians(run.matrix_at_x if run.comes_with_residual else run.matrices[0])
    else:
        run.B.entries_changed()
    return ESTIMATED


cdef Action tell_product(Run run) noexcept nogil:
    measure_probe(run)
    if not tell_krylov(run, run.probe, run.secant.y):
        return ESTIMATED
    if run.inexact:
        return place_probe(run, run.linear_residual, MULTIPLYING)
    run.probe_step *= 2  # repeat the first probe at twice the length, to measure the noise in r
    return place_probe(run, run.r, MULTIPLYING)


cdef Action tell_scalar(Run run) except RAISED nogil:
    """Sets B = sign(s'y) * |y| / |s| * I, where s is the probe and y is the change in r.

    If r is not finite at x + s, the probe is reversed. If r is still not finite, the probe is
    shortened. If y has fewer than three correct digits, the probe is lengthened, unless it was
    reversed before."""
    measure_probe(run)
    cdef double change = two_norm(run.secant.y)
    if run.trial_norm == INFINITY and fabs(run.probe_step) > DBL_EPSILON:
        run.probe_step *= -1 if run.probe_step > 0 else 1 / PROBE_RATIO
        return place_probe(run, run.r, FITTING_SCALAR)
    if change < PROBE_RATIO * DBL_EPSILON * run.norm and 0 < PROBE_RATIO * run.probe_step < 1:
        run.probe_step *= PROBE_RATIO
        return place_probe(run, run.r, FITTING_SCALAR)
    run.request.njev += 1
    run.B.reset(copysign(change / one_if_zero(two_norm(run.probe)), dot(run.probe, run.secant.y)))
    if not run.tries_krylov:
        return ESTIMATED
    begin_krylov(run)
    return tell_product(run)
