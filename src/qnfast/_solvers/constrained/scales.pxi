# Estimates each variable's size (its magnitude) and its length scale (the distance over which the
# functions change shape), from what the run observes. r is the Lagrangian's gradient.
#
#     curvatures[j]   the largest y[j]^2 / (|s|'|y| + |s'r|) so far. It is a lower bound on the
#                     Hessian's diagonal, since y[j]^2 <= B[j, j] s'y
#     an edge         a bound, or 0, at which a function has proved undefined, as a logarithm is
#
# Uses: iterate, matrix
cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from qnfast._kernels.views cimport max_norm, set_all
from qnfast._numerics.box cimport room
from qnfast._numerics.scales cimport enlarge, is_zero, size_of
from qnfast._numerics.significance cimport least_scale, variation
from qnfast._verify.scales cimport is_underscaled, observe_response, response, span_by

cdef const double MAX_SIZE_RATIO = 10  # a size guessed from x0 is cut to this many length scales
# H is reset if H[j, j] is this many times too small, since BFGS would take many steps to mend it,
# and their shortness would pass for convergence.
cdef const double MAX_H_DEFICIT = 1e4
# Variables whose sizes differ by more than this factor are taken to have different units. A factor
# of 100 costs 2% on CUTEst, where some starts are small by chance.
cdef const double MAX_SIZE_SPREAD = 1e3
# At kinks, f's scale is kept above this fraction of its range, and a length scale above this
# fraction of |x|. The shift of points.pxi then keeps four digits.
cdef const double MIN_SCALE_FRACTION = 1e-6


@cython.final
cdef class Scaling:
    cdef Iterate at
    cdef double[::1] curvatures
    cdef double[::1] peak_terms  # the largest |g| + |A'| |u| so far
    cdef double[::1] max_lengths  # limits on the length scales; inf until a row has a kink

    def __init__(self, Iterate at not None):
        self.at = at
        self.curvatures, self.peak_terms = at.workspace.vector(at.n), at.workspace.vector(at.n)
        self.max_lengths = at.workspace.vector(at.n)

    cdef void clear(self) noexcept nogil:
        set_all(self.curvatures, 0)
        set_all(self.peak_terms, 0)

    cdef inline void observe(self, const double[::1] s, const double[::1] y, const double[::1] r,
                             double rounding) noexcept nogil:
        """Updates the curvatures. Near an edge they decay as 1 / distance^2, like a logarithm's."""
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
        """|f| + the sum of |g[j]| min(|x[j]|, |g[j]| / curvatures[j]), but at most f's range. So
        neither a constant in f nor a far start inflates it."""
        cdef double total = fabs(self.at.f), slope
        cdef Py_ssize_t j
        for j in range(self.at.n):
            if slope := fabs(self.at.g[j]):
                total += slope * min(fabs(self.at.x[j]), slope / self.curvatures[j])
        return min(total, variation(self.at.f, self.at.f_range))

    cdef void update(self) noexcept nogil:
        """Sets the iterate's sizes and length scales, and the sizes of its rows."""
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
        """Rows with kinks show no curvature, so this limits each length scale to 10 |f| / terms[j].
        A limit at most doubles at each call, since the multipliers jump from cut to cut."""
        cdef Py_ssize_t j
        cdef double f_range = variation(self.at.f, self.at.f_range)
        cdef double scale = min(f_range, max(fabs(self.at.f), MIN_SCALE_FRACTION * f_range))
        if scale:
            for j in range(self.at.n):
                self.max_lengths[j] = max(span_by(2 * self.max_lengths[j], 0, scale, terms[j], 0),
                                          MIN_SCALE_FRACTION * fabs(self.at.x[j]))

    cdef void recover_sizes(self) noexcept nogil:
        """Raises each guessed size to min(|x0[j]|, 1), or to 1 for a start at 0. Near its own
        minimum, f makes the sizes look tiny."""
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
        """Raises the size of a variable near 0 toward the shortest move that would change some
        function by that function's own magnitude."""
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
        """slopes = max(slopes, |a| / (|value| + |a|'|x|))."""
        cdef Py_ssize_t k
        cdef double terms = fabs(value) + absolute_dot(a, self.at.x)
        if terms:
            for k in range(a.count):
                slopes[column(a, k)] = max(slopes[column(a, k)], fabs(a.values[k]) / terms)

    cdef bint enlarge_undersized(self, const double[::1] r, const double[::1] terms,
                                 double min_decrease, double rounding) noexcept nogil:
        """Raises a size that is far below the move by which its variable, at its steepest slope so
        far, would change f by f's scale. Returns whether any size was raised."""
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
        """Whether an entry of H's diagonal is far below the one that the variable's curvature and
        size suggest. Overwrites the diagonal with the square roots of the suggested entries."""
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
        """A function is undefined at `trial`. Marks as edges the bounds that it has reached, or
        failing that the zeros that it has crossed. Returns whether any edge is new."""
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
        """Writes the factors by which a move to x changes sqrt(H[j, j]), if the curvature is
        1 / (the distance to the edge), as that of x log x is. Returns whether any is not 1."""
        cdef Py_ssize_t j
        cdef bint found = False
        for j in range(self.at.n):
            out[j] = 1
            if self.at.has_edge(j):
                out[j] = sqrt((x[j] - self.at.edge[j]) / (self.at.x[j] - self.at.edge[j]))
            found |= out[j] != 1
        return found
