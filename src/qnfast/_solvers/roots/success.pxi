# Decides whether x looks like a root of r. If the user gave tolerances, only those are checked.
# Otherwise x looks like a root in two cases. In one, the Newton step d is negligible. In the other,
# the rounding error of x explains r. confirmation.pxi then checks x by evaluating r at nearby
# points (docs/stopping.md).
#
# B is the approximate Jacobian. negligible[j] is the largest step in x[j] that counts as 0.
# implied_scale[j] is the smallest move in x[j] that changes some equation by the total size of that
# equation's terms.
# Uses: iterate, run, scales
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs

from qnfast._kernels.views cimport assign, max_norm, set_all, weighted_max_norm
from qnfast._numerics.scales cimport one_if_zero
from qnfast._protocol.codes cimport BAD_START, NOISE_FLOOR, NO_PROGRESS, RESIDUAL

# x is assumed to have a relative error of ROUNDINGS machine epsilons, from a few roundings.
cdef const double ROUNDINGS = 4
# If a variable's terms are small in all its equations, it cannot be found to nine digits. So the
# test for a negligible step treats |x[j]| as at least MIN_SIZE_FRACTION * implied_scale[j].
cdef const double MIN_SIZE_FRACTION = 1e-3
# If x has hardly moved from x0, most of x may be a constant offset, and a relative step tolerance
# is too loose. So the tolerance is multiplied by TRAVEL_FACTOR * max(|x[j] - x0[j]| / |x[j]|). That
# multiplier is clipped to [MIN_TOLERANCE_FACTOR, 1].
cdef const double TRAVEL_FACTOR = 100, MIN_TOLERANCE_FACTOR = 1e-4
# If B has had secant updates, a small d is trusted only after a step that clearly reduced r. That
# step must have multiplied the weighted |r| by at most MAX_CONTRACTION. Even near a multiple root,
# secant steps at least halve |r|.
cdef const double MAX_CONTRACTION = 0.7
cdef const double VANISHED_RESIDUAL = 1e-12  # a relative residual below this counts as nearly 0
# If the equations are inconsistent, x can run far along a null vector of B. The rounding error of x
# then seems to explain r. So a stricter test applies once |x| > FAR_GROWTH * |x0|: |r| plus its
# rounding error must be under MAX_FAR_RESIDUAL * |r(x0)|. A system with a condition number of 1e10
# can still pass this test.
cdef const double FAR_GROWTH = 1e4, MAX_FAR_RESIDUAL = 1e-5
# To confirm a root, r is evaluated at points within TRIAL_DISTANCE * negligible[j] of each x[j].
cdef const double TRIAL_DISTANCE = 1e3


cdef inline bint meets_tolerances(Run run, const double[::1] x, const double[::1] r,
                                  double step) noexcept nogil:
    cdef double r_max = max_norm(r)
    return r_max == 0 or (
        r_max <= run.fatol and r_max <= run.ftol * max_norm(run.r0)
        and step <= run.xatol and not step > run.xtol * max_norm(x))


cdef int success_reason(Run run) noexcept nogil:
    return RESIDUAL if max_norm(run.r) <= FATOL else NOISE_FLOOR


cdef Action succeed(Run run, int reason) noexcept nogil:
    run.request.reason, run.ends_at_iterate = reason, True
    return WAIT


cdef Action fail(Run run, int reason) noexcept nogil:
    """Ends the run for `reason`. A stalled run still succeeds if its best point meets the user's
    tolerances on r. The tolerances on the step are then ignored."""
    run.request.reason = reason
    if (run.has_tolerances and reason >= NO_PROGRESS and reason != BAD_START
            and meets_tolerances(run, run.best_x, run.best_r, 0)):
        run.request.reason = RESIDUAL
    return WAIT


cdef inline double rounding_error(Run run, Py_ssize_t j, double x) noexcept nogil:
    """The rounding error of variable j at the value `x`.

    If the variable has shrunk to machine epsilon times its largest magnitude, its whole value
    counts as error. This rule applies only when r is nearly 0 too, because a tiny x still matters
    in an equation such as log(x) = c."""
    if run.test.vanished and fabs(x) <= DBL_EPSILON * run.largest[j]:
        return 2 * fabs(x)
    return ROUNDINGS * DBL_EPSILON * fabs(x)


cdef bint is_negligible_residual(Run run, const double[::1] r) noexcept nogil:
    """Whether |r[i]| <= sum over j of |B[i, j]| * negligible[j], for every i."""
    cdef Py_ssize_t i
    run.B.magnitudes(run.negligible, run.terms)
    for i in range(run.n):
        if not fabs(r[i]) <= run.terms[i]:
            return False
    return True


cdef bint is_rounding(Run run, const double[::1] x, const double[::1] r) noexcept nogil:
    """Whether the rounding error of x explains the residual r."""
    cdef Py_ssize_t j
    for j in range(run.n):
        run.negligible[j] = rounding_error(run, j, x[j])
    return is_negligible_residual(run, r)


cdef double tolerance_for_travel(Run run) noexcept nogil:
    cdef Py_ssize_t j
    cdef double travel, factor = MIN_TOLERANCE_FACTOR
    for j in range(run.n):
        travel = TRAVEL_FACTOR * fabs(run.x[j] - run.x0[j])
        if travel > fabs(run.x[j]):
            return run.test.tolerance
        if travel > 0:
            factor = max(factor, travel / fabs(run.x[j]))
    return factor * run.test.tolerance


cdef void set_negligible_steps(Run run, bint with_implied_scales) noexcept nogil:
    """Sets negligible[j] to tolerance * sizes[j], but at least to the rounding error of x[j].
    sizes[j] is the user's x_scale[j] if given, and otherwise is based on |x[j]|."""
    cdef Py_ssize_t j
    cdef double tolerance = run.test.tolerance
    if run.x_scale is not None:
        assign(run.sizes, run.x_scale)
    else:
        tolerance = tolerance_for_travel(run)
        assign_abs(run.sizes, run.x)
        if with_implied_scales:
            if run.B.entrywise:
                find_implied_scales(run)
            else:  # B was estimated as a multiple of I, so all variables get the same scale
                set_all(run.implied_scale, max_norm(run.sizes))
            for j in range(run.n):
                run.sizes[j] = max(run.sizes[j], MIN_SIZE_FRACTION * run.implied_scale[j])
    for j in range(run.n):
        run.negligible[j] = max(tolerance * run.sizes[j], rounding_error(run, j, run.x[j]))


cdef bint is_negligible_step(Run run, bint with_implied_scales) noexcept nogil:
    cdef Py_ssize_t j
    set_negligible_steps(run, with_implied_scales)
    for j in range(run.n):
        if fabs(run.d[j]) > run.negligible[j]:
            return False
    return True


cdef bint has_converged(Run run) noexcept nogil:
    """Whether r is small, B can be trusted, and the Newton step is negligible."""
    if max_norm(run.r) > FATOL or (
            run.B.entrywise and not run.fresh and run.contraction > MAX_CONTRACTION):
        return False
    if run.singular:  # there is no Newton step, so each equation is judged alone
        set_negligible_steps(run, False)
        return run.fresh and run.B.entrywise and is_negligible_residual(run, run.r)
    # Try first without `implied_scale`, which costs two passes over B and is seldom needed.
    return is_negligible_step(run, False) or is_negligible_step(run, True)


cdef void keep_earlier(Run run) noexcept nogil:
    """Saves the first iterate that comes very near the root. Confirming the root needs r at nearby
    points, so reusing this iterate may save an evaluation."""
    cdef Py_ssize_t j
    for j in range(run.n):
        if fabs(run.d[j]) > 0.5 * TRIAL_DISTANCE * run.test.tolerance * fabs(run.x[j]):
            run.test.has_earlier = False
            return
    if not run.test.has_earlier:
        assign(run.earlier_x, run.x)
        assign(run.earlier_r, run.r)
        run.test.has_earlier = True


cdef bint looks_like_root(Run run) noexcept nogil:
    """Whether x looks like a root. If so, also sets `negligible`, which confirmation.pxi reads."""
    cdef Py_ssize_t j
    if run.test.refuted_at == run.evaluation:
        return False
    run.test.vanished = weighted_max_norm(run.first_weight, run.r) <= VANISHED_RESIDUAL * (
        1 if run.scaled else run.first_norm)
    if run.norm == 0:
        return is_rounding(run, run.x, run.r)
    if not run.singular:
        for j in range(run.n):
            if fabs(run.d[j]) > max(XTOL * max(fabs(run.x[j]), run.scale[j]),
                                    rounding_error(run, j, run.x[j])):
                keep_earlier(run)
                return (run.scaled and run.merit < VANISHED_RESIDUAL * run.n
                        and is_rounding(run, run.x, run.r))
    return has_converged(run) or is_rounding(run, run.x, run.r)


cdef bint may_be_root(Run run) noexcept nogil:
    """Whether x may be a root although the iteration has stalled. This needs a small r, and a B
    that was estimated only as a multiple of I. With such a B, a large d is no evidence against a
    root. On returning True, also sets `negligible`, which confirmation.pxi reads."""
    if run.B.entrywise or run.test.tolerance < XTOL or success_reason(run) != RESIDUAL:
        return False
    set_negligible_steps(run, True)
    return True


cdef bint has_diverged(Run run) noexcept nogil:
    """Whether x has grown so large that its rounding error could hide a significant residual."""
    cdef Py_ssize_t j
    if max_norm(run.x) <= FAR_GROWTH * one_if_zero(max_norm(run.x0)):
        return False
    for j in range(run.n):
        run.sizes[j] = ROUNDINGS * DBL_EPSILON * fabs(run.x[j])
    run.B.magnitudes(run.sizes, run.terms)
    for j in range(run.n):
        run.terms[j] += fabs(run.r[j])
    return not (weighted_max_norm(run.first_weight, run.terms)
                <= MAX_FAR_RESIDUAL * weighted_max_norm(run.first_weight, run.r0))
