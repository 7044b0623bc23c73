# Finds why the iteration for r(x) = 0 has stalled. The approximate Jacobian B has just been
# recomputed at x. The residual is sampled at the points x + k * h, where h is a short step and
# k = 0 .. 6. From these samples, _verify/diagnosis.pxd finds each equation's slope and noise. If
# the slopes match B h and r is large, the sampling stops after k = 2.
#
# The "terms" of equation i are measured by the sum over j of |B[i, j]| * |x[j]|.
# Uses: iterate, run, scales, success
from libc.float cimport DBL_EPSILON, FLT_EPSILON
from libc.math cimport INFINITY, exp, fabs, log, sqrt

from qnfast._kernels.views cimport weighted_max_norm
from qnfast._numerics.box cimport room
from qnfast._numerics.noise cimport LINE_POINTS
from qnfast._numerics.precision cimport epsilon_of
from qnfast._numerics.random cimport pseudorandom
from qnfast._numerics.scales cimport one_if_zero, small_step
from qnfast._verify.diagnosis cimport (
    DIAGNOSIS_ROWS, LINE_RATIO, NOISE_SPREAD, Diagnosis, Finding, begin_diagnosis, best_spacing,
    findings, is_resolved, is_wrong, line_step, place_diagnosis, tell_diagnosis,
)
from qnfast._verify.progress cimport MAX_REMEDIES
from qnfast._verify.second_order cimport CLEAR_SNR

# If B is accurate and some weighted |r[i]| exceeds MAX_NOISE, noise is ruled out as the cause.
cdef const double MAX_NOISE = 1e-4
# Noise in other equations can explain r[i] only if |r[i]| <= MAX_SHARED_NOISE * (terms of r[i]).
cdef const double MAX_SHARED_NOISE = 1e-6


cdef inline Finding* findings_of(Run run) noexcept nogil:
    return findings(&run.inquiry.diagnosis, &run.diagnosis_work[0])


cdef double choose_line(Run run) noexcept nogil:
    """Sets the step h. Returns the largest factor by which h may later be lengthened."""
    cdef Inquiry* inquiry = &run.inquiry
    cdef double x, travel, relative, step, space, longest = INFINITY, points = LINE_POINTS
    cdef double sign = -1 if inquiry.other_side else 1
    cdef Py_ssize_t j
    set_typical(run)
    for j in range(run.n):
        x = run.x[j]
        # If x[j] has moved little from x0[j], most of x[j] may be a constant offset. The step is
        # then made a smaller fraction of x[j].
        travel = 1 if x == 0 else min(fabs(1 - run.x0[j] / x), 1)
        relative = line_step() * sqrt(one_if_zero(travel))
        inquiry.relative_step = min(inquiry.relative_step, relative) if j else relative
        step = max(small_step(&run.request.scales, &run.x[0], j, relative),
                   DBL_EPSILON * run.largest[j] / line_step()) * pseudorandom(j, 0)
        run.h[j] = (x + (nearby(run, j, sign * points * step) - x) / points) - x
        space = min(10 * small_step(&run.request.scales, &run.x[0], j, INFINITY),
                    room(&run.request.box, j, x, run.h[j]) / points)
        longest = min(longest, space / fabs(run.h[j]))
    return max(longest, 1)


cdef bint agrees(Run run) noexcept nogil:
    """Whether B h matches the measured slopes. A finite-difference B need only match one digit."""
    cdef const Finding* found = findings_of(run)
    cdef double slack = 1 if run.checks_jacobian else CLEAR_SNR * NOISE_SPREAD
    cdef Py_ssize_t i
    for i in range(run.n):
        if not found[i].spacing or is_wrong(&found[i], run.Bh[i], slack * run.h_terms[i]):
            return False
    return run.B.entrywise


cdef inline double noise_of(const Finding* found) noexcept nogil:
    """The largest |r[i]| that noise can explain. Returns 0 if r[i] has a kink. Also returns 0 if
    r[i] hardly changes across the samples, since the apparent noise may then be its true shape."""
    return NOISE_SPREAD * found.noise if is_resolved(found) and not found.kink else 0


cdef bint is_within_noise(Run run) noexcept nogil:
    """Whether noise explains every r[i]. An r[i] is explained if it is within its own noise.

    A noisy equation also hides smaller residuals of other equations in the weighted norm of r. So
    r[i] is also explained if |r[i]| / terms[i] is within the largest relative noise of any
    equation."""
    cdef const Finding* found = findings_of(run)
    cdef double residual, relative_noise = ROUNDINGS * DBL_EPSILON
    cdef Py_ssize_t i
    if run.inquiry.diagnosis.rounds_x:
        relative_noise = FLT_EPSILON
    assign_abs(run.sizes, run.x)
    run.B.magnitudes(run.sizes, run.terms)
    for i in range(run.n):
        # A wrong B could overstate the terms, so they are capped at what the measured slope
        # implies. The factor LINE_RATIO is a margin, since terms may cancel in the slope.
        run.terms[i] = min(run.terms[i], LINE_RATIO * fabs(found[i].slope) / line_step())
        if fabs(run.r[i]) <= noise_of(&found[i]) and run.terms[i] > 0:
            relative_noise = max(relative_noise,
                                 min(noise_of(&found[i]) / run.terms[i], MAX_SHARED_NOISE))
    for i in range(run.n):
        residual = fabs(run.r[i])
        if residual > noise_of(&found[i]) and not (
                residual <= relative_noise * run.terms[i] < INFINITY):
            return False
    return run.norm > 0


cdef double best_difference_step(Run run) noexcept nogil:
    """The geometric mean, over the equations, of the best relative finite-difference step."""
    cdef const Finding* found = findings_of(run)
    cdef double logarithms = 0
    cdef Py_ssize_t i, count = 0
    for i in range(run.n):
        if is_resolved(&found[i]):
            logarithms += log(best_spacing(&found[i]))
            count += 1
    return run.inquiry.relative_step * exp(logarithms / count) if count else difference_step(run)


cdef Action conclude_inquiry(Run run) except RAISED nogil:
    cdef Inquiry* inquiry = &run.inquiry
    if is_within_noise(run):
        inquiry.cause = NOISE
        return DIAGNOSED
    if inquiry.diagnosis.rounds_x and not run.request.differences.rounds_x:
        inquiry.cause = BAD_STEPS
        run.request.differences.rounds_x, run.request.differences.step = True, sqrt(FLT_EPSILON)
        return DIAGNOSED
    cdef bint agreed = agrees(run)
    inquiry.cause = GENUINE if agreed and not inquiry.other_side else MISMATCH
    if run.checks_jacobian and run.B.entrywise and not agreed:
        # At a kink, a correct Jacobian matches on only one side of x, so try the other side.
        if not inquiry.other_side:
            return begin_inquiry(run, True)
        inquiry.wrong_jacobian = True
    cdef double step = best_difference_step(run), ratio = LINE_RATIO if agreed else NOISE_SPREAD
    if not run.checks_jacobian and not 1 / ratio < step / difference_step(run) < ratio:
        inquiry.cause, run.request.differences.step = BAD_STEPS, step
    return DIAGNOSED


cdef Action continue_inquiry(Run run) except RAISED nogil:
    if place_diagnosis(&run.inquiry.diagnosis, run.n, &run.x[0], &run.h[0], &run.request.box,
                       &run.trial_x[0]):
        return ask_for(run, DIAGNOSING)
    return conclude_inquiry(run)


cdef Action begin_inquiry(Run run, bint other_side) except RAISED nogil:
    cdef Diagnosis* diagnosis = &run.inquiry.diagnosis
    cdef Py_ssize_t i
    if run.h is None:
        with gil:
            run.diagnosis_work = run.workspace.vector(DIAGNOSIS_ROWS * run.n)
            run.Bh, run.h_terms = run.workspace.vector(run.n), run.workspace.vector(run.n)
            run.h = run.workspace.vector(run.n)
    run.inquiry.other_side = other_side
    cdef double longest = choose_line(run)
    run.B.times(run.h, run.Bh)
    assign_abs(run.sizes, run.h)
    run.B.magnitudes(run.sizes, run.h_terms)
    begin_diagnosis(diagnosis, &run.diagnosis_work[0], run.n, &run.r[0], False)
    diagnosis.longest = longest
    diagnosis.rounds_x, diagnosis.probes_rounding = run.request.differences.rounds_x, True
    # The rounding error of r is predicted from B only if the user supplied B. A finite-difference B
    # may be far too large.
    if run.checks_jacobian:
        for i in range(run.n):
            findings_of(run)[i].rounding = epsilon_of(run.request.digits) * (
                run.h_terms[i] / line_step() + fabs(run.r[i]))
    return continue_inquiry(run)


cdef Action tell_inquiry(Run run) except RAISED nogil:
    cdef Inquiry* inquiry = &run.inquiry
    tell_diagnosis(&inquiry.diagnosis, &run.diagnosis_work[0], &run.trial_r[0])
    if inquiry.diagnosis.lines == 0 and inquiry.diagnosis.line.told == 2:
        if inquiry.measurements == MAX_REMEDIES or agrees(run) and MAX_NOISE < min(
                weighted_max_norm(run.weight, run.r), weighted_max_norm(run.first_weight, run.r)):
            inquiry.cause = GENUINE if agrees(run) else MISMATCH
            return DIAGNOSED
        inquiry.measurements += 1
    return continue_inquiry(run)
