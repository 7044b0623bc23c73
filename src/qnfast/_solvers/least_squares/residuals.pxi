# From the user's values v to the residuals whose squares are summed.
#
#     e = (v - y) weights,      r = sign(e) scale sqrt(rho((e / scale)^2))
#
# So a robust loss rho is an ordinary sum of squares, and the secant term learns its curvature.
# So is the Poisson likelihood of counts y, with the deviance residuals
#
#     r = sign(v - y) sqrt(2 (v - y + y log(y / v)))
#
# (McCullagh and Nelder, "Generalized linear models"). Its weights are 1 / sqrt(max(y, 1)), unless a
# point is left out or is a pin, and only tell the other parts the size of dr / dv.
import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport atan, copysign, fabs, log, log1p, sqrt

from qnfast._kernels.loops cimport copy, length
from qnfast._kernels.vectors cimport simd, to_array

cdef enum Loss:
    LINEAR, SOFT_L1, HUBER, CAUCHY, ARCTAN, POISSON, CALLABLE

LOSSES = ("linear", "soft_l1", "huber", "cauchy", "arctan", "poisson")

# At a count of 0, r = sqrt(2 v) has an infinite slope at v = 0. So 2 v gets this offset, which only
# adds a constant to the cost, and r goes on along its tangent. A fit that presses v against 0 then
# ends at about minus the offset, where it would otherwise fail at the edge of the domain.
cdef const double ZERO_OFFSET = 1e-6
cdef const double NO_COUNT = 1e-30  # as in the tail of data without noise, where v may underflow


cdef (double, double, double) builtin_loss(Loss loss, double z) noexcept nogil:
    """rho, and its first two derivatives."""
    cdef double root = sqrt(z if loss == HUBER else 1 + z), slope
    if loss == SOFT_L1:
        return 2 * z / (root + 1), 1 / root, -0.5 / root / (1 + z)
    if loss == HUBER:
        return (z, 1., 0.) if z <= 1 else (2 * root - 1, 1 / root, -0.5 / root / z)
    if loss == CAUCHY:
        return log1p(z), 1 / (1 + z), -1 / (1 + z) / (1 + z)
    slope = 1 / (1 + z * z)
    return atan(z), slope, -2 * z * slope * slope


cdef inline (double, double) deviance(double v, double y) noexcept nogil:
    """The residual of a count y with the mean v, and its derivative by v."""
    cdef double r, ratio, u = (v - y) / y
    if y < NO_COUNT:
        r = sqrt(2 * max(v, 0) + ZERO_OFFSET)
        return r + min(v, 0) / r + 0 * v, 1 / r
    if fabs(u) < 1e-3:  # the series of 2 (u - log(1 + u)) / u^2, which would cancel
        ratio = sqrt((1 - u * (2. / 3 - u * (1. / 2 - u * (2. / 5 - u / 3)))) / y)
    else:
        ratio = sqrt(2 * (v - y - y * (log1p(u) if u > -0.5 else log(v / y)))) / fabs(v - y)
    return ratio * (v - y), 1 / (ratio * v)


cdef inline double count_factor(const Run* run, Py_ssize_t i) noexcept nogil:
    """On the deviance residual: 1, unless the weight has been lowered."""
    return run.weights[i] * sqrt(max(run.y[i], 1))


cdef double least_mean(const Run* run) noexcept nogil:
    """That the Fisher information 1 / v takes for a count of 0. Means that are pressed against 0
    would make it infinite, and the errors 0. They then count as one count over all the points."""
    cdef Py_ssize_t i, j
    cdef double share
    for j in range(run.n):
        share = 0  # of the column, whose length is 1
        for i in range(run.m):
            if run.y[i] < NO_COUNT and run.values[i] < ZERO_OFFSET:
                share += run.J[j * run.size + i] ** 2
        if share > 0.5:
            return 1. / run.m
    return ZERO_OFFSET


@cython.final
cdef class Residuals:
    cdef Loss loss
    cdef object function
    cdef double scale
    cdef double constant  # of the cost, which the user's loss has at e = 0
    cdef double[:, ::1] rho  # and its two derivatives, at the last values

    def __init__(self, Py_ssize_t m, loss, double scale):
        self.loss = CALLABLE if callable(loss) else LOSSES.index(loss)
        self.function, self.scale = loss, scale
        if self.loss == CALLABLE:
            self.constant = loss.at_zero.sum() * scale * scale / 2
        if self.loss != LINEAR and self.loss != POISSON:
            self.rho = np.empty((3, m))

    cdef double cost(self, const Run* run) noexcept nogil:
        cdef double squares = run.true_norm * run.true_norm
        cdef Py_ssize_t i, zeros = 0
        if self.loss != POISSON:
            return squares / 2 + self.constant
        for i in range(run.m):
            zeros += run.y[i] < NO_COUNT and run.weights[i] > 0
        return fabs(squares - zeros * ZERO_OFFSET) / 2

    cdef inline double size_of_values(self, const Run* run) noexcept nogil:
        """In the units of r. A mean v moves its deviance residual as sqrt(v) does."""
        cdef double total = 0
        cdef Py_ssize_t i
        if self.loss != POISSON:
            return length(run.m, run.weights, run.values)
        for i in range(run.m):
            total += fabs(run.values[i]) * count_factor(run, i) ** 2
        return sqrt(total)

    cdef int write(self, const Run* run, const double* values, double* out) except -1 nogil:
        cdef Py_ssize_t i
        if self.loss == POISSON:
            for i in range(run.m):
                out[i] = count_factor(run, i) * deviance(values[i], run.y[i])[0]
            return 0
        self._weigh(run, values, out)
        for i in range(run.m if self.loss != LINEAR else 0):  # 0 e keeps an infinity undefined
            out[i] = copysign(self.scale * sqrt(self.rho[0, i]), out[i]) + 0 * out[i]
        return 0

    cdef int _weigh(self, const Run* run, const double* values, double* out) except -1 nogil:
        """Writes e, and evaluates the loss."""
        cdef Py_ssize_t i, m = run.m
        cdef const double* y = run.y
        cdef const double* weights = run.weights
        if y == NULL:
            copy(m, values, out)
        else:
            simd.subtract(m, 1, values, y, out)
        for i in range(m if weights else 0):
            out[i] *= weights[i]
        if self.loss == CALLABLE:
            with gil:
                self.rho.base[:] = self.function((to_array(out, m) / self.scale) ** 2)
        elif self.loss != LINEAR:
            for i in range(m):
                self.rho[0, i], self.rho[1, i], self.rho[2, i] = builtin_loss(
                    self.loss, (out[i] / self.scale) ** 2)
        return 0

    cdef int slopes(self, const Run* run, double* out) except -1 nogil:
        """dr / dv at the iterate, for any loss but the linear, where those are the weights."""
        cdef Py_ssize_t i
        if self.loss == POISSON:
            for i in range(run.m):
                out[i] = count_factor(run, i) * deviance(run.values[i], run.y[i])[1]
            return 0
        self._weigh(run, run.values, out)
        for i in range(run.m):
            out[i] = self._slope(i, out[i]) * (run.weights[i] if run.weights else 1)
        return 0

    cdef inline double _slope(self, Py_ssize_t i, double e) noexcept nogil:
        if not self.rho[0, i] > 0:
            return sqrt(self.rho[1, i])
        return self.rho[1, i] * fabs(e / self.scale) / sqrt(self.rho[0, i])

    cdef int curvatures(self, Run* run, bint of_r, double* out) except -1 nogil:
        """The factors sqrt(rho' + 2 z rho'') on the rows of de / dx make J'J stand for the Hessian
        (Triggs and others, "Bundle adjustment: a modern synthesis"). These do so for dv / dx, or
        for dr / dx. For counts, 1 / sqrt(v) makes J'J the Fisher information."""
        cdef Py_ssize_t i
        cdef double slope, mean
        if self.loss == POISSON:
            run.least_mean = run.least_mean or least_mean(run)
            for i in range(run.m):
                slope = deviance(run.values[i], run.y[i])[1] if of_r else 1
                mean = max(run.values[i], run.least_mean if run.y[i] < NO_COUNT else 0)
                out[i] = 1 / (sqrt(mean) * slope)
            return 0
        self._weigh(run, run.values, out)
        for i in range(run.m):
            slope = (self._slope(i, out[i]) or 1) if of_r else (
                1 / run.weights[i] if run.weights else 1)
            out[i] = sqrt(max(self.rho[1, i] + 2 * self.rho[2, i] * (out[i] / self.scale) ** 2,
                              DBL_EPSILON)) / slope
        return 0
