# What follows the difference for one component of an objective's gradient.
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs

from qnfast._numerics.box cimport room
from qnfast._numerics.scales cimport size_of
from qnfast._protocol.request cimport Differencing, Request
from qnfast._verify.steps cimport Column, note_response


cdef void review_slope(Differences self, Request* request, Py_ssize_t j, double a, double b,
                       double u, double w, double* slope) noexcept nogil:
    """Corrects it or learns from it, and closes its column unless another step does better."""
    cdef Rounds* now = self.now
    cdef Shape* shape = &now.shape
    cdef Axis* axis = &shape.axes[j]
    cdef Differencing* report = &request.differences
    cdef bint last = now.done == MOST_ROUNDS - 1
    cdef double noise = now.noise, error = max(noise, shape.noise) / fabs(a)
    if now.points == 2:
        noise = max(noise, shape.noise)
        if not learn_curvature(shape, j, 2 * (w / b - u / a) / (b - a), fabs(a), fabs(a * b),
                               noise, not last):
            shape.noisy_f = request.values[0]
            now.columns[j].step = self._first_step(request, j, shape.noise)
            return
        error += fabs(axis.second * a * b) / (6 * span_of(shape, request, j))
    elif report.accurate:
        slope[0] -= axis.second * a / 2
        error = 2 * error + axis.curvature * shape.drift * fabs(a) / 2
    if not last and resize_step(self, request, j, noise, fabs(a), max(fabs(u), fabs(w))):
        return
    now.columns[j].step = 0
    # A variable that a bound holds by more than the error adds nothing to the test.
    if not (fabs(slope[0]) > error and room(&request.box, j, request.x[j], -slope[0]) == 0):
        report.unresolved &= fabs(slope[0]) <= 2 * error
        report.error = max(report.error, error)
        report.scaled_error = max(report.scaled_error, error * span_of(shape, request, j))


cdef bint resize_step(Differences self, Request* request, Py_ssize_t j, double noise, double h,
                      double change) noexcept nogil:
    """Sets a better step and returns True, if one of h that changed f by so much was far too
    short or too long. What that shows of the variable's size is kept."""
    cdef Shape* shape = &self.now.shape
    cdef Axis* axis = &shape.axes[j]
    cdef Column* column = &self.now.columns[j]
    cdef double x = fabs(request.x[j]), size = size_of(&request.scales, request.x, j)
    cdef bint forward = self.now.points == 1
    # In single precision a step of 1 cannot show a size of 1e5. But at the start a variable may
    # have no effect only because another is 0, and a long step could overflow.
    cdef bint single = shape.epsilon > DBL_EPSILON
    cdef bint unknown = x <= 1 and single and request.njev and not column.responds
    if change > 4 * noise:
        note_response(column, &request.scales, self.n, request.x, j, h)
    elif forward and column.responds and (change > 0 or single):
        return False  # a longer step on one side would only add a bias
    elif noise > 0 and self._lengthen(request, j, unknown):
        return True
    if self.absolute or self.relative:
        return False
    if change * size > 1e4 * shape.level * h > 0 and size > 100 * x:
        # At this rate f would change by far more than its value: x[j] has small units.
        request.scales.typical[j] = max(1e-4 * size, x)
        column.step *= request.scales.typical[j] / size
        axis.curvature = 0
        return True
    if not forward and span_of(shape, request, j) < 0.1 * size:
        column.step = self._first_step(request, j, noise)
        return column.step < 0.1 * h
    return False
