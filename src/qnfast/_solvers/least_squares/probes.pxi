# A fit's side of _verify/second_order.pxd. J'J is known, so it takes no products, but only trials.
#
# Gauss-Newton steps lead away from a saddle, unless J is singular there or the start lies on an
# axis of symmetry. So the lines follow variables without a slope, the null space, and variables
# that never moved.
cimport cython
from libc.math cimport INFINITY, fabs

from qnfast._kernels.loops cimport copy, fill
from qnfast._numerics.box cimport clip, inward
from qnfast._numerics.random cimport pseudorandom
from qnfast._numerics.significance cimport significant
from qnfast._protocol.codes cimport MAXITER, NOISE_FLOOR
from qnfast._verify.diagnosis cimport NOISE_SPREAD
from qnfast._verify.second_order cimport BEYOND, LOWER, MOST_FLATS, STRIDE, SecondOrder

cdef const double UNMOVED = 1e-6  # of |r|: the effect of a variable's whole way
cdef const double PROBE = 0.03  # of |r|: that of a trial along it

cdef enum:  # the last line of each kind
    SLOPELESS = 2
    NULL_SPACE = 4
    FAR_NULL_SPACE = 5


@cython.final
cdef class Checker(SecondOrder):
    cdef void* driver  # a FitDriver
    cdef Run* run

    cdef void attach(self, FitDriver driver) noexcept nogil:
        """Before each use, since one driver may serve many runs."""
        self.driver, self.run, self.n = <void*>driver, driver.run, driver.n
        self.now, self.d = &driver.run.check, driver.run.direction

    cdef bint place(self, double t) except -1 nogil:
        cdef Run* run = self.run
        cdef Py_ssize_t j
        for j in range(run.n):
            run.request.x[j] = clip(&run.request.box, j, run.x[j] + t * self.d[j])
        return True

    cdef bint is_too_short(self, double t) noexcept nogil:
        return not SLOPELESS < self.now.lines <= NULL_SPACE or t * STRIDE * STRIDE < 1

    cdef bint further_line(self) except -1 nogil:
        """Where r is level along the null space, the variables are redundant, or a valley falls too
        gently for J to show. A line then goes half of their sizes."""
        cdef Run* run = self.run
        cdef int line = self.now.lines
        cdef double longest = 0, t = 1.0 / STRIDE
        cdef Py_ssize_t j
        fill(run.n, 0, self.d)
        if line > FAR_NULL_SPACE:
            if line > FAR_NULL_SPACE + MOST_FLATS or not along_unmoved(
                    run, line - FAR_NULL_SPACE - 1, self.d):
                return False
            self.begin_trials(1, 0, 0).most = 1
            return True
        if line <= SLOPELESS:
            for j in range(run.n):
                if has_no_slope(run, j):
                    self.d[j] = variable_size(run, j) * fabs(pseudorandom(j, 0)) * (
                        -1 if line == SLOPELESS and j % 2 else 1)
        elif run.here.singular and run.here.level == (line == FAR_NULL_SPACE):
            along_null_space(<FitDriver>self.driver, line - SLOPELESS, self.d)
        for j in range(run.n):
            longest = max(longest, fabs(self.d[j]) / (
                span(run, j) if SLOPELESS < line <= NULL_SPACE else variable_size(run, j)))
        if longest:
            for j in range(run.n):
                self.d[j] /= longest
            self.begin_trials(0.5 if line == FAR_NULL_SPACE else t, 0, 0).both_sides = True
            self.now.trials.longest = self.now.trials.t if line <= SLOPELESS else 0
        return True


cdef bint place_probe(FitDriver self) except -1 nogil:
    """False once there is none."""
    cdef Run* run = self.run
    self.checker.attach(self)
    if not run.here.checked:
        self.checker.prepare(1)
        run.here.checked, run.check.done, run.check.rounding = True, True, rounding(run)
        run.check.trusts = True
        run.here.singular = run.J != NULL and (run.pivot < SINGULAR or not run.step.full)
        run.check.least = max(least_decrease(run), BEYOND * run.step.predicted * run.step.full)
    return self.checker.advance()


cdef int along_null_space(FitDriver self, int seed, double* p) except -1 nogil:
    """One step of inverse iteration, from a random vector."""
    cdef Run* run = self.run
    cdef double pivot = NOISE_SPREAD * column_error(run) if run.here.level else SINGULAR
    cdef Py_ssize_t j
    self.subproblem.release(run)
    for j in range(run.n):
        self.subproblem.damping[j], p[j] = 1, pseudorandom(j, seed)
    self.subproblem.factor(run, min(pivot, SINGULAR) ** 2, False)
    self.J.solve(run, p)
    for j in range(run.n):
        p[j] = p[j] / run.norms[j] if p[j] else 0
    return 0


cdef bint along_unmoved(const Run* run, int skipped, double* p) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(run.n):
        if fabs(run.x[j] - run.x0[j]) * run.norms[j] <= UNMOVED * run.norm and not (
                is_held(run, j) or has_no_slope(run, j)):
            if not skipped:
                p[j] = inward(&run.request.box, j, run.x[j], min(
                    PROBE * run.norm / run.norms[j], variable_size(run, j) / STRIDE))
                return True
            skipped -= 1
    return False


cdef int tell_probe(FitDriver self) except -1 nogil:
    cdef Run* run = self.run
    cdef double actual = actual_decrease(self)
    run.here.probed = True
    if run.check.lines <= SLOPELESS:
        run.here.responds |= significant(1, 1) < -actual < INFINITY
    elif run.check.lines <= NULL_SPACE and run.check.trials.count == 0:
        run.here.level |= fabs(actual) <= 10 * rounding(run)
    self.checker.attach(self)
    self.checker.tell_trial(actual, False)
    if run.check.stage == LOWER:
        return move_to_probe(self, actual)
    return iterate(self) if run.verdict != NOISE_FLOOR else conclude(self)


cdef inline double least_decrease(const Run* run) noexcept nogil:
    return max(significant(1, 1), 10 * rounding(run))


cdef int move_to_probe(FitDriver self, double actual) except -1 nogil:
    cdef Run* run = self.run
    if run.nit >= self.maxiter:
        return end(run, MAXITER)
    copy(run.n, run.request.x, run.kept_x)
    copy(run.m, run.request.values, run.kept_values)
    run.step.closing, run.step.full, run.step.best, run.verdict = False, False, actual, 0
    run.here.responds, run.radius = False, 0
    forget_secant(run)
    return move(self)
