# Runs the second-order check at an iterate that meets the first-order conditions. The check
# measures the Lagrangian's curvature, and looks for lower points nearby. second_order.pxi chooses
# the points to test. This file asks for the user's functions at those points, and acts on the
# results.
# Uses: feasibility, iterate, points, run
from libc.math cimport INFINITY, NAN, fabs, pow, sqrt

from qnfast._numerics.scales cimport one_if_zero
from qnfast._protocol.codes cimport NO_PROGRESS
from qnfast._protocol.request cimport BOTH
from qnfast._verify.second_order cimport CLEAR_SNR, LOWER, PRODUCT, TRIAL

# The run stops trying to leave saddle points after this many attempts that did not lower f.
cdef const int MAX_ESCAPES = 2


cdef Action begin_second_order(Run run) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double error = run.conditions.unit * run.request.differences.scaled_error
    cdef bint central = run.request.differences.central
    if run.at.differenced:  # add the finite-difference error of the constraints' gradients
        for i in range(run.at.m):
            error += (pow(run.feasibility.epsilon[i], 2 / 3.0 if central else 0.5)
                      * fabs(run.at.u[i]) * sqrt(run.at.magnitude(i) * run.qp.scale(i)))
    run.check.last_change = run.last_change if run.escapes < MAX_ESCAPES else INFINITY
    run.check.start(one_if_zero(run.scaling.f_scale()), error, central, True)
    for j in range(run.at.n):
        run.skipped[j] = run.request.differences.used and run.qp.held[run.at.rows + j]
    return ADVANCE_SECOND_ORDER


cdef Action advance_second_order(Run run) except RAISED nogil:
    cdef int want
    if run.check.must_repeat:
        run.check.recent.clear()
        run.check.valid = False
        return ITERATE
    if run.check.collinear and not run.request.differences.central:
        run.request.differences.central = True
        run.check.valid = False
        return run.refine(True)
    if run.escapes >= MAX_ESCAPES and run.check.now.stage == TRIAL and not run.check.now.lines:
        if run.check.negative_curvature:
            return run.end(NO_PROGRESS)
        run.check.now.stage = PRODUCT
    if want := run.check.advance():
        return run.ask(MEASURING, BOTH if run.kinks else want)
    if (run.check.contradicted or is_biased(run)) and run.can_refine():
        run.check.valid = not run.check.contradicted
        return run.refine(True)
    if run.check.contradicted and run.diagnoser.reach <= 0 and run.may_diagnose():
        return run.diagnose(LINE_STEP)
    return ITERATE


cdef bint is_biased(Run run) noexcept nogil:
    """Whether the truncation error of forward differences could hide a significant decrease of f.
    With a difference step h, the error in a derivative is h * (the second derivative) / 2."""
    cdef Py_ssize_t j
    cdef double total = 0, error
    run.qp.diagonal(run.at.scratch)
    for j in range(run.at.n):
        error = sqrt(run.conditions.epsilon) * run.at.sizes[j] * run.scaling.curvatures[j]
        total += error * run.at.scratch[j] * error
    return CLEAR_SNR * total > run.conditions.min_decrease()


cdef Action tell_second_order(Run run) except RAISED nogil:
    cdef Py_ssize_t j
    if run.is_forbidden() and correct_point(run):
        return run.ask(MEASURING, run.request.want)
    if run.check.now.stage != PRODUCT:
        return tell_check_trial(run)
    if not (run.is_defined() and run.has_derivatives()):
        run.check.now.done = run.check.blocked = True
        return ADVANCE_SECOND_ORDER
    cdef double change = observe_pair(run, run.at.u, 0, run.x)
    for j in range(run.at.n):
        if run.skipped[j]:
            # Finite differences skipped x[j], so y[j] is predicted as (B s)[j]. Here B is the
            # approximate Hessian, s = t * d is the step, and `cg_r` holds -B d.
            run.y[j] = -run.check.t * run.check.cg_r[j]
    run.check.take_product(change, run.s, run.r, run.y)
    return ADVANCE_SECOND_ORDER


cdef Action tell_check_trial(Run run) except RAISED nogil:
    """Processes the function values at a point where the check looked for a decrease. If that point
    is significantly lower than the iterate, the iteration restarts from the point."""
    cdef double change = lagrangian_change(run, run.at.u) if run.is_defined() else NAN
    cdef double departure = 0, least = run.check.now.least
    cdef Py_ssize_t i
    for i in range(run.at.m):
        if run.qp.held[i] and run.at.is_curved(i):
            departure += fabs(run.at.u[i] * (run.c[i] - run.at.c[i]))
        elif run.at.violation_of(i, run.c[i]) > (
                run.at.violation(i) + NEAR_FEASIBILITY_TOL * run.at.violation_scale(i)):
            change = NAN
    if run.check.decrease(change, departure) <= least < -change and correct_point(run):
        return run.ask(MEASURING, run.request.want)
    run.check.change = change
    run.check.tell_trial(run.check.decrease(change, departure), run.request.differences.inexact)
    if run.check.now.stage != LOWER:
        return ADVANCE_SECOND_ORDER
    run.escapes += not run.at.f < run.escape_f - least
    run.escape_f = min(run.escape_f, run.at.f)
    return run.visit(RESTARTING, run.x)


cdef bint correct_point(Run run) except -1 nogil:
    """Moves the point under test back toward the constraints, by a second-order correction. Returns
    False if the point has been corrected already, or if no usable correction exists."""
    if run.check.t2 or not run.merit.aim_inward(run.check.t, 0, run.c):
        return False
    run.check.t2 = run.check.t * run.check.t
    run.qp.place(run.check.t, run.check.t2, run.x)
    return True
