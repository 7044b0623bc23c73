# The steps of a fit's differences. At its minimum r does not vanish, so an error in J moves the
# solution, and the covariance rests on J too. As a share of a column, that error is
#
#     forward   eps + resolution / h + h / span
#     central   eps + resolution / h + (h / span)^2
#
# resolution = precision * response is the move of x[j] that is lost in the noise. The response is
# that of _numerics/scales.pxd, as a mean over the rows in which the column is large. The span,
# over which the column changes, is a guess until central differences have measured it.
from libc.math cimport INFINITY, cbrt, fabs, isfinite, sqrt

from qnfast._kernels.loops cimport all_finite, length, length_from
from qnfast._kernels.vectors cimport padded, simd
from qnfast._numerics.precision cimport epsilon_of
from qnfast._numerics.scales cimport enlarge, size_of
from qnfast._protocol.request cimport Request

cdef const double SPAN = 10  # times the move that changes the values by the most they have been
cdef const double CURVED = 10  # times the noise: a second difference that shows the span
cdef const double AFTER_LOST = 1e4  # the factor on a step that has changed nothing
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
    return min(size, trend.response, SPAN * now.shape.level / trend.slope or size)


cdef inline double column_error(const Rounds* now, const Request* request, Py_ssize_t j,
                                double h) noexcept nogil:
    cdef double share = h / column_span(now, request, j)
    return now.shape.epsilon + resolution(now, request, j) / h + (
        share if now.points == 1 else share * share)


cdef double fit_step(const Rounds* now, const Request* request, Py_ssize_t j) noexcept nogil:
    """The h at which the error is least, but one that leaves the change three digits."""
    cdef double size = size_of(&request.scales, request.x, j), span, lost
    if not now.trends[j].response:
        lost = max(now.shape.epsilon, request.differences.precision)
        return max(size * sqrt(lost), min(now.trends[j].step, LONGEST * size))
    span, lost = column_span(now, request, j), resolution(now, request, j)
    span = sqrt(lost * span) if now.points == 1 else cbrt(lost * span * span)
    return min(max(span, RESOLVED * lost if not now.trends[j].span else CURVED * lost),
               LONGEST * size)


cdef void take_fit_column(Differences self, Part* part, Py_ssize_t j, double a, double b,
                          const double* at_a, const double* at_b) noexcept nogil:
    cdef Trend* trend = &self.now.trends[j]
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
        self._retreat(&self.now.columns[j], a, b, all_finite(self.m, at_a),
                      all_finite(self.m, at_b))
        return
    # What the values' own rounding hid is no grain, since that shrinks with them.
    if not trend.slope and self.now.done and trend.step < fabs(a) and (
            trend.step * slope > self.now.shape.epsilon * length(self.m, NULL, v)):
        trend.grain, trend.quantum = trend.step, trend.step * slope
    trend.step, trend.slope, trend.fresh = fabs(a), slope, True
    trend.largest = max(trend.largest, fabs(a) * slope)
    trend.second = length(count, NULL, second) if self.now.points == 2 else 0
    self.now.columns[j].step = 0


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
    cdef Py_ssize_t j
    cdef double error
    now.shape.epsilon, request.differences.error = epsilon_of(request.digits), 0
    measure_responses(self, part)
    for j in range(self.n):
        trend = &now.trends[j]
        if trend.fresh and trend.response and now.points == 2:
            trend.span = trend.step * trend.step / max(trend.second / trend.slope,
                                                       resolution(now, request, j) / CURVED)
        error = column_error(now, request, j, trend.step) if trend.response else 0
        request.differences.error = max(request.differences.error, error)
        if trend.fresh and not (self.absolute or self.relative):
            now.columns[j] = Column(better_step(self, request, j, error), now.columns[j].side)
        trend.fresh = False


cdef double better_step(Differences self, Request* request, Py_ssize_t j,
                        double error) noexcept nogil:
    """Or 0. Until a variable has had an effect, its size may be far more than its start says."""
    cdef Trend* trend = &self.now.trends[j]
    cdef double size = size_of(&request.scales, request.x, j), h
    trend.responds &= trend.largest > CURVED * request.differences.precision * (
        trend.response * trend.slope)
    cdef double longest = LONGEST * size if trend.responds else (
        LONGEST * max(size, 1) if request.x[j] or request.scales.given else FROM_ZERO)
    if CURVED * trend.step < fabs(request.x[j]) and trend.second > max(
            trend.step * trend.slope, RESOLVED * self.now.shape.epsilon * self.now.shape.level):
        h = max(trend.step / IMPROVED, 4 * self.now.shape.epsilon * fabs(request.x[j]))
        return h if 2 * h < trend.step else 0  # it has gone past the function's features
    if not trend.slope:
        return min(AFTER_LOST * trend.step, longest) if IMPROVED * trend.step < longest else 0
    if not trend.responds:
        trend.responds = True
        h = min(RESOLVED * resolution(self.now, request, j), longest)
        if h > LONGEST * size:
            enlarge(&request.scales, self.n, j, max(h / LONGEST, min(trend.response, 1)))
            error = column_error(self.now, request, j, trend.step)
    if error <= (0 if self.now.points == 2 else TOLERATED):
        return 0
    h = self._first_step(request, j, 0)
    return h if error > IMPROVED * column_error(self.now, request, j, h) else 0
