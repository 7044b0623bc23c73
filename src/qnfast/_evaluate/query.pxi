# Requests that Python code makes itself, for the shared differences and the table of differences.
import numpy as np

cimport cython
from libc.limits cimport LLONG_MAX
from libc.math cimport INFINITY

from qnfast._kernels.layout cimport Layout, take, take_doubles
from qnfast._kernels.loops cimport all_finite
from qnfast._kernels.vectors cimport from_array, to_array
from qnfast._numerics.noise cimport (
    LINE_POINTS, NoiseLine, begin_line, next_multiple, read_line, tell_line,
)
from qnfast._numerics.scales cimport guess_scales
from qnfast._protocol.driver cimport Driver, vector_or_null
from qnfast._protocol.request cimport BOTH, VALUES, Request, ask, clear_request


@cython.final
cdef class Query(Driver):
    """Asks about one function. `x_scale` gives differences their sizes."""

    cdef Evaluator evaluator
    cdef Py_ssize_t m, n
    cdef list matrices

    def __init__(self, Function function not None, x, x_scale=None):
        self.evaluator = Evaluator(function, None, Limits(LLONG_MAX // 2, INFINITY))
        self.m, self.n, self.matrices = function.m, function.n, [None]
        self.allocate()
        self.evaluator.begin(self, x)
        guess_scales(&self.request.scales, self.n, self.request.x, vector_or_null(x_scale, self.n))

    cdef void lay_out(self, Layout* layout) noexcept nogil:
        cdef Request measured
        self.request = <Request*>take(layout, sizeof(Request))
        cdef Request* request = self.request if self.request else &measured
        request.m, request.n, request.matrices = self.m, self.n, <void*>self.matrices
        request.x, request.values = take_doubles(layout, self.n), take_doubles(layout, self.m)
        request.scales.typical = take_doubles(layout, self.n)

    cdef int start(self, const double* x0) except -1 nogil:
        clear_request(self.request)
        return 0

    cdef int _answer(self) except -1:
        with self.evaluator.first.guarded():
            return self.evaluator.evaluate(self)

    def values(self, x):
        from_array(x, self.request.x, self.n)
        ask(self.request, VALUES)
        self._answer()
        return to_array(self.request.values, self.m)

    def jacobian(self, x, values):
        """An array, or CSR under a pattern. `values` are the function's at x."""
        from_array(x, self.request.x, self.n)
        from_array(values, self.request.values, self.m)
        ask(self.request, BOTH)
        self.request.have, self.matrices[0] = VALUES, np.broadcast_to(np.nan, (self.m, self.n))
        self._answer()
        return self.matrices[0]

    def line(self, x, double value, step):
        """For a scalar function, the Reading of _numerics/noise.pxd as a dict; or None if the line
        leaves the domain."""
        cdef const double* origin = vector_or_null(x, self.n)
        cdef const double* h = vector_or_null(step, self.n)
        cdef double[LINE_POINTS] table
        cdef NoiseLine line
        cdef Py_ssize_t j
        cdef int k
        begin_line(&line, True, 1, &value, table)
        while k := next_multiple(&line):
            for j in range(self.n):
                self.request.x[j] = origin[j] + k * h[j]
            ask(self.request, VALUES)
            self._answer()
            if not all_finite(1, self.request.values):
                return None
            tell_line(&line, 1, self.request.values, table)
        return read_line(&line, 1, table, 0)


cdef class PartitionedFunction(PythonFunction):
    """A system whose Jacobian comes from differences in the variables of its elements. `jac` takes
    x, the sizes of the variables, and a function to call before each evaluation."""

    cdef Request* request
    cdef Limits limits

    cdef int derivatives(self, Part* part, Limits limits) except -1 nogil:
        with gil:
            self.request, self.limits = part.request, limits
            x = to_array(self.request.x, self.n)
            sizes = np.maximum(abs(x), to_array(self.request.scales.typical, self.n))
            try:
                return self.read_derivatives(self.jac(x, sizes, self._count), part)
            except LimitReached as limit:
                return limit.args[0]

    def _count(self):
        if reason := self.limits.forbids(self.request, 1) or self.limits.poll():
            raise LimitReached(reason)
        self.request.nfev += 1
