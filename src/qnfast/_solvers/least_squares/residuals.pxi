# Computes the residuals r from the values v of the user's function, and from any data y. For a
# robust loss function rho,
#
#     e = (v - y) * weights,      z = (e / scale)^2,      r = sign(e) * scale * sqrt(rho(z))
#
# The robust cost is thus a plain sum of squares. The solver's secant update learns the extra
# curvature that rho adds. A Poisson fit to counts y is a sum of squares too. It uses the deviance
# residuals (McCullagh and Nelder, "Generalized linear models"):
#
#     r = sign(v - y) * sqrt(2 * (v - y + y * log(y / v)))
#
# In a Poisson fit, the weights are normally 1 / sqrt(max(y, 1)). These weights only estimate
# dr / dv, and do not change r. A weight below that normal value scales its residual down.
import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport atan, copysign, fabs, log, log1p, sqrt

from qnfast._kernels.loops cimport copy, length
from qnfast._kernels.vectors cimport Workspace, copy_of, simd
from qnfast._kernels.views cimport address, first

cdef enum Loss:
    LINEAR, SOFT_L1, HUBER, CAUCHY, ARCTAN, POISSON, CALLABLE

LOSSES = ("linear", "soft_l1", "huber", "cauchy", "arctan", "poisson")

# For a count of 0, the residual sqrt(2 * v) has an infinite slope at v = 0. The solver therefore
# uses sqrt(2 * v + ZERO_OFFSET), which only adds a constant to the cost. For v < 0, the residual
# follows its tangent at v = 0. A fit that drives v to 0 thus ends near v = -ZERO_OFFSET, and never
# meets an undefined r.
cdef const double ZERO_OFFSET = 1e-6
# A count below this is treated as 0, because the model value v that fits it may underflow.
cdef const double MIN_COUNT = 1e-30


cdef inline (double, double, double) builtin_loss(Loss loss, double z) noexcept nogil:
    """rho(z), and its first two derivatives."""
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
    """Returns the deviance residual r and dr / dv, for an observed count y and a model mean v."""
    cdef double r, ratio, u = (v - y) / y
    if y < MIN_COUNT:
        r = sqrt(2 * max(v, 0) + ZERO_OFFSET)
        return r + min(v, 0) / r + 0 * v, 1 / r
    if fabs(u) < 1e-3:  # a series avoids the cancellation in 2 * (u - log(1 + u)) / u^2
        ratio = sqrt((1 - u * (2. / 3 - u * (1. / 2 - u * (2. / 5 - u / 3)))) / y)
    else:
        ratio = sqrt(2 * (v - y - y * (log1p(u) if u > -0.5 else log(v / y)))) / fabs(v - y)
    return ratio * (v - y), 1 / (ratio * v)


cdef object as_rows(object table, Py_ssize_t m):
    return None if table is None else table.reshape(len(table) if table.ndim > 1 else 1, m)


@cython.final
cdef class Residuals:
    cdef Py_ssize_t m
    cdef Loss loss
    cdef object function  # the user's loss function, if `loss` is CALLABLE
    cdef double scale
    cdef double constant  # the cost at e = 0, which may be nonzero for a user's own loss
    cdef double[:, ::1] rho  # three rows: rho(z) and its two derivatives, as last evaluated
    cdef double[::1] slopes  # dr / dv; None for the linear loss, where dr / dv equals the weights
    # `y_table` holds the data, and `weight_table` the weights; each is None if not given. When many
    # data sets are fitted in one call, an array has either one row per data set or one shared row.
    cdef const double[:, ::1] y_table, weight_table
    cdef const double[::1] y, given_weights  # the data and the user's weights for the present fit
    cdef double[::1] soft_weights  # the user's weights, after pins.pxi has lowered any huge ones
    cdef bint softened  # whether `weights` is `soft_weights` rather than `given_weights`
    cdef const double[::1] weights

    def __init__(self, Workspace workspace, plan, dict tables):
        cdef Py_ssize_t m = plan.m
        self.m, self.function, self.scale = m, plan.loss, plan.f_scale
        self.loss = CALLABLE if callable(plan.loss) else LOSSES.index(plan.loss)
        self.y_table = as_rows(tables.get("y"), m)
        self.weight_table = as_rows(tables.get("weights"), m)
        self.y, self.given_weights, self.weights = None, None, None
        self.soft_weights = workspace.vector(m)
        self.slopes = None if self.loss == LINEAR else workspace.vector(m)
        self.rho = None if self.loss in (LINEAR, POISSON) else np.empty((3, m))
        if self.loss == CALLABLE:
            self.constant = self.function.at_zero.sum() * self.scale * self.scale / 2

    cdef void select_row(self, Py_ssize_t row) noexcept nogil:
        if self.y_table is not None:
            self.y = self.y_table[row if self.y_table.shape[0] > 1 else 0]
        if self.weight_table is not None:
            self.given_weights = self.weight_table[row if self.weight_table.shape[0] > 1 else 0]
        self.set_softened(False)

    cdef void set_softened(self, bint softened) noexcept nogil:
        self.softened = softened
        if softened:
            self.weights = self.soft_weights
        else:
            self.weights = self.given_weights

    cdef inline double weight(self, Py_ssize_t i) noexcept nogil:
        return 1 if self.weights is None else self.weights[i]

    cdef inline double slope(self, Py_ssize_t i) noexcept nogil:
        """Returns dr[i] / dv[i], at the v that was last passed to `update_slopes`."""
        return self.weight(i) if self.loss == LINEAR else self.slopes[i]

    cdef inline double _count_factor(self, Py_ssize_t i) noexcept nogil:
        """Returns the factor that scales residual i of a Poisson fit. The factor is 1 unless the
        residual's weight is below its normal value."""
        return self.weights[i] * sqrt(max(self.y[i], 1))

    cdef double cost(self, double norm) noexcept nogil:
        """Returns the cost to report to the user, given norm = |r|."""
        cdef Py_ssize_t i, zeros = 0
        if self.loss != POISSON:
            return norm * norm / 2 + self.constant
        for i in range(self.m):
            zeros += self.y[i] < MIN_COUNT and self.weights[i] > 0
        return fabs(norm * norm - zeros * ZERO_OFFSET) / 2

    cdef inline double weighted_norm(self, const double[::1] v) noexcept nogil:
        """Returns the norm of the weighted values v. A Poisson fit uses the norm of sqrt(v)
        instead, because its residuals scale like sqrt(v)."""
        cdef double total = 0
        cdef Py_ssize_t i
        if self.loss != POISSON:
            return length(self.m, address(self.weights), &v[0])
        for i in range(self.m):
            total += fabs(v[i]) * self._count_factor(i) ** 2
        return sqrt(total)

    cdef inline int write(self, const double[::1] v, double[::1] r) except -1 nogil:
        cdef Py_ssize_t i
        if self.loss == POISSON:
            for i in range(self.m):
                r[i] = self._count_factor(i) * deviance(v[i], self.y[i])[0]
            return 0
        self._evaluate(v, r, False)
        if self.loss != LINEAR:
            # On entry r[i] holds e[i]. Adding 0 * r[i] makes the result NaN if e[i] is infinite.
            for i in range(self.m):
                r[i] = copysign(self.scale * sqrt(self.rho[0, i]), r[i]) + 0 * r[i]
        return 0

    cdef inline int _evaluate(self, const double[::1] v, double[::1] e,
                              bint with_derivatives) except -1 nogil:
        """Writes the weighted errors e, and evaluates the loss into `self.rho`. The derivatives of
        the loss are optional, because they cost 3 divisions per entry."""
        cdef Py_ssize_t i, m = self.m
        if self.y is None:
            copy(m, first(m, v), first(m, e))
        else:
            simd.subtract(m, 1, first(m, v), first(m, self.y), first(m, e))
        if self.weights is not None:
            for i in range(m):
                e[i] *= self.weights[i]
        if self.loss == CALLABLE:
            with gil:
                self.rho.base[:] = self.function((copy_of(e)[:m] / self.scale) ** 2)
        elif self.loss != LINEAR and not with_derivatives:
            for i in range(m):
                self.rho[0, i] = builtin_loss(self.loss, (e[i] / self.scale) ** 2)[0]
        elif self.loss != LINEAR:
            for i in range(m):
                self.rho[0, i], self.rho[1, i], self.rho[2, i] = builtin_loss(
                    self.loss, (e[i] / self.scale) ** 2)
        return 0

    cdef inline int update_slopes(self, const double[::1] v) except -1 nogil:
        cdef Py_ssize_t i
        if self.loss == POISSON:
            for i in range(self.m):
                self.slopes[i] = self._count_factor(i) * deviance(v[i], self.y[i])[1]
        elif self.loss != LINEAR:
            self._evaluate(v, self.slopes, True)
            for i in range(self.m):
                self.slopes[i] = self._loss_slope(i, self.slopes[i]) * self.weight(i)
        return 0

    cdef inline double _loss_slope(self, Py_ssize_t i, double e) noexcept nogil:
        """dr[i] / de[i]."""
        if not self.rho[0, i] > 0:
            return sqrt(self.rho[1, i])
        return self.rho[1, i] * fabs(e / self.scale) / sqrt(self.rho[0, i])

    cdef int write_curvatures(self, const double[::1] v, double least_mean, bint for_r,
                              double[::1] out) except -1 nogil:
        """Writes a scale factor for each row of the Jacobian J. After that scaling, J'J
        approximates the Hessian of the cost. If `for_r` is set, J is dr / dx; otherwise J is
        dv / dx.

        For a robust loss, the scaled J is sqrt(rho' + 2 z rho'') * de / dx (Triggs and others,
        "Bundle adjustment: a modern synthesis"). For a Poisson fit, the scaled J is
        (dv / dx) / sqrt(v), which makes J'J the Fisher information. Where y = 0, v is taken to be
        at least `least_mean`."""
        cdef Py_ssize_t i
        cdef double slope, mean
        if self.loss == POISSON:
            for i in range(self.m):
                slope = deviance(v[i], self.y[i])[1] if for_r else 1
                mean = max(v[i], least_mean if self.y[i] < MIN_COUNT else 0)
                out[i] = 1 / (sqrt(mean) * slope)
            return 0
        self._evaluate(v, out, True)
        for i in range(self.m):
            slope = self._loss_slope(i, out[i]) if for_r else 1 / self.weight(i)
            if for_r and slope == 0:
                slope = 1
            out[i] = sqrt(max(self.rho[1, i] + 2 * self.rho[2, i] * (out[i] / self.scale) ** 2,
                              DBL_EPSILON)) / slope
        return 0
