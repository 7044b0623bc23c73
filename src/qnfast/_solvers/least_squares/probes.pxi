# The second-order check.
#
# Gauss-Newton steps lead away from a saddle, unless J is singular there or the start lies on an
# axis of symmetry. So values are tried along variables without a slope, along the null space, and
# along variables that never moved.
from libc.math cimport INFINITY, fabs

from qnfast._kernels.loops cimport copy, fill
from qnfast._numerics.box cimport clip, inward
from qnfast._numerics.curvature cimport BEYOND, MOST_FLATS, STRIDE
from qnfast._numerics.random cimport pseudorandom
from qnfast._numerics.significance cimport significant
from qnfast._protocol.codes cimport MAXITER, NOISE_FLOOR

cdef const double UNMOVED = 1e-6  # of |r|: the effect of a variable's whole way
cdef const double PROBE = 0.03  # of |r|: that of a trial along it

cdef enum:  # the probes: four trials along each of three directions, and then single variables
    ALONG_ONE = 4
    SLOPELESS = 4
    NULL_SPACE = 12


cdef bint place_probe(FitDriver self) except -1 nogil:
    """The next one that applies. False when there is none."""
    cdef Run* run = self.run
    cdef double* p = self.subproblem.base
    cdef double longest, sign
    cdef Py_ssize_t j
    cdef int k = run.here.probes
    cdef bint singular = run.pivot < SINGULAR or not run.step.full
    while k < NULL_SPACE + MOST_FLATS:
        fill(run.n, 0, p)
        if k < SLOPELESS:
            for j in range(run.n):
                if has_no_slope(run, j):
                    p[j] = variable_size(run, j) * fabs(pseudorandom(j, 0)) * (
                        -1 if k >= 2 and j % 2 else 1)
        elif k >= NULL_SPACE:
            along_unmoved(run, k - NULL_SPACE, p)
        elif singular and run.J:
            along_null_space(self, k // ALONG_ONE, p)
        longest = 0
        for j in range(run.n):
            longest = max(longest, fabs(p[j]) / min(variable_size(run, j), INFINITY if (
                k < SLOPELESS or run.here.far) else span(run, j)))
        if longest:
            longest *= 2 if run.here.far else STRIDE
            sign = 1 if k >= NULL_SPACE else (-1 if k % 2 else 1) / longest / (
                STRIDE if k >= SLOPELESS and k % ALONG_ONE >= 2 else 1)
            for j in range(run.n):
                run.request.x[j] = clip(&run.request.box, j, run.x[j] + sign * p[j])
            run.here.probes = k + 1
            return True
        k = SLOPELESS if k < SLOPELESS else NULL_SPACE if k < NULL_SPACE else k + MOST_FLATS
    return False


cdef int along_null_space(FitDriver self, int seed, double* p) except -1 nogil:
    """One step of inverse iteration, from a random vector."""
    cdef Run* run = self.run
    cdef double pivot = WITHIN_ERROR * column_error(run) if run.here.far else SINGULAR
    cdef Py_ssize_t j
    self.subproblem.release(run)
    for j in range(run.n):
        self.subproblem.damping[j], p[j] = 1, pseudorandom(j, seed)
    self.subproblem.factor(run, min(pivot, SINGULAR) ** 2, False)
    self.J.solve(run, p)
    for j in range(run.n):
        p[j] = p[j] / run.norms[j] if p[j] else 0
    return 0


cdef void along_unmoved(const Run* run, int skipped, double* p) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(run.n):
        if fabs(run.x[j] - run.x0[j]) * run.norms[j] <= UNMOVED * run.norm and not (
                is_held(run, j) or has_no_slope(run, j)):
            if not skipped:
                p[j] = inward(&run.request.box, j, run.x[j], min(
                    PROBE * run.norm / run.norms[j], variable_size(run, j) / STRIDE))
                return
            skipped -= 1


cdef int tell_probe(FitDriver self) except -1 nogil:
    cdef Run* run = self.run
    cdef double actual = actual_decrease(self)
    if run.here.probes <= SLOPELESS and actual > -INFINITY:
        run.here.responds |= -actual > significant(1, 1)
    # Where r is flat, the variables are redundant, or a valley falls too gently for J to show.
    cdef bint flat = fabs(actual) <= 10 * rounding(run)
    if run.here.far and (flat or run.here.probes % 2 == 0):
        run.here.probes = max(run.here.probes, NULL_SPACE)
    elif flat and SLOPELESS < run.here.probes <= NULL_SPACE and run.here.probes % ALONG_ONE == 1:
        run.here.probes, run.here.far = run.here.probes - 1, True
    if is_lower(run, actual) and actual > BEYOND * run.step.predicted:
        return move_to_probe(self, actual)
    return iterate(self) if run.verdict != NOISE_FLOOR else conclude(self)


cdef inline bint is_lower(const Run* run, double actual) noexcept nogil:
    return actual > max(significant(1, 1), 10 * rounding(run))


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
