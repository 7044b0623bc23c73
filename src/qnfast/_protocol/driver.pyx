"""The base of all drivers."""
from qnfast._kernels.vectors cimport to_array
from qnfast._protocol.codes cimport RUNNING, STOPPED
from qnfast._protocol.request cimport BOTH, VALUES

cdef extern from *:
    unsigned long long QN_SOURCE_DIGEST  # of all compiled source; setup.py defines it

# Any change to the compiled source changes the tag, so nobody has to remember to.
LAYOUT = f"{QN_SOURCE_DIGEST:016x}-{sizeof(void*)}-{sizeof(Request)}"


cdef const double* vector_or_null(object vector, Py_ssize_t n) except? NULL:
    if vector is None:
        return NULL
    cdef const double[::1] view = vector
    if view.shape[0] != n:
        raise ValueError(f"a vector of {view.shape[0]} entries does not fit {n} variables")
    return &view[0] if n else NULL


cdef int serialize_request(Request* request, Serializer serializer) except -1:
    serializer.serialize(&request.want, sizeof(int))
    serializer.serialize(&request.digits, sizeof(request.digits))
    serializer.serialize(&request.scales.ceiling, sizeof(double))
    serializer.serialize(&request.differences.accurate,
                         <char*>&request.differences.spans - <char*>&request.differences.accurate)
    return serializer.require(VALUES <= request.want <= BOTH)


class LimitReached(Exception):
    """Carries a Reason through Python code."""


cdef class Watch:
    def __call__(self):
        if self.poll is not None and (reason := self.poll()):
            raise LimitReached(reason)


cdef class Driver:
    cdef int start(self, const double* x0) except -1 nogil:
        raise NotImplementedError

    cdef int tell(self) except -1 nogil:
        raise NotImplementedError

    cdef void notice(self, const double* x, const double* values, Py_ssize_t j) noexcept nogil:
        pass

    cdef int interrupt(self, int reason) except -1 nogil:
        if self.request.reason == RUNNING or reason == STOPPED:
            self.request.reason = reason
        return 0

    cdef void conclude(self, Outcome* outcome) noexcept nogil:
        pass

    cdef int export(self, double* out) except -1 nogil:
        return 0

    cdef int serialize(self, Serializer serializer) except -1:
        raise NotImplementedError

    def exact_state(self):
        """As bytes that only a build with the same LAYOUT can read."""
        cdef Serializer serializer = Serializer()
        self.serialize(serializer)
        return serializer.data

    @property
    def reason(self):
        return self.request.reason

    @property
    def milestones(self):
        return self.request.milestones

    def stop(self, int reason):
        self.interrupt(reason)

    def awaited(self):
        """A copy of the request's point."""
        return to_array(self.request.x, self.request.n)

    def outcome(self):
        """f, the counts, x and g of a run that has ended."""
        cdef Outcome outcome
        self.conclude(&outcome)
        return (outcome.f, outcome.counts, to_array(outcome.x, self.request.n),
                to_array(outcome.g, self.request.n))
