# Derivatives by finite differences: the code shared by objectives, least-squares fits and systems
# of equations.
#
# The Jacobian J of a function v is measured in "rounds", each a set of evaluations of v. A column
# of J is "open" until it is finished, and then "closed". For each open column j, a round moves x[j]
# by a step a, and perhaps also by a second step b. All points stay inside the bounds. The changes
# in v are u = v(x + a) - v(x) and w = v(x + b) - v(x). Column j of J is then
#
#     with one step         u / a
#     with two steps        (b * u / a - a * w / b) / (b - a)
#     with a complex step   Im v(x + 1j * a) / a
#
# A column stays open for another round if v was not finite, or if a subclass finds a much better
# step. A "group" is a set of columns whose nonzeros share no row. One evaluation moves all the
# variables of a group together. The classes here choose the points and compute J from the values.
# The function itself is called in sampling.pxi.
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

# The limit on the rounds for one Jacobian. It leaves enough rounds to lengthen a step 1e20-fold.
cdef const int MAX_ROUNDS = 12


@cython.final
cdef class Scratch:
    """Work arrays that all the `Differences` objects of one Evaluator share."""

    cdef Workspace workspace
    # The point at which v is evaluated. For a complex step, this holds only the imaginary part.
    cdef double[::1] point
    cdef double[::1] at_a, at_b  # v(x + a) and v(x + b)
    # These three arrays are only for least squares. `terms` and `packed_column` share memory, since
    # they are never in use at the same time.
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
    """The state of the finite differences of one function, during one run of a solver."""

    cdef Function function
    cdef Scratch scratch
    cdef Limits limits
    cdef FeasibleSet kept  # the constraints declared `keep_feasible`; or None
    cdef Pattern pattern  # None for a dense Jacobian
    cdef Py_ssize_t m, n, groups
    # Arrays of structs are plain pointers, since making a memoryview would slow a small solve.
    cdef Column* columns
    cdef unsigned char* pending  # for each group, whether it is to be evaluated in this round
    cdef int points  # the number of points for each group, 1 or 2
    cdef int rounds  # the number of rounds completed for this Jacobian
    # The number of points whose values the caller has yet to supply. It is nonzero only if the
    # caller evaluates v itself, as in the ask/tell interface.
    cdef Py_ssize_t awaited
    cdef double epsilon  # the machine epsilon of the function's values
    # Whether v(x + a) and v(x + b), as well as v(x), are inspected to detect single precision.
    cdef bint observes_digits

    def __init__(self, Function function, Scratch scratch, Limits limits, FeasibleSet kept):
        self.function, self.scratch, self.limits, self.kept = function, scratch, limits, kept
        self.m, self.n, self.pattern = function.m, function.n, function.pattern
        self.groups = self.n if self.pattern is None else self.pattern.groups
        self.columns = <Column*>scratch.workspace.take(self.n * sizeof(Column))
        self.pending = <unsigned char*>scratch.workspace.take(self.groups)
        self.allocate(scratch.workspace)

    # The methods that a subclass overrides.

    cdef int allocate(self, Workspace workspace) except -1:
        return 0

    cdef void clear(self) noexcept nogil:
        self.awaited = 0
        memset(self.columns, 0, self.n * sizeof(Column))

    cdef void prepare(self, Part* part) noexcept nogil:
        """Prepares for the Jacobian at a new x, once v(x) is known. Sets `points`, the number of
        steps in each variable, to 1 or 2."""
        self.points = 1

    cdef double first_step(self, const Request* request, Py_ssize_t j) noexcept nogil:
        return 0

    cdef bint may_step(self, Part* part, Py_ssize_t j) except -1 nogil:
        """Whether the open column j can be measured in this round."""
        return True

    cdef void take_column(self, Part* part, Py_ssize_t j) noexcept nogil:
        """Computes column j of J from the values of v in `scratch`. Then either closes the column
        or sets its step for the next round."""

    cdef void review(self, Part* part) noexcept nogil:
        """Checks the columns after each round, and may reopen some with a new step."""

    # `begin`, `go_on` and `plan` return the number of points in the next round. Once J is complete,
    # they return 0.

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
        """Marks in `pending` the groups that the next round will evaluate. If the bounds leave no
        room for a step in a variable, closes its column."""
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
        """Returns the step to use in x[j], given the proposed step h. If the user has specified
        steps, the user's step replaces h. The step is multiplied by `stretch`, a factor that the
        solver varies to get new points. The result is at least 4 * |x[j]| times the machine
        epsilon."""
        cdef double x = fabs(request.x[j])
        if self.function.absolute is not None:
            h = self.function.absolute[j]
        elif self.function.relative is not None:
            h = self.function.relative[j] * (x if x else size_of(&request.scales, request.x, j))
        return max(h * request.differences.stretch, 1e-300,
                   4 * x * (FLT_EPSILON if request.differences.rounds_x else DBL_EPSILON))

    cdef inline bint lengthen(self, Request* request, Py_ssize_t j, bint unknown) noexcept nogil:
        """Lengthens the step in x[j], after rounding has hidden its effect on v. Returns False if
        the step cannot grow, or if this is the last round. `unknown` means that the magnitude of
        x[j] is unknown, which allows far longer steps."""
        return self.rounds < MAX_ROUNDS - 1 and lengthen_step(
            &self.columns[j], &request.scales, request.x, j,
            longest_step(&request.scales, request.x, j, unknown))

    cdef inline void retreat(self, Column* column, double a, double b, bint finite_a,
                             bint finite_b) noexcept nogil:
        """Chooses the next step after v was not finite at x + a or x + b. If the other side of x is
        still worth trying, the next step goes there. Otherwise it is 100 times shorter."""
        if column.side == 0 and (self.points == 1 or finite_a != finite_b and a * b < 0):
            column.step *= 0.7
            column.side = 1 if (a > 0) == finite_a else -1
        else:
            column.step *= 0.01
            column.side = 0

    cdef inline bint place(self, const Request* request, Py_ssize_t j, double* at) noexcept nogil:
        """Sets at[0] to x[j] + a, and at[1] to x[j] + b. For a complex step, sets both to the
        step's length. Returns False if the bounds leave no room for a step."""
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
        """In `scratch.point`, moves each variable of the group whose column is open. The move is
        the step a if k is 0, and the step b if k is 1."""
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
        """Returns x[j]. If v is known to round x to single precision, returns the rounded x[j]."""
        return to_single(request.x[j]) if request.differences.rounds_x else request.x[j]

    cdef inline (double, double) steps(self, const Request* request, Py_ssize_t j) noexcept nogil:
        """Returns the steps a and b in x[j], after rounding. With only one step, b equals a."""
        cdef double[2] at
        self.place(request, j, at)
        return at[0] - self.origin(request, j), at[1] - self.origin(request, j)

    cdef inline (double, double) changes(self, const Part* part, Py_ssize_t i) noexcept nogil:
        """Returns the changes u and w that the steps made in v[i]. With one step, w equals u."""
        cdef double u = self.scratch.at_a[i] - part.values[i]
        return u, (u if self.points == 1 else self.scratch.at_b[i] - part.values[i])

    cdef inline double quotient(self, double a, double b, double u, double w) noexcept nogil:
        return u / a if self.points == 1 else (u / a * b - w / b * a) / (b - a)

    # These methods index dense and sparse Jacobians alike. The entries of column j are numbered k,
    # with column_start(j) <= k < column_end(j). Entry k lies in row `row_of(k)`.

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
