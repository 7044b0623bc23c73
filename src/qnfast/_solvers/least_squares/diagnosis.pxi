# Tests for noise, a kink or a wrong Jacobian J, by evaluating the user's function at points on a
# line through x. _verify/diagnosis.pxd analyses the function's values. They are passed to it
# unweighted and unscaled, because their last bits reveal cancellation.
#
# The first line is centred on x, and does not move the variables that are near a bound. A second
# line may follow, which moves those variables too, and extends to one side of x only.
# Uses: run, secant, success
from libc.float cimport DBL_EPSILON, FLT_EPSILON
from libc.math cimport fabs, hypot, sqrt
from libc.string cimport memset

from qnfast._kernels.views cimport set_all
from qnfast._numerics.box cimport inward
from qnfast._numerics.noise cimport LINE_POINTS
from qnfast._numerics.precision cimport is_single
from qnfast._numerics.random cimport pseudorandom
from qnfast._protocol.codes cimport WRONG_GRADIENT
from qnfast._verify.diagnosis cimport (
    Finding, begin_diagnosis, findings, is_wrong, line_step, place_diagnosis, tell_diagnosis,
)


cdef bint is_near_bound(Run run, Py_ssize_t j) noexcept nogil:
    return 3 * line_step() * length_scale(run, j) > min(room_toward(run, j, 1),
                                                        room_toward(run, j, -1))


cdef bint may_diagnose(Run run) noexcept nogil:
    cdef Py_ssize_t j
    if run.remedies.diagnoses == 1:
        for j in range(run.n):
            if is_near_bound(run, j) and not is_fixed(run, j):
                return True
    return not run.remedies.diagnoses


cdef Action diagnose(Run run) except RAISED nogil:
    cdef Py_ssize_t i, j
    cdef bint centred = not run.remedies.diagnoses, rounds_x = run.request.differences.rounds_x
    cdef double step, epsilon = FLT_EPSILON if rounds_x else DBL_EPSILON
    run.here.diagnosed = True
    run.remedies.diagnoses += 1
    if not run.progress.remedied_f:
        run.progress.remedied_f = run.norm
    for j in range(run.n):
        step = max(short_step(run, j), 8 * epsilon * fabs(run.x[j]))
        step *= pseudorandom(j, run.nreset + run.remedies.diagnoses)
        step = inward(&run.request.box, j, run.x[j], 6 * step) / 6
        run.h[j] = 0 if run.kinked[j] or centred and is_near_bound(run, j) else (
            admissible(run, j, run.x[j] + step) - run.x[j])
    begin_diagnosis(&run.diagnosis, &run.diagnosis_work[0], run.m, &run.values[0], centred)
    run.diagnosis.rounds_x, run.diagnosis.probes_rounding = rounds_x, True
    run.diagnosis.single = is_single(run.request.digits)
    cdef Finding* found = findings(&run.diagnosis, &run.diagnosis_work[0])
    for i in range(run.m):
        found[i].rounding = precision(run) * run.terms / sqrt(run.m) / run.residuals.weight(i)
    return continue_diagnosis(run)


cdef Action tell_line_point(Run run) except RAISED nogil:
    tell_diagnosis(&run.diagnosis, &run.diagnosis_work[0], &run.trial_values[0])
    return continue_diagnosis(run)


cdef Action continue_diagnosis(Run run) except RAISED nogil:
    cdef Py_ssize_t j
    if place_diagnosis(&run.diagnosis, run.n, &run.x[0], &run.h[0], &run.request.box,
                       &run.trial_x[0]):
        return ask_values(run, DIAGNOSING)
    if run.request.differences.rounds_x or not run.diagnosis.rounds_x:
        return read_diagnosis(run)
    # The test has found that the user's function rounds x to single precision. From here on, the
    # solver rounds x too, so that it knows the true length of each finite-difference step.
    run.request.differences.rounds_x, run.remedies.diagnoses = True, 0
    for j in range(run.n):
        run.x[j] = admissible(run, j, run.x[j])
    return linearize_afresh(run)


cdef Action read_diagnosis(Run run) except RAISED nogil:
    """Combines the test results of all the residuals, and chooses the solver's next stage."""
    cdef const Finding* found = findings(&run.diagnosis, &run.diagnosis_work[0])
    cdef Finding joined
    cdef Py_ssize_t i, j
    cdef double terms = 0, kinks = 0, factor
    for j in range(run.n):
        run.z[j] = run.h[j] * (run.norms[j] / run.norm)
        terms += fabs(run.z[j])
    run.J.times(run.z, run.change)
    run.residuals.update_slopes(run.values)
    memset(&joined, 0, sizeof(Finding))
    joined.spacing, joined.rounding = 1, noise(run)
    for i in range(run.m):
        factor = run.residuals.slope(i) / run.norm
        if not factor:
            continue
        if not found[i].spacing:
            return ITERATE
        joined.spacing = min(joined.spacing, found[i].spacing)
        if found[i].kink:
            kinks = hypot(kinks, factor * found[i].noise)
        else:
            joined.noise = hypot(joined.noise, factor * found[i].noise)
            joined.slope = hypot(joined.slope, factor * found[i].slope - run.change[i])
    if kinks > max(joined.noise, noise(run)):
        run.remedies.found_kink = True
    elif not run.request.differences.inexact and is_wrong(&joined, 0, terms):
        return end(run, WRONG_GRADIENT)
    elif joined.noise > NOISE_MULTIPLE * (noise(run) + precision(run) * LINE_POINTS * terms):
        run.here.noise = joined.noise * run.norm
        return ALLOW_FOR_NOISE
    return ITERATE


cdef Action allow_for_noise(Run run) noexcept nogil:
    """Records the measured noise as the precision of the user's function. If the finite-difference
    steps were far too short for that noise, asks for a new J."""
    cdef double before = precision(run)
    run.request.differences.precision = run.here.noise / run.terms
    if run.request.differences.inexact and precision(run) > 10 * before:
        return linearize_afresh(run)
    return ITERATE


cdef Action linearize_afresh(Run run) noexcept nogil:
    forget_secant(run)
    set_all(run.D, 0)
    run.radius = run.here.failures = 0
    run.doubtful = False
    return ask_jacobian(run)
