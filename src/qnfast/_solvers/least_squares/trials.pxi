# Tries a step that solves the trust-region subproblem. The residuals r are first evaluated at the
# end of the step. A longer step or second-order corrections may follow, all with the same Jacobian
# J. The best of these trial points is then accepted or rejected.
#
# A "decrease" is a reduction of |r|^2, as a fraction of |r|^2. Each `place_` function writes a
# point to `run.trial_x`, and returns whether that point should be evaluated.
# Uses: correction, iterate, run, secant, subproblem, success
from libc.math cimport INFINITY, fabs, isfinite, sqrt

from qnfast._globalize.trust_region cimport is_acceptable, is_good, is_poor, shrunk_radius
from qnfast._kernels.vectors cimport simd
from qnfast._kernels.views cimport assign, dot, is_finite, weighted_norm
from qnfast._numerics.box cimport clip
from qnfast._numerics.significance cimport significant
from qnfast._protocol.codes cimport DECREASE, MAXITER
from qnfast._verify.diagnosis cimport allowance
from qnfast._verify.second_order cimport CLEAR_SNR

cdef const int MAX_TRIALS = 20

# After a successful step, r may seem linear over more than MIN_EXTENSION times the step's length. A
# longer step is then tried with the same J. This saves at least two doublings of the radius.
cdef const double MIN_EXTENSION = 4
# A step is lengthened by at most this factor. A larger estimate would reflect only rounding error.
cdef const double MAX_EXTENSION = 1e6
# After a good step, the radius is twice the step's length. If r seems linear, the radius is
# multiplied by a further factor of at most this.
cdef const double MAX_EXTRA_GROWTH = 50
cdef const double FAR_MOVE = 1000  # a far move exceeds this multiple of the variable's magnitude

# Limits on |second-order correction| / |step|. MAX_FIRST_CORRECTION applies before the step is
# tried. It allows the step to double, which is needed at a double root of r. MAX_CORRECTION applies
# after a trial. A longer correction is not trusted, because third-order terms would matter.
cdef const double MAX_FIRST_CORRECTION = 1.1
cdef const double MAX_CORRECTION = 0.5
# A poor step is corrected only if the corrected step promises this fraction of the decrease that
# was first predicted.
cdef const double MIN_CORRECTED_RATIO = 0.2
cdef const int MAX_POOR_CORRECTIONS = 2

# The solver has two models of the cost: Gauss-Newton, with or without a secant estimate of the rest
# of the Hessian. It switches models if the unused one predicted the decrease SWITCH_RATIO times
# more accurately. If the unused model was RETRY_RATIO times more accurate, a rejected step does not
# shrink the radius.
cdef const double SWITCH_RATIO = 1.5
cdef const double RETRY_RATIO = 4


cdef inline void clear_trials(Step* step) noexcept nogil:
    step.shorter_length = step.trials = 0
    step.best = -INFINITY
    step.final = False


cdef inline void keep_trial(Run run, double decrease) noexcept nogil:
    run.step.best = decrease
    assign(run.best_x, run.trial_x)
    assign(run.best_values, run.trial_values)


cdef double actual_decrease(Run run) except? 2 nogil:
    """Returns the decrease at the trial point, or -inf if the decrease is not finite. Also sets
    `run.trial_r` to the residuals there, and `run.change` to trial_r - r."""
    run.residuals.write(run.trial_values, run.trial_r)
    simd.axpby(run.size, 1 / run.norm, &run.trial_r[0], 0, NULL, &run.trial_r[0])
    cdef double decrease = -simd.subtract(run.size, 1, &run.trial_r[0], &run.r[0], &run.change[0])
    decrease -= 2 * simd.dot(run.size, &run.change[0], &run.r[0])
    return decrease if isfinite(decrease) else -INFINITY


cdef Action tell_trial(Run run) except RAISED nogil:
    cdef Step* step = &run.step
    cdef double actual = actual_decrease(run)
    step.trials += 1
    run.has_bend = actual > -INFINITY
    if step.trials == 1:
        run.here.undefined = not is_finite(run.trial_values)
        step.first, step.linear_range = actual, 0
    if run.has_bend:
        compare_with_jacobian(run)
    if actual > step.best or step.trials > 1 and dot(run.trial_r, run.trial_r) < step.last_squares:
        keep_trial(run, actual)
        run.J.transposed_times(run.trial_r, run.best_g)
        if place_extension(run) or place_origin(run) or place_correction(run):
            return ask_values(run, TRYING)
    # The lengthened step did no better than the original step, so accept the original.
    elif step.shorter_length and step.trials == 1:
        run.radius = sqrt(step.shorter_length * step.length)
        step.full = False
        return MOVE
    return JUDGE


cdef int compare_with_jacobian(Run run) except -1 nogil:
    """Sets `run.s` to the step just tried, and `run.bend` to (change in r) - J s. After a very
    short step, a large `bend` suggests that J is wrong. After a step to the boundary of the trust
    region, `bend` gives an estimate of how far r stays linear."""
    cdef Step* step = &run.step
    cdef double terms = 0, p, mismatch
    cdef Py_ssize_t j
    cdef bint short = True
    for j in range(run.n):
        p = run.trial_x[j] - run.x[j]
        short &= fabs(p) <= short_step(run, j)
        run.s[j] = scaled(run, j, p)
        terms += fabs(run.s[j])
    run.J.times(run.s, run.bend)
    mismatch = sqrt(simd.subtract(run.size, 1, &run.change[0], &run.bend[0], &run.bend[0]))
    run.has_bend = mismatch > noise(run)
    if short:
        run.doubtful = mismatch > allowance(30 * terms, noise(run))
    if step.on_boundary and step.trials == 1 and CLEAR_SNR * decrease_error(run) < step.predicted:
        step.linear_range = sqrt(
            MAX_NONLINEARITY * sqrt(step.predicted * max(1 - step.predicted, 0)) / mismatch)
    return 0


cdef bint place_extension(Run run) except -1 nogil:
    """Proposes a longer step with the same J, if r has proved almost linear over the last trial."""
    cdef Step* step = &run.step
    if step.trials > 1 or run.here.failures or not (
            step.linear_range > MIN_EXTENSION and is_good(step.best / step.predicted)):
        return False
    step.shorter_length, step.trials = step.length, 0
    run.radius = step.length * min(step.linear_range, MAX_EXTENSION)
    return solve_subproblem(run, run.radius, run.uses_secant) and place_step(run)


cdef bint place_origin(Run run) noexcept nogil:
    """Proposes x = 0 as a trial point, if the step has shrunk x by a huge factor. Without this
    trial, the iteration would approach a solution at 0 until x underflows."""
    cdef Py_ssize_t j
    cdef bint moves = False
    if not weighted_norm(run.norms, run.best_x) < (
            VANISHED_FRACTION * weighted_norm(run.norms, run.x)):
        return False
    for j in range(run.n):
        run.trial_x[j] = clip(&run.request.box, j, 0 if run.norms[j] else run.best_x[j])
        moves |= run.trial_x[j] != run.best_x[j]
    run.step.last_squares, run.step.promised = dot(run.trial_r, run.trial_r), INFINITY
    return moves and run.step.last_squares > 0


cdef bint place_correction(Run run) except -1 nogil:
    """Proposes the step again, with a second-order correction. A poor step is corrected if the
    correction should make it acceptable. A good step is corrected only when J comes from costly
    finite differences, and then only if the correction should halve the remaining |r|^2."""
    cdef Step* step = &run.step
    cdef double squares = dot(run.trial_r, run.trial_r), needed = INFINITY
    if step.final or not run.has_bend or step.trials >= MAX_TRIALS or (
            step.predicted <= decrease_error(run) or squares <= noise(run) ** 2):
        return False
    if step.trials > 1 and not step.last_squares - squares > MAJOR_FRACTION * step.promised:
        return False
    if step.best > MAJOR_FRACTION * step.predicted:
        if run.request.differences.used:
            needed = MAJOR_FRACTION * squares
    elif step.trials <= MAX_POOR_CORRECTIONS:
        needed = MIN_CORRECTED_RATIO * step.predicted - step.best
    if needed == INFINITY:
        return False
    step.last_squares = squares
    if not correct_step(run, MAX_CORRECTION):
        return False
    step.promised = squares - corrected_squares(run)
    return step.promised > needed and place_step(run)


cdef inline bint is_far_move(Run run, Py_ssize_t j) noexcept nogil:
    return fabs(run.trial_x[j] - run.x[j]) > FAR_MOVE * variable_size(run, j)


cdef bint has_far_move(Run run) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(run.n):
        if is_far_move(run, j):
            return True
    return False


cdef void restrain_far_moves(Run run) noexcept nogil:
    """Narrows the trust region to the magnitude of each variable that a rejected step sent far. On
    a plateau a column of J is tiny, so a smaller radius alone would stop only the other
    variables."""
    cdef Py_ssize_t j
    for j in range(run.n):
        if is_far_move(run, j):
            run.D[j] = max(run.D[j], run.radius / variable_size(run, j))
            run.here.undefined = False  # so distant a point does not show an edge of the domain


cdef Action judge(Run run) noexcept nogil:
    """Accepts or rejects the best trial point, and chooses the next radius and model."""
    cdef Step* step = &run.step
    cdef double ratio = step.best / step.predicted
    cdef double other = step.predicted + (1 if run.uses_secant else -1) * step.secant_term
    cdef double error = fabs(step.first - step.predicted), other_error = fabs(step.first - other)
    if step.full and step.predicted <= decrease_error(run) and step.best >= -decrease_error(run):
        return MOVE  # the decrease is too small to measure, so accept the step on trust
    if step.final and step.best <= 0 and (run.verdict != DECREASE or meets_ftol(run, 1)):
        return CLOSE
    if run.verdict == DECREASE and not meets_ftol(run, min(RATE_MARGIN * fabs(1 - ratio), 1)):
        step.final = False  # this step was meant to be the last, but left too large an error
    if SWITCH_RATIO * other_error < error:
        run.uses_secant = not run.uses_secant
    # A far move may end on a plateau, from which no slope leads back. So it must be a good step.
    if is_good(ratio) or is_acceptable(ratio) and not has_far_move(run):
        # The new radius is a multiple of the step's length, because no step has tested the old one.
        if is_good(ratio):
            run.radius = 2 * step.length * min(max(step.linear_range / 2, 1), MAX_EXTRA_GROWTH)
        elif is_poor(ratio):
            run.radius = step.length / 2
        return MOVE
    run.here.failures += 1
    if RETRY_RATIO * other_error < error and not run.here.switched:
        run.here.switched = True
    else:
        run.radius = shrunk_radius(step.length, -dot(run.g, run.uncorrected_z), step.first)
        if not run.radius < step.length:
            run.radius = step.length / 10
        restrain_far_moves(run)
    return SAMPLE if run.on_ridge else ITERATE


cdef inline double least_decrease(Run run) noexcept nogil:
    """A nearby point with a decrease larger than this result proves that x is not a minimum."""
    return max(significant(1, 1), 10 * decrease_error(run))


cdef Action accept_probe(Run run, double decrease) noexcept nogil:
    """Resumes the iteration from a lower point, found after x had seemed to converge."""
    if run.nit >= run.maxiter:
        return end(run, MAXITER)
    keep_trial(run, decrease)
    run.step.final = run.step.full = run.here.slopeless_matter = False
    run.radius = run.verdict = 0
    forget_secant(run)
    return MOVE
