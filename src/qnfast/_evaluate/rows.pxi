# Solves a batch of problems one after the other, and stores their results. A "row" is the index of
# a problem in the batch. A Driver is a solver.
# Uses: evaluate, functions
cimport cython
from libc.limits cimport LLONG_MAX

from qnfast._kernels.loops cimport all_finite, copy
from qnfast._numerics.box cimport Box
from qnfast._protocol.codes cimport BAD_START, EXCEPTION, RUNNING
from qnfast._protocol.driver cimport Counts, Driver, Outcome


@cython.final
cdef class Table:
    """The starting points and the results of a batch, as arrays with one row for each problem."""

    cdef const double[:, ::1] x0s
    # The bounds of each problem. Both are None if all problems have the same bounds.
    cdef const double[:, ::1] lower, upper
    cdef double[:, ::1] x, g
    # For a constrained problem, `extra` holds the multipliers and the constraint violation. For a
    # least-squares fit, it holds the residuals. For other problems, it is None.
    cdef double[:, ::1] extra
    cdef double[:, :, ::1] hess_inv  # each problem's inverse Hessian or covariance; or None
    cdef double[::1] f
    cdef Counts[::1] counts

    def __init__(self, rows, dict columns):
        self.x0s = rows.starts
        self.lower, self.upper = rows.box or (None, None)
        self.x, self.g, self.f = columns["x"], columns["g"], columns["f"]
        self.counts, self.hess_inv = columns["counts"], columns["hess_inv"]
        self.extra = columns.get("extra")

    cdef inline bint is_open(self, Py_ssize_t row) noexcept nogil:
        """Whether problem `row` is still unsolved. The SIMD solver (lanes.pxi) runs first, and may
        have solved it already."""
        return self.counts[row].reason == RUNNING

    cdef inline void select_box(self, Py_ssize_t row, Box* box) noexcept nogil:
        """If each problem has its own bounds, makes `box` refer to the bounds of problem `row`."""
        if self.lower is not None:
            box.lower, box.upper = &self.lower[row, 0], &self.upper[row, 0]

    cdef int start(self, Evaluator evaluator, Driver driver, Py_ssize_t row) except -1 nogil:
        driver.request.row = row
        self.select_box(row, &driver.request.box)
        evaluator.start(driver, &self.x0s[row, 0])
        driver.request.earlier_calls = self.counts[row].nfev
        if not all_finite(driver.request.n, &self.x0s[row, 0]):
            driver.interrupt(BAD_START)
        return 0

    cdef int record(self, Driver driver, Py_ssize_t row) except -1 nogil:
        cdef Outcome outcome
        driver.conclude(&outcome)
        self.store(&outcome, row)
        if self.hess_inv is not None:
            driver.export(&self.hess_inv[row, 0, 0])
        return 0

    cdef inline void store(self, Outcome* outcome, Py_ssize_t row) noexcept nogil:
        """Stores a problem's result. If the problem was attempted before, the earlier attempt's
        evaluations are added to `nfev` and `njev`."""
        outcome.counts.nfev += self.counts[row].nfev
        outcome.counts.njev += self.counts[row].njev
        self.counts[row] = outcome.counts
        copy(self.x.shape[1], outcome.x, &self.x[row, 0])
        copy(self.x.shape[1], outcome.g, &self.g[row, 0])
        self.f[row] = outcome.f
        if self.extra is not None:
            copy(self.extra.shape[1], outcome.extra, &self.extra[row, 0])


@cython.final
cdef class RowLoop:
    """Solves problems on one thread, reusing one solver."""

    cdef Evaluator evaluator
    cdef Driver driver
    cdef Table table
    cdef readonly Py_ssize_t row  # the index of the problem that was started last

    def __init__(self, Evaluator evaluator not None, Driver driver not None, Table table not None):
        evaluator.check_fit(driver)
        self.evaluator, self.driver, self.table = evaluator, driver, table

    def run(self, Py_ssize_t first, Py_ssize_t last, tuple args, tuple data):
        """Solves the problems k with first <= k < last. Problem k gets row k of each array in
        `data`. A Python function receives these rows as arguments, after `args`. A C function
        receives its row as user data. If a problem raises an exception, its result is recorded and
        the loop ends."""
        cdef Function function = self.evaluator.first
        try:
            if isinstance(function, NativeFunction):
                (<NativeFunction>function).use_rows(data)
                earlier = self.table.counts.base[first:last].copy()
                if self._run_native(function, first, last):
                    self.table.counts.base[first:last] = earlier
                    self._run_native(function, first, last)
                return
            for self.row in range(first, last):
                self.table.start(self.evaluator, self.driver, self.row)
                (<PythonFunction?>function).args = (*args, *[array[self.row] for array in data])
                self.evaluator.advance_freely(self.driver, LLONG_MAX)
                self.table.record(self.driver, self.row)
                if self.driver.request.reason == EXCEPTION:
                    break
        except BaseException:
            self.driver.interrupt(EXCEPTION)
            self.table.record(self.driver, self.row)
            raise

    cdef int _run_native(self, NativeFunction function, Py_ssize_t first,
                         Py_ssize_t last) except -1:
        """Solves the problems with a C function. Exceptions in that function are detected through
        sys.unraisablehook. Returns True if other code replaced the hook meanwhile, since exceptions
        may then have been missed."""
        with function.guarded(), nogil:
            for self.row in range(first, last):
                if not self.table.is_open(self.row):
                    continue
                function.select_row(self.row)
                self.table.start(self.evaluator, self.driver, self.row)
                self.evaluator.advance(self.driver, LLONG_MAX)
                self.table.record(self.driver, self.row)
                if self.driver.request.reason == EXCEPTION:
                    break
        return function.guard.was_displaced
