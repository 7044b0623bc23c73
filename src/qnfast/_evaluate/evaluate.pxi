# The Evaluator calls the user's functions for a solver, counts the calls, and enforces maxfun and
# maxtime. The solver (a Driver) never calls them: its Request says what it wants at which x.
#
# The "first function" is the objective or the residual; any others are constraints. It is
# "external" if the Evaluator's caller evaluates it, as in ask/tell and vectorized batches. Then
# `advance` returns whenever it needs values. The caller fetches the points with `write_points`, and
# gives their values with `supply`.
# Uses: differences, feasible, fits, functions, gradient, limits, sampling, shifted, systems
cimport cython
from libc.limits cimport LLONG_MAX
from libc.math cimport NAN, isfinite

from qnfast._kernels.loops cimport all_finite, copy
from qnfast._kernels.vectors cimport from_array
from qnfast._protocol.codes cimport EXCEPTION, RUNNING, STOPPED
from qnfast._protocol.driver cimport Driver
from qnfast._protocol.request cimport BOTH, DERIVATIVES, VALUES, Request

from qnfast._protocol.driver import LimitReached

# With a Python function, the GIL is released only for at least this many variables. With fewer,
# releasing and retaking the GIL would cost more than the solver's own work.
cdef const Py_ssize_t MIN_N_WITHOUT_GIL = 256


class Pending(Exception):
    """Raised by a function whose value at request.x is not available yet. `Evaluator.reply` then
    returns, and asks for the same value at its next call."""


@cython.final
cdef class Evaluator:
    cdef readonly Function first
    cdef readonly Limits limits
    cdef list constraints  # the constraint functions
    cdef bint constrained  # the solver handles constraints, though the list may be empty
    cdef bint awaits_jacobians  # the caller also supplies the first function's Jacobians
    cdef FeasibleSet kept  # the constraints that are kept feasible; or None
    cdef Py_ssize_t m  # the number of values of all functions together
    cdef Scratch scratch  # None if no function has finite differences
    cdef list differences  # for each function, its Differences, or None if it needs none
    # The first function's Differences for the current run. This is a raw pointer, so that a batch
    # can switch between runs without the GIL.
    cdef void* current

    def __init__(self, Function first not None, list constraints, Limits limits not None):
        """`constraints` is None for a solver that does not handle constraints."""
        self.first, self.limits = first, limits
        self.constrained = constraints is not None
        self.constraints = constraints if self.constrained else []
        self._set_up()

    def keep_feasible(self, lower, upper):
        """Where a constraint is outside these bounds, the objective is not called, and is NaN."""
        self.kept = FeasibleSet(self.constraints, lower, upper, self.limits)
        self._set_up()

    cdef int _set_up(self) except -1:
        cdef list functions = [self.first, *self.constraints]
        cdef Function function
        cdef Py_ssize_t most_rows = -1
        self.m = 0
        for function in functions:
            self.m += function.m
            if (function.source >= FORWARD) != (function.role != NO_DIFFERENCES):
                raise ValueError("a function's differences do not fit its source")
            if function.role != NO_DIFFERENCES:
                most_rows = max(most_rows, function.m)
        if most_rows >= 0:
            self.scratch = Scratch(most_rows, self.first.n, self.first.role == FIT)
        self.differences = [self.new_differences(function) for function in functions]
        self.current = <void*>self.differences[0]
        return 0

    cdef Differences new_differences(self, Function function):
        """The state of the function's finite differences for one run, or None if it has none."""
        if function.role == NO_DIFFERENCES:
            return None
        if function.source == COMPLEX_STEP:
            kind = ComplexSteps
        elif function.role == OBJECTIVE:
            kind = GradientDifferences if self.kept is None else ShiftedDifferences
        else:
            kind = FitDifferences if function.role == FIT else SystemDifferences
        return kind(function, self.scratch, self.limits, self.kept)

    cdef int check_fit(self, Driver driver) except -1:
        if driver.request.n != self.first.n or driver.request.m != self.m:
            raise ValueError("the functions do not fit the driver")
        return 0

    cdef int start(self, Driver driver, const double* x0) except -1 nogil:
        driver.request.differences.used = self.first.source >= FORWARD
        driver.request.differences.inexact = FORWARD <= self.first.source < COMPLEX_STEP
        if self.first.role != NO_DIFFERENCES:
            (<Differences>self.current).clear()
        self.limits.start_clock()
        return driver.start(x0) if driver.watch is None else self._watch(driver, x0)

    cdef int _watch(self, Driver driver, const double* x0) except -1 with gil:
        """Calls `driver.start`, or `driver.tell` if x0 is NULL, so that maxtime or Ctrl-C can
        interrupt a long computation inside the solver."""
        driver.watch.poll = self.limits.reason
        try:
            return driver.start(x0) if x0 else driver.tell()
        except LimitReached as reached:
            return driver.interrupt(reached.args[0])

    cdef inline Py_ssize_t advance(self, Driver driver, long long until) except -1 nogil:
        """Runs until the solver ends or `milestones` (1 + iterations) reaches `until`, and returns
        0. If external values are needed before that, returns the number of their points."""
        cdef Request* request = driver.request
        cdef int reason
        while request.reason == RUNNING and request.milestones < until:
            reason = self.evaluate(driver)
            if reason == AWAITING:
                return (<Differences>self.current).awaited if self._awaits_round(request) else 1
            if reason == RUNNING:
                if driver.watch is None:
                    driver.tell()
                else:
                    self._watch(driver, NULL)
                reason = self.limits.poll()
            if reason != RUNNING:
                driver.interrupt(reason)
        return 0

    cdef inline bint _awaits_round(self, const Request* request) noexcept nogil:
        """Whether the points that the caller must evaluate are finite-difference points, not x."""
        return request.have and self.first.role != NO_DIFFERENCES

    cdef Py_ssize_t advance_freely(self, Driver driver, long long until) except -1:
        """`advance`, with the GIL released unless that would be slower."""
        cdef Py_ssize_t awaited
        if (self.first.needs_gil or self.first.external) and self.first.n < MIN_N_WITHOUT_GIL:
            return self.advance(driver, until)
        with nogil:
            awaited = self.advance(driver, until)
        return awaited

    cdef inline int evaluate(self, Driver driver) except -1 nogil:
        """Computes what the solver still needs at request.x. Skips the derivatives if a value is
        not finite. Returns RUNNING, AWAITING (the caller must evaluate), or a reason to stop."""
        cdef Request* request = driver.request
        cdef Part part
        cdef int reason
        if not request.have:
            if reason := self.limits.forbids(request, 1):
                return reason
            if self.kept is not None and self._is_outside(request):
                return RUNNING
            if self.first.external:
                return AWAITING
            part = self._part(request, 0, 0)
            request.nfev += 1
            if self.first.source == TOGETHER:
                request.njev += 1
                request.have = self.first.both(&part)
            else:
                self.first.values(request.x, request.values)
                request.have = VALUES
        if request.want & ~request.have or self.constrained:
            return self._complete(driver)
        return RUNNING

    cdef bint _is_outside(self, Request* request) except -1 nogil:
        self._constraint_values(request)
        if self.kept.holds(request.values + 1):
            return False
        request.values[0], request.have = NAN, VALUES
        return True

    cdef int _complete(self, Driver driver) except -1 nogil:
        """Once the first function's values are known, supplies the constraints and derivatives."""
        cdef Request* request = driver.request
        cdef Part part = self._part(request, 0, 0)
        cdef int reason
        if self.constrained and not request.have_constraints:
            self._constraint_values(request)
        if not (request.want & DERIVATIVES and all_finite(self.m, request.values)):
            return RUNNING
        if not request.have & DERIVATIVES:
            if self.first.source == TOGETHER:  # the solver has discarded the gradient: call again
                request.have = 0
                return self.evaluate(driver)
            # njev counts a call of `jac` even if it raises, but differences only once complete.
            if self.first.source == SEPARATE:
                request.njev += 1
            if self.awaits_jacobians:
                return AWAITING
            if reason := self._derivatives(self.first, <Differences>self.current, &part, driver):
                return reason
            if self.first.source != SEPARATE:
                request.njev += 1
            request.have = BOTH
            if self.first.source == COMPLEX_STEP:
                request.differences.accurate = request.differences.central = True
        if self.constrained and not request.have_constraints & DERIVATIVES:
            return self._constraint_derivatives(driver)
        return RUNNING

    cdef inline Part _part(self, Request* request, Py_ssize_t index, Py_ssize_t row) noexcept nogil:
        cdef Part part = Part(request=request, index=index, values=request.values + row,
                              derivatives=NULL, stride=request.stride, digits=&request.digits)
        if row < request.rows:
            part.derivatives = request.derivatives + row * request.stride
        if index:
            part.digits = &request.constraint_digits[index - 1]
        return part

    cdef int _constraint_values(self, Request* request) except -1 with gil:
        cdef Function function
        cdef Py_ssize_t row = self.first.m
        for function in self.constraints:
            function.values(request.x, request.values + row)
            row += function.m
        request.have_constraints = VALUES
        return 0

    cdef int _constraint_derivatives(self, Driver driver) except -1 with gil:
        cdef Function function
        cdef Py_ssize_t index = 0, row = self.first.m
        cdef Part part
        cdef int reason
        for function in self.constraints:
            index += 1
            part = self._part(driver.request, index, row)
            row += function.m
            if reason := self._derivatives(function, self.differences[index], &part, driver):
                return reason
        driver.request.have_constraints = BOTH
        return RUNNING

    cdef int _derivatives(self, Function function, Differences differences, Part* part,
                          Driver driver) except -1 nogil:
        if function.source == CONSTANT and part.derivatives:
            return RUNNING
        if differences is None:
            return function.derivatives(part, self.limits)
        if part.derivatives == NULL or part.index and function.pattern is not None:
            return difference_apart(differences, part, driver)
        return difference(differences, part, driver)

    # For a caller that evaluates the first function itself.

    cdef inline void write_points(self, const Request* request, Py_ssize_t count,
                                  double* out) noexcept nogil:
        """Writes the `count` points at which `advance` needs values, one after the other."""
        if self._awaits_round(request):
            write_round(<Differences>self.current, request, count, out)
        else:
            copy(request.n, request.x, out)

    cdef inline void supply(self, Driver driver, const double* values,
                            const double* gradient) noexcept nogil:
        """Takes the values at the points of `write_points`, and a gradient if `fun` returns one."""
        cdef Request* request = driver.request
        cdef Part part
        if request.have:
            part = self._part(request, 0, 0)
            take_round(<Differences>self.current, &part, driver, values)
            return
        copy(self.first.m, values, request.values)
        request.nfev += 1
        request.have = VALUES
        if self.first.source == TOGETHER:
            copy(request.n, gradient, request.derivatives)
            request.njev += 1
            request.have = BOTH if isfinite(values[0]) else VALUES

    def begin(self, Driver driver not None, x0):
        self.check_fit(driver)
        from_array(x0, driver.request.x, driver.request.n)
        self.start(driver, driver.request.x)
        if self.first.external and self.kept is not None:  # skip any infeasible first points
            self.advance(driver, LLONG_MAX)

    def prime(self, Driver driver not None, values):
        """Supplies the first function's values at x0, which the caller has already computed to
        learn how many there are. Call this after `begin`."""
        from_array(values, driver.request.values, self.first.m)
        driver.request.nfev, driver.request.have = 1, VALUES

    def run(self, Driver driver not None, observer):
        """Runs the solver. Calls `observer()` at x0 and after each iteration, and stops on True."""
        cdef long long until
        with self.first.guarded():
            while driver.request.reason == RUNNING:
                until = LLONG_MAX if observer is None else driver.request.milestones + 1
                self.advance_freely(driver, until)
                if driver.request.milestones >= until:
                    if observer():
                        driver.interrupt(STOPPED)
                    self.first.after_callback()

    def reply(self, Driver driver not None, value, gradient):
        """Takes an external function's values, and its gradient if `fun` returns one. Then runs
        until the function is needed again. Malformed input raises, and leaves the run unchanged."""
        cdef Part part = self._part(driver.request, 0, 0)
        cdef double f
        cdef double* values = &f if self.first.m == 1 else part.values
        self.first.read_values(value, values)
        if self.first.source == TOGETHER and (isfinite(f) or gradient is not None):
            self.first.read_derivatives(gradient, &part)
        try:
            if not driver.request.have:
                self.supply(driver, values, part.derivatives)
            self.advance(driver, LLONG_MAX)
        except Pending:
            pass
        except BaseException:
            driver.interrupt(EXCEPTION)
            raise
