# What a run learns of its variables' units, beyond the sizes of _numerics/scales.pxd.
#
#     stiffness[j]   the largest y[j]^2 / (|s|'|y| + |s'r|) of the run, with r the Lagrangian's
#                    gradient. Since y[j]^2 <= B[j, j] s'y, it is a curvature that x[j] has shown
#     span           that of _verify/scales.pxd, within the range and the distance to an edge
#
# An edge is a bound, or 0, at which a function has proved undefined, as a logarithm is.
cimport cython
from libc.math cimport INFINITY, NAN, fabs, isnan, sqrt

from qnfast._kernels.layout cimport Layout, take_doubles
from qnfast._kernels.loops cimport fill, top
from qnfast._numerics.box cimport room
from qnfast._numerics.scales cimport enlarge, is_zero
from qnfast._numerics.significance cimport least_scale, variation
from qnfast._verify.scales cimport is_underscaled, observe_response, response, span_by

cdef const double OVERSIZED = 10  # a guess from x0 is cut to so many spans
# BFGS takes many steps to mend an H that is too small by this factor, and they look like the end.
cdef const double TOO_STIFF = 1e4
# With a tenth of this, starts that are small by chance cost 2% on CUTEst.
cdef const double UNLIKE = 1e3
# Of the change of f, and of x: the least level and response, which leave a shift four digits.
cdef const double LEAST_SHARE = 1e-6
cdef const double AT_EDGE = 1e-13  # of a variable's size: some hundred roundings of a sum of them


cdef inline bint has_edge(Iterate at, Py_ssize_t j) noexcept nogil:
    return not isnan(at.edge[j])


@cython.final
cdef class Scaling:
    cdef Iterate at
    cdef double* stiffness
    cdef double* peak  # the largest term of r[j] so far
    cdef double* responses  # inf until a row has a kink

    def __init__(self, Iterate at not None):
        self.at = at

    cdef void lay_out(self, Layout* layout) noexcept nogil:
        self.stiffness, self.peak = take_doubles(layout, self.at.n), take_doubles(layout, self.at.n)
        self.responses = take_doubles(layout, self.at.n)

    cdef void clear(self) noexcept nogil:
        fill(self.at.n, 0, self.stiffness)
        fill(self.at.n, 0, self.peak)

    cdef void observe(self, const double* s, const double* y, const double* r,
                      double rounding) noexcept nogil:
        """Away from an edge, the stiffness falls as that of a logarithm does."""
        cdef Py_ssize_t j
        cdef double work = 0, slope = 0, moved
        for j in range(self.at.n):
            work, slope = work + fabs(s[j] * y[j]), slope + s[j] * r[j]
        work += fabs(slope)
        for j in range(self.at.n if work > rounding else 0):
            moved = max(fabs((self.at.x[j] + s[j] - self.at.edge[j]) / (
                self.at.x[j] - self.at.edge[j])), 1) if has_edge(self.at, j) else 1
            self.stiffness[j] = max(self.stiffness[j] / moved / moved, y[j] / work * y[j])

    cdef double level(self) noexcept nogil:
        """The scale of f here: its terms, but for a constant, and however high a far start was."""
        cdef double total = fabs(self.at.now.f), slope
        cdef Py_ssize_t j
        for j in range(self.at.n):
            slope = fabs(self.at.g[j])
            total += slope * min(fabs(self.at.x[j]), slope / self.stiffness[j]) if slope else 0
        return min(total, variation(self.at.now.f, self.at.now.change))

    cdef void update(self) noexcept nogil:
        """Works out the scales of the variables and of the rows at the iterate."""
        cdef Py_ssize_t j
        cdef double* typical = self.at.scales.typical
        cdef double span, change = variation(self.at.now.f, self.at.now.change)
        for j in range(self.at.n):
            span = span_by(self.responses[j], 0, change, 0, self.stiffness[j])
            if self.at.scales.given:
                span = min(span, typical[j])
            elif span > 0:
                typical[j] = min(typical[j], OVERSIZED * span)
            self.at.sizes[j] = variable_size(self.at, j)
            span = min(span, self.at.box.upper[j] - self.at.box.lower[j] or INFINITY)
            if has_edge(self.at, j):
                span = min(span, fabs(self.at.x[j] - self.at.edge[j]))
            self.at.spans[j] = min(max(span, least_scale(self.at.sizes[j])), self.at.sizes[j])
        for j in range(self.at.m):
            self.at.measure_row(j)

    cdef void measure_responses(self, const double* terms) noexcept nogil:
        """Rows with kinks show no curvature. So the spans are then limited by the moves that would
        change a term of the Lagrangian by f's level. Those grow back slowly, since the multipliers
        change from cut to cut."""
        cdef Py_ssize_t j
        cdef double change = variation(self.at.now.f, self.at.now.change)
        cdef double level = min(change, max(fabs(self.at.now.f), LEAST_SHARE * change))
        for j in range(self.at.n if level else 0):
            self.responses[j] = max(span_by(2 * self.responses[j], 0, level, terms[j], 0),
                                    LEAST_SHARE * fabs(self.at.x[j]))

    cdef void recover(self, const double* x0) noexcept nogil:
        """Before a restoration. Near its own minimum, f may have made the sizes look tiny."""
        cdef Py_ssize_t j
        for j in range(0 if self.at.scales.given else self.at.n):
            self.at.scales.typical[j] = max(self.at.scales.typical[j],
                                            1 if is_zero(x0[j]) else min(fabs(x0[j]), 1))

    cdef bint sizes_differ(self) noexcept nogil:
        """Whether the variables are so unlike that they must be in different units."""
        cdef Py_ssize_t j
        cdef double largest = 0, least = INFINITY
        for j in range(self.at.n):
            largest = max(largest, self.at.scales.typical[j])
            least = min(least, self.at.scales.typical[j])
        return UNLIKE * least < largest

    cdef void enlarge_near_zeros(self, const double* x0, double* slopes) noexcept nogil:
        """By their responses, for which `slopes` is room."""
        cdef Py_ssize_t i, k
        cdef Row a
        cdef double terms, x_max = top(self.at.n, NULL, self.at.x)
        fill(self.at.n, 0, slopes)
        for i in range(-1, self.at.m):
            a = self.at.A.row(i) if i >= 0 else Row(self.at.n, self.at.g, NULL)
            terms = fabs(self.at.c[i] if i >= 0 else self.at.now.f) + row_magnitude(a, self.at.x)
            for k in range(a.count if terms else 0):
                slopes[column(a, k)] = max(slopes[column(a, k)], fabs(a.values[k]) / terms)
        for k in range(self.at.n):
            observe_response(&self.at.scales, self.at.n, self.at.x, k, x0[k], x_max, 1 / slopes[k])

    cdef bint enlarge_undersized(self, const double* r, const double* terms, double least,
                                 double lost) noexcept nogil:
        """To their responses: how far each must go, at its steepest, to bring the whole change of
        f. A slope worth no more than `lost` over a size is rounding. Returns whether there was any.
        """
        cdef double change = self.level(), move
        cdef bint found = False
        cdef Py_ssize_t j
        for j in range(self.at.n):
            self.peak[j] = max(self.peak[j], terms[j])
            if not fabs(r[j]) * self.at.sizes[j] > lost or self.at.scales.given:
                continue
            move = min(response(change, self.peak[j], self.stiffness[j]),
                       room(&self.at.box, j, self.at.x[j], -r[j]))
            if is_underscaled(self.at.sizes[j], move, r[j], change, least):
                enlarge(&self.at.scales, self.at.n, j, move)
                found = True
        return found

    cdef bint is_too_small(self, double* diagonal) noexcept nogil:
        """Whether H, by its diagonal, holds a variable far stiffer than its curvature or its size
        give reason to. Replaces the diagonal by the square root of the one that they suggest."""
        cdef Py_ssize_t j
        cdef double level = self.level() or 1, fair
        cdef bint found = False
        for j in range(self.at.n):
            fair = 1 / max(self.stiffness[j], level / self.at.sizes[j] / self.at.sizes[j])
            if has_edge(self.at, j):
                fair = min(fair, self.at.spans[j] / level * self.at.spans[j])
            found |= TOO_STIFF * diagonal[j] < fair
            diagonal[j] = sqrt(fair)
        return found

    cdef bint find_edges(self, const double* trial) noexcept nogil:
        """From a trial at which a function is undefined: the bounds that it has reached, or failing
        that the zeros that it has crossed. Returns whether any is new."""
        cdef Py_ssize_t j
        cdef bint found = False
        for j in range(self.at.n):
            if trial[j] != self.at.x[j] and not has_edge(self.at, j) and (
                    trial[j] == self.at.box.lower[j] or trial[j] == self.at.box.upper[j]):
                found = self._set_edge(j, trial[j])
        for j in range(0 if found else self.at.n):
            if self.at.x[j] > 0 >= trial[j] and not has_edge(self.at, j):
                found = self._set_edge(j, 0)
        return found

    cdef bint edge_factors(self, const double* x, double* out) noexcept nogil:
        """By which a move to x changes the square root of H, since the curvature of x log x is
        1 / x. False if all are 1."""
        cdef Py_ssize_t j
        cdef bint any = False
        for j in range(self.at.n):
            out[j] = sqrt((x[j] - self.at.edge[j]) / (self.at.x[j] - self.at.edge[j])) if (
                has_edge(self.at, j)) else 1
            any |= out[j] != 1
        return any

    cdef bint _set_edge(self, Py_ssize_t j, double edge) noexcept nogil:
        self.at.edge[j], self.at.nearest[j] = edge, AT_EDGE * self.at.sizes[j]
        return True
