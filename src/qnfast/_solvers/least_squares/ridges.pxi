# A minimum on a kink that runs across the variables, as the end of a ramp makes.
#
# Each failed step is followed by J at a point just along it, which gives the gradient on the side
# to which the step led. g becomes the shortest mixture of this and the last g, in the norm of
# inv(J'J), so that the next step follows the kink (Kiwiel, "An aggregate subgradient method for
# nonsmooth convex minimization"). Where the mixture vanishes, no side leads down.
from libc.math cimport INFINITY, fabs

from qnfast._kernels.loops cimport all_finite, inner
from qnfast._numerics.random cimport pseudorandom
from qnfast._protocol.codes cimport DECREASE, KINK, MAXITER
from qnfast._protocol.request cimport BOTH, DERIVATIVES
from qnfast._verify.diagnosis cimport line_step
from qnfast._verify.second_order cimport CLEAR

cdef const int MOST_SAMPLES = 100  # of J; after so many, the run is only creeping along a ridge


cdef int follow_ridge(FitDriver self) except -1 nogil:
    """After a stall. Differences may have straddled the kink, so g is of neither side."""
    cdef Run* run = self.run
    cdef Py_ssize_t j
    if run.remedies.followed:
        return end(run, KINK)
    forget_kinks(run)
    run.on_ridge = run.remedies.followed = True
    run.doubtful = run.request.differences.accurate = False
    run.here.sampled, run.verdict = False, 0
    renew_region(run)
    for j in range(run.n):
        run.plain[j] = pseudorandom(j, run.samples) * span(run, j) * run.norms[j] / run.norm
    return sample_side(self)


cdef int sample_side(FitDriver self) except -1 nogil:
    """Along the step, but no further than a tenth of a short one."""
    cdef Run* run = self.run
    cdef double* p = self.subproblem.work
    cdef double longest = 0
    cdef Py_ssize_t j
    run.samples += 1
    if run.samples > MOST_SAMPLES:
        return end(run, KINK)
    for j in range(run.n):
        p[j] = run.plain[j] * run.norm / run.norms[j] if run.norms[j] else 0
        longest = max(longest, fabs(p[j]) / span(run, j))
        run.direction[j] = run.g[j] * run.norms[j]
    for j in range(run.n):
        run.request.x[j] = admissible(run, j, run.x[j] + line_step() / 10 * p[j] / longest)
    ask_values(self, SAMPLING)
    run.request.want = BOTH
    return 0


cdef int tell_sample(FitDriver self) except -1 nogil:
    cdef Run* run = self.run
    cdef double* gap = self.subproblem.base  # the last g, less the new one
    cdef double* solved = self.subproblem.work
    cdef double share = 0
    cdef Py_ssize_t j
    cdef double terms = 0
    for j in range(run.n):
        terms += fabs(run.request.x[j] - run.x[j]) * run.norms[j] / run.norm
    if not (run.request.have & DERIVATIVES and fabs(actual_decrease(self)) < 4 * terms):
        return end(run, KINK)  # no gradient describes a jump
    load_jacobian(self)
    if not all_finite(run.n, run.norms):
        run.has_jacobian = False
        return end(run, KINK)
    self.J.transposed_times(run, run.r, run.g)
    for j in range(run.n):
        gap[j] = solved[j] = run.direction[j] / run.norms[j] - run.g[j] if run.norms[j] else 0
    if run.here.sampled:
        self.subproblem.release(run)
        self.subproblem.factor(run, 0, False)
        self.J.solve(run, solved)
        share = -inner(run.n, run.g, solved) / inner(run.n, gap, solved)
        share = min(share, 1) if share > 0 else 0
    for j in range(run.n):
        run.g[j] += share * gap[j]
    run.here.sampled, run.has_bend, run.doubtful = True, False, False
    forget_secant(run)
    cdef double before = run.here.gain, length = run.step.length
    self.subproblem.solve(run, INFINITY, False)
    run.here.gain = run.step.predicted
    if run.step.full and run.step.predicted <= CLEAR * self.ftol:
        run.verdict = DECREASE
        return close(self)
    if not run.step.predicted > HALF * before > 0:  # the step failed for its direction
        run.radius = max(run.radius, length)
    return try_along_ridge(self)


cdef int try_along_ridge(FitDriver self) except -1 nogil:
    """The full step is cut to the radius, since a damped one would leave the kink."""
    cdef Run* run = self.run
    cdef Step* step = &run.step
    cdef double share = min(run.radius / step.length, 1)
    cdef Py_ssize_t j
    for j in range(run.n):
        run.z[j] = run.plain[j] = share * run.z[j]
    step.length, step.full = share * step.length, False
    step.predicted = self.subproblem.decrease(run, run.z, False)
    step.closing, step.trials, step.best, step.extended = False, 0, -INFINITY, 0
    if run.nit >= self.maxiter:
        return end(run, MAXITER)
    return ask_values(self, TRYING) if step.predicted > STALLED and place_step(run) else stall(self)
