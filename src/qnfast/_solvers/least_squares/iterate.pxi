# Updates the state of a fit at a starting point, for a new Jacobian J, and after an accepted step.
# r is the vector of residuals. A "decrease" is a reduction of |r|^2, as a fraction of |r|^2. A
# "short" step is so small that r is almost linear over it.
# Uses: run, secant, subproblem, success
from libc.math cimport INFINITY, fabs, isfinite
from libc.string cimport memset

from qnfast._globalize.trust_region cimport is_good
from qnfast._kernels.loops cimport copy
from qnfast._kernels.vectors cimport simd
from qnfast._kernels.views cimport (
    assign, axpy, is_finite, max_norm, set_all, two_norm, weighted_norm,
)
from qnfast._numerics.precision cimport observe_digits
from qnfast._numerics.scales cimport move_inside
from qnfast._protocol.codes cimport BAD_START, RESIDUAL
from qnfast._verify.progress cimport earns_remedies
from qnfast._verify.scales cimport observe_response
from qnfast._verify.second_order cimport CLEAR_SNR

# If J is not finite at the end of a step, the step is shortened at most this many times.
cdef const int MAX_RETREATS = 3
# Each time that a step is shortened because J is not finite, this fraction of it is undone.
cdef const double RETREAT_FRACTION = 0.1
# The first trust radius is at least this times |r|. A smaller step would hardly change r.
cdef const double MIN_FIRST_RADIUS = 0.1
# r counts as linear over a step if the linear model's relative error is below this.
cdef const double MAX_NONLINEARITY = 0.1
# A decrease below this counts as no progress. Even a thousand such steps would hardly matter.
cdef const double MIN_DECREASE = 1e-11
# Convergence counts as only linear while a step leaves |r| above LINEAR_RATE times its old value.
# Quadratic convergence to r = 0 ends with a step that shrinks |r| by more.
cdef const double LINEAR_RATE = 1e-6


cdef inline bint was_linear(const Step* step, double predicted, double fraction) noexcept nogil:
    """Whether the actual decrease, `step.best`, was close to `predicted`. The tolerance is
    `fraction` times the smaller of the decrease and the part of |r|^2 that remains."""
    return fabs(step.best - predicted) < fraction * min(1 - step.best, step.best)


cdef inline double first_radius(Run run) noexcept nogil:
    return max(weighted_norm(run.D, run.x), MIN_FIRST_RADIUS * run.norm)


cdef void renew_region(Run run) noexcept nogil:
    forget_secant(run)
    run.nreset += 1
    run.last_predicted = run.here.failures = 0
    run.radius = max(run.radius, first_radius(run))


cdef inline void forget_kinks(Run run) noexcept nogil:
    memset(&run.kinked[0], 0, run.n)
    run.kinks = 0


cdef int update_residuals(Run run) except -1 nogil:
    """Computes r and |r| from the output of the user's function at x. Scales r to length 1."""
    if run.residuals.softened:
        run.residuals.set_softened(False)
        run.residuals.write(run.values, run.r)
        run.true_norm = two_norm(run.r)
        run.residuals.set_softened(True)
    run.residuals.write(run.values, run.r)
    run.last_norm, run.norm = run.norm, two_norm(run.r)
    if run.norm < 1e-300:
        run.norm = 0
    if not run.residuals.softened:
        run.true_norm = run.norm
    run.highest = max(run.highest, run.norm)
    if 0 < run.norm < INFINITY:
        simd.axpby(run.size, 1 / run.norm, &run.r[0], 0, NULL, &run.r[0])
    if not run.request.differences.used:
        observe_digits(&run.request.digits, run.m, &run.values[0])
    return 0


cdef Action restart(Run run) noexcept nogil:
    """Restarts the iteration from `run.trial_x`."""
    run.radius = run.last_predicted = run.progress.idle = run.request.reason = 0
    run.has_pair = run.polished = run.doubtful = run.mispredicted = run.curved = False
    run.on_ridge = run.request.differences.accurate = False
    memset(&run.here, 0, sizeof(Here))
    memset(&run.remedies, 0, sizeof(Remedies))
    run.here.retreats = MAX_RETREATS
    set_all(run.D, 0)
    forget_secant(run)
    forget_kinks(run)
    return ask_values(run, STARTING)


cdef Action tell_start(Run run) except RAISED nogil:
    assign(run.x, run.trial_x)
    assign(run.values, run.trial_values)
    update_residuals(run)
    if isfinite(run.norm):
        return ask_jacobian(run)
    run.highest = 0
    return retreat(run, BAD_START)


cdef Action retreat(Run run, int reason) noexcept nogil:
    """Moves away from a point where r or J is not finite. If a step led there, undoes part of the
    step. Otherwise tries to move x off its bounds. If neither helps, ends the run with `reason`."""
    assign(run.trial_x, run.x)
    run.here.retreats += 1
    run.has_pair = False
    if run.nit and run.here.retreats <= MAX_RETREATS:
        axpy(-RETREAT_FRACTION, run.last_step, run.trial_x)
    elif run.here.retreats > 1 or not move_inside(&run.request.scales, &run.request.box, run.n,
                                                  &run.trial_x[0]):
        return end(run, reason)
    return ask_values(run, STARTING)


cdef bint load_jacobian(Run run) except -1 nogil:
    """Loads the Jacobian just computed, and returns whether it is finite. If so, sets g = J'r."""
    if run.residuals.slopes is None:
        run.J.load(run.residuals.weights)
    else:
        run.residuals.update_slopes(run.values)
        run.J.load(run.residuals.slopes)
    if not is_finite(run.norms):
        return False
    run.J.transposed_times(run.r, run.g)
    return True


cdef bint update_model(Run run) except -1 nogil:
    """Loads a new J, and estimates the curvature of r along the last step. Returns False if J is
    not finite."""
    cdef Py_ssize_t j
    assign(run.last_norms, run.norms)
    assign(run.last_g, run.g)
    if not load_jacobian(run):
        forget_secant(run)
        return False
    run.has_jacobian, run.request.milestones = True, run.nit + 1
    run.has_bend = run.has_pair and run.norm > 0 and not (
        run.last_predicted and was_linear(&run.step, run.last_predicted, MAX_NONLINEARITY))
    if run.has_bend:  # on entry, `run.bend` holds r at the previous iterate
        for j in range(run.n):
            run.s[j] = scaled(run, j, run.last_step[j])
        run.J.times(run.s, run.change)
        simd.axpby(run.size, run.last_norm / run.norm, &run.bend[0], 1, &run.change[0],
                   &run.bend[0])
        axpy(-1, run.r, run.bend)
    if run.dense and run.radius and run.norm and not (run.here.noise or run.on_ridge):
        update_secant(run, run.last_step, run.best_g, run.last_g, run.last_norms)
    run.has_pair = False
    for j in range(run.n):
        run.D[j] = 1 / run.x_scale[j] if run.scales_region else max(run.D[j], run.norms[j])
    measure_terms(run)
    return True


cdef void measure_terms(Run run) noexcept nogil:
    """Sets `run.terms`, the magnitude of the numbers summed in r. The rounding error of r is
    proportional to it. The estimate is |r| plus the norm of the vector |J[:, j]| * x[j]. A fit to
    data also adds the norm of the weighted model values.

    The part with J allows for the rounding of x. If x is already rounded to the function's single
    precision, that error is absent, so the estimate is capped."""
    run.terms = weighted_norm(run.norms, run.x) + run.norm
    if run.request.differences.rounds_x:
        run.terms = min(run.terms, CLEAR_SNR * run.highest)
    if run.residuals.y is not None:
        run.terms += run.residuals.weighted_norm(run.values)


cdef void observe_scales(Run run) noexcept nogil:
    """Increases any typical magnitude of x[j] that was guessed far too small. The evidence is how
    far x[j] must move to change r by `run.terms`, the magnitude of the numbers summed in r."""
    cdef double x_max = max_norm(run.x)
    cdef Py_ssize_t j
    for j in range(run.n):
        observe_response(&run.request.scales, run.n, &run.x[0], j, run.x0[j], x_max,
                         run.terms / run.norms[j])


cdef Action move(Run run) except RAISED nogil:
    cdef Step* step = &run.step
    cdef Py_ssize_t j
    cdef double p
    cdef bint short = True, cancels = False
    for j in range(run.n):
        p = run.best_x[j] - run.x[j]
        short &= fabs(p) <= short_step(run, j)
        cancels |= fabs(p) > fabs(run.best_x[j])
        run.x[j] = run.best_x[j]
        run.last_step[j] = p
    run.step_max = max_norm(run.last_step)
    copy(run.m, &run.r[0], &run.bend[0])
    assign(run.values, run.best_values)
    update_residuals(run)
    run.nit += 1
    run.polished = step.final
    run.has_pair = not short or step.best > decrease_error(run)
    run.last_predicted = step.predicted if step.full else 0
    run.mispredicted = not is_good(1 - fabs(step.best / step.predicted - 1))
    run.curved = not was_linear(step, step.predicted, NOTABLE_FRACTION)
    run.progress.idle = run.progress.idle + 1 if step.best < MIN_DECREASE else 0
    run.linear_steps = run.linear_steps + 1 if run.norm > LINEAR_RATE * run.last_norm else 0
    cdef bint slopeless_matter = run.here.slopeless_matter and short
    memset(&run.here, 0, sizeof(Here))
    run.here.slopeless_matter = slopeless_matter
    if earns_remedies(&run.progress, run.norm, 0):
        memset(&run.remedies, 0, sizeof(Remedies))
        run.progress.remedied_f = 0
    if not short or run.ends_with_jacobian or run.doubtful or run.kinks or run.on_ridge:
        return ask_jacobian(run)
    # After a short step, the run may succeed without evaluating J again. A new J is still needed if
    # r is about 0 and the step has taken a variable toward 0 (`cancels`). That variable may
    # multiply others, whose columns of J then vanish too.
    measure_terms(run)
    if is_all_noise(run):
        run.verdict = RESIDUAL
    elif not step.final:
        run.verdict = 0
    if not run.verdict or run.verdict == RESIDUAL and cancels:
        return ask_jacobian(run)
    for j in range(run.n):
        run.g[j] = run.best_g[j] * run.last_norm / run.norm if run.norm else 0
    run.request.milestones = run.nit + 1
    return SUCCEED
