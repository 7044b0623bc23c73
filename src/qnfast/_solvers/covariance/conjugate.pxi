# Computes the covariance, which is the inverse Hessian, from conjugate directions.
#
# An "axis" is a direction along which the Hessian was measured, with a finite-difference "step".
# Cholesky elimination with pivoting makes the axes conjugate, and scales each to a curvature of 1.
# The covariance is then the sum of a a' over all the axes a. An axis's "pivot" is the fraction of
# its curvature that remains once it is conjugate to the earlier axes. A "round" is one measurement
# of all the axes, followed by one elimination.
#
# A variable is "undetermined" if it changes along an axis that has no curvature. Its row and column
# of the covariance are inf. The other entries are computed as if the redundant variables were
# fixed.
# Uses: lines, run
from libc.math cimport INFINITY, NAN, fabs, isnan, sqrt

from qnfast._kernels.loops cimport add, copy, fill, inner
from qnfast._numerics.box cimport clip
from qnfast._verify.second_order cimport CLEAR_SNR

# A pivot below MIN_PIVOT is rejected. A small error in x alone could produce such a pivot.
cdef const double MIN_PIVOT = 1e-4
# A pivot above SAFE_PIVOT is always accepted, since another round would not improve it.
cdef const double SAFE_PIVOT = 0.1
# An axis's curvature is compared with the largest that any one component of the axis would give. If
# the ratio is below this limit, the curvature is doubtful. It is then trusted only if the next
# round finds it again, after a Newton step.
cdef const double DOUBTFUL_CURVATURE = 1e-11
cdef const double MAX_ERROR = 0.5  # a curvature with a larger relative error counts as 0


cdef bint review_axes(Run run) noexcept nogil:
    """Removes from axes[:count] each axis that has no measurable curvature. Also removes an axis if
    its curvature is tiny and disagrees with the previous round. Returns False if any curvature is
    clearly negative."""
    cdef Axis* axis
    cdef Py_ssize_t j
    cdef bint curved
    run.doubtful = False
    for j in range(run.count - 1, -1, -1):
        axis = &run.axes[j]
        if run.round == 0:
            run.curvatures[axis.variable] = (
                fabs(axis.second / axis.h / axis.h) if axis.second else 0)
        axis.relative_second = axis.second / separate_second(run, axis)
        if axis.relative_second < -MIN_PIVOT and CLEAR_SNR * axis.error < 1:
            return False
        curved = axis.error < MAX_ERROR and axis.relative_second > MIN_CURVATURE
        if curved and axis.relative_second < DOUBTFUL_CURVATURE:
            if j < run.resolved:  # the previous round scaled this axis to a curvature of 1
                curved = fabs(axis.second / axis.h / axis.h - 1) < MAX_ERROR
            else:
                run.doubtful = True
        if not curved:
            run.count -= 1
            run.axes[j], run.axes[run.count] = run.axes[run.count], run.axes[j]
            copy(run.n, &run.H[run.count, 0], &run.H[j, 0])
    return True


cdef void project_columns(Run run) noexcept nogil:
    """Turns differences of gradients into the Hessian in the basis of the axes' steps.

    On entry, row j of H is the change in g over the step of axis j. H[j, i] becomes the inner
    product of that row with the step of axis i. H[i, j] and H[j, i] then estimate the same number.
    Both are set to the estimate with less noise.
    """
    cdef Py_ssize_t i, j
    for j in range(run.count):
        copy(run.n, &run.H[j, 0], &run.column[0])
        for i in range(run.count):
            run.H[j, i] = run.axes[i].h * (inner(run.n, direction(run, i), &run.column[0])
                                           if run.round else run.column[run.axes[i].variable])
        for i in range(j):
            if run.axes[i].error * run.axes[i].second < run.axes[j].error * run.axes[j].second:
                run.H[i, j] = run.H[j, i]
            else:
                run.H[j, i] = run.H[i, j]


cdef Py_ssize_t conjugate_axes(Run run) noexcept nogil:
    """Runs the Cholesky elimination, and returns the number of accepted pivots.

    A pivot is accepted if it is well above the measurement error. The axes with accepted pivots are
    moved to the front, and the other axes are made conjugate to them. The axis with the most
    curvature is eliminated first. This order avoids adding a multiple of a nearly flat axis to a
    strongly curved one.
    """
    cdef Py_ssize_t i, j, p, best
    cdef double highest, error = 0
    for j in range(run.count):
        run.H[j, j] = run.axes[j].second
        error = max(error, run.axes[j].error)
    for j in range(run.count):
        scale_axis(run, j, run.axes[j].h, 0, 1 / sqrt(run.axes[j].second))
        run.axes[j].h = sqrt(run.axes[j].second)
    run.error = max(run.error, error)
    cdef double least = min(max(CLEAR_SNR * error, MIN_PIVOT), SAFE_PIVOT)
    for p in range(run.count):
        best, highest = p, 0
        for j in range(p, run.count):
            if run.H[j, j] > least and run.H[j, j] * run.axes[j].relative_second > highest:
                best, highest = j, run.H[j, j] * run.axes[j].relative_second
        if not highest:
            return p
        swap_axes(run, p, best)
        scale_axis(run, p, 1, p, 1 / sqrt(run.H[p, p]))
        for i in range(p + 1, run.count):
            add(run.n, -run.H[p, i], direction(run, p), direction(run, i))
            add(run.count - p - 1, -run.H[p, i], &run.H[p, p + 1], &run.H[i, p + 1])
            run.axes[i].slope -= run.H[p, i] * run.axes[p].slope
    return run.count


cdef void scale_axis(Run run, Py_ssize_t j, double h, Py_ssize_t first,
                     double factor) noexcept nogil:
    """Multiplies the direction of axis j by h * factor. Also multiplies row j and column j of H by
    `factor`, from index `first` on."""
    cdef Py_ssize_t k
    for k in range(run.n):
        run.directions[run.axes[j].variable, k] *= h * factor
    for k in range(first, run.count):
        run.H[j, k] *= factor
        run.H[k, j] *= factor
    run.axes[j].slope *= factor


cdef void swap_axes(Run run, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    cdef Py_ssize_t k
    run.axes[i], run.axes[j] = run.axes[j], run.axes[i]
    for k in range(run.count):
        run.H[i, k], run.H[j, k] = run.H[j, k], run.H[i, k]
    for k in range(run.count):
        run.H[k, i], run.H[k, j] = run.H[k, j], run.H[k, i]


cdef void move_to_minimum(Run run) noexcept nogil:
    """Moves x by a Newton step along each axis whose pivot was accepted, but skips any long step.
    This matters if the minima lie along a curved valley. If x is slightly off the valley floor, f
    shows a false curvature along the valley."""
    cdef Py_ssize_t p, k
    for p in range(run.resolved):
        if fabs(run.axes[p].slope) <= CLEAR_SNR * run.axes[p].h:
            add(run.n, -run.axes[p].slope, direction(run, p), &run.x[0])
    for k in range(run.n):
        run.x[k] = clip(&run.request.box, k, run.x[k])


cdef void mark_moved(Run run, const double* a, const double* covariance) noexcept nogil:
    """Marks as undetermined each variable that changes along `a`, an axis with no curvature.

    Measurement errors add small multiples of the other axes to `a`. The resulting error in a[i] is
    proportional to the standard deviation of x[i]. A small a[i] is ignored unless it exceeds that
    error.
    """
    cdef Py_ssize_t i, n = run.n
    cdef double largest = 0, least = min(max(run.error, MIN_PIVOT * MIN_PIVOT), MIN_PIVOT)
    for i in range(n):
        if a[i]:
            largest = max(largest, a[i] * a[i] * run.curvatures[i])
    for i in range(n):
        if a[i] * a[i] > largest * min(least * max(covariance[i * n + i], 1 / run.curvatures[i]),
                                       MIN_PIVOT / run.curvatures[i]) and a[i]:
            run.marks[i] = INFINITY


cdef void write_covariance(Run run, double* out) noexcept nogil:
    cdef Py_ssize_t i, j, p, n = run.n
    fill(n * n, 0, out)
    for p in range(run.count):
        for i in range(n):
            add(i + 1, direction(run, p)[i], direction(run, p), out + i * n)
    for i in range(n):
        run.marks[i] = NAN if isnan(run.curvatures[i]) else 0
    for p in range(run.count, run.free):
        run.marks[run.axes[p].variable] = INFINITY
        mark_moved(run, direction(run, p), out)
    for i in range(n):
        for j in range(i + 1):
            out[i * n + j] = out[j * n + i] = out[i * n + j] + (run.marks[i] + run.marks[j])
