# Finite differences for the gradient g of an objective f. Near a minimum, g vanishes but its error
# does not. So each step h is chosen from the noise and curvature of f, which second differences
# measure. f'' is the second derivative of f in one variable, and eps is the machine epsilon.
#
# Forward differences are used at first. The solver sets the flag `accurate` when it needs a better
# gradient. One central-difference gradient then measures and stores f'' for each variable. While x
# stays near that point, forward differences are corrected by subtracting f'' * h / 2.
#
# The "span" of x[j] is the distance that x[j] must move for f to change shape. The "size" of x[j]
# is the larger of |x[j]| and its typical magnitude. The "variation" is the highest f so far, minus
# the current f.
# Uses: differences, functions
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, isfinite, sqrt
from libc.string cimport memset

from qnfast._kernels.vectors cimport Workspace
from qnfast._kernels.views cimport address, set_all
from qnfast._numerics.box cimport room
from qnfast._numerics.noise cimport is_stale
from qnfast._numerics.precision cimport MIN_ROUNDINGS, is_single
from qnfast._numerics.scales cimport size_of
from qnfast._protocol.request cimport Differencing, Request
from qnfast._verify.scales cimport span_by
from qnfast._verify.steps cimport Column, best_step, guess_column, note_response, resumed_step

# The variation is taken to be at least MIN_VARIATION * |f|. A run that starts near its minimum has
# almost no variation, which makes the spans look tiny. Without this floor, its first central
# differences would be repeated needlessly with shorter steps.
cdef const double MIN_VARIATION = 1e-4
# A stored f'' loses accuracy as x moves away from where it was measured. Its relative error is
# taken to be MIN_DRIFT + DRIFT_RATE * distance / span. The error reaches 1 at a fifth of the span,
# which is usually far enough to finish a run.
cdef const double MIN_DRIFT = 1e-3
cdef const double DRIFT_RATE = 5
# Two points are assumed to have the same f'' if their values of f are close. Close means a
# difference below MAX_NEARBY_CHANGE * variation.
cdef const double MAX_NEARBY_CHANGE = 1e-2
# If |x[j]| exceeds this multiple of its span, x[j] is assumed to include a large offset, as a date
# does. f is assumed to subtract that offset without rounding error.
cdef const double MIN_OFFSET_RATIO = 1e6

# A record of the latest central difference in one variable x[j]. All fields are 0 until a central
# difference has been taken.
cdef struct Central:
    double x, step, second  # `x` is x[j]; `step` is h; `second` is f''
    double curvature  # the larger of |f''| and the error that the noise of f may cause in f''


cdef class GradientDifferences(Differences):
    cdef Central* central
    cdef double[::1] spans  # each variable's span, from second differences; 0 if not yet measured
    # Over all points where a gradient was taken, `largest_f` is max |f| and `highest_f` is max f.
    cdef double largest_f, highest_f
    cdef double variation  # max(highest_f - f, MIN_VARIATION * |f|); at the first gradient, |f|
    cdef double noise  # the best estimate of the noise of f at x
    # `seen_noise` is the noise of f that second differences have revealed. `seen_at_f` is the value
    # of f where they revealed it.
    cdef double seen_noise, seen_at_f
    cdef double central_f  # f at the last central-difference gradient
    cdef bint nearby  # whether f was nearly equal at the last two central-difference gradients
    cdef double drift  # the relative error of the stored f'' at x; inf if no f'' is stored

    cdef int allocate(self, Workspace workspace) except -1:
        self.central = <Central*>workspace.take(self.n * sizeof(Central))
        self.spans = workspace.vector(self.n)
        self.observes_digits = True
        return 0

    cdef void clear(self) noexcept nogil:
        Differences.clear(self)
        memset(self.central, 0, self.n * sizeof(Central))
        set_all(self.spans, 0)
        self.largest_f = self.seen_noise = self.seen_at_f = self.central_f = 0
        self.highest_f, self.drift = -INFINITY, INFINITY
        self.nearby = False

    cdef inline double span(self, const Request* request, Py_ssize_t j) noexcept nogil:
        cdef double assumed = (request.scales.spans[j] if request.scales.spans
                               else size_of(&request.scales, request.x, j))
        return min(assumed, self.spans[j]) if self.spans[j] else assumed

    cdef void prepare(self, Part* part) noexcept nogil:
        cdef Request* request = part.request
        cdef Differencing* report = &request.differences
        cdef double f = request.values[0]
        self.largest_f, self.highest_f = max(self.largest_f, fabs(f)), max(self.highest_f, f)
        self.variation = fabs(f)
        if request.njev:
            self.variation = max(self.highest_f - f, MIN_VARIATION * fabs(f))
        if is_stale(self.seen_noise, self.seen_at_f, f):
            self.seen_noise = 0
        self.noise = max(report.noise, self.seen_noise, self.epsilon * fabs(f))
        self.points = 2 if self._needs_central(request) else 1
        report.error = report.scaled_error = 0
        report.unresolved = True
        report.spans = address(self.spans)

    cdef inline bint _needs_central(self, Request* request) noexcept nogil:
        """Whether this gradient needs central differences. Also updates `drift`, the relative error
        of the stored f''. If that error reaches 1, clears the solver's flag `accurate`."""
        cdef Differencing* asked = &request.differences
        cdef double moved, change = fabs(request.values[0] - self.central_f)
        cdef Py_ssize_t j
        if self.variation:
            change /= self.variation
        # In single precision, a forward difference is too inaccurate even when corrected by f''.
        if self.function.source == CENTRAL or asked.accurate and is_single(request.digits):
            asked.central = True
        asked.accurate |= asked.central
        if asked.central or (asked.accurate and self.drift == INFINITY):
            for j in range(self.n):
                self.central[j].x = request.x[j]
            self.nearby = change < MAX_NEARBY_CHANGE
            self.central_f, self.drift = request.values[0], 0
            return True
        if asked.accurate:
            moved = sqrt(change)
            for j in range(self.n):
                moved = max(moved, fabs(request.x[j] - self.central[j].x) / self.span(request, j))
            self.drift = MIN_DRIFT + DRIFT_RATE * moved
            asked.accurate = self.drift < 1
        if not asked.accurate:
            self.drift = INFINITY
        return False

    cdef double first_step(self, const Request* request, Py_ssize_t j) noexcept nogil:
        return self._step_for(request, j, self.noise)

    cdef inline double _step_for(self, const Request* request, Py_ssize_t j,
                                 double noise) noexcept nogil:
        cdef double h = self.final_step(request, j, self._best_step(request, j, noise))
        if self.function.absolute is None:
            # Vary the step a little between gradients. Otherwise, when x barely moves, f would be
            # evaluated at the same points again.
            h *= 1 + 1e-6 * (request.njev % 1000)
        return h

    cdef inline double _best_step(self, const Request* request, Py_ssize_t j,
                                  double noise) noexcept nogil:
        cdef const Central* central = &self.central[j]
        cdef Column* column = &self.columns[j]
        cdef double size = size_of(&request.scales, request.x, j), span = self.span(request, j)
        # `least` is the shortest step allowed. A shorter one could be lost if f rounds x[j].
        cdef double least = MIN_ROUNDINGS * self.epsilon * fabs(request.x[j])
        if not (central.curvature > 0 and (self.points == 2 or request.differences.accurate)):
            guess_column(column, self.epsilon * size, size)
            return max(best_step(column, self.points), resumed_step(column, size))
        column.noise, column.span = max(noise, self._cancellation(request, j)), span
        if self.points == 1:
            # This forward difference will be corrected with the stored f''. Only the error of that
            # f'' then causes truncation error, so that error takes the place of the curvature.
            column.curvature = central.curvature * self.drift
            return min(max(best_step(column, 1), sqrt(self.epsilon) * span, least), central.step)
        column.curvature = central.curvature
        return max(min(max(best_step(column, 2), 1e-7 * span), 0.05 * span), least)

    cdef inline double _cancellation(self, const Request* request, Py_ssize_t j) noexcept nogil:
        """Estimates the noise that cancellation causes in f, as eps * |x[j]| * sqrt(|f * f''|). The
        formula assumes that f is a sum of squared residuals r. Each r is assumed to be a small
        difference between terms as large as x[j] * dr/dx[j]. Near the minimum of a good fit, this
        noise far exceeds eps * |f|."""
        cdef double x = fabs(request.x[j]), f = min(fabs(request.values[0]), self.variation)
        if not f or x > MIN_OFFSET_RATIO * self.span(request, j):
            return 0
        return DBL_EPSILON * x * f * sqrt(self.central[j].curvature / f)

    cdef void take_column(self, Part* part, Py_ssize_t j) noexcept nogil:
        cdef Request* request = part.request
        cdef Differencing* report = &request.differences
        cdef Column* column = &self.columns[j]
        cdef const Central* central = &self.central[j]
        cdef double a, b, u, w, slope, noise = self.noise
        a, b = self.steps(request, j)
        u, w = self.changes(part, 0)
        if not (isfinite(u) and isfinite(w)):
            part.derivatives[j] = NAN
            self.retreat(column, a, b, isfinite(u), isfinite(w))
            return
        part.derivatives[j] = self.quotient(a, b, u, w)
        column.last = fabs(a)
        cdef bint may_repeat = self.rounds != MAX_ROUNDS - 1
        cdef double error = max(noise, self.seen_noise) / fabs(a)
        if self.points == 2:
            noise = max(noise, self.seen_noise)
            if not self._learn_curvature(j, 2 * (w / b - u / a) / (b - a), fabs(a), fabs(a * b),
                                         noise, may_repeat):
                self.seen_at_f = request.values[0]
                column.step = self._step_for(request, j, self.seen_noise)
                return
            error += fabs(central.second * a * b) / (6 * self.span(request, j))
        elif report.accurate:
            part.derivatives[j] -= central.second * a / 2
            error = 2 * error + central.curvature * self.drift * fabs(a) / 2
        if may_repeat and self._resize_step(request, j, noise, max(fabs(u), fabs(w))):
            return
        column.step = 0
        # Add the error of g[j] to the report, unless x[j] is held at a bound. x[j] is held if -g[j]
        # points out of the bounds, and |g[j]| exceeds its error.
        slope = part.derivatives[j]
        if not (fabs(slope) > error and room(&request.box, j, request.x[j], -slope) == 0):
            report.unresolved &= fabs(slope) <= 2 * error
            report.error = max(report.error, error)
            report.scaled_error = max(report.scaled_error, error * self.span(request, j))

    cdef inline bint _learn_curvature(self, Py_ssize_t j, double second, double h, double ab,
                                      double noise, bint may_repeat) noexcept nogil:
        """Stores `second` as the f'' of x[j]. The two steps that measured it had the lengths `h`
        and `ab` / `h`. Returns False if the measurement is only noise, and then increases
        `seen_noise`.

        A true second difference, f'' * h^2, shrinks with h, but noise does not. So noise is
        suspected if h shrank over fourfold, while the second difference shrank less than
        tenfold."""
        cdef Central* central = &self.central[j]
        cdef double shrink = central.step / h, curvature = fabs(second), span
        cdef bint confirmed = fabs(second - central.second) < 0.1 * curvature and not (
            0.8 < shrink < 1.25)
        central.second, central.step = second, h
        if (may_repeat and self.nearby and shrink > 4
                and curvature > 0.1 * shrink * shrink * central.curvature > 0
                and curvature * ab < 0.01 * self.variation):
            self.seen_noise = max(self.seen_noise, curvature * ab)
            return False
        central.curvature = max(curvature, 4 * noise / ab)
        span = span_by(INFINITY, 0, self.variation, 0, central.curvature)
        # Noise can look like curvature, and so make the span seem too short. A longer span than the
        # stored one is always accepted. Any other span needs evidence that f'' is not noise. Either
        # two different steps must agree on f'', or h must exceed span / 1000. With so long a step,
        # the second difference is seldom noise.
        if confirmed or 0 < span < 1e3 * h or span > self.spans[j] > 0:
            self.spans[j] = span
        return True

    cdef inline bint _resize_step(self, Request* request, Py_ssize_t j, double noise,
                                  double change) noexcept nogil:
        """If the last step in x[j] was far too short or too long, sets a better one and returns
        True. `change` is how much the last step changed f. May also correct the typical magnitude
        of x[j]."""
        cdef Column* column = &self.columns[j]
        cdef double x = fabs(request.x[j]), size = size_of(&request.scales, request.x, j)
        cdef double h = column.last
        cdef bint forward = self.points == 1, single = self.epsilon > DBL_EPSILON
        # In single precision, a variable that is near 0 but has a large scale may need a huge step
        # to change f. So if no step in x[j] has yet changed f, the step may grow to 1e5. At x0 it
        # may not: x[j] may have no effect only because another variable is 0, and f could overflow.
        cdef bint unknown = x <= 1 and single and request.njev and not column.responds
        if change > 4 * noise:
            note_response(column, &request.scales, self.n, request.x, j, h)
        elif forward and column.responds and (change > 0 or single):
            return False  # a longer forward step would only add truncation error
        elif noise > 0 and self.lengthen(request, j, unknown):
            return True
        if self.has_given_steps():
            return False
        if change * size > 1e4 * self.largest_f * h > 0 and size > 100 * x:
            # `size` is too large: at the measured slope, moving x[j] by `size` would change f by
            # over 1e4 times the largest |f| so far.
            request.scales.typical[j] = max(1e-4 * size, x)
            column.step *= request.scales.typical[j] / size
            self.central[j].curvature = 0
            return True
        if not forward and self.span(request, j) < 0.1 * size:
            column.step = self._step_for(request, j, noise)
            return column.step < 0.1 * h
        return False
