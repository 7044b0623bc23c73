# Finite differences for the Jacobian J of the residuals v of a least-squares fit. The residuals do
# not vanish at the minimum. So an error in J changes both the solution and its covariance.
#
# The rounding error of v[i] depends on the magnitude of the terms that v[i] is computed from. That
# magnitude is estimated as terms[i] = |v[i]| + sum_j |J[i, j] * x[j]|. The step in each variable
# x[j] is chosen from three distances along x[j]:
#
#     response     the move that would change v[i] by terms[i]. It is an average over i, weighted
#                  towards the largest |J[i, j]|
#     resolution   the move whose effect is as small as the noise: response * (relative noise of v)
#     span         the move over which column j of J changes substantially. It is a guess until
#                  central differences have measured it
# Uses: differences, functions
cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, isfinite
from libc.string cimport memset

from qnfast._kernels.loops cimport length, length_from
from qnfast._kernels.vectors cimport Workspace, padded, simd
from qnfast._kernels.views cimport address, is_finite
from qnfast._numerics.precision cimport MIN_ROUNDINGS, epsilon_of
from qnfast._numerics.scales cimport size_of
from qnfast._protocol.request cimport Request
from qnfast._verify.diagnosis cimport NOISE_SPREAD
from qnfast._verify.scales cimport span_by
from qnfast._verify.steps cimport (
    STEPS_PER_SIZE, Column, best_step, guess_column, longest_step, note_response, step_error,
)

# A column of J is measured again if another step would make its error over MIN_ERROR_GAIN times
# smaller. A forward difference is exempt if its relative error is at most MAX_FORWARD_ERROR.
cdef const double MIN_ERROR_GAIN = 30
cdef const double MAX_FORWARD_ERROR = 1e-5

# What the finite differences have measured for one variable.
cdef struct Sensitivity:
    # `slope` is the norm of the variable's column of J. `second` is the norm of the second
    # difference of v in this variable.
    double slope, second
    # The largest change in v (in norm) that a step in this variable has made. It may be only noise.
    double largest_change
    double response
    double span  # 0 until it is measured
    # If v is coarsely rounded, a short step may leave v unchanged although a longer step changes
    # it. `lost_step` is the length of such a short step. `lost_change` is the change in v that it
    # should have made, lost_step * slope. Both are 0 until such a step is seen.
    double lost_step, lost_change
    bint fresh  # whether the column was measured in the latest set of evaluations


@cython.final
cdef class FitDifferences(Differences):
    cdef Sensitivity* known
    cdef double largest_norm  # the largest norm of v at any point where a Jacobian was taken
    cdef bint has_zero_factor  # some variable that affects v is 0, and may be multiplying others

    cdef int allocate(self, Workspace workspace) except -1:
        self.known = <Sensitivity*>workspace.take(self.n * sizeof(Sensitivity))
        return 0

    cdef void clear(self) noexcept nogil:
        Differences.clear(self)
        memset(self.known, 0, self.n * sizeof(Sensitivity))
        self.largest_norm = 0

    cdef void prepare(self, Part* part) noexcept nogil:
        part.request.differences.accurate |= self.function.source == CENTRAL
        self.points = 2 if part.request.differences.accurate else 1
        self.largest_norm = max(self.largest_norm, length(self.m, NULL, part.values))
        self.observes_digits = self.epsilon > DBL_EPSILON

    cdef double _resolution(self, const Request* request, Py_ssize_t j) noexcept nogil:
        cdef const Sensitivity* known = &self.known[j]
        cdef double move = max(self.epsilon, request.differences.precision) * known.response
        # A step of length `lost_step` once left v unchanged, so the resolution is at least that
        # long. If the slope has grown since then, this lower limit shrinks in proportion.
        if known.lost_step:
            return max(move, min(known.lost_step, known.lost_change / known.slope))
        return move

    cdef double _span(self, const Request* request, Py_ssize_t j) noexcept nogil:
        cdef const Sensitivity* known = &self.known[j]
        cdef double size = size_of(&request.scales, request.x, j)
        if known.span:
            return known.span if self.points == 2 else min(known.span, size)
        return span_by(min(size, known.response), request.x[j], self.largest_norm, known.slope, 0)

    cdef double _error(self, const Request* request, Py_ssize_t j, double h) noexcept nogil:
        """Estimates the relative error that column j of J has when it is measured with step h."""
        guess_column(&self.columns[j], self._resolution(request, j), self._span(request, j))
        return self.epsilon + step_error(&self.columns[j], h, self.points)

    cdef double first_step(self, const Request* request, Py_ssize_t j) noexcept nogil:
        """Returns the step in x[j] that minimizes the estimated error of column j. If necessary,
        the step is lengthened until the change in v has three correct digits. Once the span has
        been measured, one correct digit is enough."""
        cdef Column* column = &self.columns[j]
        cdef double h, shortest, size = size_of(&request.scales, request.x, j)
        if self.known[j].response:
            guess_column(column, self._resolution(request, j), self._span(request, j))
            shortest = (NOISE_SPREAD if self.known[j].span else MIN_ROUNDINGS) * column.noise
            h = min(max(best_step(column, self.points), shortest), size / STEPS_PER_SIZE)
        else:
            guess_column(column, max(self.epsilon, request.differences.precision) * size, size)
            h = max(best_step(column, 1), min(column.last, size / STEPS_PER_SIZE))
        return self.final_step(request, j, h)

    cdef void take_column(self, Part* part, Py_ssize_t j) noexcept nogil:
        cdef Sensitivity* known = &self.known[j]
        cdef Column* column = &self.columns[j]
        cdef Py_ssize_t k, first = self.column_start(j), count = self.column_end(j) - first
        cdef double* packed = (self.entry(part, j, 0) if self.pattern is None
                               else address(self.scratch.packed_column))
        cdef double a, b, u, w, slope
        a, b = self.steps(part.request, j)
        if self.pattern is None and self.points == 1:
            slope = simd.subtract(count, 1 / a, address(self.scratch.at_a), part.values, packed)
            slope = length_from(slope, count, NULL, packed)
        else:
            for k in range(count):
                u, w = self.changes(part, self.row_of(first + k))
                packed[k] = self.entry(part, j, first + k)[0] = self.quotient(a, b, u, w)
                self.scratch.second_difference[k] = 2 * (w / b - u / a) / (b - a) * a * a
            slope = length(count, NULL, packed)
        if not isfinite(slope):
            known.response = known.slope = 0
            self.retreat(column, a, b, is_finite(self.scratch.at_a), is_finite(self.scratch.at_b))
            return
        # If the previous, shorter step left v unchanged, v may be coarsely rounded. Record that
        # step only if it should have changed v by more than epsilon * |v|. A smaller change is lost
        # to ordinary rounding, which shrinks as v does.
        if not known.slope and self.rounds and column.last < fabs(a) and (
                column.last * slope > self.epsilon * length(self.m, NULL, part.values)):
            known.lost_step, known.lost_change = column.last, column.last * slope
        column.last, column.step = fabs(a), 0
        known.slope, known.second, known.fresh = slope, 0, True
        known.largest_change = max(known.largest_change, fabs(a) * slope)
        if self.points == 2:
            known.second = length(count, NULL, address(self.scratch.second_difference))

    cdef void _measure_responses(self, Part* part) noexcept nogil:
        """Sets the response of each x[j] to sum_i(|J[i, j]| * terms[i]) / sum_i(J[i, j]^2). Here
        terms[i] is |v[i]| + sum_j |J[i, j] * x[j]|."""
        cdef Py_ssize_t i, j, k, size = padded(self.m)
        cdef double* terms = address(self.scratch.terms)
        cdef double x, unit, total
        for i in range(self.m):
            terms[i] = fabs(part.values[i])
        for j in range(self.n):
            x = part.request.x[j]
            if self.known[j].slope and self.pattern is None:
                simd.add_magnitudes(size, x, self.entry(part, j, 0), terms)
            elif self.known[j].slope:
                for k in range(self.column_start(j), self.column_end(j)):
                    terms[self.row_of(k)] += fabs(self.entry(part, j, k)[0] * x)
        for j in range(self.n):
            unit, total = 1 / self.known[j].slope, 0
            if self.known[j].slope and self.pattern is None:
                total = simd.dot_magnitudes(size, unit, self.entry(part, j, 0), terms)
            elif self.known[j].slope:
                for k in range(self.column_start(j), self.column_end(j)):
                    total += fabs(self.entry(part, j, k)[0] * unit) * terms[self.row_of(k)]
            self.known[j].response = total * unit if total else 0

    cdef void review(self, Part* part) noexcept nogil:
        """Records the largest relative error of a column of J. If a different step would measure a
        column far better, schedules that step."""
        cdef Request* request = part.request
        cdef Sensitivity* known
        cdef Column* column
        cdef Py_ssize_t j
        cdef double error
        self.epsilon = epsilon_of(request.digits)
        self.observes_digits = self.epsilon > DBL_EPSILON
        request.differences.error = 0
        self._measure_responses(part)
        self.has_zero_factor = False
        for j in range(self.n):
            self.has_zero_factor |= self.known[j].slope > 0 and request.x[j] == 0
        for j in range(self.n):
            known, column = &self.known[j], &self.columns[j]
            if known.fresh and known.response and self.points == 2:
                known.span = column.last * column.last / max(
                    known.second / known.slope, self._resolution(request, j) / NOISE_SPREAD)
            error = self._error(request, j, column.last) if known.response else 0
            request.differences.error = max(request.differences.error, error)
            if known.fresh and not self.has_given_steps():
                column.step = self._better_step(request, j, error)
            known.fresh = False

    cdef double _better_step(self, Request* request, Py_ssize_t j, double error) noexcept nogil:
        """Returns a step that would measure column j far better, or 0 if there is none. `error` is
        the column's relative error with the step just taken."""
        cdef Sensitivity* known = &self.known[j]
        cdef Column* column = &self.columns[j]
        cdef double h, x = fabs(request.x[j])
        column.responds &= known.largest_change > NOISE_SPREAD * request.differences.precision * (
            known.response * known.slope)
        # If x[j] is 0 and no step in it has changed v yet, its scale could be anything. But the
        # search for it waits while a factor of 0 may be hiding its effect, since v could overflow.
        cdef bint unknown = not (column.responds or x or request.scales.given
                                 or self.has_zero_factor)
        # If the second difference of v exceeds its first difference, the step was longer than the
        # span. Try a shorter step.
        if 10 * column.last < x and known.second > max(
                column.last * known.slope, MIN_ROUNDINGS * self.epsilon * self.largest_norm):
            h = max(column.last / MIN_ERROR_GAIN, 4 * self.epsilon * x)
            return h if 2 * h < column.last else 0
        if not known.slope:
            column.step = column.last
            return column.step if self.lengthen(request, j, unknown) else 0
        if not column.responds:
            h = min(MIN_ROUNDINGS * self._resolution(request, j),
                    longest_step(&request.scales, request.x, j, unknown))
            note_response(column, &request.scales, self.n, request.x, j, h)
            error = self._error(request, j, column.last)
        if error <= (0 if self.points == 2 else MAX_FORWARD_ERROR):
            return 0
        h = self.first_step(request, j)
        return h if error > MIN_ERROR_GAIN * self._error(request, j, h) else 0
