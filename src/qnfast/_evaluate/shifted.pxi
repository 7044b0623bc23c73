# The slope along a variable that cannot move alone, as a share at 0 cannot under a budget that is
# spent and kept feasible. Its points lean inward, by a move u that makes room for them:
#
#     F(t) = f(x + t u + t h e_j) - f(x + t u),      F(0) = 0,      F'(0) = h g[j]
#
# So F(1), or F(1) and F(2), serve as the changes of a one-sided difference. Once the other columns
# are closed, one round takes f(x + t u), and the next the rest.
import numpy as np

from libc.math cimport fabs

from qnfast._kernels.vectors cimport to_array
from qnfast._numerics.box cimport clip, inward, room
from qnfast._protocol.request cimport Request

cdef const int MOST_SHRINKS = 5  # of the steps, by 100 each, where the kept set is thin


cdef bint moves_alone(Differences self, const Request* request, Py_ssize_t j) except -1 nogil:
    """Whether the column's points are in the kept set, if need be on one side only."""
    cdef Column* column = &self.now.columns[j]
    cdef Column given = column[0]
    cdef double[2] at
    cdef bint first, second
    while self._place(request, j, at) and fabs(at[0] - request.x[j]) > 0.5 * given.step:
        first = self.kept.admits(request.x, j, at[0])
        second = first if self.now.points == 1 else self.kept.admits(request.x, j, at[1])
        if first and second:
            return True
        self._retreat(column, at[0] - request.x[j], at[1] - request.x[j], first, second)
    column[0] = given
    return False


cdef Py_ssize_t plan_leaning(Differences self, const Request* request) except -1 with gil:
    """The round for f(x + t u), when all open columns are blocked. It takes the first one's place.
    Without room for u, they close, and their slopes stay NaN."""
    cdef Rounds* now = self.now
    cdef Py_ssize_t j
    for _ in range(MOST_SHRINKS):
        blocked = [j for j in range(self.n) if now.columns[j].step]
        if find_lean(self, request, blocked):
            now.leaning, now.pending[<Py_ssize_t>blocked[0]] = BASES, True
            return now.points
        for j in blocked:
            now.columns[j].step *= 0.01
    for j in range(self.n):
        now.columns[j].step = 0
    return 0


cdef bint find_lean(Differences self, const Request* request, list blocked) except -1:
    """Sets u, from the changes that each variable's step makes in the constraints."""
    from qnfast._evaluate.inward import inward_move

    cdef Rounds* now = self.now
    cdef double[:, ::1] table = np.zeros((3, self.n))
    cdef double[::1] steps = table[0], low = table[1], high = table[2]
    cdef double[::1] point = to_array(request.x, self.n)
    cdef double[2] at
    cdef double x, h
    cdef Py_ssize_t j
    slacks, columns = self.kept.slacks(point), []
    for j in range(self.n):
        if self.kept.limits.poll_now():
            return True  # the evaluator then calls no point
        x, h = request.x[j], now.columns[j].step or self._first_step(request, j, now.noise)
        h = inward(&request.box, j, x, now.points * h) / now.points
        if now.columns[j].step:
            now.columns[j].side = 1 if h > 0 else -1
            if not self._place(request, j, at):
                return False
            h = at[0] - x
        point[j] = clip(&request.box, j, x + h)
        change, point[j] = self.kept.slacks(point) - slacks, x
        if h and np.isfinite(change).all():
            steps[j] = h
            low[j] = -room(&request.box, j, x, -h) / fabs(h) / now.points
            high[j] = room(&request.box, j, x, h) / fabs(h) / now.points - (
                now.columns[j].step != 0)
        rows = np.flatnonzero(change if steps[j] else [])
        columns.append((rows, change[rows]))
    flags = np.isin(np.arange(self.n), blocked)
    u = inward_move(slacks / now.points, columns, flags, np.asarray(low), np.asarray(high))
    if u is None:
        return False
    for j in range(self.n):
        now.shape.axes[j].lean = u[j] * steps[j]
    for j in [NO_COLUMN, *blocked]:
        for k in range(now.points):
            place_leaning(self, request, j, k, &point[0])
            if not self.kept.admits(&point[0], 0, point[0]):
                return False
    return True


cdef void place_leaning(Differences self, const Request* request, Py_ssize_t j, int point,
                        double* x) noexcept nogil:
    """x + t u + t h e_j, for t = point + 1."""
    cdef Py_ssize_t i
    cdef double[2] at
    cdef double alone
    for i in range(self.n):
        alone = at[point] if i == j and point >= 0 and self._place(request, j, at) else request.x[i]
        x[i] = clip(&request.box, i, alone + (point + 1) * self.now.shape.axes[i].lean)


cdef void take_leaning(Differences self, Part* part, Py_ssize_t j,
                       const double* values) noexcept nogil:
    cdef Rounds* now = self.now
    cdef double[2] moved
    cdef int k
    for k in range(now.points):
        if now.leaning == BASES:
            now.bases[k] = values[k]
        moved[k] = part.values[0] + (values[k] - now.bases[k])
    if now.leaning == COLUMNS:
        self._take_column(part, j, moved, moved + now.points - 1)
