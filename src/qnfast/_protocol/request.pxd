# How a driver and the evaluator talk. Plain data only.
#
# A request names a point, and asks for m values there, for their m x n derivatives, or for both.
# An objective and its gradient are the case m = 1, and n equations the case m = n. Constraints
# follow their objective as further rows. Only calls of the first function are counted.
from libc.stdint cimport uint64_t

from qnfast._numerics.box cimport Box
from qnfast._numerics.scales cimport Scales
from qnfast._protocol.codes cimport RUNNING

cdef enum:
    VALUES = 1
    DERIVATIVES = 2
    BOTH = 3

# What a driver asks of finite differences, and what they report on the first function.
cdef struct Differencing:
    bint used  # its derivatives take a call for each variable, or each group of them
    bint inexact  # and are real differences, not complex steps
    bint accurate  # the truncation error is to be removed; a long move may turn this off again
    bint central  # by central differences each time, not by an earlier second difference
    bint rounds_x  # the functions round x to single precision, whatever they return
    double noise  # of an objective, where it was measured
    double step  # for other functions: the best relative step, where it was measured; else 0
    double precision  # of a fit's values, as a share of their terms, where it was measured
    double stretch  # a factor on the steps, so that a second estimate uses new points
    # Of an objective's gradient:
    bint unresolved  # every component is within its error
    double error, scaled_error  # the largest, and that times its variable's size. Of a fit's J,
    # the first is the largest error of a column, as a share of it
    const double* spans  # over which f changes its shape; 0 where unknown. NULL without differences
    const unsigned char* skipped  # the components that the driver does not need; or NULL

cdef struct Request:
    double* x
    double* values
    # In rows `stride` apart; for a function with a pattern, in its CSR order. Those of a fit are
    # in columns `stride` apart.
    double* derivatives
    int want
    int have  # of the first function so far, which may supply more than was asked
    int have_constraints  # the same, of all further functions
    int reason  # RUNNING, or why there is nothing more to ask
    long long milestones  # passed so far: the start, and then each iteration
    long long nfev, njev
    long long earlier_calls  # of other attempts at this row of a batch
    uint64_t digits  # of the first function's values: see _numerics/precision.pxd
    Py_ssize_t m, n
    Py_ssize_t row  # of a batch
    Box box
    Differencing differences
    Scales scales  # which differences may correct
    Py_ssize_t stride, rows  # of `derivatives`
    void* matrices  # a list, with a place for each function whose rows lie beyond those
    uint64_t* constraint_digits  # for each further function


cdef inline void ask(Request* request, int want) noexcept nogil:
    """Asks about the new point in request.x."""
    request.want, request.have, request.have_constraints = want, 0, 0


cdef inline void ask_constraints(Request* request, int want) noexcept nogil:
    """Asks the further functions alone. The first one's value must be left finite."""
    request.want, request.have, request.have_constraints = want, BOTH, 0


cdef inline void clear_request(Request* request) noexcept nogil:
    """For a new run."""
    cdef Differencing* differences = &request.differences
    request.reason = RUNNING
    request.milestones = request.nfev = request.njev = request.earlier_calls = request.digits = 0
    differences.accurate = differences.central = False
    differences.rounds_x = differences.unresolved = False
    differences.noise = differences.step = differences.error = differences.scaled_error = 0
    differences.precision = 0
    differences.stretch, differences.spans, differences.skipped = 1, NULL, NULL
