# A minimization's side of _verify/second_order.pxd. After the products, trials follow three further
# lines: the Newton step, the scaled gradient, and the variables whose scale is far too small.
cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, isfinite, sqrt

from qnfast._kernels.loops cimport all_finite, fill, length
from qnfast._numerics.box cimport Box, room
from qnfast._numerics.precision cimport RESOLVED
from qnfast._numerics.random cimport pseudorandom
from qnfast._numerics.scales cimport enlarge
from qnfast._numerics.significance cimport significant, variation
from qnfast._solvers.minimize.run cimport Run
from qnfast._verify.scales cimport is_underscaled
from qnfast._verify.second_order cimport (
    BEYOND, CLEAR, MOST_FLATS, MOST_PRODUCTS, PRODUCT, STRIDE, Check, SecondOrder, Trials,
    across_ties, longest_product, predicted_at,
)

cdef enum:  # the work vectors
    SCALES, RESIDUAL, NEWTON_STEP, LAST_S, LAST_Y, WORK_VECTORS

cdef enum:
    NEWTON_LINE = 1, STEEPEST_LINE, UNDERSCALED_LINE

# Where f is nearing 0, a direction that is nearly flat can remove the rest of it by a long step,
# and lead x far along a set of minima. So H does not learn such a direction.
cdef const double NEARLY_FLAT = 1e-6


cdef inline double* work(const Run* run, int row) noexcept nogil:
    return run.work + row * run.size


cdef void multiply(Py_ssize_t n, double factor, const double* x, double* out) noexcept nogil:
    """The factor may be infinite, so this keeps off the padding, where the kernels need zeros."""
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = factor * x[i]


cdef bint has_left_iterate(const Run* run) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(run.n):
        if run.request.x[i] != run.x[i]:
            return True
    return False


cdef Py_ssize_t choose_free(const Run* run, double* scales) noexcept nogil:
    """Sets the scales, and returns how many are not 0. A variable on its bound is held unless its
    slope points inward; but a few whose slope is negligible may hide a saddle."""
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
    if free > MOST_PRODUCTS:
        for i in range(run.n):
            if scales[i] and downhill_room(run, i) == 0:
                scales[i], free = 0, free - 1
    return free


cdef inline bint looks_small(const Run* run, Py_ssize_t i, double least) noexcept nogil:
    return is_underscaled(scale_of(run, i), min(response_of(run, i), downhill_room(run, i)),
                          run.g[i], variation_of(run), STRIDE * least)


cdef void enlarge_underscaled(Run* run) noexcept nogil:
    """Raises the scale of each such x[i] to (f0 - f) / (n max |g[i]|)."""
    cdef Py_ssize_t i
    for i in range(run.n):
        if looks_small(run, i, run.check.trials.least):
            enlarge(&run.request.scales, run.n, i, response_of(run, i) / run.n)


cdef inline bint slope_is_rounding(const Run* run) noexcept nogil:
    """Whether the slope is so small that it may be, and the trial has not borne it out."""
    cdef double predicted = predicted_at(&run.check.trials, run.check.trials.t)
    return -run.check.trials.slope <= RESOLVED * DBL_EPSILON * fabs(run.f) and fabs(
        run.f - run.trial_f - predicted) > predicted / 2 + 4 * epsilon_of_x(run) * fabs(run.f)


cdef bint newton_step_is_negligible(const Run* run) noexcept nogil:
    cdef double decrease = run.check.decrease
    return decrease <= run.check.least or is_negligible(
        run, work(run, NEWTON_STEP), max(decrease, run.monitor.predicted), 1)


cdef bint shows_minimum(const Run* run) noexcept nogil:
    """After a check that found no lower point: whether it predicts none either."""
    return newton_step_is_negligible(run) or (
        run.check.sure_decrease <= run.check.least and not leaves_it_to_h(run))


cdef inline bint leaves_it_to_h(const Run* run) noexcept nogil:
    """Where f is nearing 0, H's own short step may do as well as the Newton step."""
    return run.monitor.nearing_zero and run.check.decrease <= BEYOND * run.monitor.predicted


@cython.final
cdef class Checker(SecondOrder):
    cdef void attach(self, Minimizer driver) noexcept nogil:
        """Before each use, since one driver may serve many runs."""
        cdef Run* run = driver.run
        self.driver, self.run, self.now, self.n = <void*>driver, run, &run.check, run.n
        self.scales, self.r, self.d = work(run, SCALES), work(run, RESIDUAL), run.d
        self.newton = work(run, NEWTON_STEP)

    cdef int start(self, Minimizer driver) except -1 nogil:
        cdef Run* run = driver.run
        fill(WORK_VECTORS * run.size, 0, provide(driver, &run.work, WORK_VECTORS))
        self.attach(driver)
        round_iterate(run)
        run.monitor.free = choose_free(run, work(run, SCALES))
        run.monitor.doubtful = False
        if not (run.monitor.free > 3 * MOST_PRODUCTS and self._break_symmetry()):
            self._begin_products()
        return 0

    cdef void _prepare(self) noexcept nogil:
        cdef Run* run = self.run
        cdef Check* now = self.now
        run.monitor.aimed = run.monitor.across = False
        self.prepare(1)
        # Once f has vanished, only a negative f is significantly lower.
        now.least = max(2 * run.f if run.monitor.vanished else 0, significant_decrease(run),
                        rounding(run))
        now.least_if_flat = max(now.least, BEYOND * run.monitor.predicted)
        now.f, now.rounding, now.error, now.plateau = run.f, rounding(run), scaled_error(run), 1
        if now.error and run.monitor.free <= MOST_PRODUCTS:
            self.seek_flattest(run.request.differences.central)
            now.near = True
        if run.monitor.nearing_zero:
            now.flat_share = NEARLY_FLAT

    cdef void _begin_products(self) noexcept nogil:
        """Inexact ones need further sweeps over the variables, and one lies after the first.
        Where they cannot span the space, half of r is the gradient."""
        cdef Run* run = self.run
        cdef Py_ssize_t i, free = run.monitor.free
        cdef int sweeps = 3 if run.request.differences.central else 2
        cdef bint samples = free > MOST_PRODUCTS
        cdef double slope = length(run.n, self.scales, run.g) / sqrt(free) if samples else 0
        self._prepare()
        for i in range(run.n):
            if room(&run.request.box, i, run.x[i], -self.r[i]) == 0:
                self.r[i] = -self.r[i]
            if self.scales[i] and slope > 0:
                self.r[i] += run.g[i] / slope
        self.now.most = MOST_PRODUCTS if samples else sweeps * free + 1
        self.now.spare = min(run.nit // 4, CLEAR) if samples and not run.error else 0
        self.begin(free)

    cdef bint _break_symmetry(self) noexcept nogil:
        """No step leaves a symmetry of the start, and a sample seldom finds a saddle across it. So
        the first products are for an r that lies wholly across it: in the variables that have had
        no slope, and in the differences of equal ones. The larger their share, the more of the
        run's calls they may take. False if there are none."""
        cdef Run* run = self.run
        cdef Py_ssize_t i, count = 0
        self._prepare()
        across_ties(run.n, run.x, self.scales, self.r, work(run, LAST_Y))
        for i in range(run.n):
            if self.scales[i] and run.peaks[i] <= 0:
                self.r[i] = pseudorandom(i, 0) / self.scales[i]
            count += self.r[i] != 0
        self.now.most = min(count, 2 + min(run.nit, CLEAR) * count // (2 * run.monitor.free))
        self.now.flats, run.monitor.across = MOST_FLATS - 1, True
        self.begin(count)
        return count > 0

    cdef int tell(self) except -1 nogil:
        cdef Run* run = self.run
        cdef Check* now = self.now
        cdef double* s = work(run, LAST_S)
        cdef double* y = work(run, LAST_Y)
        cdef Py_ssize_t i
        if now.stage != PRODUCT:
            if now.trials.grows and slope_is_rounding(run):
                now.trials.longest = 0
            self.tell_trial(run.f - run.trial_f,
                            run.request.differences.inexact and not rounds_x(run))
            return 0
        if not (isfinite(run.trial_f) and all_finite(run.n, run.request.derivatives)):
            now.done = now.partial = True
            return 0
        for i in range(run.n):
            s[i] = run.request.x[i] - run.x[i]
            y[i] = run.request.derivatives[i] - run.g[i] if self.scales[i] else 0
        cdef double slope = run.simd.dot(run.n, s, run.g)
        self.tell_product(run.trial_f - run.f, s, y, run.g, run.g)
        # A kink makes a mismatch of up to s'y / 2. A small gradient speaks against one.
        cdef double allowed = fabs(now.sy) / 10 if run.monitor.settled else (
            fabs(slope) + fabs(now.sy))
        run.monitor.doubtful |= not run.request.differences.used and now.mismatch > (
            allowed + CLEAR * (rounding(run) + rounding_through_x(run)))
        return 0

    cdef bint _is_between_sweeps(self) noexcept nogil:
        """What a whole sweep has left of r lies where H is far too small to lead. One product along
        the scaled r gives H that direction."""
        return self.now.products == self.run.monitor.free and not self.now.flat

    cdef void _aim_by_scales(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n):
            self.d[i] = -self.r[i] * self.scales[i] * self.scales[i]

    cdef double precondition(self) except? -1 nogil:
        """The scales stand in for an H that may be indefinite."""
        cdef Run* run = self.run
        cdef bint definite = (<Minimizer>self.driver).hessian.definite, aimed = run.monitor.aimed
        run.monitor.aimed = False
        if self._is_between_sweeps() or not (definite or aimed):
            self._aim_by_scales()
            definite = False
        elif not aimed:
            (<Minimizer>self.driver).hessian.direction(self.r, self.d)
        if not all_finite(self.n, self.d):
            return NAN
        return fabs(run.simd.dot(self.n, self.r, self.d)) if definite and not run.model.fresh else 0

    cdef int learn(self, const double* s, const double* y) except -1 nogil:
        """An update of H makes d conjugate by itself."""
        cdef Run* run = self.run
        cdef Py_ssize_t i
        cdef double weight
        run.monitor.aimed = True
        if not (<Minimizer>self.driver).hessian.definite:
            self._aim_by_scales()
            weight = run.simd.dot(self.n, self.d, y) / self.now.sy
            for i in range(self.n):
                self.d[i] -= weight * s[i]
        elif absorb_pair(<Minimizer>self.driver, s, y, self.r):
            run.free_g = run.g  # the trial has overwritten it, and only its length is needed
            reset_model(<Minimizer>self.driver, False)
            run.monitor.aimed, self.now.partial = False, True
        return 0

    cdef double product_step(self, double t, double curvature) noexcept nogil:
        """At least 1000 roundings of x, or 30 where the points are rounded as f rounds them. The
        jitter keeps a later round at the same x from repeating a point."""
        cdef Run* run = self.run
        cdef double unit = 1 / self.length(self.d), x = 0
        cdef Py_ssize_t i
        if not curvature and (self.now.error or run.noise or epsilon_of_x(run) > DBL_EPSILON):
            t = longest_product() * unit
        for i in range(self.n):
            if self.scales[i]:
                x = max(x, fabs(self.d[i] * unit / self.scales[i] * run.x[i] / self.scales[i]))
        t = max(t, x * epsilon_of_x(run) * (30 if rounds_x(run) else RESOLVED) * unit)
        return t * (1 + pseudorandom(self.now.products, self.now.round) / 8)

    cdef double farthest(self) noexcept nogil:
        cdef double t = INFINITY
        cdef Py_ssize_t i
        for i in range(self.n):
            if self.scales[i] and self.d[i]:
                t = min(t, max(fabs(self.run.x[i]), self.scales[i]) / fabs(self.d[i]))
        return t

    cdef bint place(self, double t) except -1 nogil:
        """A product takes the side on which the bounds leave more room."""
        cdef double ahead = self._place(t)
        if self.now.stage == PRODUCT and self.run.request.box.lower:
            self.now.t = t if fabs(self._place(-t)) <= 1.01 * fabs(ahead) else -t
            self._place(self.now.t)
        return all_finite(self.n, self.run.request.x) and has_left_iterate(self.run)

    cdef double _place(self, double t) noexcept nogil:
        """Returns r's."""
        cdef Run* run = self.run
        cdef double total = 0
        cdef Py_ssize_t i
        for i in range(self.n):
            run.request.x[i] = admissible(run, i, run.x[i] + t * self.d[i]) if (
                self.scales[i] or self.now.lines) else run.x[i]
            total += self.r[i] * (run.request.x[i] - run.x[i])
        return total

    cdef bint is_too_short(self, double t) noexcept nogil:
        cdef double decrease = predicted_at(&self.now.trials, t)
        multiply(self.n, self.now.trials.sign * t, self.d, work(self.run, LAST_Y))
        return is_negligible(self.run, work(self.run, LAST_Y),
                             decrease if decrease > rounding(self.run) else 0, 1)

    cdef bint further_line(self) except -1 nogil:
        if self.run.monitor.across:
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
        return self.now.lines <= UNDERSCALED_LINE

    cdef Trials* _begin_along(self, const double* step, double second, double least) noexcept nogil:
        """Makes d the multiple of `step` whose length is 1. The first t is that at which the slope
        predicts STRIDE times the least decrease."""
        cdef double unit = 1 / self.length(step)
        multiply(self.n, unit, step, self.d)
        cdef double slope = self.run.simd.dot(self.n, self.run.g, self.d)
        cdef Trials* trials = self.begin_trials(STRIDE * least / fabs(slope), slope,
                                                second * unit * unit)
        trials.least, trials.most = least, trials.most * (slope < 0)
        return trials

    cdef void _begin_newton(self) noexcept nogil:
        """No longer than the scales, unless it takes that for a significant decrease."""
        cdef Trials* trials = self._begin_along(self.newton, 2 * self.now.decrease, self.now.least)
        trials.t, trials.shrinks = min(self.length(self.newton), max(1, trials.t)), True

    cdef void _begin_steepest(self) noexcept nogil:
        """H can be so small in a variable that the products never reach it. Then the shortest step
        that is not negligible, down the gradient in units of the scales, shows that. It is not
        needed after a complete measurement whose decrease is about the least that the slope
        implies."""
        cdef Run* run = self.run
        cdef double* step = work(run, LAST_S)
        cdef Py_ssize_t i
        for i in range(self.n):
            step[i] = -run.g[i] * self.scales[i] * self.scales[i]
        cdef Trials* trials = self._begin_along(step, 0, self.now.least)
        cdef double curvature = max(variation(run.f, variation_of(run)), self.now.stiffest)
        cdef double longest = self.farthest()
        trials.t, trials.most = max(trials.t, DBL_EPSILON), 0
        if self.now.complete and not trials.slope * (trials.slope / curvature) > (
                CLEAR * max(self.now.least, self.now.decrease)):
            return
        while trials.t <= longest and trials.slope < 0:
            multiply(self.n, trials.t, self.d, step)
            if not is_negligible(run, step, predicted_at(trials, trials.t), 1):
                trials.most = 1
                return
            trials.t *= 2

    cdef void _begin_underscaled(self) noexcept nogil:
        """H is far too small in such variables. This goes down the gradient in units of the
        responses, in steps that grow from the scales until f changes."""
        cdef Run* run = self.run
        cdef double* step = work(run, LAST_S)
        cdef double least = max(self.now.least, significant_share(run))
        cdef Py_ssize_t i
        for i in range(self.n):
            step[i] = 0
            if looks_small(run, i, least):
                step[i] = -run.g[i] * response_of(run, i) * response_of(run, i)
        cdef Trials* trials = self._begin_along(step, 0, least)
        trials.longest, trials.t, trials.stride = trials.t, min(1, trials.t), STRIDE * STRIDE
        trials.grows = True
