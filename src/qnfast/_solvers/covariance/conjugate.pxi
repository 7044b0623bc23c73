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
cdef const double DOUBTFUL = 1e-11  # and so may this, unless another Newton step leaves it the same
cdef const double UNCORRELATED = 0.1  # above such a pivot, other axes would be measured no better
cdef const double MOST_ERROR = 0.5  # of a curvature: with more, it may as well be 0


cdef bint review_axes(Run* run) noexcept nogil:
    """Sets aside those with no curvature, or with a tiny one that the last round did not find too.
    False if one is clearly negative."""
    cdef Axis* axis
    cdef Py_ssize_t j
    cdef bint curved
    run.doubtful = False
    for j in range(run.count - 1, -1, -1):
        axis = &run.axes[j]
        if run.round == 0:
            run.curvatures[axis.variable] = axis.second and fabs(axis.second / axis.h / axis.h)
        axis.share = axis.second / own_second(run, axis)
        if axis.share < -LEAST_PIVOT and CLEAR * axis.error < 1:
            return False
        curved = axis.error < MOST_ERROR and axis.share > NO_CURVATURE
        if curved and axis.share < DOUBTFUL:
            if j < run.clear:  # so it was scaled to a curvature of 1
                curved = fabs(axis.second / axis.h / axis.h - 1) < MOST_ERROR
            else:
                run.doubtful = True
        if not curved:
            run.count -= 1
            run.axes[j], run.axes[run.count] = run.axes[run.count], run.axes[j]
            copy(run.n, run.H + run.count * run.n, run.H + j * run.n)
    return True


cdef void project_columns(Run* run) noexcept nogil:
    """Each row of H is a difference of gradients. Makes it the products with the axes' steps. Of
    the two estimates of an entry, that of the less noisy slope is kept."""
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
            if run.axes[i].error * run.axes[i].second < run.axes[j].error * run.axes[j].second:
                run.H[i * n + j] = run.H[j * n + i]
            else:
                run.H[j * n + i] = run.H[i * n + j]


cdef Py_ssize_t conjugate_axes(Run* run) noexcept nogil:
    """Returns how many have a pivot that is clear of the errors. They come first, and the rest are
    conjugate to them. The steepest goes first, so that it takes on no part of a flat one."""
    cdef Py_ssize_t i, j, p, best, n = run.n
    cdef double* H = run.H
    cdef double highest, error = 0
    for j in range(run.count):
        H[j * n + j], error = run.axes[j].second, max(error, run.axes[j].error)
    for j in range(run.count):
        scale_axis(run, j, run.axes[j].h, 0, 1 / sqrt(run.axes[j].second))
        run.axes[j].h = sqrt(run.axes[j].second)
    run.error = max(run.error, error)
    cdef double least = min(max(CLEAR * error, LEAST_PIVOT), UNCORRELATED)
    for p in range(run.count):
        best, highest = p, 0
        for j in range(p, run.count):
            if H[j * n + j] > least and H[j * n + j] * run.axes[j].share > highest:
                best, highest = j, H[j * n + j] * run.axes[j].share
        if not highest:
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


cdef void mark_moved(const Run* run, const double* a, const double* covariance,
                     double* marks) noexcept nogil:
    """The variables that a flat axis moves. It has an error along each other axis, which is small
    in that axis's units. So a slight move must also be notable beside the variable's variance."""
    cdef Py_ssize_t i, n = run.n
    cdef double largest = 0, least = min(max(run.error, LEAST_PIVOT * LEAST_PIVOT), LEAST_PIVOT)
    for i in range(n):
        if a[i]:
            largest = max(largest, a[i] * a[i] * run.curvatures[i])
    for i in range(n):
        if a[i] * a[i] > largest * min(least * max(covariance[i * n + i], 1 / run.curvatures[i]),
                                       LEAST_PIVOT / run.curvatures[i]) and a[i]:
            marks[i] = INFINITY


cdef void write_covariance(Run* run, double* out) noexcept nogil:
    cdef Py_ssize_t i, j, p, n = run.n
    cdef double* marks = run.request.x  # 0, inf for an undetermined variable, or NaN on a bound
    cdef const double* a
    fill(n * n, 0, out)
    for p in range(run.count):
        a = run.axes[p].direction
        for i in range(n):
            add(i + 1, a[i], a, out + i * n)
    for i in range(n):
        marks[i] = NAN if isnan(run.curvatures[i]) else 0
    for p in range(run.count, run.free):
        marks[run.axes[p].variable] = INFINITY
        mark_moved(run, run.axes[p].direction, out, marks)
    for i in range(n):
        for j in range(i + 1):
            out[i * n + j] = out[j * n + i] = out[i * n + j] + (marks[i] + marks[j])
