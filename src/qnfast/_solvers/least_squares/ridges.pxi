# A minimum on a ridge: a kink that runs across the variables, as the end of a ramp makes.
#
# After each failed step, J is sampled at a point just along it, which gives the gradient on the
# side to which the step led. g becomes the shortest convex combination of this and the last g, in
# the norm of inv(J'J), so that the next step follows the kink (Kiwiel, "An aggregate subgradient
# method for nonsmooth convex minimization"). Where the combination vanishes, no side leads down.
# Uses: iterate, run, secant, subproblem, trials
from libc.math cimport INFINITY, fabs

from qnfast._kernels.views cimport dot
from qnfast._numerics.random cimport pseudorandom
from qnfast._protocol.codes cimport DECREASE, KINK, MAXITER
from qnfast._protocol.request cimport BOTH, DERIVATIVES
from qnfast._verify.diagnosis cimport line_step
from qnfast._verify.second_order cimport CLEAR_SNR

cdef const int MAX_SAMPLES = 100  # a run that samples J more often is only creeping along a ridge


cdef Action follow_ridge(Run run) noexcept nogil:
    """Begins with a sample in a random direction. The present g is of neither side, since its
    differences may have straddled the kink."""
    cdef Py_ssize_t j
    if run.remedies.followed_ridge:
        return end(run, KINK)
    forget_kinks(run)
    run.on_ridge = run.remedies.followed_ridge = True
    run.doubtful = run.request.differences.accurate = run.here.sampled = False
    run.verdict = 0
    renew_region(run)
    for j in range(run.n):
        run.uncorrected_z[j] = scaled(run, j, pseudorandom(j, run.samples) * length_scale(run, j))
    return SAMPLE


cdef Action ask_sample(Run run) noexcept nogil:
    """Asks for J at a tenth of a short step from x, in the direction of the last step."""
    cdef double[::1] p = run.work
    cdef double longest = 0
    cdef Py_ssize_t j
    run.samples += 1
    if run.samples > MAX_SAMPLES:
        return end(run, KINK)
    for j in range(run.n):
        p[j] = unscaled(run, j, run.uncorrected_z[j]) if run.norms[j] else 0
        longest = max(longest, fabs(p[j]) / length_scale(run, j))
        run.ridge_g[j] = run.g[j] * run.norms[j]
    for j in range(run.n):
        run.trial_x[j] = admissible(run, j, run.x[j] + line_step() / 10 * p[j] / longest)
    ask_values(run, SAMPLING)
    run.request.want = BOTH
    return WAIT


cdef Action tell_sample(Run run) except RAISED nogil:
    cdef double terms = 0
    cdef Py_ssize_t j
    for j in range(run.n):
        terms += scaled(run, j, fabs(run.trial_x[j] - run.x[j]))
    if not (run.request.have & DERIVATIVES and fabs(actual_decrease(run)) < 4 * terms):
        return end(run, KINK)  # the cost jumps, which no gradient describes
    if not load_jacobian(run):
        run.has_jacobian = False
        return end(run, KINK)
    combine_gradients(run)
    run.here.sampled = True
    run.has_bend = run.doubtful = False
    forget_secant(run)
    cdef double before = run.here.ridge_decrease, length = run.step.length
    solve_subproblem(run, INFINITY, False)
    run.here.ridge_decrease = run.step.predicted
    if run.step.full and run.step.predicted <= CLEAR_SNR * run.ftol:
        run.verdict = DECREASE
        return CLOSE
    if not run.step.predicted > MAJOR_FRACTION * before > 0:
        run.radius = max(run.radius, length)  # the last step's direction was wrong, not its length
    return try_along_ridge(run)


cdef int combine_gradients(Run run) except -1 nogil:
    """g += t (last g - g), with the t in [0, 1] that minimizes g' inv(J'J) g."""
    cdef double[::1] gap = run.last_g, solved = run.work
    cdef double t = 0
    cdef Py_ssize_t j
    for j in range(run.n):
        gap[j] = solved[j] = run.ridge_g[j] / run.norms[j] - run.g[j] if run.norms[j] else 0
    if run.here.sampled:
        release_variables(run)
        factor_model(run, 0, False)
        run.J.solve(solved)
        t = -dot(run.g, solved) / dot(gap, solved)
        t = min(t, 1) if t > 0 else 0
    for j in range(run.n):
        run.g[j] += t * gap[j]
    return 0


cdef Action try_along_ridge(Run run) except RAISED nogil:
    """Shortens the undamped step to the radius, since a damped step would leave the kink."""
    cdef Step* step = &run.step
    cdef double fraction = min(run.radius / step.length, 1)
    cdef Py_ssize_t j
    for j in range(run.n):
        run.z[j] = run.uncorrected_z[j] = fraction * run.z[j]
    step.length, step.full = fraction * step.length, False
    step.predicted = model_decrease(run, run.z, False)
    clear_trials(step)
    if run.nit >= run.maxiter:
        return end(run, MAXITER)
    return ask_values(run, TRYING) if step.predicted > MIN_DECREASE and place_step(run) else STALL
