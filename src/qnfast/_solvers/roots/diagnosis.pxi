# Puts the equations to _verify/diagnosis.pxd after a stall, at a point where B is fresh. Where B is
# right and the residual is large, the first two points are enough.
from libc.float cimport DBL_EPSILON, FLT_EPSILON
from libc.math cimport INFINITY, exp, fabs, log, sqrt

from qnfast._kernels.loops cimport top
from qnfast._models.jacobians cimport Jacobian
from qnfast._numerics.box cimport room
from qnfast._numerics.noise cimport LINE_POINTS
from qnfast._numerics.precision cimport epsilon_of
from qnfast._numerics.random cimport pseudorandom
from qnfast._numerics.scales cimport small_step
from qnfast._verify.diagnosis cimport (
    DIAGNOSIS_ROWS, LINE_RATIO, NOISE_SPREAD, Finding, begin_diagnosis, best_spacing, findings,
    is_resolved, is_wrong, line_step, place_diagnosis, tell_diagnosis,
)
from qnfast._verify.progress cimport MOST_REMEDIES
from qnfast._verify.second_order cimport CLEAR

cdef enum:  # the rows of `inquiry_work` after those of the diagnosis: h, B h and |B| |h|
    LINE_STEP = DIAGNOSIS_ROWS, PREDICTED, LINE_TERMS, INQUIRY_ROWS

cdef const double MOST_NOISE = 1e-4  # a weighted residual above this is not noise, if B is right
cdef const double SHARED_NOISE = 1e-6  # of its terms, that an equation may keep because of others


cdef inline double* inquiry_row(const Run* run, int row) noexcept nogil:
    return run.inquiry_work + row * run.n


cdef inline double difference_step(const Run* run) noexcept nogil:
    return run.request.differences.step or sqrt(epsilon_of(run.request.digits))


cdef int begin_inquiry(Run* run, bint other_side) except -1 nogil:
    """Like `tell_inquiry`, it returns EVALUATE, or PROCEED once there is a cause."""
    cdef Inquiry* inquiry = &run.inquiry
    cdef double step, share, longest = INFINITY, epsilon = epsilon_of(run.request.digits)
    cdef Py_ssize_t j
    provide(run, &run.inquiry_work, INQUIRY_ROWS)
    set_typical(run)
    cdef double* h = inquiry_row(run, LINE_STEP)
    for j in range(run.n):
        # A short way from x0 may mean that x is mostly an offset.
        share = line_step() * sqrt(min(fabs(1 - run.x0[j] / run.x[j]), 1) or 1 if run.x[j] else 1)
        inquiry.share = min(inquiry.share, share) if j else share
        step = max(small_step(&run.request.scales, run.x, j, share),
                   DBL_EPSILON * run.largest[j] / line_step()) * pseudorandom(j, 0)
        step = (nearby(run, j, (-1 if other_side else 1) * LINE_POINTS * step) - run.x[j])
        h[j] = (run.x[j] + step / <double>LINE_POINTS) - run.x[j]
        step = small_step(&run.request.scales, run.x, j, INFINITY)
        longest = min(longest, min(10 * step, room(&run.request.box, j, run.x[j], h[j])
                                   / <double>LINE_POINTS) / fabs(h[j]))
        run.work[0][j] = fabs(h[j])
    (<Jacobian>run.B).times(h, inquiry_row(run, PREDICTED))
    magnitudes(run, run.work[0], inquiry_row(run, LINE_TERMS))
    begin_diagnosis(&inquiry.diagnosis, run.inquiry_work, run.n, run.r, False)
    inquiry.diagnosis.longest, inquiry.other_side = max(longest, 1), other_side
    inquiry.diagnosis.rounds_x = run.request.differences.rounds_x
    inquiry.diagnosis.probes_rounding = True
    cdef Finding* found = findings(&inquiry.diagnosis, run.inquiry_work)
    for j in range(run.n if run.settings.checks else 0):  # differences may be far too large
        found[j].rounding = epsilon * (inquiry_row(run, LINE_TERMS)[j] / line_step()
                                       + fabs(run.r[j]))
    return go_on_inquiring(run)


cdef int go_on_inquiring(Run* run) except -1 nogil:
    if place_diagnosis(&run.inquiry.diagnosis, run.n, run.x, inquiry_row(run, LINE_STEP),
                       &run.request.box, run.request.x):
        return EVALUATE
    return conclude_inquiry(run)


cdef int tell_inquiry(Run* run) except -1 nogil:
    cdef Inquiry* inquiry = &run.inquiry
    tell_diagnosis(&inquiry.diagnosis, run.inquiry_work, run.request.values)
    if inquiry.diagnosis.lines == 0 and inquiry.diagnosis.line.told == 2:
        if inquiry.measurements == MOST_REMEDIES or agrees(run) and MOST_NOISE < min(
                top(run.n, run.weight, run.r), top(run.n, run.first_weight, run.r)):
            inquiry.cause = GENUINE if agrees(run) else MISMATCH
            return PROCEED
        inquiry.measurements += 1
    return go_on_inquiring(run)


cdef bint agrees(const Run* run) noexcept nogil:
    """Whether B describes the equations along the line. Differences need only one digit."""
    cdef const Finding* found = findings(&run.inquiry.diagnosis, run.inquiry_work)
    cdef double slack = 1 if run.settings.checks else CLEAR * NOISE_SPREAD
    cdef Py_ssize_t i
    for i in range(run.n):
        if not found[i].spacing or is_wrong(&found[i], inquiry_row(run, PREDICTED)[i],
                                            slack * inquiry_row(run, LINE_TERMS)[i]):
            return False
    return run.whole


cdef bint is_within_noise(Run* run) noexcept nogil:
    """The noisiest equation also hides the others' residuals from the merit."""
    cdef const Finding* found = findings(&run.inquiry.diagnosis, run.inquiry_work)
    cdef double* terms = run.work[1]
    cdef double share = FLT_EPSILON if run.inquiry.diagnosis.rounds_x else ROUNDINGS * DBL_EPSILON
    cdef double residual
    cdef Py_ssize_t i
    for i in range(run.n):
        run.work[0][i] = fabs(run.x[i])
    magnitudes(run, run.work[0], terms)
    for i in range(run.n):
        # B may be wrong; but the slope along the line may have cancelled.
        terms[i] = min(terms[i], LINE_RATIO * fabs(found[i].slope) / line_step())
        if fabs(run.r[i]) <= noise_of(&found[i]) and terms[i] > 0:
            share = max(share, min(noise_of(&found[i]) / terms[i], SHARED_NOISE))
    for i in range(run.n):
        residual = fabs(run.r[i])
        if residual > noise_of(&found[i]) and not residual <= share * terms[i] < INFINITY:
            return False
    return run.norm > 0


cdef inline double noise_of(const Finding* found) noexcept nogil:
    """The residual that noise explains. With little change over the line, it may be r's shape."""
    return NOISE_SPREAD * found.noise if is_resolved(found) and not found.kink else 0


cdef int conclude_inquiry(Run* run) except -1 nogil:
    """A supplied B is wrong only if it is so on both sides, since at a kink one would agree."""
    cdef Inquiry* inquiry = &run.inquiry
    cdef const Finding* found = findings(&inquiry.diagnosis, run.inquiry_work)
    cdef double logarithm = 0, step
    cdef Py_ssize_t i, count = 0
    if is_within_noise(run):
        inquiry.cause = NOISE
        return PROCEED
    if inquiry.diagnosis.rounds_x and not run.request.differences.rounds_x:
        inquiry.cause, run.request.differences.rounds_x = BAD_STEPS, True
        run.request.differences.step = sqrt(FLT_EPSILON)
        return PROCEED
    inquiry.cause = GENUINE if agrees(run) and not inquiry.other_side else MISMATCH
    if run.settings.checks and run.whole and not agrees(run):
        if not inquiry.other_side:
            return begin_inquiry(run, True)
        inquiry.wrong = True
    for i in range(run.n):
        if is_resolved(&found[i]):
            logarithm, count = logarithm + log(best_spacing(&found[i])), count + 1
    step = inquiry.share * exp(logarithm / count) if count else difference_step(run)
    cdef double ratio = LINE_RATIO if agrees(run) else NOISE_SPREAD
    if not run.settings.checks and not 1 / ratio < step / difference_step(run) < ratio:
        inquiry.cause, run.request.differences.step = BAD_STEPS, step
    return PROCEED
