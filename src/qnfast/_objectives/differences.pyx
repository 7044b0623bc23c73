"""Gradients by finite differences, with steps that follow the size of x and the noise of f.

A gradient is found in rounds. Each plans one or two offsets for every open component, evaluates
them (together, if there are workers), and closes the components whose difference is usable.
One that rounding swallowed is tried again further out, and one that left the domain is tried
on the other side.
"""
import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, cbrt, fabs, isfinite, sqrt
from libc.string cimport memset

from qnfast._kernels.memory cimport to_array, vectors
from qnfast._objectives.base cimport Objective, Python, read_value
from qnfast._objectives.request cimport STALE, WANT_BOTH, WANT_F, WANT_G, Request
from qnfast._objectives.watch cimport Watch, glance
from qnfast._results.codes cimport MAXFUN, RUNNING

from qnfast._base.inputs import returned_imaginary

cdef enum:  # the rows of `work`
    FORWARD_GAIN  # the factor by which a forward step had to grow
    CURVATURE  # from the last central difference, or 0
    SPAN  # the distance over which f changes its shape, where that is known to be short; or 0
    LAST_STEP  # of the last central difference
    LENGTH  # of the step in this round; 0 once the component is closed
    SIDE  # +-1 where only that side may be used, else 0
    POINT  # two rows: the values that x[i] takes
    VALUE = POINT + 2  # two rows: f there
    ROWS = VALUE + 2

cdef int MOST_ROUNDS = 12


cdef inline double size_at(const Request* request, Py_ssize_t i) noexcept nogil:
    return max(fabs(request.x[i]), min(request.typical[i], 1))


cdef int supply_value(Objective inner, Request* request) except -1 nogil:
    """Makes sure of f at x. Returns MAXFUN if that limit forbids it."""
    if not request.have & WANT_F:
        if request.nfev >= request.maxfun:
            return MAXFUN
        request.nfev += 1
        inner.value(request.x, request.n, &request.f)
        request.have = WANT_F
    return 0


cdef class Differences(Objective):
    cdef Objective inner
    cdef bint always_central
    cdef const double[::1] absolute, relative  # the user's steps, or None
    cdef object mapper  # evaluates a list of points, or None
    cdef double[:, ::1] work
    cdef double noise, noisy_f  # of f, as far as second differences have shown it, and f then
    cdef double level  # the largest |f| at which a gradient was wanted

    def __init__(self, Objective inner, Py_ssize_t n, bint central, absolute, relative, mapper):
        self.inner, self.always_central, self.mapper = inner, central, mapper
        self.absolute, self.relative = absolute, relative
        self.needs_gil = inner.needs_gil or mapper is not None
        self.differences = True
        self.work = vectors(ROWS, n)

    cdef void clear(self) noexcept nogil:
        memset(&self.work[0, 0], 0, LENGTH * self.work.shape[1] * sizeof(double))
        self.level = self.noise = 0

    cdef int evaluate(self, Request* request, Watch watch) except -1 nogil:
        cdef int points = 2 if self.always_central or request.accurate else 1, attempt, limit
        cdef Py_ssize_t i, pending
        cdef double noise
        if supply_value(self.inner, request):
            return MAXFUN
        if not (request.want & WANT_G and isfinite(request.f)):
            return 0
        request.accurate, request.lowest_f = points == 2, request.f
        request.error = request.relative_error = 0
        request.hidden = True
        request.inexact, self.level = True, max(self.level, fabs(request.f))
        if fabs(request.f - self.noisy_f) > STALE * self.noise:
            self.noise = 0
        noise = max(request.noise, self.noise, DBL_EPSILON * fabs(request.f))
        for i in range(request.n):
            self.work[LENGTH, i] = self._first_length(request, i, points, noise)
            self.work[SIDE, i] = request.g[i] = 0
        for attempt in range(MOST_ROUNDS):
            pending = 0
            for i in range(request.n):
                pending += self.work[LENGTH, i] > 0 and self._plan(request, i, points)
            if not pending:
                break
            if request.nfev + points * pending > request.maxfun:
                return MAXFUN
            limit = self._sample(request, points, watch)
            if limit != RUNNING:
                return limit
            for i in range(request.n):
                if self.work[LENGTH, i] > 0:
                    self._digest(request, i, points, noise, attempt == MOST_ROUNDS - 1)
        request.njev += 1
        request.have = WANT_BOTH
        return 0

    cdef double _span(self, const Request* request, Py_ssize_t i) noexcept nogil:
        return min(size_at(request, i), self.work[SPAN, i] or INFINITY)

    cdef double _first_length(self, const Request* request, Py_ssize_t i, int points,
                              double noise) noexcept nogil:
        cdef double size = size_at(request, i), curvature = self.work[CURVATURE, i], length, span
        if self.absolute is not None:
            length = self.absolute[i]
        elif self.relative is not None:
            length = self.relative[i] * (fabs(request.x[i]) or size)
        elif points == 1:
            length = sqrt(DBL_EPSILON) * size * max(self.work[FORWARD_GAIN, i], 1)
        elif curvature > 0:
            # Balances noise / h against h^2 / 6 times a third derivative of curvature / span.
            span = self._span(request, i)
            length = min(max(cbrt(3 * noise * span / curvature), 1e-7 * span), 0.05 * span)
            length = max(length, 1e3 * DBL_EPSILON * fabs(request.x[i]))
        else:
            length = cbrt(DBL_EPSILON) * size
        length = max(length * request.stretch, 4 * DBL_EPSILON * fabs(request.x[i]), 1e-300)
        # Where x moves by far less than the step, equal steps would meet old points again.
        return length * (1 + 1e-6 * (request.njev % 1000) * (self.absolute is None))

    cdef bint _plan(self, const Request* request, Py_ssize_t i, int points) noexcept nogil:
        """Chooses the points for component i, or closes it if the bounds leave no room."""
        cdef double x = request.x[i], h = self.work[LENGTH, i], side = self.work[SIDE, i]
        cdef double above = request.upper[i] - x if request.upper else 4 * h
        cdef double below = x - request.lower[i] if request.lower else 4 * h
        cdef double first, second
        if points == 2 and side == 0 and min(above, below) >= h:
            first, second = x + h, x - h
        else:
            if side == 0:
                side = 1 if above >= points * h or above >= below else -1
            h = min(h, 0.99 * (above if side > 0 else below) / points)
            first, second = x + side * h, x + side * points * h
        if request.lower:
            first = min(max(first, request.lower[i]), request.upper[i])
            second = min(max(second, request.lower[i]), request.upper[i])
        self.work[POINT, i], self.work[POINT + 1, i] = first, second
        if first == x or second == x or (points == 2 and first == second):
            self.work[LENGTH, i] = 0
            return False
        return True

    cdef int _sample(self, Request* request, int points, Watch watch) except -1 nogil:
        cdef Py_ssize_t i
        cdef int k, limit
        cdef double x
        if self.mapper is not None:
            return self._sample_together(request, points)
        for i in range(request.n):
            x = request.x[i]
            for k in range(points if self.work[LENGTH, i] > 0 else 0):
                limit = glance(watch)
                if limit != RUNNING:
                    return limit
                request.x[i] = self.work[POINT + k, i]
                request.nfev += 1
                try:
                    self.inner.value(request.x, request.n, &self.work[VALUE + k, i])
                finally:
                    request.x[i] = x
                self._note(request, i, k)
        return 0

    cdef int _sample_together(self, Request* request, int points) except -1 with gil:
        cdef Py_ssize_t i
        cdef int k
        places = [(i, k) for i in range(request.n) if self.work[LENGTH, i] > 0
                  for k in range(points)]
        trials = np.tile(to_array(request.x, request.n), (len(places), 1))
        for trial, (i, k) in zip(trials, places):
            trial[i] = self.work[POINT + k, i]
        request.nfev += len(places)
        for value, (i, k) in zip(self.mapper(trials), places, strict=True):
            read_value(value, &self.work[VALUE + k, i], "fun")
            self._note(request, i, k)
        return 0

    cdef void _note(self, Request* request, Py_ssize_t i, int k) noexcept nogil:
        cdef double f = self.work[VALUE + k, i]
        if isfinite(f) and f < request.lowest_f:
            request.lowest_f, request.lowest_x, request.lowest_i = f, self.work[POINT + k, i], i

    cdef void _digest(self, Request* request, Py_ssize_t i, int points, double noise,
                      bint last) noexcept nogil:
        cdef double a = self.work[POINT, i] - request.x[i]
        cdef double b = self.work[POINT + 1, i] - request.x[i]
        cdef double rise_a = self.work[VALUE, i] - request.f
        cdef double rise_b = self.work[VALUE + 1, i] - request.f if points == 2 else rise_a
        cdef double error = max(noise, self.noise) / fabs(a), curvature, shrink, span
        if not (isfinite(rise_a) and isfinite(rise_b)):
            request.g[i] = NAN
            if self.work[SIDE, i] == 0 and (points == 1 or isfinite(rise_a) != isfinite(rise_b)
                                            and a * b < 0):
                self.work[SIDE, i] = 1 if (a > 0) == <bint>isfinite(rise_a) else -1
                self.work[LENGTH, i] *= 0.7
            else:
                self.work[SIDE, i] = 0
                self.work[LENGTH, i] *= 0.01
            return
        if points == 1:
            request.g[i] = rise_a / a
        else:
            request.g[i] = (rise_a / a * b - rise_b / b * a) / (b - a)
            curvature = fabs(2 * (rise_b / b - rise_a / a) / (b - a))
            shrink = self.work[LAST_STEP, i] / fabs(a)
            self.work[LAST_STEP, i] = fabs(a)
            if shrink > 4 and curvature > 0.1 * shrink * shrink * self.work[CURVATURE, i] > 0 and (
                    not last and curvature * fabs(a * b) < 0.01 * self.level):
                # The second difference did not shrink with the step, so it is noise.
                self.noise, self.noisy_f = max(self.noise, curvature * fabs(a * b)), request.f
                self.work[LENGTH, i] = self._first_length(request, i, points, self.noise)
                return
            noise = max(noise, self.noise)
            self.work[CURVATURE, i] = max(curvature, 4 * noise / fabs(a * b))
            span = sqrt(self.level / self.work[CURVATURE, i])
            # Noise also looks like curvature, so only a large second difference may shorten it.
            if 0 < span < 1e3 * fabs(a) or span > self.work[SPAN, i] > 0:
                self.work[SPAN, i] = span
            error += curvature * fabs(a * b) / (6 * self._span(request, i))
        if not last and self._resize(request, i, points, noise, fabs(a),
                                     max(fabs(rise_a), fabs(rise_b))):
            return
        self.work[LENGTH, i] = 0
        # A variable that a bound holds by more than the error adds nothing to the test.
        if not (request.lower and fabs(request.g[i]) > error and request.x[i] == (
                request.lower[i] if request.g[i] > 0 else request.upper[i])):
            request.hidden &= fabs(request.g[i]) <= 2 * error
            request.error = max(request.error, error)
            request.relative_error = max(request.relative_error, error * self._span(request, i))

    cdef bint _resize(self, Request* request, Py_ssize_t i, int points, double noise, double h,
                      double rise) noexcept nogil:
        """Sets a better length and returns True, if a step of h that changed f by `rise` was
        far too short or too long. What that shows of the variable's size is kept."""
        cdef double size = size_at(request, i), length = self.work[LENGTH, i]
        cdef double most = max(size, request.typical[i], 1), better
        cdef bint own = self.absolute is None and self.relative is None
        if rise <= 4 * noise and noise > 0 and 0.5 * length < h < 0.01 * most:
            self.work[LENGTH, i] = 97 * length
            request.typical[i] = max(request.typical[i], min(97 * size, 1))
            if points == 1:
                self.work[FORWARD_GAIN, i] = min(
                    self.work[LENGTH, i] / (sqrt(DBL_EPSILON) * size_at(request, i)), 1e4)
            return True
        if own and rise * size > 1e4 * self.level * h > 0 and size > 100 * fabs(request.x[i]):
            # At this rate f would change by far more than its value: x[i] has small units.
            request.typical[i] = max(1e-4 * size, fabs(request.x[i]))
            self.work[LENGTH, i] *= request.typical[i] / size
            self.work[CURVATURE, i] = 0
            return True
        if own and points == 2 and self._span(request, i) < 0.1 * size:
            better = self._first_length(request, i, points, noise)
            self.work[LENGTH, i] = better
            return better < 0.1 * h
        return False


cdef class ComplexStep(Objective):
    """Im f(x + ih) / h, which has no cancellation. f must accept complex x."""

    cdef Python inner
    cdef object mapper

    def __init__(self, Python inner, mapper):
        self.inner, self.mapper = inner, mapper
        self.needs_gil = self.differences = True

    cdef int evaluate(self, Request* request, Watch watch) except -1 nogil:
        if supply_value(self.inner, request):
            return MAXFUN
        if not (request.want & WANT_G and isfinite(request.f)):
            return 0
        if request.nfev + request.n > request.maxfun:
            return MAXFUN
        with gil:
            return self._gradient(request, watch)

    cdef int _gradient(self, Request* request, Watch watch) except -1:
        cdef Py_ssize_t i
        cdef int limit
        x = to_array(request.x, request.n)
        steps = [1e-20 * size_at(request, i) for i in range(request.n)]
        trials = (np.where(np.arange(len(x)) == j, x + 1j * h, x) for j, h in enumerate(steps))
        if self.mapper is None:
            values = (self.inner.call(self.inner.fun, trial) for trial in trials)
        else:
            values = self.mapper(list(trials))
        for i, value in zip(range(request.n), values, strict=True):
            request.nfev += 1
            request.g[i] = returned_imaginary(value) / steps[i]
            limit = glance(watch) if self.mapper is None else RUNNING
            if limit != RUNNING:
                return limit
        request.njev += 1
        request.have, request.accurate = WANT_BOTH, True
        return 0
