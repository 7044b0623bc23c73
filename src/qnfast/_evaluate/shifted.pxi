# A finite-difference gradient g of f, using only points that satisfy the keep_feasible constraints.
#
# A variable x[j] is "blocked" if a step h in x[j] alone is infeasible in both directions. For
# example, take the constraints x >= 0 and sum(x) <= 1. Where the sum is 1, every x[j] that equals 0
# is blocked. The difference is then taken at points shifted by a vector u, which makes them
# feasible:
#
#     F(t) = f(x + t u + t h e_j) - f(x + t u),      F(0) = 0,      F'(0) = h g[j]
#
# So g[j] follows from a one-sided difference of F. A first-order difference uses F(1), and a
# second-order one also uses F(2).
#
# A "round" is one set of evaluations of f. The variables that are not blocked are measured first.
# Then one round evaluates f(x + t u), and the next round gives g[j] for the blocked variables.
# Uses: differences, functions, gradient
import numpy as np

cimport cython
from libc.math cimport NAN, fabs

from qnfast._kernels.vectors cimport Workspace, to_array
from qnfast._numerics.box cimport clip, inward, room
from qnfast._protocol.request cimport Request
from qnfast._verify.steps cimport Column

# The most attempts to find the shift u. Each retry makes the steps 100 times shorter, in case the
# feasible set is thin.
cdef const int MAX_SHIFT_ATTEMPTS = 5

cdef enum ShiftStage:
    UNSHIFTED
    BASES  # the round that measures f(x + t u)
    BLOCKED_COLUMNS  # the round that measures f(x + t u + t h e_j)


@cython.final
cdef class ShiftedDifferences(GradientDifferences):
    cdef ShiftStage stage
    cdef bint any_blocked  # whether `plan` has found a blocked variable in its current call
    cdef double[::1] shift  # the vector u that shifts the points into the feasible set
    cdef double[2] bases  # f(x + u) and f(x + 2 u)

    cdef int allocate(self, Workspace workspace) except -1:
        self.shift = workspace.vector(self.n)
        return GradientDifferences.allocate(self, workspace)

    cdef void prepare(self, Part* part) noexcept nogil:
        self.stage = UNSHIFTED
        GradientDifferences.prepare(self, part)

    cdef Py_ssize_t plan(self, Part* part) except -1 nogil:
        self.stage = BLOCKED_COLUMNS if self.stage == BASES else UNSHIFTED
        self.any_blocked = False
        cdef Py_ssize_t count = Differences.plan(self, part)
        return self._plan_bases(part.request) if self.any_blocked and not count else count

    cdef bint may_step(self, Part* part, Py_ssize_t j) except -1 nogil:
        if self.stage != UNSHIFTED or self._moves_alone(part.request, j):
            return True
        self.any_blocked = True
        if self.rounds == 0:
            part.derivatives[j] = NAN
        return False

    cdef bint _moves_alone(self, const Request* request, Py_ssize_t j) except -1 nogil:
        """Whether a step in x[j] alone can stay feasible. If only one direction is feasible,
        restricts the step to that direction."""
        cdef Column* column = &self.columns[j]
        cdef Column given = column[0]
        cdef double[2] at
        cdef bint first, second
        while self.place(request, j, at) and fabs(at[0] - request.x[j]) > 0.5 * given.step:
            first = self.kept.admits_move(request, j, at[0])
            second = first if self.points == 1 else self.kept.admits_move(request, j, at[1])
            if first and second:
                return True
            self.retreat(column, at[0] - request.x[j], at[1] - request.x[j], first, second)
        column[0] = given
        return False

    cdef Py_ssize_t _plan_bases(self, const Request* request) except -1 with gil:
        """Finds the shift u, and plans the round that evaluates f(x + t u). Returns the number of
        points in that round. To schedule them, marks the first blocked variable as `pending`. If no
        u is found, returns 0, and g[j] stays NaN for each blocked variable."""
        cdef Py_ssize_t j
        for _ in range(MAX_SHIFT_ATTEMPTS):
            blocked = [j for j in range(self.n) if self.columns[j].step]
            if self._find_shift(request, blocked):
                self.stage = BASES
                self.pending[<Py_ssize_t>blocked[0]] = True
                return self.points
            for j in blocked:
                self.columns[j].step *= 0.01
        for j in range(self.n):
            self.columns[j].step = 0
        return 0

    cdef bint _find_shift(self, const Request* request, list blocked) except -1:
        """Finds the shift u by a linear program. The program's data are the changes that each
        variable's step makes in the constraints. Returns whether all the shifted points are
        feasible."""
        from qnfast._evaluate.inward import inward_move

        cdef double[::1] steps, low, high, point = to_array(request.x, self.n)
        cdef double[2] at
        cdef double x, h
        cdef Py_ssize_t j
        steps, low, high = np.zeros((3, self.n))
        slacks, columns = self.kept.slacks(point), []
        for j in range(self.n):
            if self.limits.poll_now():
                return True  # the run is ending, so no point will be evaluated
            x = request.x[j]
            h = self.columns[j].step if self.columns[j].step else self.first_step(request, j)
            h = inward(&request.box, j, x, self.points * h) / self.points
            if self.columns[j].step:
                self.columns[j].side = 1 if h > 0 else -1
                if not self.place(request, j, at):
                    return False
                h = at[0] - x
            point[j] = clip(&request.box, j, x + h)
            change = self.kept.slacks(point) - slacks
            point[j] = x
            if h and np.isfinite(change).all():
                steps[j] = h
                low[j] = -room(&request.box, j, x, -h) / fabs(h) / self.points
                high[j] = room(&request.box, j, x, h) / fabs(h) / self.points
                if self.columns[j].step:
                    high[j] -= 1  # leave room within the bound for the step h in x[j] itself
            rows = np.flatnonzero(change if steps[j] else [])
            columns.append((rows, change[rows]))
        flags = np.isin(np.arange(self.n), blocked)
        u = inward_move(slacks / self.points, columns, flags, low.base, high.base)
        if u is None:
            return False
        for j in range(self.n):
            self.shift[j] = u[j] * steps[j]
        for j in [-1, *blocked]:
            for k in range(self.points):
                self._place_shifted(request, j, k)
                if not self.kept.admits(self.scratch.point):
                    return False
        return True

    cdef void _place_shifted(self, const Request* request, Py_ssize_t j, int k) noexcept nogil:
        """Sets `scratch.point` to x + t u + t h e_j, where t = k + 1. If j is -1, the term in e_j
        is left out."""
        cdef Py_ssize_t i
        cdef double[2] at
        cdef double x
        for i in range(self.n):
            x = at[k] if i == j and self.place(request, j, at) else request.x[i]
            self.scratch.point[i] = clip(&request.box, i, x + (k + 1) * self.shift[i])

    cdef void displace(self, const Request* request, Py_ssize_t group, int k) noexcept nogil:
        if self.stage == UNSHIFTED:
            Differences.displace(self, request, group, k)
        else:
            self._place_shifted(request, -1 if self.stage == BASES else group, k)

    cdef void take_column(self, Part* part, Py_ssize_t j) noexcept nogil:
        cdef int k
        for k in range(self.points):
            if self.stage == BASES:
                self.bases[k] = self.scratch.values(k)[0]
            # Replace each value by f(x) + F(t). The ordinary difference formula then subtracts
            # f(x), and so works on F(t).
            elif self.stage == BLOCKED_COLUMNS:
                self.scratch.values(k)[0] = part.values[0] + (
                    self.scratch.values(k)[0] - self.bases[k])
        if self.stage != BASES:
            GradientDifferences.take_column(self, part, j)
