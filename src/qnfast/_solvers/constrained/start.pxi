# Finds a run's first iterate, and restarts the iteration from a given point.
# Uses: iterate, matrix, points, run
from libc.math cimport INFINITY, NAN, fabs, frexp, isfinite, ldexp
from libc.string cimport memset

from qnfast._kernels.views cimport assign, max_norm, set_all
from qnfast._numerics.box cimport clip
from qnfast._numerics.scales cimport first_step, guess_scales, move_inside
from qnfast._protocol.codes cimport BAD_GRADIENT, BAD_START, DOMAIN_EDGE
from qnfast._protocol.request cimport clear_request
from qnfast._verify.progress cimport clear_progress


cdef Action start(Run run, const double* x0) except RAISED nogil:
    cdef Py_ssize_t j, n = run.at.n
    run.at.box = run.request.box  # if this Run is reused for many problems, their bounds may differ
    for j in range(n):
        run.at.x[j] = clip(&run.at.box, j, x0[j])
        run.qp.cap[run.at.rows + j] = INFINITY
    for j in range(run.first_rows.shape[0] - 1):
        run.request.constraint_digits[j] = 0
    for j in range(run.at.m):
        run.at.kind[j] = LINEAR if run.at.linear[j] else SMOOTH
    clear_request(&run.request)
    guess_scales(&run.at.scales, n, &run.at.x[0], run.x_scale)
    run.nit = run.nskip = run.nreset = 0
    run.f = run.alpha = NAN
    run.step = 0
    run.first_x_max = max_norm(run.at.typical)
    run.resuming = False
    set_all(run.g, NAN)
    set_all(run.at.user_c, NAN)
    set_all(run.at.edge, NAN)
    set_all(run.at.u, 0)
    run.conditions.clear()
    run.cuts.drop_beyond(0)
    run.feasibility.clear()
    run.restoration.clear()
    return begin(run)


cdef Action begin(Run run) except RAISED nogil:
    """Clears the state, projects x onto the linear constraints, and asks for the values there."""
    memset(&run.phase, 0, <char*>(&run.verdict + 1) - <char*>&run.phase)
    memset(&run.at.predicted[0], 0, run.at.n)
    run.forget_jumps()
    run.diagnoser.clear()
    clear_progress(&run.progress)
    run.escape_f = run.uncut_f = INFINITY
    run.check.now.round = 0
    run.at.f = run.at.f_range = 0
    run.request.differences.skipped = &run.skipped[0]
    set_all(run.extra, 0)
    set_all(run.at.g, 0)
    run.scaling.clear()
    set_all(run.scaling.max_lengths, INFINITY)
    run.scaling.update()
    run.request.scales = run.at.scales
    run.steps.scaled = run.at.scales.given or run.scaling.sizes_differ()
    assign(run.at.x0, run.at.x)
    run.projected = run.steps.project_start(run.feasibility)
    return run.visit(STARTING, run.at.x)


cdef Action tell_start(Run run) except RAISED nogil:
    """Accepts the first point, and chooses `unit`, the power of 2 by which f is multiplied. The aim
    is unit * (|f| + sum |g[j]| * sizes[j]) = 1, roughly. Here g is the gradient of f, and sizes[j]
    is the magnitude of x[j]."""
    cdef int power = 0
    if not run.is_defined():
        return try_another_start(run)
    accept_trial(run)
    cdef double magnitude = fabs(run.f) + absolute_dot(full_row(run.g), run.at.sizes)
    frexp(magnitude if isfinite(magnitude) else 1, &power)
    run.conditions.unit = ldexp(1, -max(power, -1000))
    run.first_f, run.highest_f, run.lowest_f = run.conditions.unit * run.f, -INFINITY, INFINITY
    set_objective(run)
    if not run.at.scales.given:
        run.scaling.enlarge_near_zeros()
        run.steps.scaled = run.scaling.sizes_differ()
    return BEGIN_RESTORATION if run.restoration.without_f else RESTART


cdef Action try_another_start(Run run) noexcept nogil:
    """Handles a first point at which some value or derivative is missing, NaN or inf. If the point
    violates a keep_feasible constraint, the run goes on without calling f. Otherwise, if x0 was
    projected onto the linear constraints, the original x0 is tried. The last resort is to move the
    point off its bounds."""
    if run.is_forbidden():
        run.restoration.without_f = True
    elif run.projected:
        run.projected = False
        assign(run.at.x, run.at.x0)
        assign(run.x, run.at.x0)
    elif not run.moved_inside and move_inside(&run.at.scales, &run.at.box, run.at.n, &run.x[0]):
        run.moved_inside = True
    else:
        record_trial(run)
        return run.end(BAD_GRADIENT if run.has_derivatives() else BAD_START)
    return run.visit(STARTING, run.x)


cdef Action tell_visit(Run run) except RAISED nogil:
    """Makes the point just evaluated the iterate. `run.phase` is REFINING, RESTARTING or ENDING."""
    if not run.is_defined():
        if run.phase == RESTARTING and run.restoration.active and not run.restoration.final:
            return END_ATTEMPT
        return run.end(DOMAIN_EDGE)
    run.skip_none()
    accept_trial(run)
    if run.phase == ENDING:
        run.restoration.active = run.derivative_check.suspect = False
        return FAIL
    return ITERATE if run.phase == REFINING else RESTART


cdef Action restart(Run run) except RAISED nogil:
    """Resets the Hessian, the merit function and the cutting planes, but keeps x."""
    set_objective(run)
    run.scaling.clear()
    update_scales(run)
    run.steps.harden()
    run.cuts.drop_beyond(0)
    run.steps.guess_hessian(first_step(), run.nit == 0)
    run.merit.clear()
    run.derivative_check.clear()
    run.check.recent.clear()
    run.check.valid = run.conditions.allows_noise = False
    run.progress.idle = run.stuck = run.new_cuts = 0
    run.progress.low_gnorm = run.low_violation = run.mended_f = INFINITY
    return ITERATE
