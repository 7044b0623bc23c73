"""The equation driver: Griewank's search, and what to do when it is not enough.

With `restart` off this is the paper's method. With it on, these remedies follow in turn:

1. An updated Jacobian that fails twice, or brings little, is estimated again.
2. If a fresh Jacobian's Newton step raises the residual, a few more full steps are tried from
   there. That crosses the curved valleys near singular Jacobians, where damped steps crawl.
3. Failing that and the search, a Levenberg-Marquardt step is taken.
4. At a local minimum of the residual, the solve starts again from a few other points.

Only a point that is lower than all before it counts as an iterate, so the norm never rises.
"""
import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, copysign, fabs, isfinite

from qnfast._kernels.memory cimport from_array, to_array, vectors
from qnfast._kernels.simd cimport norm, padded, simd
from qnfast._results.codes cimport (
    BAD_GRADIENT, BAD_START, DOMAIN_EDGE, LOCAL_MINIMUM, MAXITER, NOISE_FLOOR, PRECISION, RESIDUAL,
    RUNNING, STOPPED,
)

from qnfast._roots.linear import Damped
from qnfast._roots.systems import is_finite

cdef double EPSILON = 0.05  # Griewank's, in (0, 1/6)
cdef double LONGEST = 3  # a step, against the size of x, when `restart` is on
cdef int GAMBLE = 6  # full steps in a row that may raise the residual


cdef class RootDriver:
    cdef Py_ssize_t n, size
    cdef object system, make_form, observer
    cdef bint restart, searches
    cdef double fatol, ftol, xatol, xtol  # fatol < 0 asks for the default test
    cdef double[:, ::1] work
    cdef double* x
    cdef double* g
    cdef double* d
    cdef double* x_trial
    cdef double* g_trial
    cdef double* change
    cdef object kept, kept_trial  # see System.evaluate
    cdef object fresh  # the estimate made at x, or None
    cdef double length, trial_length, first_top, step, mu, next_alpha
    cdef bint has_trial  # the trial is finite, and so can update the Jacobian
    cdef int failures, slow, stuck
    cdef double mark  # the residual's length at the last check of progress
    cdef double shown  # the residual's length at the last iterate
    cdef int patience, gambles  # reviews allowed without progress; gambles lost in a row
    cdef readonly object form, best  # best is (length, x, g)
    cdef readonly long long nit, nreset
    cdef readonly double alpha

    def __init__(self, system, make_form, x0, bint restart, bint searches, tolerances, observer):
        self.n, self.size = len(x0), padded(len(x0))
        self.system, self.make_form, self.observer = system, make_form, observer
        self.restart, self.searches = restart, searches
        self.fatol, self.ftol, self.xatol, self.xtol = tolerances
        self.work = vectors(6, self.size)
        self.x, self.g, self.d = &self.work[0, 0], &self.work[1, 0], &self.work[2, 0]
        self.x_trial, self.g_trial = &self.work[3, 0], &self.work[4, 0]
        self.change = &self.work[5, 0]
        self.best = INFINITY, x0.copy(), np.full(self.n, NAN)

    def run(self, first, long long maxiter):
        """Returns the reason to stop. `first` is the first Jacobian, or None to estimate it."""
        cdef int reason, other
        x0 = self.best[1]
        if not self._begin(x0, 3):
            self.best = INFINITY, x0, to_array(self.g_trial, self.n)
            return BAD_START
        self.first_top, self.shown = simd.largest(self.n, self.g), self.length
        self._observe()
        if first is not None:
            self.form = self.make_form(first)
        reason = self._descend(maxiter, INFINITY)
        if reason != LOCAL_MINIMUM or not (self.restart and self.searches):
            return reason
        # Past the minimum, toward the origin, and off any symmetry that x0 has.
        x, allowance = self.best[1], self.system.nfev + 2 * (self.n + 1)
        askew = np.maximum(np.abs(x), 1) * np.cos(2.4 * np.arange(self.n))
        for start in (x + 2 * (x - x0), x0 / 2, x + askew):
            if np.any(start != x0) and np.any(start != x) and self._begin(start, 0):
                other = self._descend(maxiter, self.system.nfev + allowance)
                if other not in (LOCAL_MINIMUM, DOMAIN_EDGE, BAD_GRADIENT):
                    return other
        self.form = None  # it belongs to another point
        return reason

    cdef bint _begin(self, x, int patience) except -1:
        from_array(x, self.x, self.n)
        from_array(np.zeros(self.n), self.d, self.n)
        self._evaluate(0)
        if self.has_trial:
            self._move()
        self.form = self.fresh = None
        self.mark = self.step = INFINITY
        self.mu = self.stuck = self.gambles = 0
        self.patience = patience
        return self.has_trial

    cdef int _descend(self, long long maxiter, double trial_ends) except -1:
        """Iterates. A further attempt that does not lead ends at `trial_ends` evaluations,
        or when it seems to be settling into the same minimum."""
        cdef double level = 0.99 * self.shown
        cdef int reason = RUNNING
        while reason == RUNNING:
            if self._converged():
                return RESIDUAL
            if self.nit >= maxiter:
                return MAXITER
            if trial_ends < INFINITY and self.length >= level and (
                    self.system.nfev >= trial_ends or self.slow and self.length < 1.05 * level):
                return LOCAL_MINIMUM
            reason = self._iterate()
        self.step = 0  # x cannot move any further
        if reason != STOPPED and self.fatol >= 0 and self._converged():
            return RESIDUAL
        return reason

    cdef bint _converged(self) noexcept:
        cdef double top = simd.largest(self.n, self.g), size = simd.largest(self.n, self.x)
        if self.fatol < 0:  # a small residual may be only a matter of units
            return top == 0 or top <= 1e-8 and (
                top <= 1e-7 * self.first_top or self.step <= 1e-9 * size)
        return top == 0 or (
            top <= self.fatol and top <= self.ftol * self.first_top
            and self.step <= self.xatol and not self.step > self.xtol * size)

    cdef int _iterate(self) except -1:
        cdef double before = self.length, size = max(simd.largest(self.n, self.x), 1)
        cdef double reach, alpha
        cdef bint singular, moved = False, capped = False
        if self.form is None and not self._estimate():
            return BAD_GRADIENT
        direction, singular = self.form.direction(to_array(self.g, self.n))
        from_array(direction, self.d, self.n)
        reach = simd.largest(self.n, self.d)
        self.has_trial, self.next_alpha = False, 1
        if (self.fatol < 0 and self.fresh is not None and not singular
                and reach <= 1e-9 * simd.largest(self.n, self.x)):
            if simd.largest(self.n, self.g) <= 1e-8:
                return RESIDUAL
            if self._is_rounding():
                return NOISE_FLOOR
        if 0 < reach < INFINITY and not (singular and self.restart):
            if singular or (self.restart and reach > LONGEST * size):
                simd.axpby(self.size, size * (1 if singular else LONGEST) / reach, self.d, 0,
                           NULL, self.d)
            if not self.restart:
                moved = self._search(1, 60)
            else:
                moved = self._search(1, 1)
                capped = moved and reach > LONGEST * size
                if not moved and self.fresh is not None:
                    alpha = self.next_alpha
                    moved = self._gamble() or self._search(alpha, 3)
        if not moved and self.restart and self.fresh is not None:
            if not self._damp() or (self.trial_length > 0.9999 * before and self.stuck):
                return self._diagnose(reach, singular)
            moved = True
        if self.has_trial and (moved or not self.restart or self.trial_length < 10 * before):
            self._update()
        if moved:
            self._move()
        else:
            self.alpha = 0
        if not (self.restart and self.searches) or self.length < self.shown:
            self.nit += 1
            self.shown = self.length
            if self._observe():
                return STOPPED
        if capped and self.length < before:
            before = INFINITY  # a step that was cut short cannot be blamed for bringing little
        return self._review(before, moved, reach)

    cdef bint _is_rounding(self) except -1:
        """Whether a few roundings of x would account for each equation's residual."""
        x, g = self.iterate()
        J = abs(self.system.assemble(self.fresh))
        effect = J * np.abs(x) if np.ndim(J) == 0 else J @ np.abs(x)
        return np.all(np.abs(g) <= np.maximum(16 * DBL_EPSILON * effect, 1e-8))

    cdef int _review(self, double before, bint moved, double reach) except -1:
        """Decides, from the progress made, whether to estimate again or to give up."""
        if not self.restart:
            self.stuck = 0 if self.length < 0.999 * self.mark else self.stuck + 1
            self.mark = self.mark if self.stuck else self.length
            if self.stuck > 30 + 3 * min(self.n, 1000) or not self.has_trial:
                return self._diagnose(reach, False)
            return RUNNING
        self.failures = 0 if moved else self.failures + 1
        self.slow = 0 if self.length < 0.9 * before else self.slow + 1
        if self.failures < 2 and self.slow < 3 + min(self.n // 4, 20) and self.has_trial:
            return RUNNING
        self.stuck = 0 if self.length < 0.99 * self.mark else self.stuck + 1
        self.mark, self.form = min(self.mark, self.length), None
        self.nreset += 1
        return self._diagnose(reach, False) if self.stuck > self.patience else RUNNING

    cdef int _diagnose(self, double reach, bint singular) noexcept:
        if not singular and reach <= 1e-10 * simd.largest(self.n, self.x):
            return PRECISION
        return LOCAL_MINIMUM if self.trial_length < INFINITY else DOMAIN_EDGE

    cdef bint _estimate(self) except -1:
        self.fresh = self.system.estimate(to_array(self.x, self.n), to_array(self.g, self.n),
                                          self.kept)
        self.failures = self.slow = 0
        if not is_finite(self.fresh):
            return False
        self.form = self.make_form(self.fresh)
        return True

    cdef int _evaluate(self, double alpha) except -1:
        """Evaluates x + alpha d, and sets `change` to the change in the residual."""
        simd.axpby(self.size, 1, self.x, alpha, self.d, self.x_trial)
        g, self.kept_trial = self.system.evaluate(to_array(self.x_trial, self.n))
        from_array(g, self.g_trial, self.n)
        simd.axpby(self.size, 1, self.g_trial, -1, self.g, self.change)
        self.alpha, self.trial_length = alpha, norm(self.size, self.g_trial)
        self.has_trial = isfinite(self.trial_length)
        if self.has_trial and self.trial_length < self.best[0]:
            self.best = self.trial_length, to_array(self.x_trial, self.n), g
        return 0

    cdef bint _moves(self, double alpha) noexcept:
        cdef Py_ssize_t i
        for i in range(self.n):
            if self.x[i] + alpha * self.d[i] != self.x[i]:
                return True
        return False

    cdef bint _search(self, double alpha, int most) except -1:
        """Looks for q = g'(g - g+) / |g - g+|^2 >= 1/2 + EPSILON, with steps of either sign."""
        cdef double q, distance
        # Below this, the change in g would no longer be a usable divided difference.
        cdef double least = min(1e-3, 1e-9 * (simd.largest(self.n, self.x) or 1)
                                / simd.largest(self.n, self.d))
        for _ in range(most):
            if fabs(alpha) < least or not self._moves(alpha):
                break
            self._evaluate(alpha)
            q = 0
            if self.has_trial:
                if not self.searches:
                    return True
                distance = norm(self.size, self.change)
                if distance > 0:
                    simd.axpby(self.size, 1 / distance, self.change, 0, NULL, self.change)
                    q = -simd.dot(self.size, self.g, self.change) / distance
                if q >= 0.5 + EPSILON and self.trial_length <= self.length:
                    return True
            alpha *= copysign(min(max(fabs(q), EPSILON), 0.5 + EPSILON), q or 1)
            self.next_alpha = alpha
        return False

    cdef bint _gamble(self) except -1:
        """Goes on from a rejected full step. True if that ends lower, with the trial there."""
        cdef double level = self.length, limit, reach
        cdef bint won = False
        if not self.has_trial or self.gambles >= 3:
            return False
        x, g = self.iterate()
        saved = to_array(self.d, self.n), self.kept, self.fresh
        limit = LONGEST * max(simd.largest(self.n, self.x), 1)
        for _ in range(GAMBLE):
            self._update()
            self._move()
            direction, singular = self.form.direction(to_array(self.g, self.n))
            from_array(direction, self.d, self.n)
            reach = simd.largest(self.n, self.d)
            if singular or not reach < limit:
                break
            self._evaluate(1)
            won = self.trial_length < 0.9 * level
            if won or not self.has_trial:
                break
        self.gambles = 0 if won else self.gambles + 1
        if not won:
            d, self.kept, self.fresh = saved
            from_array(x, self.x, self.n)
            from_array(g, self.g, self.n)
            from_array(d, self.d, self.n)
            self.length, self.has_trial, self.form = level, False, self.make_form(self.fresh)
        return won

    cdef bint _damp(self) except -1:
        """Finds a Levenberg-Marquardt step that lowers the residual, if there is one."""
        cdef double predicted, actual, factor = 4
        if np.ndim(self.fresh) == 0:
            return self._search_further()
        model = Damped(self.system.assemble(self.fresh), to_array(self.g, self.n))
        self.mu = self.mu or 1e-4
        for _ in range(30):
            step = model.step(self.mu)
            from_array(step, self.d, self.n)
            predicted = model.predicted(step)
            if not (predicted > 1e-9 and self._moves(1)):
                break
            self._evaluate(1)
            actual = 1 - (self.trial_length / self.length) ** 2
            if actual > 1e-3 * predicted:
                self.mu = max(self.mu * (0.1 if actual > 0.5 * predicted else 1), 1e-30)
                return True
            self.mu *= factor
            factor *= 2
        return False

    cdef bint _search_further(self) except -1:
        """With only a scalar for a Jacobian there is no gradient to damp toward."""
        if not 0 < simd.largest(self.n, self.d) < INFINITY:
            return False
        return self._search(self.next_alpha, 20)

    cdef int _update(self) except -1:
        simd.axpby(self.size, 1, self.x_trial, -1, self.x, self.change)
        s = to_array(self.change, self.n)
        simd.axpby(self.size, 1, self.g_trial, -1, self.g, self.change)
        self.form.update(s, to_array(self.change, self.n), self.kept, self.kept_trial)
        self.fresh = None
        return 0

    cdef void _move(self) noexcept:
        self.step = fabs(self.alpha) * simd.largest(self.n, self.d)
        self.x, self.x_trial = self.x_trial, self.x
        self.g, self.g_trial = self.g_trial, self.g
        self.kept, self.length = self.kept_trial, self.trial_length

    cdef bint _observe(self) except -1:
        if self.observer is None:
            return False
        row = (self.nit, self.length, simd.largest(self.n, self.g), self.alpha,
               self.step if self.alpha else 0, self.system.nfev, self.system.njev)
        return self.observer(row, *self.iterate())

    def iterate(self):
        return to_array(self.x, self.n), to_array(self.g, self.n)
