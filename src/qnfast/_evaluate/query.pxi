# Lets Python code get a function's values, its finite-difference Jacobian, or its noise.
# Uses: evaluate, functions, limits
import numpy as np

cimport cython
from libc.limits cimport LLONG_MAX
from libc.math cimport INFINITY, isfinite

from qnfast._kernels.vectors cimport Workspace, copy_of, from_array, to_array
from qnfast._kernels.views cimport address
from qnfast._numerics.noise cimport (
    LINE_POINTS, NoiseLine, begin_line, next_multiple, read_line, tell_line,
)
from qnfast._numerics.scales cimport guess_scales
from qnfast._protocol.driver cimport Driver, vector_or_null
from qnfast._protocol.request cimport BOTH, VALUES, Request, ask, clear_request


@cython.final
cdef class Query(Driver):
    """Lets Python code choose the points at which an Evaluator calls a function. To the Evaluator,
    a Query looks like a solver (a Driver). `x_scale` holds the variables' typical magnitudes, which
    set the finite-difference steps."""

    cdef Evaluator evaluator
    cdef Request question
    cdef Py_ssize_t m, n
    cdef double[::1] x, answer, typical
    cdef list matrices

    def __init__(self, Function function not None, x, x_scale=None):
        cdef Workspace workspace = Workspace()
        self.evaluator = Evaluator(function, None, Limits(LLONG_MAX // 2, INFINITY))
        self.m, self.n, self.matrices = function.m, function.n, [None]
        self.x, self.typical = workspace.vector(self.n), workspace.vector(self.n)
        self.answer = workspace.vector(self.m)
        self.request = &self.question
        self.request.m, self.request.n = self.m, self.n
        self.request.x, self.request.values = address(self.x), address(self.answer)
        self.request.scales.typical = address(self.typical)
        self.request.matrices = <void*>self.matrices
        self.evaluator.begin(self, x)
        guess_scales(&self.request.scales, self.n, self.request.x, vector_or_null(x_scale, self.n))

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
        return copy_of(self.answer)

    def jacobian(self, x, values):
        """Returns the Jacobian at x, given the function's `values` at x. If the function has a
        sparsity pattern, the result is a CSR matrix."""
        from_array(x, self.request.x, self.n)
        from_array(values, self.request.values, self.m)
        ask(self.request, BOTH)
        self.request.have = VALUES
        self.matrices[0] = np.broadcast_to(np.nan, (self.m, self.n))
        self._answer()
        return self.matrices[0]

    def line(self, const double[::1] x not None, double value, const double[::1] step not None):
        """Evaluates a scalar function f at x + k * step, for k = -3 .. 3. `value` is f(x). Returns
        a dict with estimates of the noise and the derivatives of f along that line. If any value is
        not finite, returns None."""
        cdef double[LINE_POINTS] table
        cdef NoiseLine line
        cdef Py_ssize_t j
        cdef int k
        if not x.shape[0] == step.shape[0] == self.n:
            raise ValueError("the line does not fit the function")
        begin_line(&line, True, 1, &value, table)
        while k := next_multiple(&line):
            for j in range(self.n):
                self.x[j] = x[j] + k * step[j]
            ask(self.request, VALUES)
            self._answer()
            if not isfinite(self.answer[0]):
                return None
            tell_line(&line, 1, self.request.values, table)
        return read_line(&line, 1, table, 0)
