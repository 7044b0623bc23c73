# A vectorized batch: a block of rows in flight, whose points go to the function in one call.
# Those that await a Jacobian go to `jac` in another.
#
# A slot holds one run, and takes the next row when its own ends. The runs lie side by side in
# memory, and are visited in that order. A shareable driver serves them all.
import numpy as np

cimport cython
from libc.limits cimport LLONG_MAX
from libc.math cimport INFINITY

from qnfast._kernels.layout cimport Layout
from qnfast._kernels.loops cimport copy
from qnfast._kernels.vectors cimport block
from qnfast._protocol.codes cimport EXCEPTION
from qnfast._protocol.driver cimport Driver
from qnfast._protocol.request cimport BOTH, Request

cdef struct Slot:
    void* driver
    Request* request
    Rounds* rounds  # of the first function's differences, or NULL
    Py_ssize_t row  # -1 for none
    Py_ssize_t count  # of the points that it awaits
    double deadline


@cython.final
cdef class Queue:
    """The points of the next call, and the rows that they belong to."""

    cdef double[:, ::1] points
    cdef Py_ssize_t[::1] rows
    cdef Py_ssize_t count

    def __init__(self, Py_ssize_t size, Py_ssize_t n):
        self.points, self.rows = np.empty((size, n)), np.empty(size, dtype=np.intp)

    cdef inline double* extend(self, Py_ssize_t row, Py_ssize_t count) noexcept nogil:
        """Returns where the points are to be written."""
        for _ in range(count):
            self.rows[self.count] = row
            self.count += 1
        return &self.points[self.count - count, 0]

    cdef object call(self, function):
        return function(self.points.base[:self.count].copy(), self.rows.base[:self.count])


@cython.final
cdef class Block:
    cdef Evaluator evaluator
    cdef Table table
    cdef object drivers, runs, store  # what the slots point to, and what holds them
    cdef Slot* slots
    cdef bint shared
    cdef Py_ssize_t live  # the first so many slots have a row
    cdef Py_ssize_t next_row, finished
    cdef Queue for_values, for_jacobians
    cdef const double[:, :, :] J  # the answer to the latter

    def __init__(self, Evaluator evaluator not None, make_driver, Table table not None,
                 Py_ssize_t size):
        cdef Driver driver = make_driver()
        cdef Differences differences = evaluator.first.differences
        cdef Layout layout = Layout(NULL, 0)
        evaluator.check_fit(driver)
        self.evaluator, evaluator.awaits_jacobians = evaluator, evaluator.first.source == SEPARATE
        self.table, self.live, self.shared = table, size, False
        self.drivers = [driver] + [driver if self.shared
                                   else make_driver() for _ in range(size - 1)]
        self.store = bytearray(size * sizeof(Slot))
        self.slots = <Slot*><char*>self.store
        self._lay_out(&layout)
        self.runs = block(1, layout.used // sizeof(double), <double**>&layout.base)
        layout.used = 0
        self._lay_out(&layout)
        self.for_jacobians = Queue(size if evaluator.awaits_jacobians else 0, driver.request.n)
        if differences is not None:
            size *= 2 * differences.groups  # any run may turn to central differences
        self.for_values = Queue(size, driver.request.n)

    cdef int _lay_out(self, Layout* layout) except -1:
        cdef Differences differences = self.evaluator.first.differences
        cdef Driver driver
        cdef Py_ssize_t k
        for k, driver in enumerate(self.drivers):
            if self.shared:
                driver.lay_out(layout)
            self.slots[k] = Slot(<void*>driver, driver.request, NULL, -1, 0, INFINITY)
            if differences is not None:
                differences.lay_out(layout)
                self.slots[k].rounds = differences.now
        return 0

    def run(self, evaluate, differentiate, report):
        """`evaluate(X, rows)` gives the values, a row for each point, and an objective's gradients
        or None. `differentiate(X, rows)` gives a stack of Jacobians. `report` is told how many more
        rows have ended."""
        cdef const double[:, ::1] values = None, G = None
        cdef Py_ssize_t k
        try:
            self._sweep(NULL, NULL)
            while self.live and not self.evaluator.limits.is_cancelled():
                if self.for_values.count:
                    values, G = self.for_values.call(evaluate)
                if self.for_jacobians.count:
                    values = values.copy()  # the next call may write to the same buffer
                    self.J = self.for_jacobians.call(differentiate)
                self.evaluator.limits.countdown = 0  # the calls may have taken long
                with nogil:
                    self._sweep(&values[0, 0], NULL if G is None else <double*>&G[0, 0])
                if self.finished:
                    report(self.finished)
                    self.finished = 0
            report(self.finished)
        finally:
            for k in range(self.live):
                if self.slots[k].row >= 0:
                    self._select(&self.slots[k])
                    (<Driver>self.slots[k].driver).interrupt(EXCEPTION)
                    self.table.record(<Driver>self.slots[k].driver, self.slots[k].row)

    cdef inline void _select(self, const Slot* slot) noexcept nogil:
        if self.shared:
            (<Driver>slot.driver).select(slot.request)
        if slot.rounds:
            self.evaluator.first.differences.now = slot.rounds
        self.evaluator.limits.deadline = slot.deadline
        if slot.deadline < INFINITY:
            self.evaluator.limits.countdown = 0

    cdef int _sweep(self, const double* values, const double* G) except -1 nogil:
        """Gives each slot its answers, and takes its next points while it is in the cache."""
        cdef Py_ssize_t k, first = 0, matrix = 0, kept = 0, n = self.for_values.points.shape[1]
        cdef Slot* slot
        self.for_values.count = self.for_jacobians.count = 0
        for k in range(self.live):
            slot = &self.slots[k]
            self._select(slot)
            if slot.row >= 0:
                if self._awaits_jacobian(slot):
                    self._supply_jacobian(slot.request, matrix)
                    matrix += 1
                else:
                    self.evaluator.supply(<Driver>slot.driver,
                                          values + first * self.evaluator.first.m, G + first * n)
                    first += slot.count
                slot.count = self.evaluator.advance(<Driver>slot.driver, LLONG_MAX)
            while not slot.count and self._refill(slot):
                pass
            if slot.count:
                if self._awaits_jacobian(slot):
                    copy(n, slot.request.x, self.for_jacobians.extend(slot.row, 1))
                else:
                    self.evaluator.write_points(<Driver>slot.driver,
                                                self.for_values.extend(slot.row, slot.count))
                if kept != k:
                    self.slots[kept], self.slots[k] = self.slots[k], self.slots[kept]
                kept += 1
        self.live = kept
        return 0

    cdef inline bint _awaits_jacobian(self, const Slot* slot) noexcept nogil:
        return self.evaluator.awaits_jacobians and slot.request.have

    cdef inline void _supply_jacobian(self, Request* request, Py_ssize_t k) noexcept nogil:
        cdef Py_ssize_t item = sizeof(double)
        self.evaluator.first.write_jacobian(&self.J[k, 0, 0], self.J.strides[1] // item,
                                            self.J.strides[2] // item, request)
        request.have = BOTH

    cdef bint _refill(self, Slot* slot) except -1 nogil:
        """Records the slot's row, if it has one, and starts the next, if there is one."""
        cdef Py_ssize_t row = slot.row
        slot.row = -1
        if row >= 0:
            self.table.record(<Driver>slot.driver, row)
            self.finished += 1
        while self.next_row < self.table.x.shape[0] and not self.table.is_open(self.next_row):
            self.next_row += 1
        if self.next_row == self.table.x.shape[0] or self.evaluator.limits.cancelled[0]:
            return False
        self.table.start(self.evaluator, <Driver>slot.driver, self.next_row)
        slot.row, slot.deadline = self.next_row, self.evaluator.limits.deadline
        self.next_row += 1
        slot.count = self.evaluator.advance(<Driver>slot.driver, LLONG_MAX)
        return True
