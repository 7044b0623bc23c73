# Kinks and jumps along single variables, as the break between two lines has at each data point.
#
# A variable along which the cost's second difference is far more than J explains is held while the
# others converge. If it is the only one, and the cost then falls on neither side, x is a minimum.
# Any other kink is left to ridges.pxi.
from libc.string cimport memset

from qnfast._kernels.loops cimport copy
from qnfast._numerics.box cimport clip
from qnfast._verify.diagnosis cimport line_step

cdef const Py_ssize_t MOST_SEARCHED = 100  # variables, each of which takes two calls
cdef const int MOST_SEARCHES = 30  # after so many, the run is only creeping along a ridge


cdef int locate_kinks(FitDriver self) except -1 nogil:
    cdef Run* run = self.run
    run.searches += 1
    if run.n > MOST_SEARCHED or run.searches > MOST_SEARCHES:
        return follow_ridge(self)
    forget_kinks(run)
    run.here.sides, run.remedies.kink = 0, False
    return go_on_locating(self)


cdef inline void forget_kinks(Run* run) noexcept nogil:
    memset(run.kinked, 0, run.n)
    run.kinks = 0


cdef int go_on_locating(FitDriver self) except -1 nogil:
    cdef Run* run = self.run
    cdef Py_ssize_t j = run.here.sides // 2
    cdef double step
    if j < run.n:
        copy(run.n, run.x, run.request.x)
        step = line_step() * span(run, j) * (1 if run.here.sides % 2 else -1)
        run.request.x[j] = clip(&run.request.box, j, run.x[j] + step)
        return ask_values(self, LOCATING)
    if run.verdict:
        return close(self) if run.kinks <= 1 else follow_ridge(self)
    if not run.kinks or run.remedies.located:
        return follow_ridge(self)
    run.remedies.located, run.doubtful = True, False
    renew_region(run)
    return iterate(self)


cdef int tell_side(FitDriver self) except -1 nogil:
    cdef Run* run = self.run
    cdef Py_ssize_t j = run.here.sides // 2
    cdef double actual = actual_decrease(self)
    cdef double z = line_step() * span(run, j) * run.norms[j] / run.norm
    if run.verdict and actual > least_decrease(run):
        forget_kinks(run)
        run.remedies.kink, run.remedies.located = True, False  # it may lie on the other side now
        return move_to_probe(self, actual)
    if run.here.sides % 2 and -actual - run.step.first > 10 * (z * z + rounding(run)):
        run.kinked[j], run.kinks = True, run.kinks + 1
    run.step.first, run.here.sides = actual, run.here.sides + 1
    return go_on_locating(self)
