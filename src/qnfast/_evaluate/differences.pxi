# Derivatives by finite differences: the part that objectives, fits and systems have in common.
#
# The Jacobian J of a function v is measured in rounds. In each round, every "open" (unfinished)
# column j moves x[j] by one step a, or by two steps a and b, inside the bounds. With the changes
# u = v(x + a) - v(x) and w = v(x + b) - v(x), the formulas for one, two and complex steps are
#
#     J[:, j] = u / a,      (b * u / a - a * w / b) / (b - a),      Im v(x + i * a) / a
#
# A column stays open for another round if v was not finite, or if a subclass finds a much better
# step. Columns that share no row form a "group", and are stepped together. These classes only
# choose the points and use the values; sampling.pxi calls the function.
# Uses: feasible, functions, limits, pattern
cimport cython
from libc.float cimport DBL_EPSILON, FLT_EPSILON
from libc.math cimport fabs
from libc.string cimport memset

from qnfast._kernels.loops cimport copy
from qnfast._kernels.vectors cimport Workspace
from qnfast._kernels.views cimport address, set_all
from qnfast._numerics.box cimport clip, room
from qnfast._numerics.precision cimport epsilon_of, observe_digits, to_single
from qnfast._numerics.scales cimport size_of
from qnfast._protocol.request cimport Request
from qnfast._verify.steps cimport Column, lengthen_step, longest_step

cdef const int MAX_ROUNDS = 12  # enough for a step that starts 1e20 times too short to grow


@cython.final
cdef class Scratch:
    """Work space that all the Differences of one evaluator share."""

    cdef Workspace workspace
    cdef double[::1] point  # where the function is called; for a complex step, the imaginary part
    cdef double[::1] at_a, at_b  # v(x + a) and v(x + b)
    # For least squares only. `terms` and `packed_column` share memory: they are never both in use.
    cdef double[::1] terms, packed_column, second_difference

    def __cinit__(self, Py_ssize_t m, Py_ssize_t n, bint fit):
        self.workspace = Workspace()
        self.point = self.workspace.vector(n)
        self.at_a, self.at_b = self.workspace.vector(m), self.workspace.vector(m)
        self.terms = self.packed_column = self.workspace.vector(m) if fit else None
        self.second_difference = self.workspace.vector(m) if fit else None

    cdef inline double* values(self, int k) noexcept nogil:
        """The buffer for v(x + a) if k is 0, and for v(x + b) if k is 1."""
        return address(self.at_a) if k == 0 else address(self.at_b)


cdef class Differences:
    """The state of one function's differences in one run."""

    cdef Function function
    cdef Scratch scratch
    cdef Limits limits
    cdef FeasibleSet kept  # the constraints that are kept feasible; or None
    cdef Pattern pattern  # None for a dense Jacobian
    cdef Py_ssize_t m, n, groups
    # Arrays of structs are plain pointers, since making a memoryview would slow a small solve.
    cdef Column* columns
    cdef unsigned char* pending  # for each group, whether it is to be evaluated in this round
    cdef int points  # the number of points for each group, 1 or 2
    cdef int rounds  # the number of rounds completed for this Jacobian
    cdef Py_ssize_t awaited  # the number of points handed out for evaluation, as in ask/tell; or 0
    cdef double epsilon  # the machine epsilon of the function's values
    cdef bint observes_digits  # also inspect v(x + a) and v(x + b) to detect single precision

    def __init__(self, Function function, Scratch scratch, Limits limits, FeasibleSet kept):
        self.function, self.scratch, self.limits, self.kept = function, scratch, limits, kept
        self.m, self.n, self.pattern = function.m, function.n, function.pattern
        self.groups = self.n if self.pattern is None else self.pattern.groups
        self.columns = <Column*>scratch.workspace.take(self.n * sizeof(Column))
        self.pending = <unsigned char*>scratch.workspace.take(self.groups)
        self.allocate(scratch.workspace)

    # What a subclass supplies.

    cdef int allocate(self, Workspace workspace) except -1:
        return 0

    cdef void clear(self) noexcept nogil:
        self.awaited = 0
        memset(self.columns, 0, self.n * sizeof(Column))

    cdef void prepare(self, Part* part) noexcept nogil:
        """Starts the Jacobian at a new x, where v(x) is known. Sets `points` to 1 or 2."""
        self.points = 1

    cdef double first_step(self, const Request* request, Py_ssize_t j) noexcept nogil:
        return 0

    cdef bint may_step(self, Part* part, Py_ssize_t j) except -1 nogil:
        """Whether the open column j can be measured in this round."""
        return True

    cdef void take_column(self, Part* part, Py_ssize_t j) noexcept nogil:
        """Writes column j from the values in `scratch`, and closes it or sets its next step."""

    cdef void review(self, Part* part) noexcept nogil:
        """Checks the columns after each round, and may reopen some with a new step."""

    # These three methods return the number of points in the next round, or 0 once J is complete.

    cdef Py_ssize_t begin(self, Part* part) except -1 nogil:
        cdef const unsigned char* skipped = part.request.differences.skipped
        cdef Py_ssize_t j
        observe_digits(part.digits, self.m, part.values)
        self.epsilon = epsilon_of(part.digits[0])
        self.rounds = 0
        self.prepare(part)
        for j in range(self.n):
            self.columns[j].step, self.columns[j].side = self.first_step(part.request, j), 0
            if skipped and part.index == 0 and skipped[j]:
                self.columns[j].step = 0
        return self.plan(part)

    cdef Py_ssize_t go_on(self, Part* part) except -1 nogil:
        self.rounds += 1
        self.review(part)
        return self.plan(part) if self.rounds < MAX_ROUNDS else 0

    cdef Py_ssize_t plan(self, Part* part) except -1 nogil:
        """Marks the `pending` groups, and closes the columns for which the bounds leave no room."""
        cdef Py_ssize_t j, group, count = 0
        cdef double[2] at
        memset(self.pending, 0, self.groups)
        for j in range(self.n):
            if not self.columns[j].step:
                continue
            if not self.place(part.request, j, at):
                self.columns[j].step = 0
                if self.rounds == 0:
                    self.fill_column(part, j, 0)
            elif self.may_step(part, j):
                group = j if self.pattern is None else self.pattern.group_of[j]
                if not self.pending[group]:
                    self.pending[group] = True
                    count += self.points
        return count

    cdef inline bint has_given_steps(self) noexcept nogil:
        return self.function.absolute is not None or self.function.relative is not None

    cdef inline double final_step(self, const Request* request, Py_ssize_t j,
                                  double h) noexcept nogil:
        """Returns max(h * stretch, 4 * eps * |x[j]|). A step given by the user replaces h."""
        cdef double x = fabs(request.x[j])
        if self.function.absolute is not None:
            h = self.function.absolute[j]
        elif self.function.relative is not None:
            h = self.function.relative[j] * (x if x else size_of(&request.scales, request.x, j))
        return max(h * request.differences.stretch, 1e-300,
                   4 * x * (FLT_EPSILON if request.differences.rounds_x else DBL_EPSILON))

    cdef inline bint lengthen(self, Request* request, Py_ssize_t j, bint unknown) noexcept nogil:
        """Grows a step whose effect was lost to rounding. Returns False if the step cannot grow, or
        if this is the last round."""
        return self.rounds < MAX_ROUNDS - 1 and lengthen_step(
            &self.columns[j], &request.scales, request.x, j,
            longest_step(&request.scales, request.x, j, unknown))

    cdef inline void retreat(self, Column* column, double a, double b, bint finite_a,
                             bint finite_b) noexcept nogil:
        """After a non-finite value, chooses the other side of x, or else a far shorter step."""
        if column.side == 0 and (self.points == 1 or finite_a != finite_b and a * b < 0):
            column.step *= 0.7
            column.side = 1 if (a > 0) == finite_a else -1
        else:
            column.step *= 0.01
            column.side = 0

    cdef inline bint place(self, const Request* request, Py_ssize_t j, double* at) noexcept nogil:
        """Sets `at` to x[j] + a and x[j] + b, or to the imaginary step. Returns False if the bounds
        leave no room."""
        cdef double x = request.x[j], h = self.columns[j].step, above, below
        cdef int points = self.points, side = self.columns[j].side
        if self.function.source == COMPLEX_STEP:
            at[0] = at[1] = h
            return True
        if points == 1 and not (side or request.box.lower or request.differences.rounds_x):
            at[0] = at[1] = x + h
            return at[0] != x
        above, below = room(&request.box, j, x, 1), room(&request.box, j, x, -1)
        if points == 2 and side == 0 and min(above, below) >= h:
            at[0], at[1] = x + h, x - h
        else:
            if side == 0:
                side = 1 if above >= points * h or above >= below else -1
            h = min(h, 0.99 * (above if side > 0 else below) / points)
            at[0], at[1] = x + side * h, x + side * points * h
        if request.differences.rounds_x:
            x, at[0], at[1] = to_single(x), to_single(at[0]), to_single(at[1])
        at[0], at[1] = clip(&request.box, j, at[0]), clip(&request.box, j, at[1])
        return at[0] != x and at[1] != x and (points == 1 or at[0] != at[1])

    cdef inline void reset_point(self, const Request* request) noexcept nogil:
        if self.function.source == COMPLEX_STEP:
            set_all(self.scratch.point, 0)
        else:
            copy(self.n, request.x, address(self.scratch.point))

    cdef void displace(self, const Request* request, Py_ssize_t group, int k) noexcept nogil:
        """Steps the group's open variables in `scratch.point`: by a if k is 0, by b if k is 1."""
        cdef Py_ssize_t j, member
        cdef double[2] at
        for member in range(self.group_start(group), self.group_start(group + 1)):
            j = self.column_of(member)
            if self.columns[j].step:
                self.place(request, j, at)
                self.scratch.point[j] = at[k]

    cdef inline void restore(self, const Request* request, Py_ssize_t group) noexcept nogil:
        """Moves the group's variables in `scratch.point` back to x."""
        cdef Py_ssize_t j, member
        for member in range(self.group_start(group), self.group_start(group + 1)):
            j = self.column_of(member)
            self.scratch.point[j] = 0 if self.function.source == COMPLEX_STEP else request.x[j]

    cdef inline void take(self, Part* part, Py_ssize_t group) noexcept nogil:
        """Computes the group's open columns from the values in `scratch`."""
        cdef Py_ssize_t member
        cdef int k
        if self.observes_digits:
            for k in range(self.points):
                observe_digits(part.digits, self.m, self.scratch.values(k))
        for member in range(self.group_start(group), self.group_start(group + 1)):
            if self.columns[self.column_of(member)].step:
                self.take_column(part, self.column_of(member))

    cdef inline double origin(self, const Request* request, Py_ssize_t j) noexcept nogil:
        """x[j], rounded to single precision if the function is known to round x so."""
        return to_single(request.x[j]) if request.differences.rounds_x else request.x[j]

    cdef inline (double, double) steps(self, const Request* request, Py_ssize_t j) noexcept nogil:
        """The steps a and b as actually taken, after rounding. With only one step, b = a."""
        cdef double[2] at
        self.place(request, j, at)
        return at[0] - self.origin(request, j), at[1] - self.origin(request, j)

    cdef inline (double, double) changes(self, const Part* part, Py_ssize_t i) noexcept nogil:
        """The changes u and w in the value v[i]. With only one step, w = u."""
        cdef double u = self.scratch.at_a[i] - part.values[i]
        return u, (u if self.points == 1 else self.scratch.at_b[i] - part.values[i])

    cdef inline double quotient(self, double a, double b, double u, double w) noexcept nogil:
        return u / a if self.points == 1 else (u / a * b - w / b * a) / (b - a)

    # Indexing for both dense and sparse Jacobians. Column j has the entries k from
    # `column_start(j)` up to `column_end(j)`, and entry k lies in row `row_of(k)`.

    cdef inline Py_ssize_t group_start(self, Py_ssize_t group) noexcept nogil:
        return group if self.pattern is None else self.pattern.group_starts[group]

    cdef inline Py_ssize_t column_of(self, Py_ssize_t member) noexcept nogil:
        return member if self.pattern is None else self.pattern.members[member]

    cdef inline Py_ssize_t column_start(self, Py_ssize_t j) noexcept nogil:
        return 0 if self.pattern is None else self.pattern.column_starts[j]

    cdef inline Py_ssize_t column_end(self, Py_ssize_t j) noexcept nogil:
        return self.m if self.pattern is None else self.pattern.column_starts[j + 1]

    cdef inline Py_ssize_t row_of(self, Py_ssize_t k) noexcept nogil:
        return k if self.pattern is None else self.pattern.rows[self.pattern.positions[k]]

    cdef inline double* entry(self, Part* part, Py_ssize_t j, Py_ssize_t k) noexcept nogil:
        if self.function.fills_columns:
            return &part.derivatives[j * part.stride + self.row_of(k)]
        if self.pattern is None:
            return &part.derivatives[k * part.stride + j]
        return &part.derivatives[self.pattern.positions[k]]

    cdef inline void fill_column(self, Part* part, Py_ssize_t j, double value) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.column_start(j), self.column_end(j)):
            self.entry(part, j, k)[0] = value


@cython.final
cdef class ComplexSteps(Differences):
    """The complex-step formula subtracts nothing, so one tiny step gives full precision."""

    cdef double first_step(self, const Request* request, Py_ssize_t j) noexcept nogil:
        return max(1e-20 * size_of(&request.scales, request.x, j), 1e-300)

    cdef void take_column(self, Part* part, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.column_start(j), self.column_end(j)):
            self.entry(part, j, k)[0] = self.scratch.at_a[self.row_of(k)] / self.columns[j].step
        self.columns[j].step = 0
