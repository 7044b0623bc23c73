# A second attempt, for variables that have lost their effect on the way.
#
# While an amplitude is far off, a rate can run to where its exponential is 0, and stay there. So
# such variables go back to their start, beside the others' fitted values. If that ends no lower,
# the run returns to its first end.
from qnfast._kernels.loops cimport copy, fill
from qnfast._protocol.codes cimport FLAT, MAXFUN, RESIDUAL

cdef const double FADED = 1e-6  # of the largest slope that a variable has had
cdef const long long SECOND_ITERATIONS = 100  # in which the second attempt must get lower

cdef enum:
    FIRST_ATTEMPT, SECOND_ATTEMPT, LAST_ATTEMPT


cdef inline bint has_faded(const Run* run, Py_ssize_t j) noexcept nogil:
    return has_no_slope(run, j) and run.norms[j] < FADED * run.D[j] and run.x[j] != run.x0[j]


cdef int review_attempt(FitDriver self) except -1 nogil:
    """After each answer."""
    cdef Run* run = self.run
    cdef int reason = run.request.reason
    cdef Py_ssize_t j, faded = 0
    if run.attempt == SECOND_ATTEMPT and run.norm < (1 - WORTHWHILE) * run.first_end:
        run.attempt = LAST_ATTEMPT
    if run.attempt == SECOND_ATTEMPT and reason != MAXFUN and (
            reason or run.nit > run.first_nit + SECOND_ITERATIONS):
        copy(run.n, run.x0, run.request.x)
        return restart(self, LAST_ATTEMPT)
    if run.attempt != FIRST_ATTEMPT or not (0 < reason < RESIDUAL or reason == FLAT) or (
            run.here.responds):
        return 0
    for j in range(run.n):
        faded += has_faded(run, j)
        run.request.x[j] = run.x0[j] if has_faded(run, j) else run.x[j]
    if not faded:
        return 0
    run.first_end, run.first_nit = run.norm, run.nit
    copy(run.n, run.x, run.x0)
    return restart(self, SECOND_ATTEMPT)


cdef int restart(FitDriver self, int attempt) noexcept nogil:
    """From the request's point."""
    cdef Run* run = self.run
    run.attempt, run.request.reason, run.radius, run.idle, run.last_predicted = attempt, 0, 0, 0, 0
    run.has_pair = run.polished = run.doubtful = run.mispredicted = False
    run.here, run.remedies = new_here(False), Remedies(0, False, False, False, False)
    run.here.retreats = MOST_RETREATS
    run.request.differences.accurate = False
    fill(run.n, 0, run.D)
    forget_secant(run)
    forget_kinks(run)
    run.on_ridge = False
    return ask_values(self, STARTING)
