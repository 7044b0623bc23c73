# The remedies for steps that fail however short they are, or that bring nothing.
#
# They are: the diagnosis, which shows noise, a kink or a wrong J; better differences;
# and a new trust region. If r is smooth, J is right and still no step helps, x is a minimum.
from libc.math cimport fabs, hypot, sqrt
from libc.string cimport memset

from qnfast._kernels.loops cimport copy, fill
from qnfast._numerics.box cimport inward, room
from qnfast._numerics.noise cimport LINE_POINTS
from qnfast._numerics.precision cimport is_single
from qnfast._numerics.random cimport pseudorandom
from qnfast._protocol.codes cimport DOMAIN_EDGE, NO_PROGRESS, NOISE_FLOOR, WRONG_GRADIENT
from qnfast._verify.diagnosis cimport (
    Finding, begin_diagnosis, findings, is_wrong, line_step, place_diagnosis,
)

cdef const double STALLED = 1e-11  # a decrease: a thousand such steps would hardly be significant
cdef const int PATIENCE = 4  # such steps in a row
cdef const double MOST_BIAS = 1e-2  # of |r|: the most that is blamed on the errors of differences


cdef bint is_stalled(const Run* run) noexcept nogil:
    """Also where the model has just been wrong, and the errors of differences can explain that. In
    single precision their steps are so long that they can, once the run is no longer far out."""
    if is_crude(run) and (run.here.failures or run.mispredicted) and (
            run.doubtful or is_single(run.request.digits) and run.nit > 3 * PATIENCE
            or run.step.predicted <= min(column_error(run) / run.pivot, MOST_BIAS) ** 2):
        return True
    return run.progress.idle >= PATIENCE or not run.step.predicted > (
        max(STALLED, rounding(run)) if run.here.failures else 0)


cdef int stall(FitDriver self) except -1 nogil:
    cdef Run* run = self.run
    run.progress.idle = run.verdict = 0
    run.progress.remedied_f = run.progress.remedied_f or run.norm
    if run.on_ridge:
        return follow_ridge(self)
    if run.remedies.kink:
        return locate_kinks(self)
    if may_diagnose(run) and (run.doubtful or is_crude(run) and not run.remedies.lines):
        return diagnose(self)
    if is_crude(run):
        return refine(run)
    if not run.remedies.renewed:
        run.remedies.renewed = True
        run.remedies.lines *= run.here.diagnosed
        if self.x_scale == NULL:
            copy(run.n, run.norms, run.D)
        renew_region(run)
        return iterate(self)
    if run.here.undefined:
        return end(run, DOMAIN_EDGE)
    if run.unsolved:
        return end(run, NO_PROGRESS)
    run.verdict, run.step.full = NOISE_FLOOR, False
    return conclude(self)


cdef void renew_region(Run* run) noexcept nogil:
    forget_secant(run)
    run.nreset, run.here.failures, run.last_predicted = run.nreset + 1, 0, 0
    run.radius = max(run.radius, first_radius(run))


cdef int refine(Run* run) noexcept nogil:
    run.request.differences.accurate, run.polished, run.doubtful = True, False, False
    if not run.verdict:
        renew_region(run)
    return ask_jacobian(run)


cdef bint is_near_bound(const Run* run, Py_ssize_t j) noexcept nogil:
    return 3 * line_step() * span(run, j) > min(room(&run.request.box, j, run.x[j], 1),
                                                room(&run.request.box, j, run.x[j], -1))


cdef bint may_diagnose(const Run* run) noexcept nogil:
    """A first line is centred, and leaves out variables near a bound. A second takes those in."""
    cdef Py_ssize_t j
    for j in range(run.n if run.remedies.lines == 1 else 0):
        if is_near_bound(run, j) and not is_held(run, j):
            return True
    return not run.remedies.lines


cdef int diagnose(FitDriver self) except -1 nogil:
    """Of the user's own values, whose last bits show what has cancelled. h is kept in z."""
    cdef Run* run = self.run
    cdef double* h = run.z
    cdef Py_ssize_t i, j
    cdef bint centred = not run.remedies.lines
    cdef double step
    run.here.diagnosed = True
    run.remedies.lines += 1
    run.progress.remedied_f = run.progress.remedied_f or run.norm
    for j in range(run.n):
        step = max(line_step() * span(run, j), 8 * epsilon_of_x(run) * fabs(run.x[j]))
        step *= pseudorandom(j, run.nreset + run.remedies.lines)
        step = inward(&run.request.box, j, run.x[j], 6 * step) / 6
        h[j] = 0 if run.kinked[j] or centred and is_near_bound(run, j) else (
            admissible(run, j, run.x[j] + step) - run.x[j])
    begin_diagnosis(&run.diagnosis, run.diagnosis_work, run.m, run.values, centred)
    run.diagnosis.rounds_x, run.diagnosis.probes_rounding = run.request.differences.rounds_x, True
    run.diagnosis.single = is_single(run.request.digits)
    cdef Finding* found = findings(&run.diagnosis, run.diagnosis_work)
    for i in range(run.m):
        found[i].rounding = precision(run) * run.terms / sqrt(run.m) / weight(run.weights, i)
    return go_on_diagnosing(self)


cdef int go_on_diagnosing(FitDriver self) except -1 nogil:
    cdef Run* run = self.run
    if place_diagnosis(&run.diagnosis, run.n, run.x, run.z, &run.request.box, run.request.x):
        return ask_values(self, DIAGNOSING)
    if run.diagnosis.rounds_x and not run.request.differences.rounds_x:
        return allow_for_rounding(self)
    return read_diagnosis(self)


cdef int read_diagnosis(FitDriver self) except -1 nogil:
    """The findings are joined into one, of norms in the units of r."""
    cdef Run* run = self.run
    cdef const Finding* found = findings(&run.diagnosis, run.diagnosis_work)
    cdef Finding joined
    cdef Py_ssize_t i
    cdef double terms = 0, kinks = 0, factor
    memset(&joined, 0, sizeof(Finding))
    for i in range(run.n):
        run.z[i] *= run.norms[i] / run.norm
        terms += fabs(run.z[i])
    self.J.times(run, run.z, self.change)
    if self.residuals.loss != LINEAR:
        self.residuals.slopes(run, self.trial)
    joined.spacing, joined.rounding = 1, noise(run)
    for i in range(run.m):
        factor = (weight(run.weights, i) if self.residuals.loss == LINEAR
                  else self.trial[i]) / run.norm
        if not factor:
            continue
        if not found[i].spacing:
            return iterate(self)
        joined.spacing = min(joined.spacing, found[i].spacing)
        if found[i].kink:
            kinks = hypot(kinks, factor * found[i].noise)
        else:
            joined.noise = hypot(joined.noise, factor * found[i].noise)
            joined.slope = hypot(joined.slope, factor * found[i].slope - self.change[i])
    if kinks > max(joined.noise, noise(run)):
        run.remedies.kink = True
    elif not run.request.differences.inexact and is_wrong(&joined, 0, terms):
        return end(run, WRONG_GRADIENT)
    elif joined.noise > AT_NOISE * (noise(run) + precision(run) * LINE_POINTS * terms):
        run.here.noise = joined.noise * run.norm
        return allow_for_noise(self)
    return iterate(self)


cdef int allow_for_rounding(FitDriver self) except -1 nogil:
    """From now on every point is one that single precision has, so that differences are exact."""
    cdef Run* run = self.run
    cdef Py_ssize_t j
    run.request.differences.rounds_x, run.remedies.lines = True, 0
    for j in range(run.n):
        run.x[j] = admissible(run, j, run.x[j])
    return linearize_afresh(run)


cdef int allow_for_noise(FitDriver self) except -1 nogil:
    """Differences are taken again, if their steps were far too short for it."""
    cdef Run* run = self.run
    cdef double before = precision(run)
    run.request.differences.precision = run.here.noise / run.terms
    if not (run.request.differences.inexact and precision(run) > 10 * before):
        return iterate(self)
    return linearize_afresh(run)


cdef int linearize_afresh(Run* run) noexcept nogil:
    forget_secant(run)
    fill(run.n, 0, run.D)
    run.radius, run.here.failures, run.doubtful = 0, 0, False
    return ask_jacobian(run)
