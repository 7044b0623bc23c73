"""The short loops that connect a driver to an objective: for one problem, or for many."""
import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, isfinite
from libc.string cimport memcpy

from qnfast._core cimport Driver
from qnfast._kernels.clock cimport seconds
from qnfast._kernels.memory cimport from_array, to_array
from qnfast._kernels.simd cimport simd
from qnfast._objectives.base cimport Native, Objective, read_value, read_vector
from qnfast._objectives.request cimport WANT_BOTH, WANT_F, Request
from qnfast._results.codes cimport BAD_START, EXCEPTION, MAXFUN, MAXTIME, RUNNING, STOPPED


cdef class Watch:
    """Looks for Ctrl-C, a cancelled batch and the time limit, reading the clock but rarely."""

    cdef double maxtime, deadline, last_look, last_signal
    cdef int stride, countdown
    cdef readonly Py_ssize_t row  # of a batch: the last one begun
    cdef const unsigned char[::1] cancelled  # None in the thread that receives signals

    def __init__(self, double maxtime, cancelled=None):
        self.maxtime, self.cancelled = maxtime, cancelled
        self.stride = 1
        self.last_look = self.last_signal = seconds()

    def is_cancelled(self):
        return self.cancelled is not None and self.cancelled[0] != 0

    cdef void begin(self, Py_ssize_t row) noexcept nogil:
        self.row = row
        self.deadline = seconds() + self.maxtime if self.maxtime < INFINITY else INFINITY

    cdef int check(self) except -1 nogil:
        if self.cancelled is not None and self.cancelled[0]:
            return EXCEPTION
        self.countdown -= 1
        if self.countdown > 0:
            return RUNNING
        cdef double now = seconds()
        self.stride = min(2 * self.stride, 32) if now - self.last_look < 1e-4 else 1
        self.countdown, self.last_look = self.stride, now
        if self.cancelled is None and now - self.last_signal > 0.05:
            self.last_signal = now
            with gil:
                PyErr_CheckSignals()
        return MAXTIME if now > self.deadline else RUNNING


cdef int advance(Driver driver, Objective objective, Watch watch, bint one_step) except -1 nogil:
    """Runs to the end, or until the start or an iteration is complete."""
    cdef long long nit = driver.iterations()
    cdef int reason
    while driver.control.reason == RUNNING and not (one_step and driver.iterations() > nit):
        if objective.evaluate(&driver.request):
            return driver.interrupt(MAXFUN)
        driver.tell()
        reason = watch.check()
        if reason != RUNNING:
            driver.interrupt(reason)
    return 0


cdef int advance_freely(Driver driver, Objective objective, Watch watch,
                        bint one_step) except -1:
    # Handing the GIL back and forth would cost more than a small problem's own work.
    if objective.needs_gil and driver.at.n < 256:
        return advance(driver, objective, watch, one_step)
    with nogil:
        advance(driver, objective, watch, one_step)
    return 0


def start(Driver driver, x0, Objective objective=None):
    driver.differences = objective is not None and objective.differences
    from_array(x0, driver.request.x, driver.at.n)
    driver.start(driver.request.x)


def stop(Driver driver, int reason):
    driver.interrupt(reason)


def run(Driver driver, Objective objective, double maxtime, observer):
    """Runs a started driver. `observer()` follows the start and each step; true stops it."""
    cdef Watch watch = Watch(maxtime)
    cdef long long nit
    watch.begin(0)
    while driver.control.reason == RUNNING:
        nit = driver.iterations()
        advance_freely(driver, objective, watch, observer is not None)
        if observer is not None and driver.iterations() > nit and observer():
            driver.interrupt(STOPPED)


def point(Driver driver):
    """A copy of the point at which the driver wants f and g."""
    return to_array(driver.request.x, driver.at.n)


cdef int answer(Driver driver, double f, const double* g) except -1 nogil:
    cdef Request* request = &driver.request
    request.f, request.have = f, WANT_BOTH if isfinite(f) else WANT_F
    if g != request.g:
        memcpy(request.g, g, request.n * sizeof(double))
    request.nfev += 1
    request.njev += 1
    driver.tell()
    if request.nfev >= request.maxfun:
        driver.interrupt(MAXFUN)
    return 0


def tell(Driver driver, value, gradient):
    """Answers the request. An answer that cannot be read changes nothing."""
    cdef double f
    read_value(value, &f, "f")
    if isfinite(f) or gradient is not None:
        read_vector(gradient, driver.request.g, driver.at.n, "g")
    try:
        answer(driver, f, driver.request.g)
    except BaseException:
        driver.interrupt(EXCEPTION)
        raise


cdef class Table:
    """The results of a batch, filled in row by row. See `_batch_result.empty_columns`."""

    cdef const double[:, ::1] x0s
    cdef double[:, ::1] x, jac
    cdef double[:, :, ::1] hess_inv
    cdef double[::1] fun
    cdef long long[:, ::1] counts

    def __init__(self, x0s, dict columns):
        self.x0s = x0s
        self.x, self.jac, self.fun = columns["x"], columns["jac"], columns["fun"]
        self.counts, self.hess_inv = columns["counts"], columns["hess_inv"]

    cdef int start(self, Driver driver, Py_ssize_t row) except -1 nogil:
        driver.start(&self.x0s[row, 0])
        if not isfinite(simd.largest(driver.at.n, &self.x0s[row, 0])):
            driver.interrupt(BAD_START)
        return 0

    cdef int record(self, Driver driver, Py_ssize_t row) except -1 nogil:
        driver.conclude(&self.counts[row, 0])
        memcpy(&self.x[row, 0], driver.at.x, driver.at.n * sizeof(double))
        memcpy(&self.jac[row, 0], driver.at.g, driver.at.n * sizeof(double))
        self.fun[row] = driver.at.now.f
        if self.hess_inv is not None:
            driver.metric.export(&self.hess_inv[row, 0, 0])
        return 0


def run_row(Driver driver, Objective objective, Watch watch, Table table, Py_ssize_t row):
    """Solves one problem of a batch, and records it even if the objective raises."""
    driver.differences = objective.differences
    table.start(driver, row)
    objective.clear()
    watch.begin(row)
    try:
        advance_freely(driver, objective, watch, False)
    finally:
        driver.interrupt(EXCEPTION)
        table.record(driver, row)


def run_native_rows(Driver driver, Objective objective, Native native, Watch watch, Table table,
                    Py_ssize_t first, Py_ssize_t last, size_t data, Py_ssize_t data_stride):
    """Solves rows without the GIL. Unless `data` is 0, each has its own user data."""
    cdef Py_ssize_t row = first
    driver.differences = objective.differences
    try:
        with nogil:
            for row in range(first, last):
                if data:
                    native.data = <void*>(data + row * data_stride)
                table.start(driver, row)
                objective.clear()
                watch.begin(row)
                advance(driver, objective, watch, False)
                table.record(driver, row)
                if driver.control.reason == EXCEPTION:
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
        count += driver.control.reason == RUNNING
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
                answer(driver, f[k], &G[k, 0])
                rows[count] = rows[k]
                count += driver.control.reason == RUNNING
            watch.countdown = 0
            reason = watch.check()
    finally:
        for row, driver in enumerate(drivers):
            driver.interrupt(reason or EXCEPTION)
            table.record(driver, row)
