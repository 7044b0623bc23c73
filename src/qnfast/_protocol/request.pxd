# The data that a driver and the evaluator exchange.
#
# A request names a point, and asks for m values there, for their m x n derivatives, or for both.
# An objective and its gradient are the case m = 1, and n equations the case m = n. The "first
# function" is the objective or the residual, and only its calls are counted. Any constraint
# functions follow it as further rows.
from libc.stdint cimport uint64_t

from qnfast._numerics.box cimport Box
from qnfast._numerics.scales cimport Scales
from qnfast._protocol.codes cimport RUNNING

cdef enum:
    VALUES = 1
    DERIVATIVES = 2
    BOTH = 3

# The driver's settings for finite differences, and their findings about the first function.
cdef struct Differencing:
    bint used  # the first function's derivatives come from differences or complex steps
    bint inexact  # they come from real differences, and so have truncation and rounding errors
    bint accurate  # asks to remove the O(h) truncation error; cleared again if x moves far
    bint central  # asks for central differences, not forward ones corrected by a stored f''
    bint rounds_x  # the functions round x to single precision, whatever type they return
    double noise  # the measured noise of an objective, or 0
    double step  # the best relative step for a system or constraint, if measured; else 0
    double precision  # the measured noise of a fit's values, relative to |v| + |J| |x|; or 0
    double stretch  # multiplies all steps, so that a repeated estimate uses new points
    bint unresolved  # every component of an objective's gradient is within twice its error
    # For an objective, `error` is the largest error of a g[j], and `scaled_error` the largest
    # error times length scale. For a fit, `error` is the largest relative error of a column of J.
    double error, scaled_error
    const double* spans  # f's length scale in each variable, 0 if unknown; NULL without differences
    const unsigned char* skipped  # flags the g[j] that the driver does not need; or NULL

cdef struct Request:
    double* x
    double* values
    # The derivatives lie in rows `stride` apart; for a fit, in columns `stride` apart; and for a
    # function with a sparsity pattern, in CSR order.
    double* derivatives
    int want  # VALUES, DERIVATIVES or BOTH
    int have  # what the first function has supplied at x, which may be more than is wanted
    int have_constraints  # what all the constraint functions have supplied at x
    int reason  # RUNNING, or why the run has ended
    long long milestones  # counts the start and each iteration; a callback follows each
    long long nfev, njev
    long long earlier_calls  # spent by earlier attempts at this row of a batch
    uint64_t digits  # the OR of the bits of the first function's values; see precision.pxd
    Py_ssize_t m, n
    Py_ssize_t row  # the index of the problem in its batch
    Box box
    Differencing differences
    Scales scales  # finite differences may correct these
    Py_ssize_t stride, rows  # `derivatives` has room for the first `rows` rows
    void* matrices  # a Python list by function: the Jacobians that `derivatives` has no room for
    uint64_t* constraint_digits  # `digits` for each constraint function


cdef inline void ask(Request* request, int want) noexcept nogil:
    """Asks for `want` at a new point, which the caller writes to request.x."""
    request.want, request.have, request.have_constraints = want, 0, 0


cdef inline void ask_constraints(Request* request, int want) noexcept nogil:
    """Asks for `want` of the constraints alone. The caller must leave values[0] finite."""
    request.want, request.have, request.have_constraints = want, BOTH, 0


cdef inline void clear_request(Request* request) noexcept nogil:
    """Resets the counts and the state of differences for a new run."""
    cdef Differencing* differences = &request.differences
    request.reason = RUNNING
    request.milestones = request.nfev = request.njev = request.earlier_calls = request.digits = 0
    differences.accurate = differences.central = False
    differences.rounds_x = differences.unresolved = False
    differences.noise = differences.step = differences.error = differences.scaled_error = 0
    differences.precision = 0
    differences.stretch = 1
    differences.spans, differences.skipped = NULL, NULL
