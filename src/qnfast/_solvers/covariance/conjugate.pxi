# From the Hessian between some axes to conjugate axes a[p] of unit curvature, by Cholesky's
# elimination with pivoting. The covariance is then the sum of a[p] a[p]'.
#
# A variable is undetermined if it takes part in an axis that has no curvature. Its row and column
# are inf. The others' are what they would be with the redundant variables fixed, as in a fit.
from libc.math cimport INFINITY, NAN, fabs, isnan, sqrt

from qnfast._kernels.loops cimport add, copy, fill, inner
from qnfast._numerics.box cimport clip
from qnfast._verify.second_order cimport CLEAR

# Pivots, as shares of an axis's curvature.
cdef const double LEAST_PIVOT = 1e-4  # a smaller one may come from the error of x itself
cdef const double UNCORRELATED = 0.1  # above such a pivot, other axes would be measured no better
cdef const double MOST_ERROR = 0.5  # of a curvature: with more, it may as well be 0


cdef bint review_axes(Run* run) noexcept nogil:
    """Sets aside those with no curvature. False if one is clearly negative."""
    cdef Axis* axis
    cdef Py_ssize_t j
    cdef double own
    for j in range(run.count - 1, -1, -1):
        axis = &run.axes[j]
        if run.round == 0:
            run.curvatures[axis.variable] = axis.second and fabs(axis.second / axis.h / axis.h)
        own = own_second(run, axis)
        if axis.second < -LEAST_PIVOT * own and CLEAR * axis.error < 1:
            return False
        if not (axis.error < MOST_ERROR and axis.second > NO_CURVATURE * own):
            run.count -= 1
            run.axes[j], run.axes[run.count] = run.axes[run.count], run.axes[j]
            copy(run.n, run.H + run.count * run.n, run.H + j * run.n)
    return True


cdef void project_columns(Run* run) noexcept nogil:
    """Each row of H is a difference of gradients. Makes it the products with the axes' steps."""
    cdef Py_ssize_t i, j, n = run.n
    cdef double* column = run.gradients
    cdef Axis* axis
    for j in range(run.count):
        copy(n, run.H + j * n, column)
        for i in range(run.count):
            axis = &run.axes[i]
            run.H[j * n + i] = axis.h * (inner(n, axis.direction, column) if run.round
                                         else column[axis.variable])
        for i in range(j):
            run.H[i * n + j] = run.H[j * n + i] = (run.H[i * n + j] + run.H[j * n + i]) / 2


cdef Py_ssize_t conjugate_axes(Run* run) noexcept nogil:
    """Returns how many have a pivot that is clear of the errors. They come first, and the rest are
    conjugate to them."""
    cdef Py_ssize_t i, j, p, best, n = run.n
    cdef double* H = run.H
    cdef double error = 0
    for j in range(run.count):
        H[j * n + j], error = run.axes[j].second, max(error, run.axes[j].error)
    for j in range(run.count):
        scale_axis(run, j, run.axes[j].h, 0, 1 / sqrt(run.axes[j].second))
        run.axes[j].h = sqrt(run.axes[j].second)
    run.error = max(run.error, error)
    cdef double least = min(max(CLEAR * error, LEAST_PIVOT), UNCORRELATED)
    for p in range(run.count):
        best = p
        for j in range(p + 1, run.count):
            best = j if H[j * n + j] > H[best * n + best] else best
        if not H[best * n + best] > least:
            return p
        swap_axes(run, p, best)
        scale_axis(run, p, 1, p, 1 / sqrt(H[p * n + p]))
        for i in range(p + 1, run.count):
            add(n, -H[p * n + i], run.axes[p].direction, run.axes[i].direction)
            add(run.count - p - 1, -H[p * n + i], H + p * n + p + 1, H + i * n + p + 1)
            run.axes[i].slope -= H[p * n + i] * run.axes[p].slope
    return run.count


cdef void scale_axis(Run* run, Py_ssize_t j, double h, Py_ssize_t first,
                     double factor) noexcept nogil:
    """Makes its direction the step h times that factor. H is kept from row and column `first`."""
    cdef Py_ssize_t k, n = run.n
    for k in range(n):
        run.axes[j].direction[k] *= h * factor
    for k in range(first, run.count):
        run.H[j * n + k] *= factor
        run.H[k * n + j] *= factor
    run.axes[j].slope *= factor


cdef void swap_axes(Run* run, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    cdef Py_ssize_t k, n = run.n
    cdef double* H = run.H
    run.axes[i], run.axes[j] = run.axes[j], run.axes[i]
    for k in range(run.count):
        H[i * n + k], H[j * n + k] = H[j * n + k], H[i * n + k]
    for k in range(run.count):
        H[k * n + i], H[k * n + j] = H[k * n + j], H[k * n + i]


cdef void move_to_minimum(Run* run) noexcept nogil:
    """By Newton's step along the clear axes, where that is short. Beside the floor of a valley that
    bends, f has a curvature along it that it lacks on the floor."""
    cdef Py_ssize_t p, k
    for p in range(run.clear):
        if fabs(run.axes[p].slope) <= CLEAR * run.axes[p].h:
            add(run.n, -run.axes[p].slope, run.axes[p].direction, run.x)
    for k in range(run.n):
        run.x[k] = clip(&run.request.box, k, run.x[k])


cdef void write_covariance(Run* run, double* out) noexcept nogil:
    cdef Py_ssize_t i, j, p, n = run.n
    cdef double* marks = run.request.x  # 0, inf for an undetermined variable, or NaN on a bound
    cdef double* shares = run.request.derivatives
    cdef const double* a
    cdef double largest, least = min(max(run.error, LEAST_PIVOT * LEAST_PIVOT), LEAST_PIVOT)
    fill(n * n, 0, out)
    for p in range(run.count):
        a = run.axes[p].direction
        for i in range(n):
            add(i + 1, a[i], a, out + i * n)
    for i in range(n):
        marks[i] = NAN if isnan(run.curvatures[i]) else 0
    for p in range(run.count, run.free):
        a, largest = run.axes[p].direction, 0
        for i in range(n):  # the squared move, in the variable's standard errors
            shares[i] = a[i] * a[i] / max(out[i * n + i], 1 / run.curvatures[i]) if a[i] else 0
            largest = max(largest, shares[i])
        for i in range(n):
            if shares[i] > least * largest or i == run.axes[p].variable:
                marks[i] = INFINITY
    for i in range(n):
        for j in range(i + 1):
            out[i * n + j] = out[j * n + i] = out[i * n + j] + (marks[i] + marks[j])
