# One interface for calling the user's functions, whether Python or compiled ("native") code.
#
# A Request holds the point x at which a solver wants the functions evaluated. It also holds the
# arrays that receive the values and derivatives. A Guard (guard.pxi) detects exceptions in compiled
# functions, by installing its own sys.unraisablehook.
#
# A "fit" is a least-squares problem. A "batch" is many problems solved in one call. In "ask/tell",
# the user evaluates the function and passes the values in.
# Uses: guard, limits, pattern
import numpy as np
from contextlib import nullcontext

cimport cython
from cpython.pycapsule cimport PyCapsule_GetContext, PyCapsule_GetName, PyCapsule_GetPointer
from libc.math cimport NAN, isfinite, isnan
from libc.stdint cimport uint64_t

from qnfast._kernels.loops cimport all_finite, fill
from qnfast._kernels.vectors cimport from_array, plain_length, rows_view, simd, to_array
from qnfast._protocol.request cimport BOTH, VALUES, Request

from qnfast._base.inputs import returned_pair
from qnfast._protocol.driver import LimitReached

# A user's Cython function may signal an exception by returning -1, unless it is `noexcept`. These
# types are declared `except? -1` so that such an exception propagates.
ctypedef double (*objective_t)(int n, const double* x, double* grad, void* data) except? -1 nogil
ctypedef int (*residual_t)(int n, const double* x, double* out, void* data) except? -1 nogil
ctypedef int (*fit_t)(int n, int m, const double* x, double* out, void* data) except? -1 nogil

cdef extern from *:
    int raise_if_set "!!PyErr_Occurred"() except 1

# Where the derivatives of a function come from.
cdef enum Source:
    TOGETHER  # `fun` returns them with the values
    SEPARATE  # `jac` returns them
    # CONSTANT means that the Jacobian never changes. `jac` is then called only if the Request has
    # no array that stores the Jacobian.
    CONSTANT
    FORWARD, CENTRAL, COMPLEX_STEP

# The kind of function whose finite differences are taken. Each kind has its own rule for the steps.
cdef enum Role:
    NO_DIFFERENCES, OBJECTIVE, FIT, SYSTEM

SOURCES = {"together": TOGETHER, "separate": SEPARATE, "constant": CONSTANT, "2-point": FORWARD,
           "3-point": CENTRAL, "cs": COMPLEX_STEP}
UNGUARDED = nullcontext()

# The part of a Request that belongs to one function: the objective, a residual or a constraint.
cdef struct Part:
    Request* request
    Py_ssize_t index  # 0 for the objective or residual, and from 1 on for constraints
    double* values
    double* derivatives  # where to write the Jacobian; if NULL, it is put in `request.matrices`
    Py_ssize_t stride
    uint64_t* digits


cdef class Function:
    """A function from n variables to m values."""

    cdef readonly Py_ssize_t m, n
    cdef Source source
    # Whether the caller evaluates this function, as in ask/tell. This is never so for a constraint.
    cdef bint external
    cdef bint needs_gil
    cdef public bint by_columns  # whether the Request stores the Jacobian column by column
    # The settings of finite differences.
    cdef Role role
    cdef Pattern pattern  # None for a dense Jacobian
    cdef const double[::1] absolute, relative  # the user's finite-difference steps; or None
    cdef bint fills_columns  # whether to store a fit's Jacobian as dense columns, even if sparse
    cdef object mapper  # a callable that evaluates many points in one call; or None

    def use_differences(self, bint objective, absolute=None, relative=None, Pattern pattern=None,
                        mapper=None):
        """Sets up finite differences. Call this if `source` is FORWARD, CENTRAL or COMPLEX_STEP."""
        if self.source < FORWARD or (objective and self.m != 1) or (
                pattern is not None and (objective or pattern.m != self.m or pattern.n != self.n)):
            raise ValueError("the differences do not fit their function")
        for steps in absolute, relative:
            if steps is not None and len(steps) != self.n:
                raise ValueError(f"{len(steps)} steps do not fit {self.n} variables")
        self.role = OBJECTIVE if objective else SYSTEM
        self.pattern, self.mapper = pattern, mapper
        self.absolute, self.relative = absolute, relative
        self.needs_gil |= mapper is not None

    def difference_as_fit(self, bint by_columns):
        """Makes the finite differences choose their steps as for least squares (fits.pxi). Call
        this after `use_differences`."""
        self.role, self.fills_columns = FIT, by_columns

    def guarded(self):
        """Returns a context manager. A thread must enter it before calling the user's function."""
        return UNGUARDED

    cdef int after_callback(self) except -1:
        """If the user's callback has replaced the Guard's hook, installs a new one."""
        return 0

    cdef int values(self, const double* x, double* out) except -1 nogil:
        raise NotImplementedError

    cdef int both(self, Part* part) except -1 nogil:
        """Writes the values and derivatives to `part`, and returns BOTH. If a value is not finite,
        the derivatives are not valid, and the result is VALUES."""
        raise NotImplementedError

    cdef int derivatives(self, Part* part, Limits limits) except -1 nogil:
        """Writes the derivatives to `part`. Returns RUNNING on success. If a limit stops the work,
        returns the limit's code, such as MAXFUN."""
        raise NotImplementedError

    cdef int imaginary(self, const double* x, const double* steps, double* out) except -1 nogil:
        """Writes the imaginary part of the values at the complex point x + 1j * steps."""
        raise NotImplementedError

    cdef int read_values(self, object value, double* out) except -1:
        if self.m == 1 and isinstance(value, float):
            out[0] = value
            return 0
        return from_array(value if plain_length(value) == self.m else self.checked_values(value),
                          out, self.m)

    cdef int read_derivatives(self, object value, Part* part) except -1:
        if part.derivatives == NULL:
            (<list>part.request.matrices)[part.index] = self.checked_derivatives(value)
        elif self.m == 1 and plain_length(value) == self.n:
            from_array(value, part.derivatives, self.n)
        else:
            value = self.checked_derivatives(value)
            rows_view(part.derivatives, self.m, self.n, part.stride)[:] = (
                value.toarray() if hasattr(value, "toarray") else value)
        return 0


cdef inline void write_jacobian(Function function, const double[:, :, :] jacobians, Py_ssize_t k,
                                Request* request) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef Py_ssize_t down = 1 if function.by_columns else request.stride
    cdef Py_ssize_t across = request.stride if function.by_columns else 1
    for j in range(function.n):
        for i in range(function.m):
            request.derivatives[i * down + j * across] = jacobians[k, i, j]


cdef class PythonFunction(Function):
    """A function written in Python. Each call gets its own copy of x, and its result is copied at
    once.

    A subclass supplies `checked_values`, `checked_derivatives` and `checked_imaginary`. These
    methods convert any result that is not a plain array of the right size. If they cannot, they
    raise an error that says what is wrong."""

    cdef public object fun, jac
    cdef public tuple args

    def __init__(self, Py_ssize_t m, Py_ssize_t n, str source, fun, jac, tuple args):
        """If `fun` is None, the caller evaluates the function and passes the values in."""
        self.m, self.n, self.source = m, n, SOURCES[source]
        self.fun, self.jac, self.args = fun, jac, args
        self.external, self.needs_gil = fun is None, fun is not None

    cdef inline object call(self, function, x):
        return function(x, *self.args) if self.args else function(x)

    cdef int values(self, const double* x, double* out) except -1 nogil:
        with gil:
            return self.read_values(self.call(self.fun, to_array(x, self.n)), out)

    cdef int both(self, Part* part) except -1 nogil:
        with gil:
            pair = self.call(self.fun, to_array(part.request.x, self.n))
            value, derivatives = pair if (
                type(pair) is tuple and len(pair) == 2) else returned_pair(pair)
            self.read_values(value, part.values)
            if not all_finite(self.m, part.values):
                return VALUES
            self.read_derivatives(derivatives, part)
            return BOTH

    cdef int derivatives(self, Part* part, Limits limits) except -1 nogil:
        with gil:
            return self.read_derivatives(self.call(self.jac, to_array(part.request.x, self.n)),
                                         part)

    cdef int imaginary(self, const double* x, const double* steps, double* out) except -1 nogil:
        with gil:
            value = self.call(self.fun, to_array(x, self.n) + 1j * to_array(steps, self.n))
            return self.read_values(self.checked_imaginary(value), out)


cdef class PartitionedFunction(PythonFunction):
    """A partially separable system of equations. Its `jac` takes finite differences of the element
    functions. `jac` has three arguments: x, the variables' magnitudes, and `_count`. It must call
    `_count` before each evaluation."""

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


@cython.final
cdef class NativeFunction(Function):
    """A function in compiled code. An objective has the C type `objective_t`. A residual has the
    type `fit_t` if `m` is given, and `residual_t` otherwise. `owner` keeps the code and the user
    data alive."""

    cdef void* function
    cdef void* data
    # In a batch, the user data of problem k starts at row_data + k * row_bytes. If the problems
    # have no data of their own, `row_data` is NULL.
    cdef char* row_data
    cdef Py_ssize_t row_bytes
    cdef bint residual, takes_m, calls_python
    cdef object owner
    cdef readonly Guard guard
    cdef Py_ssize_t written  # the number of doubles that a residual or Jacobian function writes
    cdef NativeFunction jacobian  # the C function for a residual's Jacobian; or None
    cdef double[:, :, :] J  # the output of `jacobian`, in C order, with shape (1, m, n)

    def __init__(self, Py_ssize_t n, str source, bint residual, size_t function, size_t data,
                 owner, Py_ssize_t m=0, bint needs_gil=False):
        self.residual, self.takes_m = residual, m > 0
        if m == 0:
            m = n if residual else 1
        self.m, self.n, self.source = m, n, SOURCES[source]
        self.function, self.data, self.owner = <void*>function, <void*>data, owner
        self.needs_gil = self.calls_python = needs_gil
        self.guard, self.written = Guard(), self.m

    def use_jacobian(self, NativeFunction jacobian not None):
        """Sets the C function that computes this residual's Jacobian. The two have the same
        signature. If `jacobian` has no user data of its own, it is called with the residual's."""
        jacobian.guard, jacobian.written = self.guard, self.m * self.n
        self.jacobian, self.J = jacobian, np.empty((1, self.m, self.n))
        self.needs_gil |= jacobian.needs_gil

    def guarded(self):
        return self.guard

    cdef int after_callback(self) except -1:
        return self.guard.renew()

    cdef int use_rows(self, tuple data) except -1:
        """Gives each problem of a batch its own user data: problem k gets row k of the array
        data[0]. If `data` is empty, all problems share the same user data."""
        self.row_data = NULL
        if data:
            self.row_data, self.row_bytes = <char*><size_t>data[0].ctypes.data, data[0][:1].nbytes
        return 0

    cdef inline void select_row(self, Py_ssize_t row) noexcept nogil:
        if self.row_data:
            self.data = self.row_data + row * self.row_bytes

    cdef inline double _call(self, const double* x, double* out) except? -1 nogil:
        """Returns an objective's value, or a residual's status code."""
        if not self.residual:
            return (<objective_t>self.function)(<int>self.n, x, out, self.data)
        fill(self.written, NAN, out)  # in case the function leaves some entries unwritten
        if self.takes_m:
            return (<fit_t>self.function)(<int>self.n, <int>self.m, x, out, self.data)
        return (<residual_t>self.function)(<int>self.n, x, out, self.data)

    cdef double _call_with_gil(self, const double* x, double* out) except? -1 with gil:
        self.guard.renew()
        cdef double value = self._call(x, out)
        raise_if_set()
        return self._call(x, out) if self.guard.renew() else value

    cdef inline double _checked_call(self, const double* x, double* out) except? -1 nogil:
        """Calls the function, and returns NaN if it raised an exception.

        If other code has replaced the guard's sys.unraisablehook, an exception shows only as a
        result of 0. So after a result of 0, the hook is checked. If it was replaced, it is restored
        and the call is repeated. Other results are not checked, because a check needs the GIL. In a
        batch, the caller checks the hook instead, once for several problems."""
        cdef double value = self._call_with_gil(x, out) if self.calls_python else self._call(x, out)
        if value == 0 and not self.guard.in_batch and not (
                self.residual and simd.largest(self.written, out)) and self.guard.renew():
            value = self._call_with_gil(x, out)
        return NAN if self.guard.has_failed() else value

    cdef int values(self, const double* x, double* out) except -1 nogil:
        if not self.residual:
            out[0] = self._checked_call(x, NULL)
        elif self._checked_call(x, out) != 0:
            fill(self.written, NAN, out)
        return 0

    cdef int derivatives(self, Part* part, Limits limits) except -1 nogil:
        self.compute_jacobian(part.request.x)
        write_jacobian(self, self.J, 0, part.request)
        return 0

    cdef int compute_jacobian(self, const double* x) except -1 nogil:
        cdef void* own_data = self.jacobian.data
        self.jacobian.data = own_data if own_data else self.data
        self.jacobian.values(x, &self.J[0, 0, 0])
        self.jacobian.data = own_data
        return 0

    cdef int both(self, Part* part) except -1 nogil:
        part.values[0] = self.objective_at(part.request.x, part.derivatives)
        return BOTH if isfinite(part.values[0]) else VALUES

    cdef inline double objective_at(self, const double* x, double* g) except? -1 nogil:
        g[0] = g[self.n - 1] = NAN
        cdef double f = self._checked_call(x, g)
        # If a cffi function has its own error handler, the guard never sees its exceptions. Such a
        # failed call returns 0 and leaves `g` as NaN. In that case, return NaN.
        return NAN if f == 0 and isnan(g[0] + g[self.n - 1]) else f

    def values_at(self, const double[::1] x not None):
        cdef double[::1] out = np.empty(self.m)
        with self.guarded(), nogil:
            self.values(&x[0], &out[0])
        return out.base

    def value_and_gradient(self, const double[::1] x not None):
        cdef double[::1] gradient = np.full(self.n, NAN)
        cdef double f = NAN
        with self.guarded():
            f = self._checked_call(&x[0], &gradient[0])
        return f, np.full(self.n, NAN) if isnan(f) else gradient.base


def capsule_contents(capsule):
    """The address, the name and the context of a capsule."""
    cdef const char* name = PyCapsule_GetName(capsule)
    return (<size_t>PyCapsule_GetPointer(capsule, name),
            name.decode("ascii", "replace") if name else "an unnamed capsule",
            <size_t>PyCapsule_GetContext(capsule))
