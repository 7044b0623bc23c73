# The second-order check, which tests whether x is a minimizer. _verify/second_order.pxd has the
# general method, and this file adapts it to the minimization loop.
#
# First, conjugate gradients measure curvatures at x. Their residual `r` starts as a random vector.
# Then f is evaluated along four more directions, in search of a lower point:
#     1. the Newton step for the measured curvatures;
#     2. the scaled steepest descent direction;
#     3. steepest descent in only those variables whose scale seems far too small;
#     4. far beyond the Newton step, if x may be an inflection point.
#
#     product       a Hessian-vector product, measured as the change y in g over a short step s
#     d             the direction along which the check is measuring
#     trial point   the point x + t * d that is being evaluated
#     scale         the distance that counts as a large move of a variable
#     negligible    too short to matter to f or to x
# Uses: iterate, model, run, thresholds
cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, isfinite, sqrt

from qnfast._kernels.loops cimport all_finite
from qnfast._kernels.views cimport is_finite, weighted_norm
from qnfast._numerics.box cimport Box, room
from qnfast._numerics.precision cimport MIN_ROUNDINGS
from qnfast._numerics.random cimport pseudorandom
from qnfast._numerics.scales cimport enlarge
from qnfast._numerics.significance cimport significant, variation
from qnfast._protocol.request cimport Differencing
from qnfast._verify.inflection cimport look_beyond, may_be_inflection
from qnfast._verify.scales cimport is_underscaled
from qnfast._verify.second_order cimport (
    CLEAR_SNR, MAX_FLATS, MAX_PRODUCTS, PREDICTION_MARGIN, PRODUCT, TRIAL_RATIO, Check, SecondOrder,
    Trials, across_ties, longest_product, predicted_at,
)

cdef enum:
    NEWTON_LINE = 1, STEEPEST_LINE, UNDERSCALED_LINE, INFLECTION_LINE

# When f is close to 0, a curvature below FLAT_FRACTION times the largest one counts as 0. H is not
# updated with that curvature. An update would cause a long step along a set of minimizers, for a
# tiny decrease of f.
cdef const double FLAT_FRACTION = 1e-6


cdef void multiply(double factor, const double[::1] x, double[::1] out) noexcept nogil:
    """Sets out = factor * x. The SIMD kernel is avoided: with an infinite `factor`, it would write
    NaN into the vector's padding."""
    cdef Py_ssize_t i
    for i in range(x.shape[0]):
        out[i] = factor * x[i]


cdef Py_ssize_t choose_free(Run run, double[::1] scales) noexcept nogil:
    """Sets scales[i] to the scale of x[i], or to 0 if x[i] is held on a bound. Returns the number
    of free variables.

    A variable on a bound counts as free if its slope is tiny, since x may then be a saddle point.
    But if over MAX_PRODUCTS variables would be free, every variable that -g pushes against its
    bound is held.
    """
    cdef const Box* box = &run.request.box
    cdef double least = significant(run.f, variation_of(run)), slope
    cdef Py_ssize_t i, free = 0
    for i in range(run.n):
        scales[i] = scale_of(run, i)
        if box.lower:
            scales[i] = min(scales[i], box.upper[i] - box.lower[i])
            slope = fabs(run.g[i]) * longest_product() * scales[i]
            if downhill_room(run, i) == 0 and slope > least:
                scales[i] = 0
        free += scales[i] > 0
    if free > MAX_PRODUCTS:
        for i in range(run.n):
            if scales[i] and downhill_room(run, i) == 0:
                scales[i], free = 0, free - 1
    return free


cdef inline bint looks_small(Run run, Py_ssize_t i, double least) noexcept nogil:
    """Whether the scale of x[i] seems far too small, so that a much longer move could lower f."""
    return is_underscaled(scale_of(run, i), min(response_of(run, i), downhill_room(run, i)),
                          run.g[i], variation_of(run), TRIAL_RATIO * least)


cdef void enlarge_underscaled(Run run) noexcept nogil:
    """Increases each scale that seems far too small. The new scale of x[i] is 1/n of the move in
    x[i] that would change f by about f(x0) - f."""
    cdef Py_ssize_t i
    for i in range(run.n):
        if looks_small(run, i, run.check.trials.least):
            enlarge(&run.request.scales, run.n, i, response_of(run, i) / run.n)


cdef inline bint slope_is_rounding(Run run) noexcept nogil:
    """Whether the slope of f along d seems to be only rounding error. This is so if the slope is
    tiny compared with |f|, and also mispredicts f at the trial point."""
    cdef double predicted = predicted_at(&run.check.trials, run.check.trials.t)
    return -run.check.trials.slope <= MIN_ROUNDINGS * DBL_EPSILON * fabs(run.f) and fabs(
        run.f - run.trial_f - predicted) > predicted / 2 + 4 * epsilon_of_x(run) * fabs(run.f)


cdef bint newton_step_is_negligible(Run run) noexcept nogil:
    cdef double decrease = run.check.decrease
    return decrease <= run.check.least or is_negligible(
        run, run.work.newton, max(decrease, run.monitor.predicted), 1)


cdef bint shows_minimum(Run run) noexcept nogil:
    """Whether the measured curvatures predict no significant decrease."""
    return newton_step_is_negligible(run) or (
        run.check.sure_decrease <= run.check.least and not leaves_it_to_h(run))


cdef inline bint leaves_it_to_h(Run run) noexcept nogil:
    """Whether f is close to 0 and the Newton step promises little more decrease than -Hg does."""
    return run.monitor.nearing_zero and (
        run.check.decrease <= PREDICTION_MARGIN * run.monitor.predicted)


@cython.final
cdef class Checker(SecondOrder):
    cdef Run run
    cdef Monitor* monitor
    cdef const Differencing* differences

    def __cinit__(self, Run run):
        self.run, self.monitor, self.differences = run, &run.monitor, &run.request.differences
        self.now, self.n, self.d = &run.check, run.n, &run.d[0]

    cdef void _attach(self) noexcept nogil:
        """Sets the base class's pointers to the work vectors. This cannot be done in the
        constructor, because the vectors are allocated at their first use."""
        self.scales, self.r = &self.run.work.scales[0], &self.run.work.r[0]
        self.newton = &self.run.work.newton[0]

    cdef int start(self) except -1 nogil:
        self.run.make_work()
        self.run.work.clear()
        self._attach()
        round_iterate(self.run)
        cdef Py_ssize_t free = choose_free(self.run, self.run.work.scales)
        if free < self.monitor.free:
            self.now.valley_f = INFINITY  # a valley that an earlier check found has met a bound
        self.monitor.free, self.monitor.doubtful = free, False
        if not (self.monitor.free > 3 * MAX_PRODUCTS and self._break_symmetry()):
            self._begin_products()
        return 0

    cdef void _prepare(self) noexcept nogil:
        cdef Check* now = self.now
        self.monitor.aimed = self.monitor.across = False
        self.prepare(1)
        # `least` is the smallest decrease of f that matters. `vanished` means that f already counts
        # as 0. In that case, a point counts as lower only if its f is negative.
        now.least = max(2 * self.run.f if self.monitor.vanished else 0,
                        significant_decrease(self.run), rounding(self.run))
        now.least_if_flat = max(now.least, PREDICTION_MARGIN * self.monitor.predicted)
        now.f, now.rounding = self.run.f, rounding(self.run)
        now.error, now.plateau = scaled_error(self.run), 1
        if now.error and self.monitor.free <= MAX_PRODUCTS:
            self.seek_flattest(self.differences.central)
            now.near = True
        if self.monitor.nearing_zero:
            now.flat_fraction = FLAT_FRACTION

    cdef void _begin_products(self) noexcept nogil:
        """Starts conjugate gradients, and sets the limit on their Hessian-vector products.

        With few free variables, two or three products per variable are allowed, since inexact
        products slow convergence. With many, only a few directions can be explored. g is then added
        to the random residual `r`, so that the direction of g is explored too.
        """
        cdef Py_ssize_t i, free = self.monitor.free
        cdef int sweeps = 3 if self.differences.central else 2
        cdef bint samples = free > MAX_PRODUCTS
        cdef double slope = 0
        if samples:
            slope = weighted_norm(self.run.work.scales, self.run.g) / sqrt(free)
        self._prepare()
        for i in range(self.run.n):
            if room(&self.run.request.box, i, self.run.x[i], -self.r[i]) == 0:
                self.r[i] = -self.r[i]
            if self.scales[i] and slope > 0:
                self.r[i] += self.run.g[i] / slope
        self.now.most = MAX_PRODUCTS if samples else sweeps * free + 1
        self.now.spare = min(self.run.nit // 4, 100) if samples and not self.run.error else 0
        self.begin(free)

    cdef bint _break_symmetry(self) noexcept nogil:
        """Starts conjugate gradients in directions that break a symmetry of x. Returns False if x
        shows no symmetry.

        The iteration preserves any symmetry of x0, and so may end at a saddle point. A few random
        directions would miss the negative curvature there. So the residual `r` starts nonzero only
        in two kinds of variable: those whose g[i] has always been 0, and those with equal |x[i]|.
        The more such variables there are, the more products are allowed.
        """
        cdef Py_ssize_t i, count = 0
        self._prepare()
        across_ties(self.run.n, &self.run.x[0], self.scales, self.r, &self.run.work.y[0])
        for i in range(self.run.n):
            if self.scales[i] and self.run.peaks[i] <= 0:
                self.r[i] = pseudorandom(i, 0) / self.scales[i]
            count += self.r[i] != 0
        self.now.most = min(count, 2 + min(self.run.nit, 100) * count // (2 * self.monitor.free))
        self.now.flats, self.monitor.across = MAX_FLATS - 1, True
        self.begin(count)
        return count > 0

    cdef int tell(self) except -1 nogil:
        cdef Check* now = self.now
        cdef Py_ssize_t i
        self._attach()
        if now.stage != PRODUCT:
            if now.trials.grows and slope_is_rounding(self.run):
                now.trials.longest = 0
            self.tell_trial(self.run.f - self.run.trial_f,
                            self.differences.inexact and not rounds_x(self.run))
            return 0
        if not (isfinite(self.run.trial_f) and is_finite(self.run.trial_g)):
            now.done = now.partial = True
            return 0
        for i in range(self.run.n):
            self.run.work.s[i] = self.run.trial_x[i] - self.run.x[i]
            self.run.work.y[i] = self.run.trial_g[i] - self.run.g[i] if self.scales[i] else 0
        cdef double slope = self.run.simd.dot(self.run.n, &self.run.work.s[0], &self.run.g[0])
        self.tell_product(self.run.trial_f - self.run.f, &self.run.work.s[0], &self.run.work.y[0],
                          &self.run.g[0], &self.run.g[0])
        # By the trapezoid rule, f should change by s'g + s'y / 2 over the step s. `now.mismatch` is
        # the error of that prediction. A kink in f causes an error of up to s'y / 2, and seldom has
        # a small g. So less error is allowed in a `settled` run, whose g is still above gtol.
        cdef double allowed = fabs(now.sy) / 10 if self.monitor.settled else (
            fabs(slope) + fabs(now.sy))
        self.monitor.doubtful |= not self.differences.used and now.mismatch > (
            allowed + CLEAR_SNR * (rounding(self.run) + rounding_through_x(self.run)))
        return 0

    cdef bint _is_between_sweeps(self) noexcept nogil:
        """Whether the number of products so far equals the number of free variables. Any residual
        `r` that remains then lies in directions where H is far too small. So the next d is
        preconditioned by diag(scales^2) instead of H."""
        return self.now.products == self.monitor.free and not self.now.flat

    cdef void _aim_by_scales(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n):
            self.d[i] = -self.r[i] * self.scales[i] * self.scales[i]

    cdef double precondition(self) except? -1 nogil:
        """Sets the next direction d of conjugate gradients. The preconditioner is normally H. If H
        may be indefinite, diag(scales^2) is used instead."""
        cdef bint definite = self.run.hessian.definite, aimed = self.monitor.aimed
        self.monitor.aimed = False
        if self._is_between_sweeps() or not (definite or aimed):
            self._aim_by_scales()
            definite = False
        elif not aimed:
            self.run.hessian.direction(self.r, self.d)
        if not all_finite(self.n, self.d):
            return NAN
        if not definite or self.run.model.fresh:
            return 0
        return fabs(self.run.simd.dot(self.n, self.r, self.d))

    cdef int learn(self, const double* s, const double* y) except -1 nogil:
        """Makes the next direction d conjugate to the step s. If H is positive definite, this is
        done by updating H with (s, y)."""
        cdef Py_ssize_t i
        cdef double weight
        self.monitor.aimed = True
        if not self.run.hessian.definite:
            self._aim_by_scales()
            weight = self.run.simd.dot(self.n, self.d, y) / self.now.sy
            for i in range(self.n):
                self.d[i] -= weight * s[i]
        elif absorb_pair(self.run, s, y, self.r):
            # An evaluation has overwritten `free_g`. The unprojected g is good enough to scale H.
            self.run.free_g = &self.run.g[0]
            reset_model(self.run, False)
            self.monitor.aimed, self.now.partial = False, True
        return 0

    cdef double product_step(self, double t, double curvature) noexcept nogil:
        """Returns the t to use for a Hessian-vector product over the step t * d.

        The step must be long enough to survive the rounding of x: at least about 1000 * eps * |x|.
        If the user's function rounds x to single precision, the factor 1000 becomes 30. t is also
        varied slightly at random, so that a later check does not evaluate the same point.
        """
        cdef double unit = 1 / self.length(self.d), x = 0
        cdef Py_ssize_t i
        if not curvature and (self.now.error or self.run.noise
                              or epsilon_of_x(self.run) > DBL_EPSILON):
            t = longest_product() * unit
        for i in range(self.n):
            if self.scales[i]:
                x = max(x, fabs(self.d[i] * unit / self.scales[i] * self.run.x[i] / self.scales[i]))
        cdef double roundings = 30 if rounds_x(self.run) else MIN_ROUNDINGS
        t = max(t, x * epsilon_of_x(self.run) * roundings * unit)
        return t * (1 + pseudorandom(self.now.products, self.now.round) / 8)

    cdef double farthest(self) noexcept nogil:
        cdef double t = INFINITY
        cdef Py_ssize_t i
        for i in range(self.n):
            if self.scales[i] and self.d[i]:
                t = min(t, max(fabs(self.run.x[i]), self.scales[i]) / fabs(self.d[i]))
        return t

    cdef bint place(self, double t) except -1 nogil:
        """Sets the trial point to x + t * d. For a Hessian-vector product, x - t * d is used
        instead if the bounds shorten that step less."""
        cdef double ahead = self._place(t)
        if self.now.stage == PRODUCT and self.run.request.box.lower:
            self.now.t = t if fabs(self._place(-t)) <= 1.01 * fabs(ahead) else -t
            self._place(self.now.t)
        return is_finite(self.run.trial_x) and has_left_iterate(self.run)

    cdef double _place(self, double t) noexcept nogil:
        """Sets the trial point to x + t * d, clipped to the bounds. Returns the dot product of the
        residual `r` with the step taken."""
        cdef double total = 0
        cdef Py_ssize_t i
        for i in range(self.n):
            self.run.trial_x[i] = admissible(self.run, i, self.run.x[i] + t * self.d[i]) if (
                self.scales[i] or self.now.lines) else self.run.x[i]
            total += self.r[i] * (self.run.trial_x[i] - self.run.x[i])
        return total

    cdef bint is_too_short(self, double t) noexcept nogil:
        cdef double decrease = predicted_at(&self.now.trials, t)
        multiply(self.now.trials.sign * t, self.run.d, self.run.work.y)
        return is_negligible(self.run, self.run.work.y,
                             decrease if decrease > rounding(self.run) else 0, 1)

    cdef bint further_line(self) except -1 nogil:
        if self.monitor.across:
            self._begin_products()
        elif self.now.lines == NEWTON_LINE and not newton_step_is_negligible(self.run):
            if leaves_it_to_h(self.run):
                self.now.partial = True
                return False
            self._begin_newton()
        elif self.now.lines == STEEPEST_LINE:
            self._begin_steepest()
        elif self.now.lines == UNDERSCALED_LINE:
            self._begin_underscaled()
        elif self.now.lines == INFLECTION_LINE and may_be_inflection(
                self.now.decrease, self.length(self.newton), self.run.last_f - self.run.f,
                variation_of(self.run)):
            look_beyond(self._begin_along(self.run.work.newton, 0, self.now.least_if_flat), 1)
        return self.now.lines <= INFLECTION_LINE

    cdef Trials* _begin_along(self, const double[::1] step, double second,
                              double least) noexcept nogil:
        """Begins a search for a lower f along `step`. `second` is the second derivative of f along
        `step`. `least` is the smallest decrease that matters. At the first trial point, the slope
        predicts a decrease of 8 * `least`."""
        cdef double unit = 1 / self.length(&step[0])
        multiply(unit, step, self.run.d)
        cdef double slope = self.run.simd.dot(self.n, &self.run.g[0], self.d)
        cdef Trials* trials = self.begin_trials(TRIAL_RATIO * least / fabs(slope), slope,
                                                second * unit * unit)
        trials.least = least
        if not slope < 0:
            trials.most = 0
        return trials

    cdef void _begin_newton(self) noexcept nogil:
        """Begins a search along the Newton step. The first step is normally cut so that no variable
        moves by more than its scale. It may be longer if a significant decrease of f requires
        that."""
        cdef Trials* trials = self._begin_along(self.run.work.newton, 2 * self.now.decrease,
                                                self.now.least)
        trials.t, trials.shrinks = min(self.length(self.newton), max(1, trials.t)), True

    cdef void _begin_steepest(self) noexcept nogil:
        """Evaluates f once along -diag(scales^2) * g, at the shortest step that is not negligible.

        H may be so small in some variable that conjugate gradients never moved it. This step tests
        such a variable. If conjugate gradients converged, the step is tried only if it promises far
        more decrease than the Newton step.
        """
        cdef double[::1] step = self.run.work.s
        cdef Py_ssize_t i
        for i in range(self.n):
            step[i] = -self.run.g[i] * self.scales[i] * self.scales[i]
        cdef Trials* trials = self._begin_along(step, 0, self.now.least)
        cdef double curvature = max(variation(self.run.f, variation_of(self.run)),
                                    self.now.max_curvature)
        cdef double longest = self.farthest()
        trials.t, trials.most = max(trials.t, DBL_EPSILON), 0
        if self.now.complete and not trials.slope * (trials.slope / curvature) > (
                CLEAR_SNR * max(self.now.least, self.now.decrease)):
            return
        while trials.t <= longest and trials.slope < 0:
            multiply(trials.t, self.run.d, step)
            if not is_negligible(self.run, step, predicted_at(trials, trials.t), 1):
                trials.most = 1
                return
            trials.t *= 2

    cdef void _begin_underscaled(self) noexcept nogil:
        """Begins a search in the variables whose scale seems far too small. H is too small in those
        variables too, so the iteration has hardly moved them.

        The direction is -g[i] * L[i]^2, where L[i] is the move of x[i] that changes f by about
        f(x0) - f. The first step moves no variable by more than its scale. Later steps grow until f
        changes.
        """
        cdef double[::1] step = self.run.work.s
        cdef double least = max(self.now.least, significant_fraction(self.run))
        cdef Py_ssize_t i
        for i in range(self.n):
            step[i] = 0
            if looks_small(self.run, i, least):
                step[i] = -self.run.g[i] * response_of(self.run, i) * response_of(self.run, i)
        cdef Trials* trials = self._begin_along(step, 0, least)
        trials.longest, trials.t = trials.t, min(1, trials.t)
        trials.stride, trials.grows = TRIAL_RATIO * TRIAL_RATIO, True
