# The convergence monitor: all that happens outside the steady iteration, at the first point and
# near the end. The iteration reports each step to it, and takes the Action that it returns.
#
# An iterate that passes the default first-order test goes to the second-order check.
from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.string cimport memset

from qnfast._kernels.loops cimport all_finite, copy
from qnfast._kernels.vectors cimport simd
from qnfast._numerics.noise cimport is_stale
from qnfast._numerics.scales cimport is_unbounded, move_inside
from qnfast._protocol.codes cimport (
    BAD_GRADIENT, BAD_START, DECREASE, GRADIENT, MAXITER, NO_PROGRESS, NOISE_FLOOR, PRECISION,
    RUNNING, UNBOUNDED,
)
from qnfast._protocol.request cimport BOTH, DERIVATIVES, VALUES, Differencing, Request
from qnfast._solvers.minimize.run cimport (
    CHECKING, DESCENDING, DIAGNOSING, MOVE, REFINING, SEARCH, SEARCHING, STARTING, STOP, TEST, WAIT,
    Monitor, Phase, Run, predicted_decrease,
)
from qnfast._verify.diagnosis cimport NOISE_SPREAD, Finding
from qnfast._verify.progress cimport clear_progress, is_running_away, note_gradient, patience
from qnfast._verify.scales cimport stiffness_of
from qnfast._verify.second_order cimport CLEAR, LOWER, MOST_PRODUCTS

# Differences turn accurate once steps are this much of x, just before that is needed. Anything
# from 1e-3 to 1e-2 saves a twentieth of the calls on CUTEst over waiting for the test to ask.
cdef const double NEARLY_THERE = 3e-3
cdef const int LATELY = 5  # steps
cdef const int MOST_FORCED = 8  # moves in a row that no search accepted, so that every run ends


cdef inline int stop(Run* run, int verdict) noexcept nogil:
    run.monitor.verdict = verdict
    return STOP


cdef int ask_for_start(Run* run) noexcept nogil:
    return ask_for(run, STARTING, VALUES if run.request.differences.used else BOTH)


cdef void begin_monitor(Run* run) noexcept nogil:
    """At the first iterate."""
    cdef Monitor* monitor = &run.monitor
    monitor.first_x_max = monitor.last_x_max = monitor.far_x_max = run.x_max = simd.largest(
        run.n, run.x)
    monitor.low_f = monitor.top_f = run.f
    clear_progress(&monitor.progress)
    monitor.least_x = min(simd.largest(run.n, run.request.scales.typical), 1)


cdef inline void note_slopes(Run* run) noexcept nogil:
    if run.peaks:
        simd.raise_peaks(run.n, run.g, run.peaks)


cdef void forget_slopes(Run* run) noexcept nogil:
    if run.peaks:
        memset(run.peaks, 0, run.n * sizeof(run.peaks[0]))


cdef int adopt_trial(Minimizer self) except -1 nogil:
    """Makes the trial the iterate, without calling that a step."""
    note_new_iterate(self)
    move_to_trial(self.run)
    note_slopes(self.run)
    project(self.run, NULL, NULL)
    return 0


cdef inline void note_step(Minimizer self, bint accepted, double noise, double sy) noexcept nogil:
    """The iteration has moved, and hessian.s is still the step. `noise` is that of the last f."""
    cdef Run* run = self.run
    cdef Monitor* monitor = &run.monitor
    note_slopes(run)
    if run.noise and is_stale(run.noise, monitor.noisy_f, run.f):
        run.noise = run.request.differences.noise = monitor.noise_updates = 0
    monitor.forced = 0 if accepted else monitor.forced + 1
    monitor.diagnosed = monitor.passed = monitor.nearing_zero = monitor.vanished = False
    monitor.predicted = 0
    if self.automatic:
        note_divergence(run)
        if run.nit == 1:
            monitor.stiffness, monitor.least_stiffness = stiffness_of(
                run.n, run.x, self.hessian.y, sy)
        elif run.nit <= LATELY and total_decrease(run) < CLEAR * significant_share(run):
            # The start was at the minimum, and one pair may have shown only a soft direction.
            monitor.stiffness = max(monitor.stiffness,
                                    stiffness_of(run.n, run.x, self.hessian.y, sy)[0])
    monitor.falling = LATELY if run.last_f - run.f > max(
        noise, significant_decrease(run)) else max(monitor.falling - 1, 0)
    monitor.progress.idle += 1
    note_gradient(&monitor.progress, run.gnorm)
    if run.f < monitor.low_f - noise:
        monitor.progress.idle, monitor.low_f = 0, run.f
    if accepted and (self.ftol or self.xrtol):
        monitor.step_test = test_step(self, self.hessian.s)


cdef inline int test_iterate(Minimizer self) except -1 nogil:
    """The test before each iteration."""
    cdef Run* run = self.run
    cdef Monitor* monitor = &run.monitor
    cdef bint rough = run.request.differences.used and not run.accurate
    cdef bint passes = not rough and passes_first_order(self, True)
    cdef int step_test = monitor.step_test
    monitor.step_test, monitor.passed = RUNNING, False
    if passes and not self.automatic:
        return stop(run, GRADIENT)
    if step_test != RUNNING:
        return stop(run, step_test)
    if rough and run.nit < self.maxiter and wants_accuracy(self):
        return refine_gradient(run)
    cdef bint may_end = self.automatic and not (passes or rough or monitor.diagnosed)
    monitor.settled = may_end and has_settled(run)
    if monitor.settled and run.error:  # differences cannot doubt a product
        monitor.polishing = 0
        return stall(self, False)
    if passes or monitor.settled or may_end and is_at_rest(run):
        monitor.polishing = 0
        return check_iterate(self, passes) if monitor.forced < MOST_FORCED else stall(self, False)
    if is_unbounded(run.f, run.x_max, monitor.first_x_max):
        return stop(run, UNBOUNDED)
    if run.nit >= self.maxiter:
        return stop(run, MAXITER)
    if monitor.progress.idle > patience(run.n) or run.gnorm == 0 or run.unresolved:
        return stall(self, False)
    return SEARCH


cdef int tell_monitor(Minimizer self) except -1 nogil:
    """Takes the answer to a request that no search made."""
    cdef Run* run = self.run
    cdef Phase phase = run.monitor.phase
    if phase == STARTING:
        return tell_start(self)
    run.monitor.phase = SEARCHING
    if phase >= REFINING and not all_finite(run.n, run.request.derivatives):
        return stop(run, BAD_GRADIENT)
    if phase == DESCENDING:
        if run.check.lines == UNDERSCALED_LINE and self.scales:
            use_responses(self)
        return MOVE
    if phase == REFINING:
        adopt_trial(self)
        run.monitor.progress.idle, run.monitor.progress.low_gnorm = 0, INFINITY
        take_new_gradient(self)
        return TEST
    note_trial(self)
    if phase == CHECKING:
        return tell_check_trial(self)
    if phase == DIAGNOSING:
        tell_inquiry(run)
        return continue_diagnosis(self)
    return MOVE if recall_best(run, run.f) else search_again(self)


cdef int search_again(Minimizer self) except -1 nogil:
    """After evaluations that have used free_g and d."""
    project(self.run, NULL, NULL)
    set_direction(self)
    return TEST


cdef int tell_start(Minimizer self) except -1 nogil:
    cdef Run* run = self.run
    cdef Request* trial = &run.request
    if isfinite(run.trial_f) and not trial.have & DERIVATIVES:
        trial.want = BOTH
        return WAIT
    if not (isfinite(run.trial_f) and all_finite(run.n, trial.derivatives)):
        note_trial(self)
        if not run.monitor.moved_inside:
            run.f = run.trial_f
            run.monitor.moved_inside = move_inside(&trial.scales, &trial.box, run.n, trial.x)
            if run.monitor.moved_inside:
                return ask_for_start(run)
        return stop(run, BAD_GRADIENT if isfinite(run.trial_f) else BAD_START)
    adopt_trial(self)
    begin_monitor(run)
    run.first_f, run.monitor.phase = run.f, SEARCHING
    begin_model(self)
    return TEST


# Near the end.


cdef bint wants_accuracy(Minimizer self) noexcept nogil:
    """Whether a gradient by forward differences must be repeated. The next may be better."""
    cdef Run* run = self.run
    if run.nit:
        run.request.differences.accurate |= run.s_max <= NEARLY_THERE * max(
            run.x_max, run.monitor.least_x)
    elif is_level(run, LEVEL * fabs(run.f)):
        return True
    return run.unresolved or passes_first_order(self, False)


cdef int refine_gradient(Run* run) noexcept nogil:
    """Asks for the gradient at the iterate again, by central differences."""
    cdef Differencing* differences = &run.request.differences
    differences.accurate, differences.noise = True, run.noise
    differences.stretch = 1 + 0.07 * (run.monitor.noise_updates + 1)  # so that no point recurs
    copy(run.n, run.x, run.request.x)
    ask_for(run, REFINING, BOTH)
    run.trial_f, run.request.have = run.f, VALUES
    return WAIT


cdef int check_iterate(Minimizer self, bint passes) except -1 nogil:
    cdef Run* run = self.run
    cdef Monitor* monitor = &run.monitor
    monitor.passed, monitor.vanished = passes, has_vanished(run)
    monitor.predicted = 0 if run.model.guessed else predicted_decrease(run)
    monitor.nearing_zero = passes and monitor.predicted > 0 and is_nearing_zero(run)
    self.checker.start(self)
    return continue_check(self)


cdef int tell_check_trial(Minimizer self) except -1 nogil:
    cdef Run* run = self.run
    cdef Differencing* differences = &run.request.differences
    self.checker.attach(self)
    self.checker.tell()
    if run.check.refuted:
        make_best(run, run.f, True)
    if run.monitor.doubtful and not run.monitor.diagnosed:
        return stall(self, False)
    if run.check.flat and differences.inexact and not differences.central:
        differences.central = True  # a direction may look flat only for the error of one side
        return refine_gradient(run)
    if run.check.stage != LOWER:
        return continue_check(self)
    if run.check.lines == UNDERSCALED_LINE:
        enlarge_underscaled(run)
    if run.nit >= self.maxiter:
        run.monitor.falling = LATELY
        return stop(run, MAXITER)
    run.monitor.phase, run.request.want = DESCENDING, BOTH
    return tell_monitor(self) if run.request.have & DERIVATIVES else WAIT


cdef int continue_check(Minimizer self) except -1 nogil:
    cdef Run* run = self.run
    cdef Monitor* monitor = &run.monitor
    cdef int want = self.checker.advance()
    if want:
        return ask_for(run, CHECKING, want)
    cdef bint minimum = shows_minimum(run), partial = run.check.partial
    if monitor.passed and partial and needs_more_steps(run):
        monitor.overruled = True
        project(run, NULL, NULL)
        take_new_gradient(self)
        return TEST
    if monitor.free <= MOST_PRODUCTS and self.checker.is_unresolved(
            max(run.check.least, significant_share(run))):
        monitor.passed, run.inquiry.verdict = False, PRECISION
        return restart(self) if monitor.diagnosed else stall(self, False)
    if monitor.passed:
        return succeed(run, GRADIENT)
    if not monitor.diagnosed:
        if minimum and not partial:
            return succeed(run, DECREASE if monitor.settled else NOISE_FLOOR)
        return stall(self, False)
    # A gradient that stands out from its noise is explained only by a full measurement.
    if minimum and run.inquiry.verdict in (NOISE_FLOOR, NO_PROGRESS) and (
            run.check.complete or has_little_slope(run) or slope_is_noise(run)):
        return succeed(run, NOISE_FLOOR)
    return restart(self)


cdef int succeed(Run* run, int verdict) noexcept nogil:
    if is_running_away(run.n, run.x, run.g, &run.request.box, run.monitor.first_x_max, run.f,
                       variation_of(run)):
        return stop(run, UNBOUNDED)
    return stop(run, verdict)


cdef bint slope_is_noise(const Run* run) noexcept nogil:
    """That noise hides the gain along one line says nothing of a valley. The slope must be within
    its own error, which for a given gradient is about noise sqrt(f'' / f)."""
    cdef const Finding* found = finding(<Run*>run)
    cdef double error = NOISE_SPREAD * scaled_error(run), noise = max(found.noise, found.rounding)
    cdef double level = max(min(fabs(run.f), variation_of(run)), noise)
    cdef Py_ssize_t i
    if not error and fabs(run.inquiry.slope) > CLEAR * NOISE_SPREAD * noise * sqrt(
            max(found.second, noise) / level):
        return False
    for i in range(run.n if error else 0):
        if fabs(run.g[i]) * min(scale_of(run, i), downhill_room(run, i)) > error:
            return False
    return run.inquiry.verdict == NOISE_FLOOR


cdef bint needs_more_steps(const Run* run) noexcept nogil:
    """Whether a flat direction leaves a doubt that the iteration can settle. A flat start may be a
    plateau; and while f is nearing 0, that decrease hides what a valley holds."""
    if run.nit == 0:
        return run.gnorm > 0 or run.request.differences.inexact
    return run.monitor.nearing_zero and not run.monitor.vanished
