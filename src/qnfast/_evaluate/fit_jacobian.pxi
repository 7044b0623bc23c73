# A fit's noise and span along each variable, for _verify/steps.pxd. At its minimum r does not
# vanish, so an error in J moves the solution, and the covariance rests on J too.
#
# resolution = precision * response is the move of x[j] that is lost in the noise. The response is
# that of _verify/scales.pxd, as a mean over the rows in which the column is large. The span,
# over which the column changes, is a guess until central differences have measured it.
from libc.math cimport INFINITY, fabs, isfinite

from qnfast._kernels.loops cimport all_finite, length, length_from
from qnfast._kernels.vectors cimport padded, simd
from qnfast._numerics.precision cimport RESOLVED, epsilon_of
from qnfast._numerics.scales cimport size_of
from qnfast._protocol.request cimport Request
from qnfast._verify.diagnosis cimport NOISE_SPREAD
from qnfast._verify.scales cimport span_by
from qnfast._verify.steps cimport (
    STEPS_PER_SIZE, Column, best_step, guess_column, longest_step, note_response, step_error,
)

# A column is measured again if its error is above TOLERATED, and could be IMPROVED times less. Once
# accuracy is asked for, none is tolerated.
cdef const double TOLERATED = 1e-5
cdef const double IMPROVED = 30


cdef inline double resolution(const Rounds* now, const Request* request,
                              Py_ssize_t j) noexcept nogil:
    cdef const Trend* trend = &now.trends[j]
    return max(max(now.shape.epsilon, request.differences.precision) * trend.response,
               min(trend.grain, trend.quantum / trend.slope) if trend.grain else 0)


cdef inline double column_span(const Rounds* now, const Request* request,
                               Py_ssize_t j) noexcept nogil:
    cdef const Trend* trend = &now.trends[j]
    cdef double size = size_of(&request.scales, request.x, j)
    if trend.span:
        return trend.span if now.points == 2 else min(trend.span, size)
    return span_by(min(size, trend.response), request.x[j], now.shape.level, trend.slope, 0)


cdef double fit_step(Rounds* now, const Request* request, Py_ssize_t j) noexcept nogil:
    """The best, but one that leaves the change three digits."""
    cdef Column* column = &now.columns[j]
    cdef double size = size_of(&request.scales, request.x, j)
    if not now.trends[j].response:
        guess_column(column, max(now.shape.epsilon, request.differences.precision) * size, size)
        return max(best_step(column, 1), min(column.last, size / STEPS_PER_SIZE))
    guess_column(column, resolution(now, request, j), column_span(now, request, j))
    cdef double shortest = (NOISE_SPREAD if now.trends[j].span else RESOLVED) * column.noise
    return min(max(best_step(column, now.points), shortest), size / STEPS_PER_SIZE)


cdef inline double column_error(Rounds* now, const Request* request, Py_ssize_t j,
                                double h) noexcept nogil:
    """As a share of the column."""
    guess_column(&now.columns[j], resolution(now, request, j), column_span(now, request, j))
    return now.shape.epsilon + step_error(&now.columns[j], h, now.points)


cdef void take_fit_column(Differences self, Part* part, Py_ssize_t j, double a, double b,
                          const double* at_a, const double* at_b) noexcept nogil:
    cdef Trend* trend = &self.now.trends[j]
    cdef Column* column = &self.now.columns[j]
    cdef const double* v = part.values
    cdef Py_ssize_t i, k, first = self._first_entry(j), count = self._end(j) - first
    cdef double* out = &self.work[0, 0] if self.pattern is not None else self._entry(part, j, 0)
    cdef double* second = &self.work[1, 0]
    cdef double u, w, slope
    if self.pattern is None and self.now.points == 1:
        slope = length_from(simd.subtract(count, 1 / a, at_a, v, out), count, NULL, out)
    else:
        for k in range(count):
            i = self._row(first + k)
            u, w = (at_a[i] - v[i]) / a, (at_b[i] - v[i]) / b
            out[k] = self._entry(part, j, first + k)[0] = u if self.now.points == 1 else (
                (u * b - w * a) / (b - a))
            second[k] = 2 * (w - u) / (b - a) * a * a
        slope = length(count, NULL, out)
    if not isfinite(slope):
        trend.response = trend.slope = 0
        self._retreat(column, a, b, all_finite(self.m, at_a), all_finite(self.m, at_b))
        return
    # What the values' own rounding hid is no grain, since that shrinks with them.
    if not trend.slope and self.now.done and column.last < fabs(a) and (
            column.last * slope > self.now.shape.epsilon * length(self.m, NULL, v)):
        trend.grain, trend.quantum = column.last, column.last * slope
    column.last, trend.slope, trend.fresh = fabs(a), slope, True
    trend.largest = max(trend.largest, fabs(a) * slope)
    trend.second = length(count, NULL, second) if self.now.points == 2 else 0
    column.step = 0


cdef void measure_responses(Differences self, Part* part) noexcept nogil:
    cdef Py_ssize_t i, j, k, size = padded(self.m)
    cdef double* terms = &self.work[0, 0]
    cdef double x, total
    cdef Trend* trends = self.now.trends
    for i in range(self.m):
        terms[i] = fabs(part.values[i])
    for j in range(self.n):
        x = part.request.x[j]
        if trends[j].slope and self.pattern is None:
            simd.add_magnitudes(size, x, self._entry(part, j, 0), terms)
        elif trends[j].slope:
            for k in range(self._first_entry(j), self._end(j)):
                terms[self._row(k)] += fabs(self._entry(part, j, k)[0] * x)
    for j in range(self.n):
        x, total = 1 / trends[j].slope, 0
        if trends[j].slope and self.pattern is None:
            total = simd.dot_magnitudes(size, x, self._entry(part, j, 0), terms)
        elif trends[j].slope:
            for k in range(self._first_entry(j), self._end(j)):
                total += fabs(self._entry(part, j, k)[0] * x) * terms[self._row(k)]
        trends[j].response = total * x if total else 0


cdef void review_columns(Differences self, Part* part) noexcept nogil:
    """After a round: opens again the columns that another step would measure far better."""
    cdef Rounds* now = self.now
    cdef Request* request = part.request
    cdef Trend* trend
    cdef Column* column
    cdef Py_ssize_t j
    cdef double error
    now.shape.epsilon, request.differences.error = epsilon_of(request.digits), 0
    measure_responses(self, part)
    for j in range(self.n):
        trend, column = &now.trends[j], &now.columns[j]
        if trend.fresh and trend.response and now.points == 2:
            trend.span = column.last * column.last / max(trend.second / trend.slope,
                                                         resolution(now, request, j) / NOISE_SPREAD)
        error = column_error(now, request, j, column.last) if trend.response else 0
        request.differences.error = max(request.differences.error, error)
        if trend.fresh and not (self.absolute or self.relative):
            column.step = better_step(self, request, j, error)
        trend.fresh = False


cdef double better_step(Differences self, Request* request, Py_ssize_t j,
                        double error) noexcept nogil:
    """Or 0. Until a variable has had an effect, its size may be far more than its start says."""
    cdef Trend* trend = &self.now.trends[j]
    cdef Column* column = &self.now.columns[j]
    cdef double h
    column.responds &= trend.largest > NOISE_SPREAD * request.differences.precision * (
        trend.response * trend.slope)
    cdef bint unknown = not (column.responds or request.x[j] or request.scales.given)
    if 10 * column.last < fabs(request.x[j]) and trend.second > max(
            column.last * trend.slope, RESOLVED * self.now.shape.epsilon * self.now.shape.level):
        h = max(column.last / IMPROVED, 4 * self.now.shape.epsilon * fabs(request.x[j]))
        return h if 2 * h < column.last else 0  # it has gone past the function's features
    if not trend.slope:
        column.step = column.last
        return column.step if self._lengthen(request, j, unknown) else 0
    if not column.responds:
        h = min(RESOLVED * resolution(self.now, request, j),
                longest_step(&request.scales, request.x, j, unknown))
        note_response(column, &request.scales, self.n, request.x, j, h)
        error = column_error(self.now, request, j, column.last)
    if error <= (0 if self.now.points == 2 else TOLERATED):
        return 0
    h = self._first_step(request, j, 0)
    return h if error > IMPROVED * column_error(self.now, request, j, h) else 0
