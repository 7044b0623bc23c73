# The constraints that are declared `keep_feasible`. The objective is never called at a point that
# violates one of them.
# Uses: functions, limits
import numpy as np

cimport cython

from qnfast._kernels.vectors cimport to_array
from qnfast._kernels.views cimport address
from qnfast._protocol.request cimport Request


@cython.final
cdef class FeasibleSet:
    cdef list functions
    # The bounds on each constraint's value. They are infinite for a constraint that is not declared
    # `keep_feasible`.
    cdef const double[::1] lower, upper
    cdef double[::1] values
    cdef Limits limits

    def __init__(self, list functions not None, lower, upper, Limits limits not None):
        self.functions, self.lower, self.upper, self.limits = functions, lower, upper, limits
        self.values = np.zeros(sum([each.m for each in functions]))
        if not len(lower) == len(upper) == len(self.values):
            raise ValueError("the limits do not fit the functions")

    cdef bint holds(self, const double* values) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.lower.shape[0]):
            if not self.lower[i] <= values[i] <= self.upper[i]:
                return False
        return True

    cdef int _evaluate(self, const double[::1] point) except -1:
        cdef Function function
        cdef Py_ssize_t row = 0
        for function in self.functions:
            function.values(&point[0], address(self.values) + row)
            row += function.m
        return 0

    cdef object slacks(self, const double[::1] point):
        """Returns one slack for each finite bound: the distance from the constraint's value to that
        bound. The slack is negative if the bound is violated."""
        self._evaluate(point)
        limits = np.concatenate([self.lower, np.negative(self.upper)])
        values = np.concatenate([self.values, np.negative(self.values)])
        return values[limits > -np.inf] - limits[limits > -np.inf]

    cdef bint admits(self, const double[::1] point) except -1:
        """Whether the point is feasible. If the run has timed out or been cancelled, returns True
        without calling the constraints. That is safe, because the objective will not be called
        again."""
        if self.limits.poll_now():
            return True
        self._evaluate(point)
        return self.holds(address(self.values))

    cdef bint admits_move(self, const Request* request, Py_ssize_t j,
                          double value) except -1 with gil:
        """Whether request.x is feasible once x[j] is set to `value`."""
        cdef double[::1] point = to_array(request.x, request.n)
        point[j] = value
        return self.admits(point)
