# The minimization driver. It never calls the objective: `request` says where it wants f, g or
# both, and `tell` takes the answer, until `reason` is no longer RUNNING.
from qnfast._iteration.history cimport History
from qnfast._metrics.base cimport Metric
from qnfast._convergence.probe cimport Probe
from qnfast._iteration.revision cimport Revision
from qnfast._searches.base cimport Search
from qnfast._iteration.iterate cimport Iterate
from qnfast._objectives.request cimport Request
from qnfast._convergence.stopping cimport Stopping

cdef enum:
    STARTING, SEARCHING, REFRESHING, PROBING

cdef enum:
    COUNTS = 8

cdef struct Control:
    int phase
    int reason
    bint fresh  # H has had no update since its reset
    bint guessed  # and its scale is a guess
    bint nudged  # x0 was moved off a bound where it could not be evaluated
    bint suspect  # the last step's change in f disagreed with the gradients
    bint verifying  # the gradient test holds, and the probe is checking the gradient
    long long age  # steps since the reset
    int forced  # steps in a row that no search accepted
    int idle  # steps since f or the gradient last reached a new low
    double low_f, low_gnorm
    long long lap_end  # the age at which progress is next reviewed
    double lap_f, lap_length  # f at the last review, and the path's length since
    int recoveries, noise_updates
    double noisy_f  # f when its noise was measured
    double recovered_f  # f at the last recovery
    double far  # an x this large means that f is unbounded below


cdef class Driver:
    cdef Request request
    cdef Iterate at
    cdef Control control

    cdef readonly Metric metric
    cdef Search search
    cdef Stopping stopping
    cdef History history
    cdef Probe probe
    cdef Revision revision  # or None

    cdef int secant
    cdef bint differences  # gradients are costly and inexact; set before `start`
    cdef bint scales  # H0 may be scaled
    cdef bint trusts_seed  # a given H0 keeps its scale
    cdef double seed_scale  # the factor on it
    cdef bint guesses_units, reviews
    cdef long long maxiter, restart
    cdef const double[::1] lower, upper, x_scale, first_diagonal  # each may be None
    cdef double[:, ::1] work

    # Begins a run. The driver may be started any number of times.
    cdef int start(self, const double* x0) except -1 nogil
    cdef int tell(self) except -1 nogil
    # Ends the run from outside, keeping what `request` holds.
    cdef int interrupt(self, int reason) except -1 nogil
    # Iterations completed, or -1 until the start has been evaluated.
    cdef long long iterations(self) noexcept nogil
    # After a failure, replaces the iterate by the best point seen. Then gives the counts:
    # reason, nit, nfev, njev, nskip, nsafeguard, nreset, and the suspect gradient component.
    cdef void conclude(self, long long* counts) noexcept nogil

    cdef void _ask(self, int phase, int want) noexcept nogil
    cdef int _finish(self, int reason) except -1 nogil
    cdef int _tell_start(self) except -1 nogil
    cdef bint _nudge(self) noexcept nogil
    cdef void _tame(self) noexcept nogil
    cdef int _move(self) except -1 nogil
    cdef void _project(self, const double* s, double* y) noexcept nogil
    cdef int _reset(self, double fraction, bint seeded) except -1 nogil
    cdef int _reset_midway(self, bint seeded) except -1 nogil
    cdef int _iterate(self, int reason) except -1 nogil
    cdef bint _is_crawling(self) noexcept nogil
    cdef double _aim(self) noexcept nogil
    cdef int _begin_search(self) except -1 nogil
    cdef int _try(self) except -1 nogil
    cdef int _tell_search(self) except -1 nogil
    cdef int _search_failed(self) except -1 nogil
    cdef int _step(self, bint accepted) except -1 nogil
    cdef int _refresh(self) except -1 nogil
    cdef int _stall(self) except -1 nogil
    cdef int _next_probe(self) except -1 nogil
    cdef int _recover(self) except -1 nogil
    cdef int _use_sizes(self) except -1 nogil
