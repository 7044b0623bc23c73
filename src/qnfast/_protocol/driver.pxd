# A driver is a state machine that never calls the user's functions. Its request says where it wants
# which values, and `tell` takes the answer, until the request has a reason to stop.
#
# Every driver has the same parts. A `Run`, in run.pxi, holds the request, the settings and all that
# changes. Its other includes are functions of the run that return an `Action`. The .pyx gives each
# answer to the function that asked for it, and follows the actions until a new request is out.
from qnfast._kernels.vectors cimport Serializer
from qnfast._protocol.request cimport Request

# Python sees it as a dict, and a batch as a row of a structured array.
cdef struct Counts:
    long long reason, nit, nfev, njev, nskip, nsafeguard, nreset
    long long detail  # the number that the message needs; see `make_result`

# Where a run stands. The vectors are the run's own, and last until it is told more.
cdef struct Outcome:
    const double* x
    const double* g  # the gradient, or the residual
    # Of a constrained run, each row's multiplier and the largest violation. Of a fit, its values.
    const double* extra
    double f
    Counts counts


# Lets a long computation inside a driver hear the evaluator's limits. It is to be called every few
# milliseconds, and raises LimitReached, which the evaluator catches.
cdef class Watch:
    cdef object poll  # returns a reason to stop, or RUNNING


cdef class Driver:
    cdef Request* request
    cdef Watch watch  # None where all steps are short

    # Begins a run. The driver may be started any number of times.
    cdef int start(self, const double* x0) except -1 nogil
    cdef int tell(self) except -1 nogil
    # Sees the first function's values at a point of a finite difference, which may be the best
    # so far. It differs from the request's x in variable j, and in others of j's group.
    cdef void notice(self, const double* x, const double* values, Py_ssize_t j) noexcept nogil
    # Ends the run from outside, keeping what the request holds.
    cdef int interrupt(self, int reason) except -1 nogil
    # Describes a run that has ended; after a failure, by the best point seen.
    cdef void conclude(self, Outcome* outcome) noexcept nogil
    # Writes the matrix to an n x n array, where its form can.
    cdef int export(self, double* out) except -1 nogil
    # Names to the serializer all that a run needs to go on exactly, beyond its durable state.
    cdef int serialize(self, Serializer serializer) except -1


cdef inline Counts counts_of(const Request* request, long long nit,
                             long long nreset) noexcept nogil:
    return Counts(reason=request.reason, nit=nit, nfev=request.nfev, njev=request.njev, nskip=0,
                  nsafeguard=0, nreset=nreset, detail=0)


# The part of `serialize` that all drivers share.
cdef int serialize_request(Request* request, Serializer serializer) except -1

# The data of a vector of n doubles, or NULL for None. The caller keeps the vector alive.
cdef const double* vector_or_null(object vector, Py_ssize_t n) except? NULL
