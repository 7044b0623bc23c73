# Estimates each variable's "size" (its typical magnitude) and its "length scale" (the distance over
# which the functions change shape). g is the gradient of f, and r is the gradient of the
# Lagrangian. A is the constraints' Jacobian, and u holds their multipliers. (s, y) is a
# quasi-Newton pair, B is the Hessian, and H approximates the inverse of B.
#
#     curvatures[j]   the largest y[j]^2 / (sum |s[k] * y[k]| + |s'r|) so far. This is a lower
#                     bound on B[j, j], since y[j]^2 <= B[j, j] * s'y
#     an edge         a value of x[j] at which a function is undefined, as log(x) is at 0. Only
#                     0 and the bounds of x[j] can be edges
#     a kink          a jump in a constraint's gradient
# Uses: iterate, matrix
cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from qnfast._kernels.views cimport max_norm, set_all
from qnfast._numerics.box cimport room
from qnfast._numerics.scales cimport enlarge, is_zero, one_if_zero, size_of
from qnfast._numerics.significance cimport least_scale, variation
from qnfast._verify.scales cimport is_underscaled, observe_response, response, span_by

cdef const double MAX_SIZE_RATIO = 10  # a size guessed from x0 is at most this many length scales
# H is reset if some H[j, j] is too small by this factor. BFGS would need many steps to correct such
# an entry. Those steps would be so short that the run would seem to have converged.
cdef const double MAX_H_DEFICIT = 1e4
# If the variables' sizes differ by more than this factor, their units are assumed to differ. On
# CUTEst a factor of 100 is 2% slower, because some x0[j] there are small only by chance.
cdef const double MAX_SIZE_SPREAD = 1e3
# This fraction sets two floors in `limit_lengths`. First, |f| counts as at least this * f's range.
# Second, the cap on a length scale is at least this * |x[j]|. The second floor keeps rounding from
# erasing the small shifts of x in points.pxi: four digits of each shift survive.
cdef const double MIN_SCALE_FRACTION = 1e-6


@cython.final
cdef class Scaling:
    cdef Iterate at
    cdef double[::1] curvatures
    cdef double[::1] peak_terms  # for each j, the largest |g[j]| + sum |A[i, j] * u[i]| so far
    cdef double[::1] max_lengths  # caps on the length scales; inf until a constraint shows a kink

    def __init__(self, Iterate at not None):
        self.at = at
        self.curvatures, self.peak_terms = at.workspace.vector(at.n), at.workspace.vector(at.n)
        self.max_lengths = at.workspace.vector(at.n)

    cdef void clear(self) noexcept nogil:
        set_all(self.curvatures, 0)
        set_all(self.peak_terms, 0)

    cdef inline void observe(self, const double[::1] s, const double[::1] y, const double[::1] r,
                             double rounding) noexcept nogil:
        """Updates `curvatures` with the pair (s, y). If x[j] moves away from an edge, the old
        curvatures[j] is reduced first. It falls as 1 / distance^2, like a logarithm's curvature."""
        cdef Py_ssize_t j
        cdef double total = 0, slope = 0, ratio
        for j in range(self.at.n):
            total += fabs(s[j] * y[j])
            slope += s[j] * r[j]
        total += fabs(slope)
        if not total > rounding:
            return
        for j in range(self.at.n):
            ratio = 1
            if self.at.has_edge(j):
                ratio = max(fabs((self.at.x[j] + s[j] - self.at.edge[j])
                                 / (self.at.x[j] - self.at.edge[j])), 1)
            self.curvatures[j] = max(self.curvatures[j] / ratio / ratio, y[j] / total * y[j])

    cdef double f_scale(self) noexcept nogil:
        """Returns a typical change of f: |f| + sum |g[j]| * min(|x[j]|, |g[j]| / curvatures[j]).
        The result is capped at the range of f so far, so a constant added to f cannot inflate it.
        The formula itself is local, so a distant start cannot inflate the result either."""
        cdef double total = fabs(self.at.f), slope
        cdef Py_ssize_t j
        for j in range(self.at.n):
            if slope := fabs(self.at.g[j]):
                total += slope * min(fabs(self.at.x[j]), slope / self.curvatures[j])
        return min(total, variation(self.at.f, self.at.f_range))

    cdef void update(self) noexcept nogil:
        """Sets the variables' sizes and length scales, and the constraints' magnitudes."""
        cdef Py_ssize_t j
        cdef double length, f_range = variation(self.at.f, self.at.f_range)
        for j in range(self.at.n):
            length = span_by(self.max_lengths[j], 0, f_range, 0, self.curvatures[j])
            if self.at.scales.given:
                length = min(length, self.at.typical[j])
            elif length > 0:
                self.at.typical[j] = min(self.at.typical[j], MAX_SIZE_RATIO * length)
            self.at.sizes[j] = size_of(&self.at.scales, &self.at.x[0], j)
            if self.at.box.upper[j] != self.at.box.lower[j]:
                length = min(length, self.at.box.upper[j] - self.at.box.lower[j])
            if self.at.has_edge(j):
                length = min(length, fabs(self.at.x[j] - self.at.edge[j]))
            self.at.lengths[j] = min(max(length, least_scale(self.at.sizes[j])), self.at.sizes[j])
        for j in range(self.at.m):
            self.at.measure_row(j)

    cdef void limit_lengths(self, const double[::1] terms) noexcept nogil:
        """Caps the length scale of x[j] at 10 * |f| / terms[j]. The caller supplies
        terms[j] = |g[j]| + sum |A[i, j] * u[i]|. The cap is needed because constraints with kinks
        show no curvature to measure. Each call at most doubles a cap, since u jumps whenever
        another cutting plane becomes active."""
        cdef Py_ssize_t j
        cdef double f_range = variation(self.at.f, self.at.f_range)
        cdef double scale = min(f_range, max(fabs(self.at.f), MIN_SCALE_FRACTION * f_range))
        if scale:
            for j in range(self.at.n):
                self.max_lengths[j] = max(span_by(2 * self.max_lengths[j], 0, scale, terms[j], 0),
                                          MIN_SCALE_FRACTION * fabs(self.at.x[j]))

    cdef void recover_sizes(self) noexcept nogil:
        """Increases each estimated size to at least min(|x0[j]|, 1), or to 1 if x0[j] = 0. Sizes
        that were estimated near the unconstrained minimum of f can be far too small."""
        cdef Py_ssize_t j
        cdef double start
        if not self.at.scales.given:
            for j in range(self.at.n):
                start = 1 if is_zero(self.at.x0[j]) else min(fabs(self.at.x0[j]), 1)
                self.at.typical[j] = max(self.at.typical[j], start)

    cdef bint sizes_differ(self) noexcept nogil:
        cdef Py_ssize_t j
        cdef double largest = 0, least = INFINITY
        for j in range(self.at.n):
            largest, least = max(largest, self.at.typical[j]), min(least, self.at.typical[j])
        return MAX_SIZE_SPREAD * least < largest

    cdef void enlarge_near_zeros(self) noexcept nogil:
        """Increases the sizes of variables that are near 0. The new size is based on how far x[j]
        must move to change f, or some constraint, by about 100%."""
        cdef Py_ssize_t j
        cdef double x_max = max_norm(self.at.x)
        set_all(self.at.scratch, 0)
        self._raise_slopes(full_row(self.at.g), self.at.f, self.at.scratch)
        for j in range(self.at.m):
            self._raise_slopes(self.at.A.row(j), self.at.c[j], self.at.scratch)
        for j in range(self.at.n):
            observe_response(&self.at.scales, self.at.n, &self.at.x[0], j, self.at.x0[j], x_max,
                             1 / self.at.scratch[j])

    cdef inline void _raise_slopes(self, Row a, double value, double[::1] slopes) noexcept nogil:
        """Sets each slopes[j] to at least |a[j]| / (|value| + sum |a[k] * x[k]|)."""
        cdef Py_ssize_t k
        cdef double terms = fabs(value) + absolute_dot(a, self.at.x)
        if terms:
            for k in range(a.count):
                slopes[column(a, k)] = max(slopes[column(a, k)], fabs(a.values[k]) / terms)

    cdef bint enlarge_undersized(self, const double[::1] r, const double[::1] terms,
                                 double min_decrease, double rounding) noexcept nogil:
        """Increases the sizes that are far too small, and returns whether there were any. Each size
        is compared with the move of x[j] that would change f by `f_scale()`. That move is estimated
        from the steepest slope so far, and becomes the new size."""
        cdef double scale = self.f_scale(), move
        cdef bint found = False
        cdef Py_ssize_t j
        for j in range(self.at.n):
            self.peak_terms[j] = max(self.peak_terms[j], terms[j])
            if not fabs(r[j]) * self.at.sizes[j] > rounding or self.at.scales.given:
                continue
            move = min(response(scale, self.peak_terms[j], self.curvatures[j]),
                       room(&self.at.box, j, self.at.x[j], -r[j]))
            if is_underscaled(self.at.sizes[j], move, r[j], scale, min_decrease):
                enlarge(&self.at.scales, self.at.n, j, move)
                found = True
        return found

    cdef bint is_too_small(self, double[::1] diagonal) noexcept nogil:
        """Whether any H[j, j] is far below the value suggested by the curvature and size of x[j].
        On entry, diagonal[j] is H[j, j]. On exit, it is the square root of the suggested value."""
        cdef Py_ssize_t j
        cdef double scale = one_if_zero(self.f_scale()), suggested
        cdef bint found = False
        for j in range(self.at.n):
            suggested = 1 / max(self.curvatures[j], scale / self.at.sizes[j] / self.at.sizes[j])
            if self.at.has_edge(j):
                suggested = min(suggested, self.at.lengths[j] / scale * self.at.lengths[j])
            found |= MAX_H_DEFICIT * diagonal[j] < suggested
            diagonal[j] = sqrt(suggested)
        return found

    cdef bint find_edges(self, const double[::1] trial) noexcept nogil:
        """Guesses new edges, given that a function is undefined at the point `trial`. Each bound
        that the step to `trial` reached becomes an edge. If that adds no edge, 0 becomes an edge of
        each x[j] that went from positive to nonpositive. Returns whether any edge was added."""
        cdef Py_ssize_t j
        cdef bint found = False
        for j in range(self.at.n):
            if trial[j] != self.at.x[j] and (
                    trial[j] == self.at.box.lower[j] or trial[j] == self.at.box.upper[j]):
                found |= self._add_edge(j, trial[j])
        if not found:
            for j in range(self.at.n):
                if self.at.x[j] > 0 >= trial[j]:
                    found |= self._add_edge(j, 0)
        return found

    cdef bint _add_edge(self, Py_ssize_t j, double edge) noexcept nogil:
        if self.at.has_edge(j):
            return False
        self.at.edge[j], self.at.edge_margin[j] = edge, MIN_RELATIVE_MOVE * self.at.sizes[j]
        return True

    cdef inline bint edge_factors(self, const double[::1] x, double[::1] out) noexcept nogil:
        """Sets out[j] to the factor by which sqrt(H[j, j]) should change when the iterate moves to
        x. The curvature is assumed to be 1 / (the distance to the edge), as for x log x. Returns
        whether any factor differs from 1."""
        cdef Py_ssize_t j
        cdef bint found = False
        for j in range(self.at.n):
            out[j] = 1
            if self.at.has_edge(j):
                out[j] = sqrt((x[j] - self.at.edge[j]) / (self.at.x[j] - self.at.edge[j]))
            found |= out[j] != 1
        return found
