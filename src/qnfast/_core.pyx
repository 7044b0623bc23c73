"""The minimization driver: a state machine that runs without the GIL.

    start -> _tell_start -> _iterate -> _begin_search -> _try <-> _tell_search -> _step
                               ^                                                   |
                               +---------------------------------------------------+

When progress stops, `_stall` has the probe look for the cause, and `_recover` acts on it.

Bounds make this a projected active-set method. A variable whose gradient pushes it against its
bound is held: its components of g, y and d are zeroed, so H learns the reduced problem. The
search follows the projection of x + alpha d, which can reach or leave many bounds in one step.
"""
from libc.math cimport INFINITY, NAN, copysign, fabs, isfinite, isinf, pow
from libc.string cimport memcpy, memset

from qnfast._kernels.memory cimport vectors
from qnfast._kernels.simd cimport qn_pair, simd
from qnfast._metrics.base cimport NO_SEED
from qnfast._metrics.rules cimport Step, secant_vector
from qnfast._searches.base cimport ACCEPT, FAIL, NEED_SLOPE, TRY, Line, Verdict
from qnfast._iteration.sizes cimport first_scale, units_differ
from qnfast._iteration.iterate cimport Progress, rounding, size_of
from qnfast._objectives.request cimport STALE, WANT_BOTH, WANT_F, WANT_G
from qnfast._results.codes cimport (
    BAD_GRADIENT, BAD_START, GRADIENT, MAXITER, NOISE_FLOOR, PRECISION, RUNNING, STOPPED, UNBOUNDED,
    WRONG_GRADIENT,
)

from qnfast._metrics.rules import SECANTS

# The first step, against the length of x0. A step of x0's own size saves a sixth of the
# evaluations on CUTEst over one of length 1. Exactly 1 would often land on 0, or on a pole.
cdef double FIRST_STEP = 0.9
cdef int MOST_FORCED = 8


cdef class Driver:
    def __init__(self, plan, Metric metric, Search search, Stopping stopping, Revision revision,
                 first_diagonal):
        """The parts come from `_assemble`, and the settings from a checked `_plan.Plan`."""
        cdef Py_ssize_t n = metric.n
        cdef bint automatic = plan.automatic_scaling, seeded = plan.seed is not None
        self.metric, self.search, self.stopping = metric, search, stopping
        self.history, self.probe, self.revision = History(n), Probe(), revision
        self.secant, self.scales = SECANTS[plan.secant], plan.scaling.initial
        self.trusts_seed, self.seed_scale = automatic and seeded, plan.seed.scale if seeded else 1
        self.guesses_units = automatic and not seeded and first_diagonal is None
        self.reviews = automatic and (plan.scaling.grows or plan.scaling.each)
        self.maxiter, self.restart = plan.maxiter, plan.restart
        if metric.period and not 0 < self.restart < metric.period:
            self.restart = metric.period
        self.lower, self.upper = plan.lower, plan.upper
        self.x_scale, self.first_diagonal = plan.x_scale, first_diagonal
        self.work = vectors(6, metric.size)
        self.at.n = self.request.n = n
        self.at.size = metric.size
        self.at.x, self.at.g, self.at.d = &self.work[0, 0], &self.work[1, 0], &self.work[2, 0]
        self.request.x, self.request.g = &self.work[3, 0], &self.work[4, 0]
        self.request.typical = self.at.typical = &self.work[5, 0]
        if self.lower is not None:
            self.request.lower = self.at.lower = &self.lower[0]
            self.request.upper = self.at.upper = &self.upper[0]
        self.request.maxfun = plan.maxfun

    cdef int start(self, const double* x0) except -1 nogil:
        cdef Iterate* at = &self.at
        cdef Request* request = &self.request
        cdef Py_ssize_t i
        cdef int clipped
        memset(&at.now, 0, sizeof(Progress))
        memset(&self.control, 0, sizeof(Control))
        memset(at.d, 0, at.size * sizeof(double))
        self.history.clear()
        self.stopping.clear()
        self.probe.found.round = self.metric.rule.nsafeguard = 0
        if self.revision is not None:
            self.revision.r = 0
        self.history.is_new(simd.advance(at.n, x0, 0, at.d, at.lower, at.upper, request.x,
                                         &clipped))
        at.now.f = NAN
        for i in range(at.n):
            at.x[i], at.g[i] = request.x[i], NAN
            if self.x_scale is not None:
                at.typical[i] = self.x_scale[i]
            else:
                at.typical[i] = fabs(at.x[i]) if fabs(at.x[i]) > 1e-100 else 1
        self.metric.diagonal = NULL
        if self.first_diagonal is not None:
            self.metric.edit_diagonal()
            memcpy(self.metric.diagonal, &self.first_diagonal[0], at.n * sizeof(double))
        request.nfev = request.njev = 0
        request.accurate, request.noise, request.stretch = False, 0, 1
        request.error = request.relative_error = 0
        self._ask(STARTING, WANT_F if self.differences else WANT_BOTH)
        return 0

    cdef int tell(self) except -1 nogil:
        cdef Request* request = &self.request
        cdef int phase = self.control.phase
        if self.at.lower and request.have & WANT_G and isinf(simd.largest(request.n, request.g)):
            self._tame()
        if phase == SEARCHING:
            return self._tell_search()
        if phase == STARTING:
            return self._tell_start()
        if phase == PROBING:
            self.history.note_trial(request)
            self.probe.tell(&self.at, request)
            return self._next_probe()
        if not isfinite(simd.largest(request.n, request.g)):
            return self._finish(BAD_GRADIENT)
        self._move()
        self._project(NULL, NULL)
        self.control.idle, self.control.low_gnorm = 0, INFINITY
        if self.control.fresh:
            self._reset(FIRST_STEP, self.at.now.nit == 0)
        else:
            self.metric.direction(self.at.free_g, self.at.d)
        return self._iterate(RUNNING)

    cdef int interrupt(self, int reason) except -1 nogil:
        if self.control.reason != RUNNING and reason != STOPPED:
            return 0
        if self.control.reason == RUNNING and self.request.have & WANT_F:
            self.history.note_trial(&self.request)
        return self._finish(reason)

    cdef long long iterations(self) noexcept nogil:
        return -1 if self.control.phase == STARTING else self.at.now.nit

    cdef void conclude(self, long long* counts) noexcept nogil:
        if self.control.reason >= MAXITER:
            self.history.restore(&self.at)
        counts[0], counts[1] = self.control.reason, self.at.now.nit
        counts[2], counts[3] = self.request.nfev, self.request.njev
        counts[4], counts[5] = self.at.now.nskip, self.metric.rule.nsafeguard
        counts[6], counts[7] = self.at.now.nreset, self.probe.found.first

    cdef void _ask(self, int phase, int want) noexcept nogil:
        self.control.phase = phase
        self.request.want, self.request.have, self.request.lowest_i = want, 0, -1

    cdef int _finish(self, int reason) except -1 nogil:
        if self.control.phase == STARTING:
            self.metric.reset(self.seed_scale, True)
        self.control.reason = reason
        return 0

    cdef int _tell_start(self) except -1 nogil:
        cdef Iterate* at = &self.at
        cdef Request* request = &self.request
        if isfinite(request.f) and not request.have & WANT_G:
            request.want = WANT_G
            return 0
        if not (isfinite(request.f) and isfinite(simd.largest(at.n, request.g))):
            self.history.note_trial(request)
            if not self.control.nudged:
                at.now.f = request.f
                if self._nudge():
                    self._ask(STARTING, WANT_F if self.differences else WANT_BOTH)
                    return 0
            return self._finish(BAD_GRADIENT if isfinite(request.f) else BAD_START)
        self._move()
        self._project(NULL, NULL)
        at.now.x_max = simd.largest(at.n, at.x)
        at.now.first_f = self.control.low_f = at.now.f
        self.control.low_gnorm = self.control.recovered_f = INFINITY
        self.control.far = 1e50 * max(at.now.x_max, 1)
        self.control.phase = SEARCHING
        if self.guesses_units and units_differ(at):
            self._use_sizes()
        self._reset(FIRST_STEP, True)
        return self._iterate(RUNNING)

    cdef bint _nudge(self) noexcept nogil:
        """Moves the first point a little inside the bounds that it lies on."""
        cdef Iterate* at = &self.at
        cdef Py_ssize_t i
        cdef double gap
        for i in range(at.n if at.lower else 0):
            gap = 1e-3 * min(size_of(at, i), at.upper[i] - at.lower[i])
            if at.x[i] == at.lower[i]:
                self.request.x[i] += gap
            elif at.x[i] == at.upper[i]:
                self.request.x[i] -= gap
            self.control.nudged |= self.request.x[i] != at.x[i]
        return self.control.nudged

    cdef void _tame(self) noexcept nogil:
        """An infinite slope that holds a variable on its bound, as sqrt has, is made finite."""
        cdef Iterate* at = &self.at
        cdef double* g = self.request.g
        cdef Py_ssize_t i
        for i in range(at.n):
            if isinf(g[i]) and self.request.x[i] == (at.lower[i] if g[i] > 0 else at.upper[i]):
                g[i] = copysign(at.g[i] if fabs(at.g[i]) > 0 else 1, g[i])

    cdef int _move(self) except -1 nogil:
        """Makes the point just evaluated the iterate."""
        cdef Iterate* at = &self.at
        cdef Request* request = &self.request
        self.history.note_step(request, at)
        at.x, request.x = request.x, at.x
        at.g, request.g = request.g, at.g
        at.now.last_f, at.now.f = at.now.f, request.f
        at.now.error, at.now.relative_error = request.error, request.relative_error
        at.now.hidden, request.have = request.hidden, 0
        self.stopping.observe(at)
        return 0

    cdef void _project(self, const double* s, double* y) noexcept nogil:
        """Sets free_g and gnorm. Under bounds, free_g lasts until the next evaluation."""
        cdef Iterate* at = &self.at
        if at.lower:
            at.free_g = self.request.g
            at.now.gnorm = simd.hold(at.n, at.x, at.g, at.lower, at.upper, at.free_g, s, y)
        else:
            at.free_g = at.g
            at.now.gnorm = simd.largest(at.n, at.g)

    cdef int _use_sizes(self) except -1 nogil:
        cdef Py_ssize_t i
        self.metric.edit_diagonal()
        for i in range(self.at.n):
            self.metric.diagonal[i] = size_of(&self.at, i) * size_of(&self.at, i)
        return 0

    cdef int _reset(self, double fraction, bint seeded) except -1 nogil:
        cdef Control* control = &self.control
        cdef double scale = self.seed_scale if seeded else 1
        control.fresh, control.age, control.lap_end = True, 0, 0
        self.metric.rule.trend = 0
        control.guessed = self.scales and not (seeded and self.trusts_seed)
        if control.guessed and not (seeded and self.metric.seed_kind != NO_SEED):
            scale = first_scale(&self.at, self.metric.diagonal, fraction)
        self.metric.reset(scale, seeded)
        if self.at.now.gnorm == 0:  # as at a start that is a minimum: no need to form the matrix
            memset(self.at.d, 0, self.at.size * sizeof(double))
            return 0
        return self.metric.direction(self.at.free_g, self.at.d)

    cdef int _reset_midway(self, bint seeded) except -1 nogil:
        cdef Progress* now = &self.at.now
        now.nreset += 1
        return self._reset(min(max(now.s_max / max(now.x_max, 1), 1e-4), FIRST_STEP), seeded)

    cdef int _iterate(self, int reason) except -1 nogil:
        """Stops, or begins the next iteration. `reason` is a test that the last step met."""
        cdef Iterate* at = &self.at
        cdef Progress* now = &at.now
        cdef bint rough = self.differences and not self.request.accurate
        if rough and (
            self.stopping.gradient_is_small(at, False) or now.hidden
            or (now.s_max <= 1e-6 * now.x_max if now.nit else now.gnorm <= 1e-5)
        ) and reason == RUNNING and now.nit < self.maxiter:
            return self._refresh()
        if not rough and self.stopping.gradient_is_small(at, True):
            self.control.verifying = self.control.suspect and self.stopping.automatic
            return self._stall() if self.control.verifying else self._finish(GRADIENT)
        if reason != RUNNING:
            return self._finish(reason)
        if now.x_max > self.control.far or now.f < -1e300:
            return self._finish(UNBOUNDED)
        if now.nit >= self.maxiter:
            return self._finish(MAXITER)
        if self.control.idle > 20 + 2 * min(at.n, 500) or now.gnorm == 0 or now.hidden:
            return self._stall()
        if 0 < self.restart <= self.control.age:
            self._reset_midway(True)
        elif self.reviews and self.control.age >= self.control.lap_end and self._is_crawling():
            self._reset_midway(False)
        return self._begin_search()

    cdef bint _is_crawling(self) noexcept nogil:
        """Whether the last lap followed a curved valley whose floor is flat enough to pass.

        Steps along such a valley keep x on its walls, where the gradient is large, for
        thousands of iterations. After a reset, x settles on the floor and meets the test.
        Laps lengthen, so that resets cannot keep H from ever converging.
        """
        cdef Control* control = &self.control
        cdef Progress* now = &self.at.now
        cdef long long lap = <long long>((4 * self.at.n + 20) * pow(1.5, min(now.crawls, 30)))
        cdef bint crawling = (
            control.age > lap and now.s_max > 0.01 * control.lap_length / lap
            and control.lap_f - now.f < self.stopping.tolerated(&self.at) * control.lap_length)
        control.lap_end, control.lap_f, control.lap_length = control.age + lap, now.f, 0
        now.crawls = min(now.crawls + crawling, 99)
        return crawling

    cdef double _aim(self) noexcept nogil:
        """Turns -Hg into the search direction, and returns the slope along it."""
        cdef Iterate* at = &self.at
        if not self.metric.definite and simd.dot(at.size, at.free_g, at.d) > 0:
            simd.axpby(at.size, -1, at.d, 0, NULL, at.d)
        if self.revision is not None:
            self.revision.apply(at)
        self.search.line.longest = INFINITY
        if at.lower:  # the margin lets rounding put the last variable exactly on its bound
            self.search.line.longest = (1 + 1e-15) * simd.confine(at.n, at.x, at.g, at.lower,
                                                                  at.upper, at.d)
        return simd.dot(at.size, at.g, at.d)

    cdef int _begin_search(self) except -1 nogil:
        cdef Iterate* at = &self.at
        cdef Line* line = &self.search.line
        line.slope0 = self._aim()
        if not -INFINITY < line.slope0 < 0:
            self._reset_midway(False)
            line.slope0 = self._aim()
            if not -INFINITY < line.slope0 < 0:
                return self._stall()
        line.f0, line.noise, line.gnorm = at.now.f, rounding(&at.now), at.now.gnorm
        line.fresh, line.guessed = self.control.fresh, self.control.guessed
        if self.search.wants_unit:
            line.unit = (at.now.x_max or 1) / simd.largest(at.n, at.d)
        self.search.begin()
        return self._try()

    cdef int _try(self) except -1 nogil:
        """Asks for the search's trial point. One that is known already counts as too far."""
        cdef Iterate* at = &self.at
        cdef Line* line = &self.search.line
        cdef double* x = self.request.x
        cdef Py_ssize_t i
        cdef int clipped
        cdef bint new
        while True:
            new = self.history.is_new(
                simd.advance(at.n, at.x, line.alpha, at.d, at.lower, at.upper, x, &clipped))
            line.bent, line.predicted = clipped, line.alpha * line.slope0
            if clipped:
                line.predicted = 0
                for i in range(at.n):
                    line.predicted += at.g[i] * (x[i] - at.x[i])
            if new and line.predicted < 0:
                self._ask(SEARCHING,
                          WANT_BOTH if self.search.eager and not self.differences else WANT_F)
                return 0
            if self.search.tell(INFINITY, NAN, False) == FAIL:
                return self._search_failed()

    cdef int _tell_search(self) except -1 nogil:
        cdef Iterate* at = &self.at
        cdef Request* request = &self.request
        cdef bint has_slope = request.have & WANT_G
        cdef double slope = simd.dot(at.size, request.g, at.d) if has_slope else NAN
        cdef Py_ssize_t i
        if self.search.line.bent and isfinite(slope):
            slope = 0
            for i in range(at.n):
                slope += request.g[i] * at.d[i] * (at.lower[i] < request.x[i] < at.upper[i])
        cdef Verdict verdict = self.search.tell(request.f, slope, has_slope)
        if verdict == ACCEPT:
            return self._step(True)
        self.history.note_trial(request)
        if verdict == NEED_SLOPE:
            request.want = WANT_G
            return 0
        return self._try() if verdict == TRY else self._search_failed()

    cdef int _search_failed(self) except -1 nogil:
        if self.control.forced < MOST_FORCED and self.history.recall(
                &self.request, self.at.now.f - rounding(&self.at.now)):
            return self._step(False)
        return self._stall()

    cdef int _step(self, bint accepted) except -1 nogil:
        """Moves to the point in `request`, and updates H."""
        cdef Iterate* at = &self.at
        cdef Progress* now = &at.now
        cdef Control* control = &self.control
        cdef Line* line = &self.search.line
        cdef qn_pair pair
        cdef double noise = rounding(now)
        self.metric.claim()
        cdef double* s = self.metric.s
        cdef double* y = self.metric.y
        simd.difference(at.size, at.x, self.request.x, at.g, self.request.g, s, y, &pair)
        self._move()
        self._project(s, y)
        now.nit += 1
        now.s_max, now.x_max = pair.s_max, pair.x_max
        now.alpha = line.alpha if accepted else NAN
        if now.noise and now.f < control.noisy_f - STALE * now.noise:
            now.noise = self.request.noise = control.noise_updates = 0
        control.age += 1
        control.lap_length += pair.s_max
        control.forced = 0 if accepted else control.forced + 1
        control.idle += 1
        control.suspect = not self.differences and fabs(
            now.f - now.last_f - pair.sg - pair.sy / 2) > fabs(pair.sg) / 2 + 100 * noise
        if now.f < control.low_f - noise or now.gnorm < 0.9 * control.low_gnorm:
            control.idle = 0
            control.low_f = min(control.low_f, now.f)
            control.low_gnorm = min(control.low_gnorm, now.gnorm)
        cdef int reason = self.stopping.step_is_small(at, s) if accepted else RUNNING

        cdef Step step = Step(pair.sy, 0, NAN, control.guessed, now.nit - 1)
        step.sy = secant_vector(self.secant, at.size, s, y, at.free_g, &pair, now.last_f - now.f,
                                noise)
        if accepted and not line.bent and self.revision is None and self.metric.definite:
            step.sBs = -line.alpha * pair.sg
        if self.revision is not None:
            self.revision.observe(y, step.sy)
        if self.metric.rule.needs_curvature and not step.sy > 1e-14 * pair.abs_sy:
            now.nskip += 1
            if self.scales:  # no curvature limits the step, so let the next one be longer
                self.metric.rescale(
                    min(max(2 * line.alpha, 0.1), 1e100 if control.fresh else 10))
            self.metric.direction(at.free_g, at.d)
        else:
            control.fresh = control.guessed = False
            if self.metric.update(&step, at.free_g, at.d):
                self._reset_midway(False)
        return self._iterate(reason)

    cdef int _refresh(self) except -1 nogil:
        """Asks for the gradient at the iterate again, by central differences."""
        cdef Request* request = &self.request
        request.accurate, request.noise = True, self.at.now.noise
        request.stretch = 1 + 0.07 * (self.control.noise_updates + 1)
        memcpy(request.x, self.at.x, request.n * sizeof(double))
        self._ask(REFRESHING, WANT_G)
        request.f, request.have = self.at.now.f, WANT_F
        return 0

    cdef int _stall(self) except -1 nogil:
        if self.differences and not self.request.accurate:
            return self._refresh()
        self.metric.claim()
        self.probe.begin(&self.at, self.metric.s, self.metric.y)
        return self._next_probe()

    cdef int _next_probe(self) except -1 nogil:
        cdef int want = self.probe.ask(&self.at, &self.request)
        if not want:
            return self._recover()
        # Unequal steps let the probe see the truncation error of differences as noise.
        self.request.stretch = 1.5 if self.probe.found.stage % 2 else 1
        self._ask(PROBING, want)
        return 0

    cdef int _recover(self) except -1 nogil:
        cdef Iterate* at = &self.at
        cdef Progress* now = &at.now
        cdef Control* control = &self.control
        cdef int verdict = self.probe.found.verdict
        cdef double noise = self.probe.found.noise
        cdef bint noisier = control.noise_updates < 3 and noise > (
            10 * max(now.noise, 2.2e-16 * fabs(now.f)) if self.differences else rounding(now))
        self.request.stretch, control.idle, now.hidden = 1, 0, False
        if not self.differences and noise > 0.01 * max(fabs(now.f), now.first_f - now.f):
            noisier = False  # to forgive so much would let the search climb out of a minimum
        if verdict == WRONG_GRADIENT:
            return self._finish(verdict)
        if control.verifying:
            return self._finish(GRADIENT)
        if control.forced < MOST_FORCED and self.history.recall(
                &self.request, now.f - max(100 * noise, rounding(now))):
            return self._step(False)
        if verdict == NOISE_FLOOR and not (noisier and self.differences):
            return self._finish(NOISE_FLOOR if self.stopping.automatic else PRECISION)
        self._project(NULL, NULL)
        if noisier:
            now.noise, control.noisy_f = noise, now.f
            control.noise_updates += 1
            if self.differences:
                return self._refresh()
            self.metric.direction(at.free_g, at.d)
            return self._iterate(RUNNING)
        if control.recoveries >= 20 or not now.f < control.recovered_f - max(
                100 * noise, 1e-6 * fabs(now.f)):
            return self._finish(verdict)
        # H may have gone blind to a variable. Start again, in units of the variables' sizes.
        control.recoveries += 1
        control.recovered_f, control.forced = now.f, 0
        if self.scales:
            self._use_sizes()
        self._reset_midway(False)
        return self._iterate(RUNNING)
