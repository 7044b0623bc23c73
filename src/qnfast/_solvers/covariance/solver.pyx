"""The driver that measures a covariance. As a driver, it runs in all the ways that a batch does.

A round measures the Hessian along a set of axes, and makes them conjugate. The first axes are the
variables. Differences along those cannot resolve a small eigenvalue; but it is then the curvature
of one new axis, which the next round measures by itself, with a step of its own.
"""
cimport cython
from libc.math cimport NAN, isfinite

from qnfast._kernels.layout cimport Layout, take, take_doubles
from qnfast._kernels.loops cimport all_finite, copy, fill
from qnfast._numerics.box cimport room
from qnfast._numerics.noise cimport next_multiple
from qnfast._numerics.precision cimport observe_digits
from qnfast._protocol.codes cimport BAD_START, GRADIENT, NO_PROGRESS
from qnfast._protocol.driver cimport Driver, Outcome, counts_of
from qnfast._protocol.request cimport BOTH, VALUES, Request, ask, clear_request

include "run.pxi"
include "lines.pxi"
include "conjugate.pxi"

cdef const int ROUNDS = 4  # each can resolve four more digits of the Hessian


cdef int begin(Run* run) noexcept nogil:
    """A variable on a bound gets no axis."""
    cdef Py_ssize_t j, n = run.n
    fill(n * n, 0, run.directions)
    fill(n, NAN, run.curvatures)
    run.count, run.round, run.f, run.error, run.request.digits = 0, 0, NAN, 0, 0
    for j in range(n):
        if min(room(&run.request.box, j, run.x[j], -1), room(&run.request.box, j, run.x[j], 1)):
            run.axes[run.count].variable = j
            run.axes[run.count].direction = run.directions + j * n
            run.directions[j * n + j] = 1
            run.count += 1
    run.free = run.clear = run.count
    return begin_round(run)


cdef int begin_round(Run* run) noexcept nogil:
    copy(run.n, run.x, run.request.x)
    run.phase = AT_CENTRE
    ask(&run.request, BOTH if run.has_gradient else VALUES)
    return 0


cdef int tell_centre(Run* run) noexcept nogil:
    run.f, run.j = run.value, -1
    if run.has_gradient:
        copy(run.n, run.request.derivatives, run.g)
    return next_axis(run)


cdef int next_axis(Run* run) noexcept nogil:
    run.j += 1
    if run.j < run.count:
        begin_search(run)
        return ask_line(run)
    if not review_axes(run):
        if run.has_gradient:  # whose cancellation may be at fault, as where f has levelled off
            run.has_gradient = run.skips_values = False
            return begin(run)
        run.request.reason = NO_PROGRESS
        return 0
    if run.has_gradient:
        project_columns(run)
        return end_round(run)
    run.i = run.j = 0
    return next_pair(run)


cdef int ask_line(Run* run) noexcept nogil:
    run.phase = ON_LINE
    place(run, run.j, next_multiple(&run.line) * run.search.h, run.j, 0)
    ask(&run.request, BOTH if run.has_gradient else VALUES)
    if run.skips_values:
        run.request.have, run.value = VALUES, 0
    return 0


# Without a gradient, an entry off the diagonal takes two points. With steps a and b,
#
#     mixed(t) = f(t a + t b) - f(t a) - f(t b) + f(0) = t^2 a'Hb + O(t^3)
#
# and the third order cancels between t = 1 and t = -1; or t = 2, beside a bound.


cdef int next_pair(Run* run) noexcept nogil:
    run.i += 1
    if run.i >= run.j:
        run.i, run.j = 0, run.j + 1
    if run.j >= run.count:
        return end_round(run)
    return ask_pair(run, FIRST_OF_PAIR, 1)


cdef int ask_pair(Run* run, Phase phase, int t) noexcept nogil:
    run.phase = phase
    place(run, run.i, t * run.axes[run.i].h, run.j, t * run.axes[run.j].h)
    ask(&run.request, VALUES)
    return 0


cdef int tell_pair(Run* run) noexcept nogil:
    cdef Axis* a = &run.axes[run.i]
    cdef Axis* b = &run.axes[run.j]
    cdef double* entry = &run.H[run.j * run.n + run.i]
    cdef bint centred = a.centred and b.centred
    cdef double rise = run.value - run.f
    if run.phase == FIRST_OF_PAIR:
        entry[0] = rise - a.ahead - b.ahead
        return ask_pair(run, SECOND_OF_PAIR, -1 if centred else 2)
    if centred:
        entry[0] = (entry[0] + (rise - a.behind - b.behind)) / 2
    else:
        entry[0] = (8 * entry[0] - (rise - a.further - b.further)) / 4
    run.H[run.i * run.n + run.j] = entry[0]
    return next_pair(run)


cdef int end_round(Run* run) noexcept nogil:
    run.clear = conjugate_axes(run)
    run.round += 1
    if (run.clear < run.count or run.doubtful) and run.round < ROUNDS:
        move_to_minimum(run)
        return begin_round(run)
    run.count, run.request.reason = run.clear, GRADIENT
    return 0


@cython.final
cdef class CovarianceDriver(Driver):
    cdef Run* run
    cdef Py_ssize_t n
    cdef bint has_gradient
    cdef bint skips_values  # the gradient has a function of its own

    def __init__(self, Py_ssize_t n, bint has_gradient, bint skips_values):
        self.n, self.has_gradient, self.skips_values = n, has_gradient, skips_values
        self.shareable = True
        self.allocate()

    cdef void lay_out(self, Layout* layout) noexcept nogil:
        cdef Run measured
        cdef Py_ssize_t n = self.n
        self.run = <Run*>take(layout, sizeof(Run))
        cdef Run* run = self.run if self.run else &measured
        self.request = <Request*>self.run
        run.n = n
        run.request.m, run.request.n, run.request.rows, run.request.stride = 1, n, 1, n
        run.request.values = &run.value
        run.request.x, run.request.derivatives = take_doubles(layout, n), take_doubles(layout, n)
        run.x, run.g = take_doubles(layout, n), take_doubles(layout, n)
        run.curvatures = take_doubles(layout, n)
        run.axes = <Axis*>take(layout, n * sizeof(Axis))
        run.directions, run.H = take_doubles(layout, n * n), take_doubles(layout, n * n)
        run.gradients = take_doubles(layout, NEAREST * n * self.has_gradient)

    cdef void select(self, Request* request) noexcept nogil:
        self.request, self.run = request, <Run*>request

    cdef int start(self, const double* x0) except -1 nogil:
        copy(self.n, x0, self.run.x)
        clear_request(self.request)
        self.run.has_gradient, self.run.skips_values = self.has_gradient, self.skips_values
        return begin(self.run)

    cdef int tell(self) except -1 nogil:
        cdef Run* run = self.run
        cdef bint defined = isfinite(run.value)
        if run.has_gradient:
            defined = defined and all_finite(run.n, run.request.derivatives)
            observe_digits(&run.request.digits, run.n * defined, run.request.derivatives)
        elif defined:
            observe_digits(&run.request.digits, 1, &run.value)
        if run.phase == ON_LINE:
            return ask_line(run) if continue_search(run, defined) else next_axis(run)
        if not defined:
            run.request.reason = BAD_START
            return 0
        return tell_centre(run) if run.phase == AT_CENTRE else tell_pair(run)

    cdef void conclude(self, Outcome* outcome) noexcept nogil:
        outcome.x, outcome.g, outcome.f = self.run.x, self.run.g, self.run.f
        outcome.counts = counts_of(self.request, self.run.round, 0)

    cdef int export(self, double* out) except -1 nogil:
        if self.request.reason == GRADIENT:
            write_covariance(self.run, out)
        else:
            fill(self.n * self.n, NAN, out)
        return 0
