# What the solver tries when it stalls (makes no progress), or gets no nearer to feasibility. A
# "restoration" minimizes the constraint violation in place of f. It may try several starting
# points, and each try is an "attempt". A "diagnosis" samples the functions on a line, to detect
# noise and "kinks" (jumps in a gradient). g is the gradient of f, H is the approximate inverse
# Hessian of the Lagrangian, and QP is the quadratic subproblem.
# Uses: conditions, iterate, points, run
from libc.math cimport INFINITY, cbrt

from qnfast._protocol.codes cimport DOMAIN_EDGE, INFEASIBLE, KINK, MAXITER, NO_PROGRESS
from qnfast._protocol.request cimport VALUES
from qnfast._verify.progress cimport MAX_REMEDIES, MAX_RESETS, earns_remedies

cdef const double RESET_STEP = 0.01  # after a stall, H is reset so that |H g| = this * max(|x|, 1)
# A restoration's second and third attempts start at these distances from x, relative to |x|. A move
# of 0.1 is enough to leave a saddle point of the violation. A move of 1 can leave a local minimum.
cdef double[2] RESTART_STEPS = [0.1, 1]


cdef Action stall(Run run) noexcept nogil:
    """Tries one way to recover from a stall. The first choice is more accurate finite differences.
    The second is a diagnosis, followed by a reset of H. After that, an infeasible x gets slightly
    wider constraint limits or a restoration. A feasible x gets a convergence test that allows for
    noise."""
    cdef Py_ssize_t i
    run.progress.idle = 0
    forget_start(run)
    update_scales(run)
    if run.has_predicted:
        return run.refine(False)
    if run.converged and run.check.valid and not (
            run.restoration.active or run.conditions.gtol >= 0 and run.can_refine()):
        return CONCLUDE
    if run.is_differenced() and not run.request.differences.central:
        run.request.differences.central = True
        return run.refine(True)
    if run.restoration.active:
        return END_ATTEMPT
    if earns_remedies(&run.progress, run.f, 0) and run.nreset < MAX_RESETS:
        run.remedies = 0
    run.remedies += 1
    if run.remedies == 1:
        run.progress.remedied_f = run.f
        return run.diagnose(LINE_STEP) if run.may_diagnose() else RESET_HESSIAN
    if run.at.dense and not run.conditions.is_negligible(1 / STEP_MARGIN):
        for i in range(run.at.m):
            if run.at.is_folded(i):
                run.folds.give_up(i)
                return run.visit(RESTARTING, run.at.x)
    if not run.feasibility.is_feasible():
        if run.feasibility.is_reportable() and run.feasibility.widen():
            return ITERATE
        return BEGIN_RESTORATION
    if run.conditions.allows_noise:
        return FAIL
    run.conditions.allows_noise = True
    return ITERATE


cdef Action mend_qp(Run run) noexcept nogil:
    """Handles a QP that could not be solved. If H has been updated, its factors may be inaccurate,
    so H is reset. Otherwise the linear constraints are assumed to conflict."""
    if not run.qp.guessed or run.merit.iterates > 1:  # H has been updated
        run.nreset += 1
        return RESTART
    if not run.restoration.keeps_linear or run.feasibility.is_feasible():
        return FAIL
    run.restoration.keeps_linear = False
    return BEGIN_RESTORATION


cdef Action begin_diagnosis_line(Run run) except RAISED nogil:
    cdef bint kinks_only = run.kink_step > 0
    run.kink_step = 0
    return ADVANCE_DIAGNOSIS if run.diagnoser.begin(run.f, run.line_step, kinks_only) else (
        RESET_HESSIAN)


cdef Action advance_diagnosis(Run run) noexcept nogil:
    """Asks for the diagnosis's next point. After the last point, acts on the findings. If `centred`
    is true, the points lie on a line centred on the iterate. Otherwise they lie along the last
    step, and only the constraints are evaluated."""
    cdef bint centred = run.diagnoser.diagnosis.line.centred
    cdef double noise
    if run.diagnoser.place(run.x):
        run.values[0] = 0
        return run.ask(DIAGNOSING, VALUES) if centred else run.ask_constraints(DIAGNOSING, VALUES)
    if run.diagnoser.conclude():
        run.kinks = True
        run.remedies = 0
        run.restoration.active = run.restoration.without_f
        return run.visit(RESTARTING, run.at.x)
    if not centred:
        return ITERATE
    if run.sought_kink and run.diagnoser.f_has_kink:
        return run.end(KINK)
    if noise := run.feasibility.relative_noise():
        run.request.differences.step = cbrt(noise)
    run.request.differences.noise = run.conditions.noise / run.conditions.unit
    return RESET_HESSIAN


cdef Action reset_hessian(Run run) except RAISED nogil:
    run.nreset += 1
    run.steps.scaled = True
    run.check.valid = False
    run.merit.clear()
    run.steps.guess_hessian(RESET_STEP)
    return ITERATE


cdef Action fail(Run run) except RAISED nogil:
    """Ends a failed run. If no kink is known, wrong derivatives may be the cause. So the
    derivatives are first checked along the steepest feasible descent direction."""
    if run.kinks or run.diagnoser.f_has_kink:
        return run.end(KINK)
    if not run.restoration.active:
        set_objective(run)
        run.steps.harden()
        run.steps.guess_hessian(RESET_STEP)
        if run.steps.solve():
            run.conditions.measure()
            run.derivative_check.suspect_step(run.qp.d)
    if run.merit.undefined:
        return run.end_after_check(DOMAIN_EDGE)
    return run.end_after_check(KINK if run.suspects_kink() else NO_PROGRESS)


cdef Action begin_restoration(Run run) noexcept nogil:
    if run.restoration.rounds < MAX_REMEDIES:
        if not run.restoration.rounds:
            run.scaling.recover_sizes()
        run.restoration.begin()
        return RESTART
    if run.restoration.feasible_f < INFINITY:
        return run.visit(ENDING, run.restoration.feasible_x)
    return FAIL


cdef Action leave_restoration(Run run) noexcept nogil:
    run.restoration.active = False
    if not run.restoration.without_f:
        return RESTART
    run.restoration.without_f = run.projected = False
    return run.visit(STARTING, run.at.x)


cdef Action end_attempt(Run run) except RAISED nogil:
    """Handles a local minimum of the violation: tries other starting points before giving up."""
    cdef int attempt = run.restoration.attempts
    if not run.restoration.without_f and (run.converged or run.feasibility.is_reportable()) and (
            run.feasibility.widen()):
        return LEAVE_RESTORATION
    if run.restoration.final:
        if not run.converged:  # the search has failed, although a decrease was predicted
            run.derivative_check.suspect_step(run.qp.d)
        return run.end_after_check(INFEASIBLE)
    run.restoration.note_attempt()
    # If all constraints are linear, the violation is convex and another start cannot help.
    if attempt < 2 and not run.at.all_linear and run.steps.place_restart(
            RESTART_STEPS[attempt], run.request.nfev, run.x):
        return run.visit(RESTARTING, run.x)
    if run.restoration.feasible_f < INFINITY:
        run.restoration.active = False
        return run.visit(RESTARTING, run.restoration.feasible_x)
    return begin_final_attempt(run)


cdef Action begin_final_attempt(Run run) noexcept nogil:
    run.restoration.equalize_weights(run.feasibility.worst()[0])
    return run.visit(RESTARTING, run.restoration.lowest_x)


cdef Action run_out(Run run) noexcept nogil:
    """Handles reaching maxiter. A restoration may have found a local minimum of the violation. If
    the current violation is no lower, the run ends at that minimum and reports infeasibility."""
    if run.restoration.active and run.restoration.final:
        return run.end(INFEASIBLE)
    if run.restoration.active and run.restoration.attempts and (
            run.restoration.feasible_f == INFINITY
            and run.restoration.value(run.at.c) >= run.restoration.lowest_v):
        return begin_final_attempt(run)
    return run.end(MAXITER)
