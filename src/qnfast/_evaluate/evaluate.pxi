# The evaluator: it answers a driver's requests, counts the calls, and alone minds the limits.
#
# If the first function is external, `advance` stops where it needs that function, and says at how
# many points. The caller takes them by `write_points`, and gives their values by `supply`. Ask and
# tell and vectorized batches both work so.
cimport cython
from libc.limits cimport LLONG_MAX
from libc.math cimport NAN, isfinite

from qnfast._kernels.layout cimport Layout, take_doubles
from qnfast._kernels.loops cimport all_finite, copy
from qnfast._kernels.vectors cimport block, from_array
from qnfast._protocol.codes cimport EXCEPTION, RUNNING, STOPPED
from qnfast._protocol.driver cimport Driver
from qnfast._protocol.request cimport BOTH, DERIVATIVES, VALUES, Request

from qnfast._protocol.driver import LimitReached

cdef enum:
    AWAITING = 100  # in place of a reason to stop: external values are needed

# Below this n, handing the GIL back and forth would cost more than the driver's own work.
cdef const Py_ssize_t RELEASE_FROM = 256


class Pending(Exception):
    """Raised by a function that is not yet known at the request's point. `reply` then returns, and
    takes the request up again at its next call."""


@cython.final
cdef class Evaluator:
    cdef readonly Function first
    cdef readonly Limits limits
    cdef list constraints  # the further functions
    cdef bint constrained
    cdef bint awaits_jacobians  # the first function's are external too
    cdef FeasibleSet kept  # or None
    cdef Py_ssize_t m  # of all functions
    cdef Py_ssize_t awaited  # points
    cdef object memory
    cdef double* point  # of a difference
    cdef double* samples  # the values at the points of one group

    def __init__(self, Function first not None, list constraints, Limits limits not None):
        """`constraints` is None for a driver that expects none."""
        cdef Function function
        cdef Layout layout = Layout(NULL, 0)
        self.first, self.constraints, self.limits = first, constraints or [], limits
        self.constrained = constraints is not None
        for function in [first, *self.constraints]:
            self.m += function.m
            if (function.source >= FORWARD) != (function.differences is not None):
                raise ValueError("a function's differences do not fit its source")
        self._lay_out(&layout)
        if layout.used:
            self.memory = block(1, layout.used // sizeof(double), <double**>&layout.base)
            layout.used = 0
            self._lay_out(&layout)

    def keep_feasible(self, lower, upper):
        """Where the constraints are outside these limits, the first function counts as NaN."""
        self.kept = FeasibleSet(self.constraints, lower, upper, self.limits)
        if self.first.differences is not None and self.first.source != COMPLEX_STEP:
            self.first.differences.kept = self.kept

    cdef int _lay_out(self, Layout* layout) except -1:
        cdef Function function
        cdef Py_ssize_t most = -1
        for function in [self.first, *self.constraints]:
            if function.differences is not None:
                function.differences.lay_out(layout)
                most = max(most, function.m)
        if most >= 0:
            self.point = take_doubles(layout, self.first.n)
            self.samples = take_doubles(layout, 2 * most)
        return 0

    cdef int check_fit(self, Driver driver) except -1:
        if driver.request.n != self.first.n or driver.request.m != self.m:
            raise ValueError("the functions do not fit the driver")
        return 0

    cdef int start(self, Driver driver, const double* x0) except -1 nogil:
        driver.request.differences.used = self.first.source >= FORWARD
        driver.request.differences.inexact = FORWARD <= self.first.source < COMPLEX_STEP
        if self.first.differences is not None:
            self.first.differences.clear()
        self.limits.start_clock()
        return driver.start(x0) if driver.watch is None else self._watch(driver, x0)

    cdef int _watch(self, Driver driver, const double* x0) except -1 with gil:
        """Starts the driver, or without x0 tells it, and ends its run if that meets a limit."""
        driver.watch.poll = self.limits.reason
        try:
            return driver.start(x0) if x0 else driver.tell()
        except LimitReached as reached:
            return driver.interrupt(reached.args[0])

    cdef inline Py_ssize_t advance(self, Driver driver, long long until) except -1 nogil:
        """Runs to the end, or until so many milestones have been passed, and returns 0; or until
        it awaits external values, and returns at how many points."""
        cdef Request* request = driver.request
        cdef int reason
        while request.reason == RUNNING and request.milestones < until:
            reason = self.evaluate(driver)
            if reason == AWAITING:
                return self.awaited
            if reason == RUNNING:
                if driver.watch is None:
                    driver.tell()
                else:
                    self._watch(driver, NULL)
                reason = self.limits.poll()
            if reason != RUNNING:
                driver.interrupt(reason)
        return 0

    cdef Py_ssize_t advance_freely(self, Driver driver, long long until) except -1:
        """`advance`, with the GIL released where that pays."""
        cdef Py_ssize_t awaited
        if (self.first.needs_gil or self.first.external) and self.first.n < RELEASE_FROM:
            return self.advance(driver, until)
        with nogil:
            awaited = self.advance(driver, until)
        return awaited

    cdef inline int evaluate(self, Driver driver) except -1 nogil:
        """Supplies what the request wants and does not have. Derivatives are not needed where a
        value is not finite. Returns RUNNING, AWAITING, or the limit that forbids it."""
        cdef Request* request = driver.request
        cdef Part part
        cdef int reason
        if not request.have:
            if reason := self.limits.forbids(request, 1):
                return reason
            if self.kept is not None and self._is_outside(request):
                return RUNNING
            if self.first.external:
                self.awaited = 1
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
        """All that follows the values of the first function."""
        cdef Request* request = driver.request
        cdef Part part = self._part(request, 0, 0)
        cdef int reason
        if self.constrained and not request.have_constraints:
            self._constraint_values(request)
        if not (request.want & DERIVATIVES and all_finite(self.m, request.values)):
            return RUNNING
        if not request.have & DERIVATIVES:
            if self.first.source == TOGETHER:  # the driver has dropped them
                request.have = 0
                return self.evaluate(driver)
            request.njev += self.first.source == SEPARATE
            if self.awaits_jacobians:
                self.awaited = 1
                return AWAITING
            if reason := self._derivatives(self.first, &part, driver):
                return reason
            request.njev += self.first.source != SEPARATE
            request.have = BOTH
            if self.first.source == COMPLEX_STEP:
                request.differences.accurate = request.differences.central = True
        if self.constrained and not request.have_constraints & DERIVATIVES:
            return self._constraint_derivatives(driver)
        return RUNNING

    cdef inline Part _part(self, Request* request, Py_ssize_t index, Py_ssize_t row) noexcept nogil:
        cdef Part part = Part(request, index, request.values + row, NULL, request.stride,
                              &request.digits)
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
            if reason := self._derivatives(function, &part, driver):
                return reason
        driver.request.have_constraints = BOTH
        return RUNNING

    cdef int _derivatives(self, Function function, Part* part, Driver driver) except -1 nogil:
        if function.source == CONSTANT and part.derivatives:
            return RUNNING
        if function.differences is None:
            return function.derivatives(part, self.limits)
        if part.derivatives == NULL or part.index and function.differences.pattern is not None:
            return difference_apart(self, function, part, driver)
        return difference(self, function, part, driver)

    # Many points of the first function at once.

    cdef inline void write_points(self, Driver driver, double* out) noexcept nogil:
        """Those that are awaited, row by row."""
        cdef Request* request = driver.request
        cdef Py_ssize_t group
        cdef int k
        if not request.have:
            copy(request.n, request.x, out)
            return
        cdef Rounds* rounds = self.first.differences.now
        cdef const double* end = out + self.awaited * request.n
        for group in range(self.first.differences.groups):
            for k in range(rounds.points if rounds.pending[group] and out < end else 0):
                copy_origin(self.first, request, out)
                self.first.differences.displace(request, group, k, out)
                out += request.n

    cdef inline void supply(self, Driver driver, const double* values,
                            const double* gradient) noexcept nogil:
        """The values at those points. `gradient` is an objective's, if they come together."""
        cdef Request* request = driver.request
        cdef Part part
        if request.have:
            part = self._part(request, 0, 0)
            take_round(self, &part, driver, values)
            return
        copy(self.first.m, values, request.values)
        request.nfev += 1
        request.have = VALUES
        if self.first.source == TOGETHER:
            copy(request.n, gradient, request.derivatives)
            request.njev += 1
            request.have = BOTH if isfinite(values[0]) else VALUES

    # From Python.

    def begin(self, Driver driver not None, x0):
        self.check_fit(driver)
        from_array(x0, driver.request.x, driver.request.n)
        self.start(driver, driver.request.x)
        if self.first.external and self.kept is not None:  # the first point may lie further on
            self.advance(driver, LLONG_MAX)

    def prime(self, Driver driver not None, values):
        """After `begin`: the first function's values at the first point, which the caller has
        evaluated to learn their number."""
        from_array(values, driver.request.values, self.first.m)
        driver.request.nfev, driver.request.have = 1, VALUES

    def run(self, Driver driver not None, observer):
        """Runs to the end. `observer()` follows each milestone, and stops the run if true."""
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
        """Gives an external function's values, with g if they come together, and runs until it is
        needed again. An answer that cannot be read changes nothing."""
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
