# The limits that stop a solver from outside: `maxfun`, `maxtime`, Ctrl-C, and the cancellation of a
# batch (many problems solved in one call). A check returns RUNNING if the solver may go on.
cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY

from qnfast._kernels.clock cimport seconds
from qnfast._protocol.codes cimport EXCEPTION, MAXFUN, MAXTIME, RUNNING
from qnfast._protocol.request cimport Request

# `poll` checks the limits at each evaluation, but reads the clock only once in `stride` calls. If
# two readings are under MIN_CLOCK_PERIOD seconds apart, `stride` doubles, up to MAX_STRIDE. At that
# maximum, the clock costs about 1 ns per evaluation.
cdef const double MIN_CLOCK_PERIOD = 1e-4
cdef const int MAX_STRIDE = 32
cdef const double SIGNAL_PERIOD = 0.05  # seconds between checks for Ctrl-C, which take the GIL
cdef unsigned char NEVER_CANCELLED = 0


@cython.final
cdef class Limits:
    cdef long long maxfun
    cdef double maxtime, deadline, last_poll, last_signal
    # `stride` is the number of calls of `poll` between two readings of the clock. `countdown` is
    # the number of calls left until the next reading.
    cdef int stride, countdown
    # One byte, which another thread sets to cancel a batch. If `flag` is None, this object checks
    # for Ctrl-C instead.
    cdef bytearray flag
    cdef const unsigned char* cancelled  # points to the flag's byte, or to NEVER_CANCELLED

    def __cinit__(self, long long maxfun, double maxtime, flag=None):
        self.maxfun, self.maxtime, self.flag, self.stride = maxfun, maxtime, <bytearray>flag, 1
        self.cancelled = &NEVER_CANCELLED if flag is None else <unsigned char*><char*>self.flag
        self.last_poll = self.last_signal = seconds()
        self.deadline = INFINITY

    def is_cancelled(self):
        return self.cancelled[0] != 0

    def reason(self):
        return self.poll_now()

    cdef inline void start_clock(self) noexcept nogil:
        if self.maxtime < INFINITY:
            self.deadline = seconds() + self.maxtime

    cdef inline int forbids(self, const Request* request, Py_ssize_t calls) noexcept nogil:
        """Returns MAXFUN if this many further `calls` would exceed `maxfun`, and RUNNING if not."""
        return MAXFUN if calls > self.calls_left(request) else RUNNING

    cdef inline long long calls_left(self, const Request* request) noexcept nogil:
        return self.maxfun - request.nfev - request.earlier_calls

    cdef inline int poll(self) except -1 nogil:
        """Returns RUNNING if the solver may go on, and otherwise the reason to stop. On Ctrl-C,
        raises KeyboardInterrupt. When evaluations are fast, most calls skip reading the clock."""
        self.countdown -= 1
        return RUNNING if self.countdown > 0 and not self.cancelled[0] else self.poll_now()

    cdef int poll_now(self) except -1 nogil:
        if self.cancelled[0]:
            return EXCEPTION
        cdef double now = seconds()
        cdef bint too_soon = now - self.last_poll < MIN_CLOCK_PERIOD
        self.stride = min(2 * self.stride, MAX_STRIDE) if too_soon else 1
        self.countdown, self.last_poll = self.stride, now
        if self.cancelled == &NEVER_CANCELLED and now - self.last_signal > SIGNAL_PERIOD:
            self.last_signal = now
            with gil:
                PyErr_CheckSignals()
        return MAXTIME if now > self.deadline else RUNNING
