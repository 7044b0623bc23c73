# Solves a batch of small problems with SIMD instructions. A "row" is the index of a problem. A
# "lane" is one element of a SIMD vector, and holds one problem at a time. A "group" is the lanes of
# one vector. `trial` holds the point that each lane needs evaluated next.
#
# Each kind of loop evaluates those points in its own way. RecordedLoop replays the arithmetic
# operations recorded from the user's function. NativeLoop calls a C function. VectorizedLoop makes
# one call of a vectorized Python function.
#
# If the SIMD solver gives up on a problem, the problem keeps the status RUNNING. The ordinary
# solver, which does not use lanes, then solves it.
#
# The functions that run for each lane take pointers, not memoryviews. An evaluation may take only
# tens of nanoseconds, so a memoryview's overhead would matter. Also, the groups are C structs.
# Uses: block, functions, limits, rows
import numpy as np

cimport cython
from libc.math cimport NAN
from libc.stdint cimport uint64_t

from qnfast._kernels.bits cimport lowest_bit
from qnfast._kernels.lanes cimport (
    QN_CHECKING, QN_IDLE, QN_MOST_LANES, QN_STARTING, is_fixed, qn_group,
)
from qnfast._kernels.loops cimport all_finite, copy
from qnfast._kernels.vectors cimport block, padded
from qnfast._numerics.box cimport Box
from qnfast._numerics.precision cimport is_single, observe_digits
from qnfast._protocol.codes cimport EXCEPTION, RUNNING
from qnfast._protocol.driver cimport Outcome
from qnfast._protocol.lanes cimport GIVEN_UP, Lanes
from qnfast._recording.machine cimport Machine

# The number of groups that are solved side by side. Within one group, each operation must wait for
# the previous one. With two groups, the CPU can work on one while the other waits.
cdef const Py_ssize_t OVERLAPPED_GROUPS = 2


cdef class LaneLoop:
    cdef Lanes lanes
    cdef Limits limits
    cdef Table table
    cdef object memory  # the arrays that hold the groups
    cdef qn_group* groups
    # `count` is the number of groups. `size` is the number of lanes in use.
    cdef Py_ssize_t count, size
    cdef Py_ssize_t next_row
    cdef Py_ssize_t live  # the number of lanes that hold a problem
    cdef readonly Py_ssize_t accepted  # the number of problems that this loop has solved

    def __init__(self, Lanes lanes not None, Limits limits not None, Table table not None,
                 Py_ssize_t size):
        cdef qn_group measured
        cdef double* memory
        cdef Py_ssize_t k, doubles = padded(lanes.lay_out(&measured, NULL))
        self.lanes, self.limits, self.table = lanes, limits, table
        self.size = min(size, len(table.x0s))
        self.count = (self.size + lanes.width - 1) // lanes.width
        self.memory = (
            block(self.count, sizeof(qn_group) // sizeof(double), <double**>&self.groups),
            block(self.count, doubles, &memory))
        for k in range(self.count):
            lanes.lay_out(&self.groups[k], memory + k * doubles)

    def run(self):
        cdef Py_ssize_t k, width = self.lanes.width
        try:
            with nogil:
                for k in range(self.size):
                    self._refill(&self.groups[k // width], k % width)
                while self.live and self.limits.poll() == RUNNING:
                    self.answer()
                    for k in range(self.count):
                        self._advance(&self.groups[k])
        finally:
            for k in range(self.size):
                if self.groups[k // width].phase[k % width] != QN_IDLE:
                    self._record(&self.groups[k // width], k % width, EXCEPTION)

    cdef int answer(self) except -1 nogil:
        """Evaluates the user's function and its derivatives at the next point of every lane."""
        raise NotImplementedError

    cdef void load(self, qn_group* group, Py_ssize_t lane, Py_ssize_t row) noexcept nogil:
        """Loads the data of problem `row` into the lane."""

    cdef inline void _advance(self, qn_group* group) noexcept nogil:
        cdef unsigned flags = self.lanes.advance(group)
        cdef Py_ssize_t lane
        cdef int reason
        while flags:
            lane, flags = lowest_bit(flags), flags & (flags - 1)
            if (reason := self.lanes.attend(group, lane)) != RUNNING:
                self._record(group, lane, reason)
                self._refill(group, lane)
        self.lanes.aim(group)

    cdef void _record(self, qn_group* group, Py_ssize_t lane, int reason) noexcept nogil:
        cdef Py_ssize_t row = group.rows[lane]
        cdef Outcome outcome
        self.lanes.conclude(group, lane, reason, &outcome)
        self.table.store(&outcome, row)
        if reason != GIVEN_UP and reason != EXCEPTION:
            self.accepted += 1
            if self.table.hess_inv is not None:
                copy(group.n * group.n, &self.lanes.inverse[0, 0], &self.table.hess_inv[row, 0, 0])
        group.phase[lane] = QN_IDLE
        self.live -= 1

    cdef inline void _refill(self, qn_group* group, Py_ssize_t lane) noexcept nogil:
        """Starts the next problem in this lane. Problems whose x0 is not finite are skipped."""
        cdef Box box = self.lanes.box
        cdef Py_ssize_t row
        while self.next_row < self.table.x0s.shape[0]:
            row, self.next_row = self.next_row, self.next_row + 1
            if all_finite(group.n, &self.table.x0s[row, 0]):
                self.table.select_box(row, &box)
                self.lanes.start(group, lane, row, &self.table.x0s[row, 0], &box)
                self.load(group, lane, row)
                self.live += 1
                return


@cython.final
cdef class RecordedLoop(LaneLoop):
    """Evaluates the user's function by replaying its recorded operations on an interpreter (a
    Machine). Each group keeps its points, values and derivatives in a Machine's registers, so
    nothing is copied."""

    cdef Machine first, second
    cdef const double[:, ::1] data

    def __init__(self, Lanes lanes, Limits limits, Table table, Machine machine not None, data):
        cdef const Py_ssize_t[::1] places = machine.program.places
        # Each group needs its own Machine. Two groups are used only if both Machines fit in the L1
        # cache.
        cdef Py_ssize_t groups = OVERLAPPED_GROUPS if machine.program.size < 256 else 1
        cdef qn_group* group
        cdef Py_ssize_t j, k
        LaneLoop.__init__(self, lanes, limits, table, groups * lanes.width)
        self.first = self.second = machine
        self.data = data
        for k in range(self.count):
            if k:
                machine = self.second = Machine(machine.program)
            group = &self.groups[k]
            group.trial, group.values = &machine.registers[0, 0], &machine.registers[places[0], 0]
            for j in range(group.n):
                group.columns[j] = &machine.registers[places[(1 + j) * group.m], 0]

    cdef void load(self, qn_group* group, Py_ssize_t lane, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t i, width = self.lanes.width
        # The first n registers hold x. The problem's data go in the registers after them.
        for i in range(self.data.shape[1]):
            group.trial[(group.n + i) * width + lane] = self.data[row, i]

    cdef int answer(self) except -1 nogil:
        self.first.run()
        if self.count > 1:
            self.second.run()
        return 0


cdef class CallingLoop(LaneLoop):
    """The base of the loops that call the user's function. They call it at each lane's next point,
    and at any finite-difference points around that point."""

    cdef bint differences, objective

    cdef inline bint wants_differences(self, const qn_group* group, Py_ssize_t lane) noexcept nogil:
        return self.differences and group.phase[lane] != QN_CHECKING

    cdef inline bint wants_jacobian(self, const qn_group* group, Py_ssize_t lane,
                                    const double* values) noexcept nogil:
        """Whether to call the `jac` of a least-squares problem at the lane's next point. `values`
        holds the residuals at that point."""
        return not self.differences and group.phase[lane] != QN_CHECKING and all_finite(
            group.m, values)

    cdef inline Py_ssize_t count_points(self, const qn_group* group,
                                        Py_ssize_t lane) noexcept nogil:
        cdef Py_ssize_t j, count = 1
        if self.wants_differences(group, lane):
            for j in range(group.n):
                count += not is_fixed(&group.variables[j], lane)
        return count

    cdef inline void write_points(self, qn_group* group, Py_ssize_t lane, Py_ssize_t count,
                                  double* points) noexcept nogil:
        cdef Py_ssize_t j, k = 1, n = group.n
        for j in range(n):
            points[j] = group.trial[j * self.lanes.width + lane]
        if count == 1:
            return
        for j in range(n):
            group.variables[j].d[lane] = 0
            if not is_fixed(&group.variables[j], lane):
                group.variables[j].d[lane] = self.lanes.difference_step(group, lane, j)
                copy(n, points, points + k * n)
                points[k * n + j] = min(max(points[j] + group.variables[j].d[lane],
                                            group.variables[j].lower[lane]),
                                        group.variables[j].upper[lane])
                k += 1

    cdef inline void read_values(self, qn_group* group, Py_ssize_t lane, Py_ssize_t count,
                                 const double* values) noexcept nogil:
        """Stores the function's values in the lane, and computes any forward differences. If the
        values at x0 are in single precision, stores NaN instead. The NaN makes the SIMD solver give
        up, and leave the problem to the ordinary solver."""
        cdef Py_ssize_t i, j, m = group.m, width = self.lanes.width
        cdef const double* shifted = values
        cdef double per_step
        cdef uint64_t digits = 0
        for i in range(m):
            group.values[i * width + lane] = values[i]
        if group.phase[lane] == QN_STARTING:
            observe_digits(&digits, m, values)
            if is_single(digits):
                for i in range(m):
                    group.values[i * width + lane] = NAN
        if not self.wants_differences(group, lane):
            return
        group.difference_calls[lane] += count - 1
        for j in range(group.n):
            per_step = 0
            if not is_fixed(&group.variables[j], lane):
                per_step, shifted = 1 / group.variables[j].d[lane], shifted + m
            for i in range(m):
                group.columns[j][i * width + lane] = (shifted[i] - values[i]) * per_step

    cdef inline void read_jacobian(self, qn_group* group, Py_ssize_t lane,
                                   const double[:, :, :] jacobians, Py_ssize_t k) noexcept nogil:
        cdef Py_ssize_t i, j, width = self.lanes.width
        for j in range(group.n):
            for i in range(group.m):
                group.columns[j][i * width + lane] = jacobians[k, i, j]


@cython.final
cdef class NativeLoop(CallingLoop):
    cdef NativeFunction function
    cdef double[:, ::1] points, values

    def __init__(self, Lanes lanes, Limits limits, Table table, NativeFunction function not None,
                 tuple data):
        LaneLoop.__init__(self, lanes, limits, table, OVERLAPPED_GROUPS * lanes.width)
        self.function, self.objective = function, not function.residual
        self.differences = function.source == FORWARD
        function.use_rows(data)
        self.points = np.empty((function.n + 1, function.n))
        self.values = np.empty((function.n + 1, function.m))

    cdef int answer(self) except -1 nogil:
        cdef Py_ssize_t k
        for k in range(self.count):
            self._answer_group(&self.groups[k])
        return 0

    cdef inline int _answer_group(self, qn_group* group) except -1 nogil:
        cdef Py_ssize_t lane, k, count
        cdef double* x = &self.points[0, 0]
        cdef double* values = &self.values[0, 0]
        for lane in range(self.lanes.width):
            if group.phase[lane] == QN_IDLE:
                continue
            self.function.select_row(group.rows[lane])
            if self.objective:
                self.write_points(group, lane, 1, x)
                values[0] = self.function.objective_at(x, values + 1)
                self.read_values(group, lane, 1, values)
                for k in range(group.n):
                    group.columns[k][lane] = values[1 + k]
                continue
            count = self.count_points(group, lane)
            self.write_points(group, lane, count, x)
            for k in range(count):
                self.function.values(&self.points[k, 0], &self.values[k, 0])
            self.read_values(group, lane, count, values)
            if self.wants_jacobian(group, lane, values):
                self.function.compute_jacobian(x)
                self.read_jacobian(group, lane, self.function.J, 0)
        return 0


@cython.final
cdef class VectorizedLoop(CallingLoop):
    """Evaluates the points of all lanes in one call of a vectorized function. The arguments
    `evaluate`, `differentiate` and `report` are as for `Block.run` in block.pxi."""

    cdef object evaluate, differentiate, report
    cdef Queue for_values, for_jacobians
    # These arrays describe the k-th lane that takes part in a vectorized call. `counts[k]` is its
    # number of points. `places[k]` is its position, group * QN_MOST_LANES + lane.
    cdef Py_ssize_t[::1] places, counts
    cdef readonly Py_ssize_t reported

    def __init__(self, Lanes lanes, Limits limits, Table table, Py_ssize_t size, str source,
                 evaluate, differentiate, report):
        LaneLoop.__init__(self, lanes, limits, table, size)
        cdef Py_ssize_t n = self.groups.n
        self.evaluate, self.differentiate, self.report = evaluate, differentiate, report
        self.differences, self.objective = SOURCES[source] == FORWARD, SOURCES[source] == TOGETHER
        self.for_values = Queue(size * (n + 1 if self.differences else 1), n)
        self.for_jacobians = Queue(size if SOURCES[source] == SEPARATE else 0, n)
        self.places, self.counts = np.empty(size, np.intp), np.empty(size, np.intp)

    cdef int answer(self) except -1 nogil:
        cdef Py_ssize_t k, lane, width = self.lanes.width, served = 0
        cdef qn_group* group
        self.for_values.count = self.for_jacobians.count = 0
        for k in range(self.count):
            group = &self.groups[k]
            for lane in range(width):
                if group.phase[lane] != QN_IDLE:
                    self.places[served] = k * QN_MOST_LANES + lane
                    self.counts[served] = self.count_points(group, lane)
                    self.write_points(group, lane, self.counts[served], self.for_values.extend(
                        group.rows[lane], self.counts[served]))
                    served += 1
        with gil:
            self._call(served)
        # The calls may have been slow, so make the next check of `maxtime` read the clock.
        self.limits.countdown = 0
        return 0

    cdef int _call(self, Py_ssize_t served) except -1:
        cdef const double[:, ::1] values, G
        cdef const double[:, :, :] J
        cdef Py_ssize_t j, k, lane, first = 0
        cdef qn_group* group
        if self.accepted > self.reported:
            self.report(self.accepted - self.reported)
            self.reported = self.accepted
        values, G = self.for_values.call(self.evaluate)
        with nogil:
            for k in range(served):
                group, lane = self._group(k), self.places[k] % QN_MOST_LANES
                self.read_values(group, lane, self.counts[k], &values[first, 0])
                if self.objective:
                    for j in range(group.n):
                        group.columns[j][lane] = G[k, j]
                elif self.wants_jacobian(group, lane, &values[first, 0]):
                    self.places[self.for_jacobians.count] = self.places[k]
                    self.write_points(group, lane, 1,
                                      self.for_jacobians.extend(group.rows[lane], 1))
                first += self.counts[k]
        if self.for_jacobians.count:
            J = self.for_jacobians.call(self.differentiate)
            for k in range(self.for_jacobians.count):
                self.read_jacobian(self._group(k), self.places[k] % QN_MOST_LANES, J, k)
        return 0

    cdef inline qn_group* _group(self, Py_ssize_t k) noexcept nogil:
        return &self.groups[self.places[k] // QN_MOST_LANES]
