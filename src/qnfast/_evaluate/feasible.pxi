# The constraints that are declared keep_feasible. The objective is never called outside them.
import numpy as np

cimport cython

from qnfast._kernels.vectors cimport to_array


@cython.final
cdef class FeasibleSet:
    cdef list functions
    cdef const double[::1] lower, upper  # of all their rows; infinite for one that is not kept
    cdef double[::1] values
    cdef Py_ssize_t n
    cdef Limits limits

    def __init__(self, list functions not None, lower, upper, Limits limits not None):
        self.functions, self.lower, self.upper, self.limits = functions, lower, upper, limits
        self.values, self.n = np.zeros(sum([each.m for each in functions])), functions[0].n
        if not len(lower) == len(upper) == len(self.values):
            raise ValueError("the limits do not fit the functions")

    cdef bint holds(self, const double* values) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.lower.shape[0]):
            if not self.lower[i] <= values[i] <= self.upper[i]:
                return False
        return True

    cdef int _evaluate(self, double[::1] point) except -1:
        cdef Function function
        cdef Py_ssize_t row = 0
        for function in self.functions:
            function.values(&point[0], &self.values[0] + row)
            row += function.m
        return 0

    cdef object slacks(self, double[::1] point):
        """The distance of the values from each finite limit, which is negative outside."""
        self._evaluate(point)
        limits = np.concatenate([self.lower, np.negative(self.upper)])
        values = np.concatenate([self.values, np.negative(self.values)])
        return values[limits > -np.inf] - limits[limits > -np.inf]

    cdef bint admits(self, const double* x, Py_ssize_t j, double value) except -1 with gil:
        """The point x with that value for x[j]. Once the time is up it passes unseen, since
        the evaluator then calls no point."""
        cdef double[::1] point = to_array(x, self.n)
        if self.limits.poll_now():
            return True
        point[j] = value
        self._evaluate(point)
        return self.holds(&self.values[0])
