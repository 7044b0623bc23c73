# The remedies for steps that fail however short they are, or that bring nothing.
#
# They are: seven values along a line, which show noise, a kink or a wrong J; better differences;
# and a new trust region. If r is smooth, J is right and still no step helps, x is a minimum.
from libc.math cimport INFINITY, fabs, isfinite, sqrt

from qnfast._kernels.loops cimport add, copy, fill, length
from qnfast._numerics.box cimport clip, inward, room
from qnfast._numerics.check cimport allowance
from qnfast._numerics.noise cimport (
    Reading, begin_line, is_kink, next_multiple, read_line, tell_line,
)
from qnfast._numerics.random cimport pseudorandom
from qnfast._protocol.codes cimport DOMAIN_EDGE, NO_PROGRESS, NOISE_FLOOR, WRONG_GRADIENT

cdef const double STALLED = 1e-11  # a decrease: a thousand such steps would hardly be significant
cdef const int PATIENCE = 4  # such steps in a row
cdef const double MOST_BIAS = 1e-2  # of |r|: the most that is blamed on the errors of differences
cdef const double WORTHWHILE = 1e-6  # of |r|: a decrease that earns the remedies again


cdef bint is_stalled(const Run* run) noexcept nogil:
    """Also where the model has just been wrong, and the errors of differences can explain that."""
    if is_crude(run) and (run.here.failures or run.mispredicted) and (
            run.doubtful
            or run.step.predicted <= min(column_error(run) / run.pivot, MOST_BIAS) ** 2):
        return True
    return run.idle >= PATIENCE or not run.step.predicted > (
        max(STALLED, rounding(run)) if run.here.failures else 0)


cdef int stall(FitDriver self) except -1 nogil:
    cdef Run* run = self.run
    run.idle, run.remedied_norm = 0, run.remedied_norm or run.norm
    run.verdict = 0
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


cdef inline double line_step(const Run* run, Py_ssize_t j) noexcept nogil:
    return SHORT * span(run, j) * pseudorandom(j, run.nreset + run.remedies.lines)


cdef bint is_near_bound(const Run* run, Py_ssize_t j) noexcept nogil:
    return 3 * SHORT * span(run, j) > min(room(&run.request.box, j, run.x[j], 1),
                                          room(&run.request.box, j, run.x[j], -1))


cdef bint may_diagnose(const Run* run) noexcept nogil:
    """A first line is centred, and leaves out variables near a bound. A second takes those in."""
    cdef Py_ssize_t j
    for j in range(run.n if run.remedies.lines == 1 else 0):
        if is_near_bound(run, j) and not is_held(run, j):
            return True
    return not run.remedies.lines


cdef int diagnose(FitDriver self) except -1 nogil:
    cdef Run* run = self.run
    cdef double* h = run.z
    cdef Py_ssize_t j
    cdef bint centred = not run.remedies.lines
    run.here.diagnosed = True
    run.remedies.lines, run.remedied_norm = run.remedies.lines + 1, run.remedied_norm or run.norm
    for j in range(run.n):
        h[j] = inward(&run.request.box, j, run.x[j], 6 * line_step(run, j)) / 6
        h[j] = 0 if run.kinked[j] or centred and is_near_bound(run, j) else (
            (run.x[j] + h[j]) - run.x[j])
    begin_line(&run.line, centred, run.m, run.r, run.table)
    return go_on_diagnosing(self)


cdef int go_on_diagnosing(FitDriver self) except -1 nogil:
    cdef Run* run = self.run
    cdef Py_ssize_t j
    cdef int k = next_multiple(&run.line)
    for j in range(run.n):
        run.request.x[j] = clip(&run.request.box, j, run.x[j] + k * run.z[j])
    return ask_values(self, DIAGNOSING) if k else read_diagnosis(self)


cdef int tell_diagnosis(FitDriver self) except -1 nogil:
    """A robust loss is taken as linear, or its bend would look like a kink or like noise."""
    cdef Run* run = self.run
    cdef Py_ssize_t i
    if actual_decrease(self) == -INFINITY:
        return iterate(self)
    if self.residuals.loss != LINEAR:
        self.residuals.slopes(run, self.trial)
        for i in range(run.m):
            self.trial[i] *= (run.request.values[i] - run.values[i]) / run.norm
        add(run.m, 1, run.r, self.trial)
    tell_line(&run.line, run.m, self.trial, run.table)
    return go_on_diagnosing(self)


cdef bint may_be_too_long(const Run* run) noexcept nogil:
    """Whether the line's length comes from a far start. It may then cross poles, which look like
    noise; but noise remains on a shorter line."""
    return not run.outgrown and run.step.predicted > HALF and (
        run.terms < run.highest < run.norm / VANISHED)


cdef int read_diagnosis(FitDriver self) except -1 nogil:
    """Each figure is a norm over the residuals."""
    cdef Run* run = self.run
    cdef Py_ssize_t i
    cdef Reading row, seen
    cdef double mismatch = 0, terms = 0, rough = 0, smooth = 0, known = noise(run)
    for i in range(run.n):
        run.z[i] *= run.norms[i] / run.norm
        terms += fabs(run.z[i])
    self.J.times(run, run.z, self.change)
    seen.largest_second = seen.small_second = seen.quantum = 0
    for i in range(run.m):
        row = read_line(&run.line, run.m, run.table, i)
        seen.largest_second += row.largest_second ** 2
        seen.small_second += row.small_second ** 2
        rough += row.noise ** 2 if row.alternates else 0
        smooth += 0 if row.alternates else row.noise ** 2
        mismatch += (row.slope - self.change[i]) ** 2
    seen.largest_second, seen.small_second = sqrt(seen.largest_second), sqrt(seen.small_second)
    known += precision(run) * LINE_POINTS * (seen.largest_second + terms)  # the line's own rounding
    if sqrt(rough + smooth) * run.norm > MOST_NOISE * run.terms and may_be_too_long(run):
        run.outgrown, run.remedies.lines = True, run.remedies.lines - 1
        return diagnose(self)
    if is_kink(&seen, known):
        run.remedies.kink = True
        return iterate(self)
    if not run.request.differences.inexact and sqrt(mismatch) > allowance(
            WRONG_SHARE / 10, terms, max(known, sqrt(rough + smooth))):
        return end(run, WRONG_GRADIENT)
    if rough > smooth and sqrt(rough) > AT_NOISE * known:
        run.here.noise = sqrt(rough) * run.norm
        return allow_for_noise(self)
    return iterate(self)


cdef int allow_for_noise(FitDriver self) except -1 nogil:
    """Differences are taken again, if their steps were far too short for it."""
    cdef Run* run = self.run
    cdef double before = precision(run)
    run.request.differences.precision = run.here.noise / run.terms
    if not (run.request.differences.inexact and precision(run) > 10 * before):
        return iterate(self)
    forget_secant(run)
    fill(run.n, 0, run.D)
    run.radius, run.here.failures, run.doubtful = 0, 0, False
    return ask_jacobian(run)
