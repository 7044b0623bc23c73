"""The state machine that begins a run, ends it, and gets it out of a stall."""
from libc.math cimport INFINITY, fabs, isfinite, pow
from libc.string cimport memcpy, memset

from qnfast._iteration.iterate cimport Progress, move, project, rounding, size_of
from qnfast._kernels.simd cimport simd
from qnfast._objectives.request cimport STALE, WANT_BOTH, WANT_F, WANT_G, ask
from qnfast._results.codes cimport (
    BAD_GRADIENT, BAD_START, GRADIENT, MAXITER, NOISE_FLOOR, PRECISION, RUNNING, UNBOUNDED,
    WRONG_GRADIENT,
)

cdef int MOST_FORCED = 8


cdef class Referee:
    def __init__(self, plan, Model model not None, History history not None):
        self.model, self.history, self.probe = model, history, Probe()
        self.stopping = Stopping(history.n, plan.gtol, plan.norm, plan.ftol, plan.xrtol)
        self.maxiter = plan.maxiter
        self.reviews = plan.automatic_scaling and (plan.scaling.grows or plan.scaling.each)

    cdef void open(self) noexcept nogil:
        memset(&self.notes, 0, sizeof(Notes))
        self.stopping.clear()
        self.probe.found.round = 0
        self._ask(OPENING, WANT_F if self.request.costly else WANT_BOTH)

    cdef void resume(self) noexcept nogil:
        self.stopping.observe(self.at)
        self._begin_notes()
        self._ask(RESUMING, WANT_BOTH)

    cdef void note_step(self, const qn_pair* pair, bint accepted, double noise) noexcept nogil:
        cdef Progress* now = &self.at.now
        cdef Notes* notes = &self.notes
        self.stopping.observe(self.at)
        if now.noise and now.f < notes.noisy_f - STALE * now.noise:
            now.noise = self.request.noise = notes.noise_updates = 0
        notes.lap_length += pair.s_max
        notes.forced = 0 if accepted else notes.forced + 1
        notes.idle += 1
        notes.suspect = not self.request.costly and fabs(
            now.f - now.last_f - pair.sg - pair.sy / 2) > fabs(pair.sg) / 2 + 100 * noise
        if now.f < notes.low_f - noise or now.gnorm < 0.9 * notes.low_gnorm:
            notes.idle = 0
            notes.low_f = min(notes.low_f, now.f)
            notes.low_gnorm = min(notes.low_gnorm, now.gnorm)
        if accepted:
            notes.step_test = self.stopping.step_is_small(self.at, self.model.metric.s)

    cdef int review(self) except -1 nogil:
        cdef Iterate* at = self.at
        cdef Progress* now = &at.now
        cdef Notes* notes = &self.notes
        cdef bint rough = self.request.costly and not self.request.accurate
        cdef int step_test = notes.step_test
        notes.step_test = RUNNING
        if rough and (
            self.stopping.gradient_is_small(at, False) or now.hidden
            or (now.s_max <= 1e-6 * now.x_max if now.nit else now.gnorm <= 1e-5)
        ) and step_test == RUNNING and now.nit < self.maxiter:
            return self._refresh()
        if not rough and self.stopping.gradient_is_small(at, True):
            notes.verifying = notes.suspect and self.stopping.automatic
            return self.stall(False) if notes.verifying else self._stop(GRADIENT)
        if step_test != RUNNING:
            return self._stop(step_test)
        if now.x_max > notes.far or now.f < -1e300:
            return self._stop(UNBOUNDED)
        if now.nit >= self.maxiter:
            return self._stop(MAXITER)
        if notes.idle > 20 + 2 * min(at.n, 500) or now.gnorm == 0 or now.hidden:
            return self.stall(False)
        if self.model.standing.age == 0:
            notes.lap_end = 0
        if (self.reviews and notes.lap_end <= self.model.standing.age < self.model.period
                and self._is_crawling()):
            self.model.reset(False)
        return SEARCH

    cdef int stall(self, bint searched) except -1 nogil:
        if searched and self.notes.forced < MOST_FORCED and self.history.recall(
                self.request, self.at.now.f - rounding(&self.at.now)):
            return STEP_THERE
        if self.request.costly and not self.request.accurate:
            return self._refresh()
        self.model.metric.claim()
        self.probe.begin(self.at, self.model.metric.s, self.model.metric.y)
        return self._next_probe()

    cdef int tell(self) except -1 nogil:
        cdef Request* request = self.request
        cdef Phase phase = self.notes.phase
        if phase == OPENING:
            return self._tell_start()
        self.notes.phase = WATCHING
        if phase == REFRESHING:
            if not isfinite(simd.largest(request.n, request.g)):
                return self._stop(BAD_GRADIENT)
            self._adopt()
            self.notes.idle, self.notes.low_gnorm = 0, INFINITY
            self.model.reconsider()
            return TEST
        self.history.note_trial(request)
        if phase == PROBING:
            self.probe.tell(self.at, request)
            return self._next_probe()
        if self.history.recall(request, self.at.now.f):
            return STEP_THERE
        project(self.at, request, NULL, NULL)
        self.model.metric.direction(self.at.free_g, self.at.d)
        return TEST

    cdef int exchange(self, Tape tape) except -1:
        tape.exchange(&self.notes, sizeof(Notes))
        tape.require(self.notes.phase in (WATCHING, OPENING, RESUMING, PROBING))
        tape.require(self.notes.step_test == RUNNING)
        self.stopping.exchange(tape)
        tape.exchange(&self.probe.found.round, sizeof(int))
        if self.notes.phase == PROBING:
            self.model.metric.claim()
            self.probe.exchange(tape, self.at.n, self.model.metric.s, self.model.metric.y)
        return 0

    cdef int _stop(self, int verdict) noexcept nogil:
        self.notes.verdict = verdict
        return STOP

    cdef int _ask(self, Phase phase, int want) noexcept nogil:
        self.notes.phase = phase
        ask(self.request, want)
        return WAIT

    cdef int _adopt(self) except -1 nogil:
        """Makes the point just evaluated the iterate, without calling that a step."""
        self.history.note_step(self.request, self.at)
        move(self.at, self.request)
        self.stopping.observe(self.at)
        project(self.at, self.request, NULL, NULL)
        return 0

    cdef void _begin_notes(self) noexcept nogil:
        cdef Iterate* at = self.at
        at.now.x_max = simd.largest(at.n, at.x)
        self.notes.low_f = at.now.f
        self.notes.low_gnorm = self.notes.recovered_f = INFINITY
        self.notes.far = 1e50 * max(at.now.x_max, 1)

    cdef int _tell_start(self) except -1 nogil:
        cdef Iterate* at = self.at
        cdef Request* request = self.request
        if isfinite(request.f) and not request.have & WANT_G:
            request.want = WANT_G
            return WAIT
        if not (isfinite(request.f) and isfinite(simd.largest(at.n, request.g))):
            self.history.note_trial(request)
            if not self.notes.nudged:
                at.now.f = request.f
                if self._nudge():
                    return self._ask(OPENING, WANT_F if request.costly else WANT_BOTH)
            return self._stop(BAD_GRADIENT if isfinite(request.f) else BAD_START)
        self._adopt()
        self._begin_notes()
        at.now.first_f, self.notes.phase = at.now.f, WATCHING
        self.model.begin()
        return TEST

    cdef bint _nudge(self) noexcept nogil:
        """Moves the first point a little inside the bounds that it lies on."""
        cdef Iterate* at = self.at
        cdef Py_ssize_t i
        cdef double gap
        for i in range(at.n if at.lower else 0):
            gap = 1e-3 * min(size_of(at, i), at.upper[i] - at.lower[i])
            if at.x[i] == at.lower[i]:
                self.request.x[i] += gap
            elif at.x[i] == at.upper[i]:
                self.request.x[i] -= gap
            self.notes.nudged |= self.request.x[i] != at.x[i]
        return self.notes.nudged

    cdef bint _is_crawling(self) noexcept nogil:
        """Whether the last lap followed a curved valley whose floor is flat enough to pass.

        Steps along such a valley keep x on its walls, where the gradient is large, for
        thousands of iterations. After a reset, x settles on the floor and meets the test.
        Laps lengthen, so that resets cannot keep H from ever converging.
        """
        cdef Notes* notes = &self.notes
        cdef Progress* now = &self.at.now
        cdef long long lap = <long long>((4 * self.at.n + 20) * pow(1.5, min(now.crawls, 30)))
        cdef long long age = self.model.standing.age
        cdef bint crawling = (
            age > lap and now.s_max > 0.01 * notes.lap_length / lap
            and notes.lap_f - now.f < self.stopping.tolerated(self.at) * notes.lap_length)
        notes.lap_end, notes.lap_f, notes.lap_length = age + lap, now.f, 0
        now.crawls = min(now.crawls + crawling, 99)
        return crawling

    cdef int _refresh(self) noexcept nogil:
        """Asks for the gradient at the iterate again, by central differences."""
        cdef Request* request = self.request
        request.accurate, request.noise = True, self.at.now.noise
        request.stretch = 1 + 0.07 * (self.notes.noise_updates + 1)
        memcpy(request.x, self.at.x, request.n * sizeof(double))
        self._ask(REFRESHING, WANT_G)
        request.f, request.have = self.at.now.f, WANT_F
        return WAIT

    cdef int _next_probe(self) except -1 nogil:
        cdef int want = self.probe.ask(self.at, self.request)
        if not want:
            return self._recover()
        # Unequal steps let the probe see the truncation error of differences as noise.
        self.request.stretch = 1.5 if self.probe.found.stage % 2 else 1
        return self._ask(PROBING, want)

    cdef int _recover(self) except -1 nogil:
        cdef Iterate* at = self.at
        cdef Progress* now = &at.now
        cdef Notes* notes = &self.notes
        cdef int verdict = self.probe.found.verdict
        cdef double noise = self.probe.found.noise
        cdef bint noisier = notes.noise_updates < 3 and noise > (
            10 * max(now.noise, 2.2e-16 * fabs(now.f)) if self.request.costly else rounding(now))
        self.request.stretch, notes.idle, now.hidden = 1, 0, False
        if not self.request.costly and noise > 0.01 * max(fabs(now.f), now.first_f - now.f):
            noisier = False  # to forgive so much would let the search climb out of a minimum
        if verdict == WRONG_GRADIENT:
            return self._stop(verdict)
        if notes.verifying:
            return self._stop(GRADIENT)
        if notes.forced < MOST_FORCED and self.history.recall(
                self.request, now.f - max(100 * noise, rounding(now))):
            return STEP_THERE
        if verdict == NOISE_FLOOR and not (noisier and self.request.costly):
            return self._stop(NOISE_FLOOR if self.stopping.automatic else PRECISION)
        project(at, self.request, NULL, NULL)
        if noisier:
            now.noise, notes.noisy_f = noise, now.f
            notes.noise_updates += 1
            if self.request.costly:
                return self._refresh()
            self.model.metric.direction(at.free_g, at.d)
            return TEST
        if notes.recoveries >= 20 or not now.f < notes.recovered_f - max(
                100 * noise, 1e-6 * fabs(now.f)):
            return self._stop(verdict)
        # H may have gone blind to a variable. Start again, in units of the variables' sizes.
        notes.recoveries += 1
        notes.recovered_f, notes.forced = now.f, 0
        if self.model.scales:
            self.model.use_sizes()
        self.model.reset(False)
        return TEST
