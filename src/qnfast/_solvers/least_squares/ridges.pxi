# Minimizes along a "ridge": a kink of the cost that involves several variables. Fitting a ramp
# function can produce one.
#
# After each rejected step, the Jacobian J is evaluated ("sampled") a little way along that step.
# The sample gives the gradient on that side of the kink. The model's gradient g then becomes the
# shortest convex combination of the sampled gradient and the previous g. Length is measured in the
# norm of inv(J'J). The next step then follows the kink (Kiwiel, "An aggregate subgradient method
# for nonsmooth convex minimization"). If g vanishes, x is a minimum.
# Uses: iterate, run, secant, subproblem, trials
from libc.math cimport INFINITY, fabs

from qnfast._kernels.views cimport dot
from qnfast._numerics.random cimport pseudorandom
from qnfast._protocol.codes cimport DECREASE, KINK, MAXITER
from qnfast._protocol.request cimport BOTH, DERIVATIVES
from qnfast._verify.diagnosis cimport line_step
from qnfast._verify.second_order cimport CLEAR_SNR

cdef const int MAX_SAMPLES = 100  # the run gives up after this many samples of J


cdef Action follow_ridge(Run run) noexcept nogil:
    """Starts to follow a ridge, by sampling J in a random direction from x. The present g is not
    used, because its finite differences may have straddled the kink."""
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
    """Asks for r and J at a point very near x, in the direction of the last step tried."""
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
        return end(run, KINK)  # the cost has a jump here, so gradients cannot guide the steps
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
        # The last step failed because of its direction. Restore the radius to that step's length.
        run.radius = max(run.radius, length)
    return try_along_ridge(run)


cdef int combine_gradients(Run run) except -1 nogil:
    """Replaces g by g + t * (previous g - g). The t in [0, 1] minimizes the new g' inv(J'J) g."""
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
    """Tries the Gauss-Newton step, scaled down to fit the trust region. A Levenberg-Marquardt step
    would point in another direction, and leave the kink."""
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
