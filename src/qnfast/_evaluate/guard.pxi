# Sees the exceptions that compiled code swallows.
#
# numba, ctypes, cffi and Cython cannot raise an exception through C. They report it to
# sys.unraisablehook and return 0, or with ctypes whatever happens to be there. While a guard is
# entered, a hook of its own stands in front of that one, and notes what its thread reports.
#
# The hooks of all threads form a chain, and share nothing else but the lock under which it is
# changed. No Python code runs under that lock.
import sys

cimport cython
from cpython.pythread cimport PyThread_get_thread_ident

cdef cython.pymutex chain


@cython.final
cdef class Hook:
    cdef Guard guard  # None once it is removed
    cdef object previous
    cdef unsigned long thread

    def __init__(self, Guard guard):
        self.guard, self.thread = guard, PyThread_get_thread_ident()
        with chain:
            self.previous, sys.unraisablehook = sys.unraisablehook, self

    cdef bint remove(self) except -1:
        """Behind a foreign hook it has to stay, and only passes reports on. It then returns False.
        """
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
    cdef bint tripped
    cdef readonly bint was_displaced  # at the last exit
    cdef public bint in_batch  # which reports for all its guards
    cdef object interruption  # Ctrl-C or the like, until it can be raised
    cdef Py_ssize_t count
    cdef object first  # report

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
        """Goes in front again if other code has set the hook, and says whether it had to."""
        if self.hook is None or not self.hook.is_displaced():
            return False
        self.hook.remove()
        self.hook = Hook(self)
        return True

    cdef inline bint has_failed(self) except -1 nogil:
        """Whether the call that has just returned raised an exception, and so has no value."""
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
    """Gives the user's hook the first exception that they have seen, with the count of all."""
    cdef Guard guard
    first, count = None, 0
    for guard in guards:
        first, count = first or guard.first, count + guard.count
        guard.first, guard.count = None, 0
    if not count:
        return
    with chain:
        hook = sys.unraisablehook
        while isinstance(hook, Hook):  # which may be that of a solve around this one
            hook = (<Hook>hook).previous
    message = f"qnfast took {count} exception{'s' * (count > 1)} for NaN. The first was raised in"
    (hook or sys.__unraisablehook__)(
        type(first)((*first[:3], message, first.object or "a native function")))


cdef bint is_from_call(report) except -1:
    """Rather than from a finalizer, which the collector may run during one. ctypes and cffi say so
    in the message; numba and Cython give a name in place of an object."""
    message = report.err_msg or ""
    return "ctypes callback" in message or "cffi" in message or isinstance(report.object, str)
