"""The loops that run a driver over the rows of a batch, and the table that they fill."""
import numpy as np

from libc.limits cimport LLONG_MAX
from libc.math cimport isfinite
from libc.string cimport memcpy

from qnfast._driving.driver cimport Driver, Outcome, advance
from qnfast._kernels.simd cimport simd
from qnfast._objectives.base cimport Native, Objective
from qnfast._objectives.watch cimport Watch
from qnfast._results.codes cimport BAD_START, EXCEPTION, RUNNING


cdef class Table:
    """The results of a batch, filled in row by row. See `result.empty_columns`."""

    cdef const double[:, ::1] x0s
    cdef double[:, ::1] x, jac
    cdef double[:, :, ::1] hess_inv
    cdef double[::1] fun
    cdef long long[:, ::1] counts

    def __init__(self, x0s, dict columns):
        self.x0s = x0s
        self.x, self.jac, self.fun = columns["x"], columns["g"], columns["f"]
        self.counts, self.hess_inv = columns["counts"], columns["hess_inv"]

    cdef int start(self, Driver driver, Py_ssize_t row) except -1 nogil:
        driver.start(&self.x0s[row, 0])
        if not isfinite(simd.largest(driver.request.n, &self.x0s[row, 0])):
            driver.interrupt(BAD_START)
        return 0

    cdef int record(self, Driver driver, Py_ssize_t row) except -1 nogil:
        cdef Outcome outcome
        driver.conclude(&outcome)
        memcpy(&self.counts[row, 0], outcome.counts, sizeof(outcome.counts))
        memcpy(&self.x[row, 0], outcome.x, driver.request.n * sizeof(double))
        memcpy(&self.jac[row, 0], outcome.g, driver.request.n * sizeof(double))
        self.fun[row] = outcome.f
        if self.hess_inv is not None:
            driver.export(&self.hess_inv[row, 0, 0])
        return 0


def run_row(Driver driver, Objective objective, Watch watch, Table table, Py_ssize_t row):
    """Solves one problem of a batch, and records it even if the objective raises."""
    driver.request.costly = objective.differences
    table.start(driver, row)
    objective.clear()
    watch.begin(row)
    try:
        driver.advance_freely(objective, watch, LLONG_MAX)
    finally:
        driver.interrupt(EXCEPTION)
        table.record(driver, row)


def run_native_rows(Driver driver, Objective objective, Native native, Watch watch, Table table,
                    Py_ssize_t first, Py_ssize_t last, size_t data, Py_ssize_t data_stride):
    """Solves rows without the GIL. Unless `data` is 0, each has its own user data."""
    cdef Py_ssize_t row = first
    driver.request.costly = objective.differences
    try:
        with nogil:
            for row in range(first, last):
                if data:
                    native.data = <void*>(data + row * data_stride)
                table.start(driver, row)
                objective.clear()
                watch.begin(row)
                advance(driver, objective, watch, LLONG_MAX)
                table.record(driver, row)
                if driver.reason == EXCEPTION:
                    break
    except BaseException:
        driver.interrupt(EXCEPTION)
        table.record(driver, row)
        raise


def run_together(list drivers, evaluate, Watch watch, Table table):
    """Steps all drivers in turn. `evaluate(X, rows)` gives f and G for the rows still running."""
    cdef Driver driver
    cdef Py_ssize_t k, row, n = table.x.shape[1], count = 0
    cdef Py_ssize_t[::1] rows = np.empty(len(drivers), dtype=np.intp)
    cdef double[:, ::1] X
    cdef const double[:, ::1] G
    cdef const double[::1] f
    cdef int reason = RUNNING
    for row, driver in enumerate(drivers):
        table.start(driver, row)
        rows[count] = row
        count += driver.reason == RUNNING
    watch.begin(0)
    try:
        while count and reason == RUNNING:
            X = np.empty((count, n))
            for k in range(count):
                memcpy(&X[k, 0], (<Driver>drivers[rows[k]]).request.x, n * sizeof(double))
            f, G = evaluate(X.base, np.array(rows[:count]))
            count = 0
            for k in range(X.shape[0]):
                driver = <Driver>drivers[rows[k]]
                driver.answer(f[k], &G[k, 0])
                rows[count] = rows[k]
                count += driver.reason == RUNNING
            reason = watch.look()
    finally:
        for row, driver in enumerate(drivers):
            driver.interrupt(reason or EXCEPTION)
            table.record(driver, row)
