# Detects the exceptions that compiled user functions swallow.
#
# numba, ctypes, cffi and Cython cannot raise an exception through C. They "swallow" it instead:
# they report it to sys.unraisablehook, and the function returns 0. (With ctypes, the returned value
# is arbitrary.) A Guard is a context manager that surrounds such calls. On entry, it installs a
# Hook as sys.unraisablehook. The Hook records the reports that come from the Guard's thread.
#
# A Hook passes all other reports to the hook that it replaced. So the Hooks of all threads form a
# chain. Threads share only the lock that protects the chain. No Python code runs under that lock.
import sys

cimport cython
from cpython.pythread cimport PyThread_get_thread_ident

cdef cython.pymutex chain


@cython.final
cdef class Hook:
    cdef Guard guard  # None once this hook has been removed
    cdef object previous
    cdef unsigned long thread

    def __init__(self, Guard guard):
        self.guard, self.thread = guard, PyThread_get_thread_ident()
        with chain:
            self.previous, sys.unraisablehook = sys.unraisablehook, self

    cdef bint remove(self) except -1:
        """Unlinks this hook from the chain, and returns True. If other code has installed its own
        hook over this one, unlinking is impossible and the result is False. This hook then stays in
        the chain, but records nothing more."""
        with chain:
            hook, self.guard = sys.unraisablehook, None
            if hook is self:
                sys.unraisablehook = self.previous
                return True
            while isinstance(hook, Hook):
                if (<Hook>hook).previous is self:
                    (<Hook>hook).previous = self.previous
                    return True
                hook = (<Hook>hook).previous
        return False

    cdef bint is_displaced(self) except -1:
        with chain:
            hook = sys.unraisablehook
            while hook is not self and isinstance(hook, Hook):
                hook = (<Hook>hook).previous
        return hook is not self

    def __call__(self, report):
        with chain:
            hook, guard = self.previous, self.guard
        if guard is not None and self.thread == PyThread_get_thread_ident() and (
                is_from_call(report)):
            guard.note(report)
        else:
            (hook or sys.__unraisablehook__)(report)


@cython.final
cdef class Guard:
    cdef Hook hook
    cdef bint tripped  # whether the current call of the user's function swallowed an exception
    # Whether other code had replaced this guard's hook by the time the `with` block last ended.
    cdef readonly bint was_displaced
    # Whether this guard is used to solve many problems in one call (a batch). If so, `__exit__`
    # reports nothing, since the batch sends one report for all its guards.
    cdef public bint in_batch
    cdef object interruption  # a swallowed KeyboardInterrupt or SystemExit, still to be raised
    cdef Py_ssize_t count  # the number of swallowed exceptions not yet reported
    cdef object first  # the report of the first swallowed exception that is not yet reported

    def __enter__(self):
        self.hook = Hook(self)

    def __exit__(self, kind, error, traceback):
        self.was_displaced, self.hook = not self.hook.remove(), None
        if self.count and not self.in_batch:
            report_swallowed([self])

    cdef int note(self, report) except -1:
        self.tripped = True
        if isinstance(report.exc_value, (KeyboardInterrupt, SystemExit)):
            self.interruption = report.exc_value
        else:
            self.count, self.first = self.count + 1, self.first or report
        return 0

    cdef bint renew(self) except -1 with gil:
        """If other code has replaced this guard's hook, installs a new one and returns True."""
        if self.hook is None or not self.hook.is_displaced():
            return False
        self.hook.remove()
        self.hook = Hook(self)
        return True

    cdef inline bint has_failed(self) except -1 nogil:
        """Whether the latest call of the user's function swallowed an exception."""
        if not self.tripped:
            return False
        self.reset()
        return True

    cdef int reset(self) except -1 with gil:
        interruption, self.interruption, self.tripped = self.interruption, None, False
        if interruption is not None:
            raise interruption
        return 0


def report_swallowed(list guards):
    """Sends one report for all the `guards` to the user's sys.unraisablehook. The report gives the
    first swallowed exception, and the total number of them."""
    cdef Guard guard
    first, count = None, 0
    for guard in guards:
        first, count = first or guard.first, count + guard.count
        guard.first, guard.count = None, 0
    if not count:
        return
    with chain:
        hook = sys.unraisablehook
        # Skip the Hooks of other solver runs, such as a run whose function started this one.
        while isinstance(hook, Hook):
            hook = (<Hook>hook).previous
    exceptions = "exceptions" if count > 1 else "exception"
    message = f"qnfast took {count} {exceptions} for NaN. The first was raised in"
    (hook or sys.__unraisablehook__)(
        type(first)((*first[:3], message, first.object or "a native function")))


cdef bint is_from_call(report) except -1:
    """Whether the report comes from a compiled function. (A finalizer that runs during the call can
    also send reports.) A report from ctypes or cffi has that library's name in its message. A
    report from numba or Cython has a string as its `object`."""
    message = report.err_msg or ""
    return "ctypes callback" in message or "cffi" in message or isinstance(report.object, str)
