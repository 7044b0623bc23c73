# The Evaluator calls the user's functions for a solver, counts the calls, and enforces `maxfun` and
# `maxtime`. A solver (a Driver) never calls the functions itself. Instead, its Request holds a
# point x, and says whether values or derivatives are wanted there.
#
# The "first function" is the objective or the residual. Any other functions are constraints. The
# first function is "external" if the Evaluator's caller evaluates it. This is so in the ask/tell
# interface, and when many problems share one vectorized function. `advance` then returns whenever
# the solver needs values. The caller gets the points from `write_points`, and passes their values
# to `supply`.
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

# If the user's function is in Python, the solver releases the GIL only when n is at least this. For
# smaller n, releasing and retaking the GIL would cost more than the solver's own work.
cdef const Py_ssize_t MIN_N_WITHOUT_GIL = 256


class Pending(Exception):
    """A function raises this if its value at `request.x` is not available yet. `Evaluator.reply`
    catches it and returns. The next call of `reply` asks the function for that value again."""


@cython.final
cdef class Evaluator:
    cdef readonly Function first
    cdef readonly Limits limits
    cdef list constraints  # the constraint functions
    cdef bint constrained  # whether the solver can handle constraints, even if there are none
    cdef bint awaits_jacobians  # whether the caller must supply the first function's Jacobians
    cdef FeasibleSet kept  # the constraints declared `keep_feasible`; or None
    cdef Py_ssize_t m  # the number of values of all functions together
    cdef Scratch scratch  # None if no function has finite differences
    cdef list differences  # each function's finite-difference state; None where it needs none
    # The first function's finite-difference state (a `Differences`) for the problem being solved.
    # It is a raw pointer, so that a loop over many problems can switch it without the GIL.
    cdef void* current

    def __init__(self, Function first not None, list constraints, Limits limits not None):
        """`constraints` is None for a solver that does not handle constraints."""
        self.first, self.limits = first, limits
        self.constrained = constraints is not None
        self.constraints = constraints if self.constrained else []
        self._set_up()

    def keep_feasible(self, lower, upper):
        """Keeps the objective from being called where a constraint's value is outside these bounds.
        At such a point, the solver gets NaN as the objective's value."""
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
        """Creates the function's finite-difference state for one run of a solver. Returns None if
        the function needs no finite differences."""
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
        """Calls the solver in a way that lets `maxtime` or Ctrl-C interrupt a long computation. If
        `x0` is given, calls `driver.start`. If `x0` is NULL, calls `driver.tell`, which makes the
        solver use the values just computed."""
        driver.watch.poll = self.limits.reason
        try:
            return driver.start(x0) if x0 else driver.tell()
        except LimitReached as reached:
            return driver.interrupt(reached.args[0])

    cdef inline Py_ssize_t advance(self, Driver driver, long long until) except -1 nogil:
        """Runs the solver until it ends, or until `request.milestones` reaches `until`. Then
        returns 0. `milestones` is 1 at x0, and grows by 1 at each iteration. If values of an
        external function are needed before then, returns the number of points to evaluate."""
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
        """Whether the caller must next evaluate finite-difference points, rather than x itself."""
        return request.have and self.first.role != NO_DIFFERENCES

    cdef Py_ssize_t advance_freely(self, Driver driver, long long until) except -1:
        """Calls `advance`. Releases the GIL meanwhile, unless doing so would be slower."""
        cdef Py_ssize_t awaited
        if (self.first.needs_gil or self.first.external) and self.first.n < MIN_N_WITHOUT_GIL:
            return self.advance(driver, until)
        with nogil:
            awaited = self.advance(driver, until)
        return awaited

    cdef inline int evaluate(self, Driver driver) except -1 nogil:
        """Computes the values and derivatives that the solver still needs at `request.x`. If a
        value is not finite, skips the derivatives. Returns RUNNING when done. Returns AWAITING if
        the caller must evaluate the function. If a limit stops the work, returns its code, such as
        MAXFUN."""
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
        """Computes the constraints' values and all wanted derivatives. The first function's values
        must already be known."""
        cdef Request* request = driver.request
        cdef Part part = self._part(request, 0, 0)
        cdef int reason
        if self.constrained and not request.have_constraints:
            self._constraint_values(request)
        if not (request.want & DERIVATIVES and all_finite(self.m, request.values)):
            return RUNNING
        if not request.have & DERIVATIVES:
            # A `fun` of this kind returns the gradient with the value. The gradient is missing only
            # if the solver has discarded it, so call `fun` again.
            if self.first.source == TOGETHER:
                request.have = 0
                return self.evaluate(driver)
            # A call of `jac` counts in `njev` even if it raises an exception. A finite-difference
            # Jacobian counts only once it is complete.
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

    # `write_points` and `supply` are for a caller that evaluates the first function itself.

    cdef inline void write_points(self, const Request* request, Py_ssize_t count,
                                  double* out) noexcept nogil:
        """Writes the `count` points at which `advance` needs values, one after the other."""
        if self._awaits_round(request):
            write_round(<Differences>self.current, request, count, out)
        else:
            copy(request.n, request.x, out)

    cdef inline void supply(self, Driver driver, const double* values,
                            const double* gradient) noexcept nogil:
        """Receives the first function's `values` at the points that `write_points` wrote.
        `gradient` is read only if `fun` returns the gradient with the value."""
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
        # Advance past any infeasible points, so that the caller is never asked to evaluate one.
        if self.first.external and self.kept is not None:
            self.advance(driver, LLONG_MAX)

    def prime(self, Driver driver not None, values):
        """Stores the first function's `values` at x0, which saves a call. The caller has already
        computed them, to learn how many there are. Call this after `begin`."""
        from_array(values, driver.request.values, self.first.m)
        driver.request.nfev, driver.request.have = 1, VALUES

    def run(self, Driver driver not None, observer):
        """Runs the solver to its end. Calls `observer()` at x0 and after each iteration. If
        `observer()` returns True, stops the solver."""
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
        """Receives an external function's `value`, and its `gradient` if `fun` returns one. Then
        runs the solver until it needs the function again. Malformed input raises an exception, and
        leaves the solver unchanged."""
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
