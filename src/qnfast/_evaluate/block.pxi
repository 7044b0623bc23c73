# Solves many problems together, for a user's function that is vectorized. One call of `fun`
# evaluates the next points of all running problems. One call of `jac` gives their Jacobians.
#
# A "row" is the index of a problem. A "slot" holds one solver (a Driver). When a slot's problem
# ends, the slot starts the next unsolved problem.
# Uses: differences, evaluate, functions, rows
import numpy as np

cimport cython
from libc.limits cimport LLONG_MAX
from libc.math cimport INFINITY

from qnfast._kernels.loops cimport copy
from qnfast._protocol.codes cimport EXCEPTION
from qnfast._protocol.driver cimport Driver
from qnfast._protocol.request cimport BOTH, Request

cdef struct Slot:
    void* driver
    Request* request
    void* differences  # the finite-difference state of `fun` (a Differences object), or None
    Py_ssize_t row  # the index of the problem; -1 if the slot is empty
    Py_ssize_t count  # the number of points at which the solver is waiting for values
    double deadline  # the clock time at which this problem will have used up its `maxtime`


@cython.final
cdef class Queue:
    """The points for the next vectorized call, and for each point the index of its problem."""

    cdef double[:, ::1] points
    cdef Py_ssize_t[::1] rows
    cdef Py_ssize_t count

    def __init__(self, Py_ssize_t size, Py_ssize_t n):
        self.points, self.rows = np.empty((size, n)), np.empty(size, dtype=np.intp)

    cdef inline double* extend(self, Py_ssize_t row, Py_ssize_t count) noexcept nogil:
        """Appends `count` points for problem `row`. Returns the address at which to write them."""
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
    cdef list drivers, differences  # keep alive the objects that the slots point to
    cdef bytearray memory  # the memory that `slots` points to
    cdef Slot* slots
    cdef Py_ssize_t live  # slots[:live] are in use
    cdef Py_ssize_t next_row
    # The number of problems that have ended since progress was last reported.
    cdef Py_ssize_t finished
    cdef Queue for_values, for_jacobians
    # The results of the last call of `fun`. If `fun` returns no gradients, `gradients` is None.
    cdef const double[:, ::1] values, gradients
    cdef const double[:, :, :] jacobians  # the result of the last call of `jac`

    def __init__(self, Evaluator evaluator not None, make_driver, Table table not None,
                 Py_ssize_t size):
        cdef Driver driver = make_driver()
        cdef Py_ssize_t k, n = driver.request.n, points = 1
        evaluator.check_fit(driver)
        evaluator.awaits_jacobians = evaluator.first.source == SEPARATE
        self.evaluator, self.table, self.live = evaluator, table, size
        self.values = self.gradients = None
        self.memory = bytearray(size * sizeof(Slot))
        self.slots = <Slot*><char*>self.memory
        differences = evaluator.differences[0]
        self.drivers, self.differences = [driver], [differences]
        for k in range(size):
            if k:
                driver = make_driver()
                self.drivers.append(driver)
            if k and differences is not None:
                differences = evaluator.new_differences(evaluator.first)
                self.differences.append(differences)
            self.slots[k] = Slot(driver=<void*>driver, request=driver.request,
                                 differences=<void*>differences, row=-1, count=0, deadline=INFINITY)
        if differences is not None:
            points = 2 * (<Differences>differences).groups  # room for central differences
        self.for_values = Queue(size * points, n)
        self.for_jacobians = Queue(size if evaluator.awaits_jacobians else 0, n)

    def run(self, evaluate, differentiate, report):
        """Solves all the problems, by calling three functions.

        `evaluate(X, rows)` returns a pair: the values at the points X, and their gradients or None.
        `rows[k]` is the index of the problem that the point X[k] belongs to.
        `differentiate(X, rows)` returns the Jacobians at the points X.
        `report(count)` receives the number of problems that have ended since its last call."""
        cdef Py_ssize_t k
        try:
            self._sweep()
            while self.live and not self.evaluator.limits.is_cancelled():
                if self.for_values.count:
                    self.values, self.gradients = self.for_values.call(evaluate)
                if self.for_jacobians.count:
                    # Copy the values, since `jac` may overwrite the array that `fun` returned.
                    self.values = self.values.copy()
                    self.jacobians = self.for_jacobians.call(differentiate)
                # The calls may have been slow, so make the next check of `maxtime` read the clock.
                self.evaluator.limits.countdown = 0
                with nogil:
                    self._sweep()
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
        self.evaluator.current = slot.differences
        self.evaluator.limits.deadline = slot.deadline
        if slot.deadline < INFINITY:
            self.evaluator.limits.countdown = 0

    cdef int _sweep(self) except -1 nogil:
        """Gives each solver its function values, advances it, and queues its next points. Doing all
        three in one pass keeps the solver's state in the CPU's cache. A slot that finds no further
        problem to solve moves to the end of `slots`."""
        cdef Py_ssize_t k, first = 0, matrix = 0, kept = 0, n = self.for_values.points.shape[1]
        cdef Slot* slot
        self.for_values.count = self.for_jacobians.count = 0
        for k in range(self.live):
            slot = &self.slots[k]
            self._select(slot)
            if slot.row >= 0:
                if self._awaits_jacobian(slot):
                    write_jacobian(self.evaluator.first, self.jacobians, matrix, slot.request)
                    slot.request.have = BOTH
                    matrix += 1
                else:
                    self.evaluator.supply(
                        <Driver>slot.driver, &self.values[first, 0],
                        NULL if self.gradients is None else <double*>&self.gradients[first, 0])
                    first += slot.count
                slot.count = self.evaluator.advance(<Driver>slot.driver, LLONG_MAX)
            while not slot.count and self._refill(slot):
                pass
            if slot.count:
                if self._awaits_jacobian(slot):
                    copy(n, slot.request.x, self.for_jacobians.extend(slot.row, 1))
                else:
                    self.evaluator.write_points(slot.request, slot.count,
                                                self.for_values.extend(slot.row, slot.count))
                if kept != k:
                    self.slots[kept], self.slots[k] = self.slots[k], self.slots[kept]
                kept += 1
        self.live = kept
        return 0

    cdef inline bint _awaits_jacobian(self, const Slot* slot) noexcept nogil:
        return self.evaluator.awaits_jacobians and slot.request.have

    cdef bint _refill(self, Slot* slot) except -1 nogil:
        """Stores the result of the slot's problem, and starts the next unsolved problem. Returns
        False if no problem is left, or if the solve has been cancelled."""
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
