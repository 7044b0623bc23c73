# The steady iteration: linearize, solve, test, try a step, move.
#
# Here and in the files that follow, a function that returns an int leaves a new request behind, or
# a reason to stop.
from libc.math cimport INFINITY, fabs, isfinite

from qnfast._kernels.loops cimport add, all_finite, copy, fill, length, top
from qnfast._kernels.vectors cimport simd
from qnfast._numerics.precision cimport observe_digits
from qnfast._numerics.scales cimport move_inside
from qnfast._protocol.codes cimport BAD_GRADIENT, BAD_START, MAXFUN, MAXITER, RESIDUAL
from qnfast._protocol.request cimport BOTH, VALUES, ask
from qnfast._verify.diagnosis cimport line_step
from qnfast._verify.progress cimport earns_remedies
from qnfast._verify.scales cimport observe_response

cdef const int MOST_RETREATS = 3  # along a step at whose end J is not finite
cdef const double RETREAT = 0.1  # of that step
cdef const double LEAST_RADIUS = 0.1  # of |r|: a first step that is sure to matter
# Where a full step's decrease was off by less than this share of it, and of what it left, the next
# step is not corrected.
cdef const double STRAIGHT = 0.1


cdef inline bint is_straight(const Step* step, double predicted, double share) noexcept nogil:
    return fabs(step.best - predicted) < share * min(1 - step.best, step.best)


cdef int ask_values(FitDriver self, Phase phase) noexcept nogil:
    cdef Run* run = self.run
    if run.calls + run.request.earlier_calls >= self.max_nfev:
        return end(run, run.verdict if phase == TRYING and run.step.closing else MAXFUN)
    run.phase, run.calls = phase, run.calls + 1
    ask(&run.request, VALUES)
    return 0


cdef int ask_jacobian(Run* run) noexcept nogil:
    copy(run.n, run.x, run.request.x)
    copy(run.m, run.values, run.request.values)
    run.phase, run.has_jacobian = LINEARIZING, False
    run.request.want, run.request.have = BOTH, VALUES
    return 0


cdef int adopt(FitDriver self, const double* x, const double* values) except -1 nogil:
    """Makes that point the iterate."""
    cdef Run* run = self.run
    copy(run.n, x, run.x)
    copy(run.m, values, run.values)
    if is_softened(run):
        run.true_norm = true_norm(self, values)
    self.residuals.write(run, values, run.r)
    run.last_norm, run.norm = run.norm, length(run.size, NULL, run.r)
    run.norm = 0 if run.norm < 1e-300 else run.norm
    if not is_softened(run):
        run.true_norm = run.norm
    run.highest = max(run.highest, run.norm)
    if 0 < run.norm < INFINITY:
        simd.axpby(run.size, 1 / run.norm, run.r, 0, NULL, run.r)
    if not run.request.differences.used:
        observe_digits(&run.request.digits, run.m, values)
    return 0


cdef int restart(FitDriver self) noexcept nogil:
    """From the request's point."""
    cdef Run* run = self.run
    run.request.reason, run.radius, run.progress.idle, run.last_predicted = 0, 0, 0, 0
    run.has_pair = run.polished = run.doubtful = run.mispredicted = run.curved = False
    run.here, run.remedies = new_here(False), Remedies(0, False, False, False, False)
    run.here.retreats = MOST_RETREATS
    run.request.differences.accurate = False
    fill(run.n, 0, run.D)
    forget_secant(run)
    forget_kinks(run)
    run.on_ridge = False
    return ask_values(self, STARTING)


cdef int tell_start(FitDriver self) except -1 nogil:
    cdef Run* run = self.run
    adopt(self, run.request.x, run.request.values)
    if isfinite(run.norm):
        return ask_jacobian(run)
    run.highest = 0
    return retreat(self, BAD_START)


cdef int retreat(FitDriver self, int reason) except -1 nogil:
    """From a point where r or J is not finite: back along the last step, or off the bounds."""
    cdef Run* run = self.run
    copy(run.n, run.x, run.request.x)
    run.here.retreats, run.has_pair = run.here.retreats + 1, False
    if run.nit and run.here.retreats <= MOST_RETREATS:
        add(run.n, -RETREAT, run.kept_x, run.request.x)
    elif run.here.retreats > 1 or not move_inside(&run.request.scales, &run.request.box, run.n,
                                                  run.request.x):
        return end(run, reason)
    return ask_values(self, STARTING)


cdef const double* load_jacobian(FitDriver self) except? NULL nogil:
    """Returns the factors on its rows, or NULL."""
    cdef const double* slopes = self.run.weights if self.residuals.loss == LINEAR else self.trial
    if self.residuals.loss != LINEAR:
        self.residuals.slopes(self.run, self.trial)
    self.J.load(self.run, slopes)
    return slopes


cdef int tell_jacobian(FitDriver self) except -1 nogil:
    cdef Run* run = self.run
    cdef Py_ssize_t j, n = run.n
    cdef double* old_norms = self.subproblem.base
    cdef double* old_g = self.subproblem.rhs
    cdef double x_max
    copy(n, run.norms, old_norms)
    copy(n, run.g, old_g)
    cdef const double* slopes = load_jacobian(self)
    if not all_finite(n, run.norms):
        forget_secant(run)
        return retreat(self, BAD_GRADIENT)
    self.J.transposed_times(run, run.r, run.g)
    run.has_jacobian, run.request.milestones = True, run.nit + 1
    run.has_bend = run.has_pair and run.norm > 0 and not (
        run.last_predicted and is_straight(&run.step, run.last_predicted, STRAIGHT))
    if run.has_bend:
        for j in range(n):
            run.s[j] = run.kept_x[j] * run.norms[j] / run.norm
        self.J.times(run, run.s, self.change)
        simd.axpby(run.size, run.last_norm / run.norm, run.bend, 1, self.change, run.bend)
        add(run.size, -1, run.r, run.bend)
    if run.S != NULL and run.radius and run.norm and not (run.here.noise or run.on_ridge):
        update_secant(run, old_norms, old_g)
    run.has_pair = False
    for j in range(n):
        run.D[j] = 1 / self.x_scale[j] if self.x_scale else max(run.D[j], run.norms[j])
    measure_terms(self)
    if run.here.noise > 10 * precision(run) * run.terms:  # noise had inflated J, and so the terms
        return allow_for_noise(self)
    if not (run.radius or run.request.scales.given):
        x_max = top(n, NULL, run.x)
        for j in range(n):
            observe_response(&run.request.scales, n, run.x, j, run.x0[j], x_max,
                             run.terms / run.norms[j])
    if run.y != NULL and run.calls == 1 and run.norm and self.maxiter and (
            place_amplitudes(self, slopes)):
        return restart(self)
    if soften_pins(self, slopes):
        return reweigh(self, run.x0)
    run.radius = run.radius or first_radius(run)
    return iterate(self) if run.norm else end(run, RESIDUAL)


cdef inline void measure_terms(FitDriver self) noexcept nogil:
    """Where the points are rounded as the function rounds them, x adds nothing that is known."""
    cdef Run* run = self.run
    run.terms = length(run.n, run.norms, run.x) + run.norm
    if run.request.differences.rounds_x:
        run.terms = min(run.terms, CLEAR * run.highest)
    if run.y != NULL:
        run.terms += self.residuals.size_of_values(run)


cdef inline double first_radius(const Run* run) noexcept nogil:
    return max(length(run.n, run.D, run.x), LEAST_RADIUS * run.norm)


cdef int iterate(FitDriver self) except -1 nogil:
    cdef Run* run = self.run
    cdef Step* step = &run.step
    if not self.subproblem.solve(run, run.radius, run.uses_secant):
        run.uses_secant = False
        self.subproblem.solve(run, run.radius, False)
    step.closing, step.trials, step.best, step.extended = False, 0, -INFINITY, 0
    if run.on_ridge:
        return sample_side(self) if step.predicted > 0 else follow_ridge(self)
    run.verdict = first_order_test(self) if step.full else 0
    if run.verdict:
        return conclude(self)
    if run.nit >= self.maxiter:
        return end(run, MAXITER)
    if is_stalled(run):
        return stall(self)
    if run.has_bend:
        self.subproblem.correct(run, FIRST_CORRECTION)
    return ask_values(self, TRYING) if place_step(run) else stall(self)


cdef int move(FitDriver self) except -1 nogil:
    """To the kept trial."""
    cdef Run* run = self.run
    cdef Py_ssize_t j
    cdef double* s = self.subproblem.work
    cdef bint short = True, cancels = False
    for j in range(run.n):
        s[j] = run.kept_x[j] - run.x[j]
        short &= fabs(s[j]) <= line_step() * span(run, j)
        cancels |= fabs(s[j]) > fabs(run.kept_x[j])
    copy(run.m, run.r, run.bend)
    adopt(self, run.kept_x, run.kept_values)
    copy(run.n, s, run.kept_x)
    run.nit, run.polished, run.has_pair = run.nit + 1, run.step.closing, not short or (
        run.step.best > rounding(run))
    run.last_predicted = run.step.predicted if run.step.full else 0
    run.mispredicted = not is_good(1 - fabs(run.step.best / run.step.predicted - 1))
    run.curved = not is_straight(&run.step, run.step.predicted, NOTABLE)
    run.progress.idle = run.progress.idle + 1 if run.step.best < STALLED else 0
    run.linear = run.linear + 1 if run.norm > LINEAR_RATE * run.last_norm else 0
    run.here = new_here(run.here.responds and short)
    if earns_remedies(&run.progress, run.norm, 0):
        run.remedies, run.progress.remedied_f = Remedies(0, False, False, False, False), 0
    if short and not (self.ends_with_jacobian or run.doubtful or run.kinks or run.on_ridge):
        measure_terms(self)
        run.verdict = RESIDUAL if noise(run) >= 1 / AT_NOISE else run.verdict * run.step.closing
        # J has hardly changed, unless an exact fit has taken an amplitude to 0.
        if run.verdict and not (run.verdict == RESIDUAL and cancels):
            for j in range(run.n):
                run.g[j] = run.crossed[j] * run.last_norm / run.norm if run.norm else 0
            run.request.milestones = run.nit + 1
            return succeed(run)
    return ask_jacobian(run)
