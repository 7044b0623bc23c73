"""Computes the covariance at a minimum, which is the inverse Hessian of f, by finite differences.

This code never calls the user's function. It asks its caller for f or g at a point, and is told the
answer. The caller can therefore evaluate the points of many problems together.

An "axis" is a direction along which the curvature of f is measured. A "round" measures the Hessian
along all the axes, and then makes the axes conjugate. The first round uses the coordinate
directions, along which differences cannot resolve a small eigenvalue. After that round, one of the
conjugate axes has the small curvature. The next round measures this curvature directly, with a step
length chosen for that axis.
"""
cimport cython
from libc.math cimport NAN

from qnfast._kernels.loops cimport copy, fill
from qnfast._kernels.views cimport assign, set_all
from qnfast._numerics.box cimport room
from qnfast._protocol.codes cimport BAD_START, GRADIENT, NO_PROGRESS
from qnfast._protocol.driver cimport Driver, Outcome, counts_of
from qnfast._protocol.request cimport BOTH, VALUES, clear_request

include "run.pxi"
include "lines.pxi"
include "pairs.pxi"
include "conjugate.pxi"

cdef const int MAX_ROUNDS = 4  # each round can resolve four more digits of the Hessian


cdef Action begin(Run run) noexcept nogil:
    """Makes a coordinate axis for each variable that is not on a bound."""
    cdef Py_ssize_t j
    fill(run.n * run.n, 0, &run.directions[0, 0])
    set_all(run.curvatures, NAN)
    run.error = run.request.digits = run.count = run.round = 0
    run.f = NAN
    for j in range(run.n):
        if min(room(&run.request.box, j, run.x[j], -1), room(&run.request.box, j, run.x[j], 1)):
            run.axes[run.count].variable = j
            run.directions[j, j] = 1
            run.count += 1
    run.free = run.resolved = run.count
    return BEGIN_ROUND


cdef Action next_axis(Run run) noexcept nogil:
    run.j += 1
    if run.j < run.count:
        return begin_search(run)
    if not review_axes(run):
        if not run.has_gradient:
            return end(run, NO_PROGRESS)
        # A curvature seems negative, but the cause may be cancellation error in g. Such error is
        # common where f levels off. So the measurement starts again, with differences of f alone.
        run.has_gradient = run.skips_values = False
        return BEGIN
    if run.has_gradient:
        project_columns(run)
        return END_ROUND
    run.i = run.j = 0
    return NEXT_PAIR


cdef Action end_round(Run run) noexcept nogil:
    run.resolved = conjugate_axes(run)
    run.round += 1
    if (run.resolved < run.count or run.doubtful) and run.round < MAX_ROUNDS:
        move_to_minimum(run)
        return BEGIN_ROUND
    run.count = run.resolved
    return end(run, GRADIENT)


cdef Action tell(Run run) noexcept nogil:
    """Handles the value or gradient that has just been evaluated, and returns the next action."""
    cdef bint defined = observe_answer(run)
    if run.phase == ON_LINE:
        return ask_line(run) if continue_search(run, defined) else NEXT_AXIS
    if not defined:
        return end(run, BAD_START)
    if run.phase != AT_CENTRE:
        return tell_pair(run)
    run.f, run.j = run.trial_f, -1
    if run.has_gradient:
        assign(run.g, run.trial_g)
    return NEXT_AXIS


cdef int follow(Run run, Action action) noexcept nogil:
    """Carries out one action after another, until an evaluation is needed or the run has ended."""
    while action != WAIT:
        if action == NEXT_PAIR:
            action = next_pair(run)
        elif action == NEXT_AXIS:
            action = next_axis(run)
        elif action == END_ROUND:
            action = end_round(run)
        elif action == BEGIN:
            action = begin(run)
        else:
            assign(run.trial_x, run.x)
            action = ask_for(run, BOTH if run.has_gradient else VALUES, AT_CENTRE)
    return 0


@cython.final
cdef class CovarianceDriver(Driver):
    cdef Run run
    # Each run starts with these settings. A run has its own copies, since it may stop using g.
    cdef bint has_gradient, skips_values

    def __init__(self, Py_ssize_t n, bint has_gradient, bint skips_values):
        self.run, self.has_gradient, self.skips_values = Run(n), has_gradient, skips_values
        self.request = &self.run.request

    cdef int start(self, const double* x0) except -1 nogil:
        copy(self.run.n, x0, &self.run.x[0])
        clear_request(self.request)
        self.run.has_gradient, self.run.skips_values = self.has_gradient, self.skips_values
        return follow(self.run, BEGIN)

    cdef int tell(self) except -1 nogil:
        return follow(self.run, tell(self.run))

    cdef void conclude(self, Outcome* outcome) noexcept nogil:
        outcome.x, outcome.g, outcome.f = &self.run.x[0], &self.run.g[0], self.run.f
        outcome.counts = counts_of(self.request, self.run.round, 0)

    cdef int export(self, double* out) except -1 nogil:
        if self.request.reason == GRADIENT:
            write_covariance(self.run, out)
        else:
            fill(self.run.n * self.run.n, NAN, out)
        return 0
