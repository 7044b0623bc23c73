# Derivatives by finite differences: of one function or of m, dense or by groups of columns.
#
# They are found in rounds. In each, every open column j has one step a, or two steps a and b,
# inside the bounds. With changes u = v(x + a) - v(x) and w = v(x + b) - v(x):
#
#     J[:, j] = u / a,      or  (b u / a - a w / b) / (b - a),      or  Im v(x + ia) / a
#
# A column whose step left the domain stays open for the other side, and one whose change was lost
# to rounding for a longer step. It never calls the function: the evaluator does.
cimport cython
from libc.float cimport DBL_EPSILON, FLT_EPSILON
from libc.math cimport INFINITY, NAN, fabs, isfinite
from libc.string cimport memset

from qnfast._kernels.layout cimport Layout, take, take_doubles
from qnfast._kernels.loops cimport fill, length
from qnfast._numerics.box cimport clip, room
from qnfast._numerics.precision cimport RESOLVED, epsilon_of, observe_digits, to_single
from qnfast._numerics.scales cimport size_of
from qnfast._protocol.driver cimport vector_or_null
from qnfast._protocol.request cimport Differencing, Request
from qnfast._verify.steps cimport Column, lengthen_step, longest_step

cdef const int MOST_ROUNDS = 12  # enough to grow a step from a start of 1e-20 that stands for 0

# Which entries a round replaces.
cdef enum Purpose:
    ALL_ENTRIES, SMALL_ENTRIES, LOST_ROWS

# The two rounds of shifted.pxi.
cdef enum Leaning:
    UPRIGHT, BASES, COLUMNS

cdef enum:
    NO_COLUMN = -1

# What the differences of a fit have shown along one variable. See fit_jacobian.pxi.
cdef struct Trend:
    double slope, second  # the norms of the last column and second difference
    double largest  # change that a step has made, which may prove to have been noise
    double response
    double span  # 0 until it is measured
    double grain  # a step that has changed nothing, although a longer one has,
    double quantum  # and the change that this hid. At a steeper slope, a shorter step shows
    bint fresh  # it was measured in the last round

cdef struct Rounds:
    bint open  # one of them awaits its values
    int points  # for each group
    int done
    Purpose purpose
    Leaning leaning
    double[2] bases  # f(x + t u)
    double noise  # of an objective
    Column* columns
    unsigned char* pending  # for each group, whether it has an open column
    double* terms  # for each row, |v| + |J| |x|
    double* change  # and the largest change that any step has made
    Trend* trends  # of a fit
    Shape shape  # of an objective; a fit uses its epsilon and level


@cython.final
cdef class Differences:
    cdef Py_ssize_t m, n, groups
    cdef Source scheme
    cdef bint objective  # so that its steps come from gradient.pxi
    cdef bint fit  # from fit_jacobian.pxi
    cdef bint by_columns  # a fit's J is full, whatever the pattern
    cdef const double* absolute  # the user's steps, or NULL
    cdef const double* relative
    cdef object arrays
    cdef Pattern pattern  # or None
    cdef FeasibleSet kept  # which the points may not leave; or None
    cdef double[:, ::1] work  # of a fit: two padded vectors of m
    cdef Rounds* now

    def __init__(self, Py_ssize_t m, Py_ssize_t n, Source scheme, bint objective, absolute,
                 relative, Pattern pattern):
        if scheme < FORWARD or (objective and m != 1) or (
                pattern is not None and (objective or pattern.m != m or pattern.n != n)):
            raise ValueError("the differences do not fit their function")
        self.m, self.n, self.scheme, self.pattern = m, n, scheme, pattern
        self.objective = objective and scheme != COMPLEX_STEP
        self.groups, self.arrays = n if pattern is None else pattern.groups, (absolute, relative)
        self.absolute, self.relative = vector_or_null(absolute, n), vector_or_null(relative, n)

    cdef void lay_out(self, Layout* layout) noexcept nogil:
        cdef Rounds measured
        self.now = <Rounds*>take(layout, sizeof(Rounds))
        cdef Rounds* now = self.now if self.now else &measured
        now.columns = <Column*>take(layout, self.n * sizeof(Column))
        now.pending = <unsigned char*>take(layout, self.groups)
        if self.objective:
            now.shape.axes = <Axis*>take(layout, self.n * sizeof(Axis))
            now.shape.spans = take_doubles(layout, self.n)
        elif self.fit:
            now.trends = <Trend*>take(layout, self.n * sizeof(Trend))
        else:
            now.terms, now.change = take_doubles(layout, self.m), take_doubles(layout, self.m)

    cdef void clear(self) noexcept nogil:
        """Forgets the last run."""
        cdef Shape* shape = &self.now.shape
        self.now.open = False
        memset(self.now.columns, 0, self.n * sizeof(Column))
        if self.fit:
            memset(self.now.trends, 0, self.n * sizeof(Trend))
            shape.level = 0
        if self.objective:
            memset(shape.axes, 0, self.n * sizeof(Axis))
            fill(self.n, 0, shape.spans)
            shape[0] = Shape(0, 0, -INFINITY, 0, 0, 0, 0, False, INFINITY, shape.axes, shape.spans)

    # Rounds. Both return how many points the next one has, or 0 when the derivatives are complete.

    cdef Py_ssize_t begin(self, Part* part) except -1 nogil:
        cdef Rounds* now = self.now
        cdef Request* request = part.request
        cdef Differencing* asked = &request.differences
        cdef Py_ssize_t i, j
        observe_digits(part.digits, self.m, part.values)
        now.shape.epsilon, now.done, now.purpose = epsilon_of(part.digits[0]), 0, ALL_ENTRIES
        now.leaning = UPRIGHT
        if self.objective:
            asked.central |= self.scheme == CENTRAL
            now.noise = observe_objective(&now.shape, request)
            now.points = 2 if needs_central(&now.shape, request) else 1
            asked.error = asked.scaled_error = 0
            asked.unresolved, asked.spans = True, now.shape.spans
        elif self.fit:
            asked.accurate |= self.scheme == CENTRAL
            now.points = 2 if asked.accurate and self.scheme != COMPLEX_STEP else 1
            now.shape.level = max(now.shape.level, length(self.m, NULL, part.values))
        else:
            now.points = 2 if self.scheme == CENTRAL or (self.scheme == FORWARD
                                                         and asked.accurate) else 1
            for i in range(self.m):
                now.terms[i], now.change[i] = fabs(part.values[i]), 0
        for j in range(self.n):
            now.columns[j].step, now.columns[j].side = self._first_step(request, j, now.noise), 0
            if asked.skipped and not part.index and asked.skipped[j]:
                now.columns[j].step = 0
        return self._plan(part)

    cdef Py_ssize_t go_on(self, Part* part) except -1 nogil:
        self.now.done += 1
        if self.fit and self.scheme != COMPLEX_STEP:
            review_columns(self, part)
        cdef Py_ssize_t count = self._plan(part) if self.now.done < MOST_ROUNDS else 0
        if not (count or self.objective or self.fit) and self.scheme != COMPLEX_STEP and (
                reopen_columns(self, part)):
            self.now.done = MOST_ROUNDS - 1  # one round, with no second try
            return self._plan(part)
        return count

    cdef double _first_step(self, const Request* request, Py_ssize_t j,
                            double noise) noexcept nogil:
        cdef double x = fabs(request.x[j]), size = size_of(&request.scales, request.x, j), h
        if self.scheme == COMPLEX_STEP:
            return max(1e-20 * size, 1e-300)
        if self.absolute:
            h = self.absolute[j]
        elif self.relative:
            h = self.relative[j] * (x or size)
        elif self.objective:
            h = objective_step(self.now, request, j, noise)
        elif self.fit:
            h = fit_step(self.now, request, j)
        else:
            h = system_step(self.now, request, j)
        h = max(h * request.differences.stretch, 1e-300,
                4 * x * (FLT_EPSILON if request.differences.rounds_x else DBL_EPSILON))
        if self.objective and not self.absolute:
            # Where x moves by far less than the step, equal steps would meet old points again.
            h *= 1 + 1e-6 * (request.njev % 1000)
        return h

    cdef Py_ssize_t _plan(self, Part* part) except -1 nogil:
        """Closes the columns for which the bounds leave no room, and counts the rest's points."""
        cdef Rounds* now = self.now
        cdef Py_ssize_t j, group, count = 0
        cdef double[2] at
        cdef bint blocked = False
        memset(now.pending, 0, self.groups)
        now.leaning = COLUMNS if now.leaning == BASES else UPRIGHT
        for j in range(self.n):
            if not now.columns[j].step:
                continue
            if not self._place(part.request, j, at):
                now.columns[j].step = 0
                if now.done == 0:
                    self._fill(part, j, 0)
            elif self.kept is None or now.leaning or moves_alone(self, part.request, j):
                group = j if self.pattern is None else self.pattern.group_of[j]
                count += 0 if now.pending[group] else now.points
                now.pending[group] = True
            else:
                blocked = True
                if now.done == 0:
                    self._fill(part, j, NAN)
        return plan_leaning(self, part.request) if blocked and not count else count

    cdef inline bint _place(self, const Request* request, Py_ssize_t j, double* at) noexcept nogil:
        """The values that x[j] takes, or for a complex step its imaginary part. False if the bounds
        leave no room."""
        cdef double x = request.x[j], h = self.now.columns[j].step, above, below
        cdef int points = self.now.points, side = self.now.columns[j].side
        if self.scheme == COMPLEX_STEP:
            at[0] = at[1] = h
            return True
        if points == 1 and not (side or request.box.lower or request.differences.rounds_x):
            at[0] = at[1] = x + h
            return at[0] != x
        above, below = room(&request.box, j, x, 1), room(&request.box, j, x, -1)
        if points == 2 and side == 0 and min(above, below) >= h:
            at[0], at[1] = x + h, x - h
        else:
            side = side or (1 if above >= points * h or above >= below else -1)
            h = min(h, 0.99 * (above if side > 0 else below) / points)
            at[0], at[1] = x + side * h, x + side * points * h
        if request.differences.rounds_x:
            x, at[0], at[1] = to_single(x), to_single(at[0]), to_single(at[1])
        at[0], at[1] = clip(&request.box, j, at[0]), clip(&request.box, j, at[1])
        return at[0] != x and at[1] != x and (points == 1 or at[0] != at[1])

    # Groups.

    cdef inline Py_ssize_t _first_member(self, Py_ssize_t group) noexcept nogil:
        return group if self.pattern is None else self.pattern.group_starts[group]

    cdef inline Py_ssize_t _member(self, Py_ssize_t k) noexcept nogil:
        return k if self.pattern is None else self.pattern.members[k]

    cdef void displace(self, const Request* request, Py_ssize_t group, int point,
                       double* x) noexcept nogil:
        """Turns x from the request's into that point of the group, or for point -1 back. For
        complex steps, x is the imaginary part."""
        cdef Py_ssize_t j, k
        cdef double[2] at
        if self.now.leaning:
            place_leaning(self, request, group if self.now.leaning == COLUMNS else NO_COLUMN, point,
                          x)
            return
        for k in range(self._first_member(group), self._first_member(group + 1)):
            j = self._member(k)
            x[j] = 0 if self.scheme == COMPLEX_STEP else request.x[j]
            if point >= 0 and self.now.columns[j].step:
                self._place(request, j, at)
                x[j] = at[point]

    cdef void take(self, Part* part, Py_ssize_t group, const double* values) noexcept nogil:
        """Takes the values at the group's points, one point after the other."""
        cdef Py_ssize_t k
        if self.objective or (part.index or self.fit and self.now.shape.epsilon > DBL_EPSILON) and (
                self.scheme != COMPLEX_STEP):
            observe_digits(part.digits, self.now.points * self.m, values)
        if self.now.leaning:
            take_leaning(self, part, group, values)
            return
        for k in range(self._first_member(group), self._first_member(group + 1)):
            if self.now.columns[self._member(k)].step:
                self._take_column(part, self._member(k), values,
                                  values + (self.now.points - 1) * self.m)

    # Columns. Entry k of one is in row `_row(k)`, for k from `_first_entry(j)` to `_end(j)`.

    cdef inline Py_ssize_t _first_entry(self, Py_ssize_t j) noexcept nogil:
        return 0 if self.pattern is None else self.pattern.column_starts[j]

    cdef inline Py_ssize_t _end(self, Py_ssize_t j) noexcept nogil:
        return self.m if self.pattern is None else self.pattern.column_starts[j + 1]

    cdef inline Py_ssize_t _row(self, Py_ssize_t k) noexcept nogil:
        return k if self.pattern is None else self.pattern.rows[self.pattern.positions[k]]

    cdef inline double* _entry(self, Part* part, Py_ssize_t j, Py_ssize_t k) noexcept nogil:
        if self.by_columns:
            return part.derivatives + j * part.stride + self._row(k)
        return part.derivatives + (k * part.stride + j if self.pattern is None
                                   else self.pattern.positions[k])

    cdef void _fill(self, Part* part, Py_ssize_t j, double value) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self._first_entry(j), self._end(j)):
            self._entry(part, j, k)[0] = value

    cdef void _take_column(self, Part* part, Py_ssize_t j, const double* at_a,
                           const double* at_b) noexcept nogil:
        cdef Rounds* now = self.now
        cdef Py_ssize_t i, k
        cdef double[2] at
        cdef double x = part.request.x[j], u = 0, w = 0, a, b, change
        cdef double* entry
        cdef const double* largest = part.request.scales.largest
        cdef bint finite_a = True, finite_b = True, resolved = False
        self._place(part.request, j, at)
        x = to_single(x) if part.request.differences.rounds_x else x
        a, b = at[0] - x, at[1] - x
        cdef Column* column = &now.columns[j]
        if self.fit and self.scheme != COMPLEX_STEP:
            take_fit_column(self, part, j, a, b, at_a, at_b)
            return
        for k in range(self._first_entry(j), self._end(j)):
            i = self._row(k)
            if self.scheme == COMPLEX_STEP:
                self._entry(part, j, k)[0] = at_a[i] / at[0]
            finite_a &= isfinite(at_a[i] - part.values[i])
            finite_b &= isfinite(at_b[i] - part.values[i])
        if self.scheme == COMPLEX_STEP or now.purpose != ALL_ENTRIES and not (
                finite_a and finite_b):
            now.columns[j].step = 0
            return
        if not (finite_a and finite_b):
            self._fill(part, j, NAN)
            self._retreat(&now.columns[j], a, b, finite_a, finite_b)
            return
        for k in range(self._first_entry(j), self._end(j)):
            i, entry = self._row(k), self._entry(part, j, k)
            if now.purpose != ALL_ENTRIES and not needs_longer_step(self, part, i, j, entry[0]):
                continue
            u, w = at_a[i] - part.values[i], at_b[i] - part.values[i]
            entry[0] = u / a if now.points == 1 else (u / a * b - w / b * a) / (b - a)
            if not self.objective and now.purpose == ALL_ENTRIES:
                change = max(fabs(u), fabs(w))
                now.terms[i], now.change[i] = now.terms[i] + fabs(entry[0] * x), max(
                    now.change[i], change)
                resolved |= change > RESOLVED * DBL_EPSILON * fabs(part.values[i])
        column.last = fabs(a)
        if self.objective:
            review_slope(self, part.request, j, a, b, u, w, part.derivatives + j)
        # A constraint need not depend on every variable, but the first function does.
        elif resolved or part.index or self.absolute or now.purpose != ALL_ENTRIES or (
                not self._lengthen(part.request, j, largest != NULL and not largest[j])):
            column.step = 0

    cdef bint _lengthen(self, Request* request, Py_ssize_t j, bint unknown) noexcept nogil:
        return self.now.done < MOST_ROUNDS - 1 and lengthen_step(
            &self.now.columns[j], &request.scales, request.x, j,
            longest_step(&request.scales, request.x, j, unknown))

    cdef void _retreat(self, Column* column, double a, double b, bint finite_a,
                       bint finite_b) noexcept nogil:
        """From a point outside the domain: to the other side, and after that much nearer."""
        if column.side == 0 and (self.now.points == 1 or finite_a != finite_b and a * b < 0):
            column.step, column.side = 0.7 * column.step, 1 if (a > 0) == finite_a else -1
        else:
            column.step, column.side = 0.01 * column.step, 0
