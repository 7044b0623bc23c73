# Checks that a converged fit is not at a saddle, by evaluating r along a few lines through x in
# search of a lower point. Each evaluation is a "probe". _verify/second_order.pxd chooses the step
# lengths. J'J is known, so no Hessian-vector products are needed.
#
# Gauss-Newton steps lead away from a saddle, unless J is singular there or the start lies on an
# axis of symmetry. So the lines follow, in turn, the variables whose columns of J are about 0
# ("slopeless"), the null space of J, and each variable that has never moved.
# Uses: run, subproblem, success, trials
cimport cython
from libc.math cimport INFINITY, fabs

from qnfast._kernels.views cimport set_all
from qnfast._numerics.box cimport clip, inward
from qnfast._numerics.random cimport pseudorandom
from qnfast._numerics.significance cimport significant
from qnfast._protocol.codes cimport NOISE_FLOOR
from qnfast._verify.diagnosis cimport NOISE_SPREAD
from qnfast._verify.second_order cimport (
    LOWER, MAX_FLATS, PREDICTION_MARGIN, TRIAL_RATIO, SecondOrder,
)

# x[j] counts as never moved if |x[j] - x0[j]| * |J[:, j]| <= MAX_UNMOVED * |r|.
cdef const double MAX_UNMOVED = 1e-6
cdef const double PROBE_LENGTH = 0.03  # a probe of an unmoved variable changes r by this fraction

cdef enum:  # the lines are numbered from 1; each constant is the last number of its kind
    SLOPELESS = 2
    NULL_SPACE = 4
    FAR_NULL_SPACE = 5


@cython.final
cdef class Prober(SecondOrder):
    cdef Run run

    def __init__(self, Run run not None):
        self.run, self.n, self.now, self.d = run, run.n, &run.check, &run.probe[0]

    cdef bint place(self, double t) except -1 nogil:
        cdef Py_ssize_t j
        for j in range(self.n):
            self.run.trial_x[j] = clip(&self.run.request.box, j,
                                       self.run.x[j] + t * self.run.probe[j])
        return True

    cdef bint is_too_short(self, double t) noexcept nogil:
        return not SLOPELESS < self.now.lines <= NULL_SPACE or t * TRIAL_RATIO * TRIAL_RATIO < 1

    cdef bint further_line(self) except -1 nogil:
        """Sets up the next line, and returns False if none is left. If |r| was constant along the
        null space, then either variables are redundant or a valley falls too gently for J to show.
        To tell which, line FAR_NULL_SPACE moves the variables by up to half of their magnitudes."""
        cdef int line = self.now.lines
        set_all(self.run.probe, 0)
        if line > FAR_NULL_SPACE:
            if line > FAR_NULL_SPACE + MAX_FLATS or not aim_along_unmoved(
                    self.run, line - FAR_NULL_SPACE - 1):
                return False
            self.begin_trials(1, 0, 0).most = 1
        elif aim_along_singular(self.run, line):
            self.begin_trials(0.5 if line == FAR_NULL_SPACE else 1.0 / TRIAL_RATIO, 0, 0)
            self.now.trials.both_sides = True
            self.now.trials.longest = self.now.trials.t if line <= SLOPELESS else 0
        return True


cdef bint aim_along_singular(Run run, int line) except -1 nogil:
    """Sets the direction of a slopeless or null-space line. Returns False if the direction is 0."""
    cdef double longest = 0, pivot
    cdef Py_ssize_t j
    if line <= SLOPELESS:
        for j in range(run.n):
            if has_no_slope(run, j):
                run.probe[j] = variable_size(run, j) * fabs(pseudorandom(j, 0)) * (
                    -1 if line == SLOPELESS and j % 2 else 1)
    elif run.here.singular and run.here.flat_null_space == (line == FAR_NULL_SPACE):
        # One step of inverse iteration takes a random vector into the null space.
        pivot = NOISE_SPREAD * column_error(run) if run.here.flat_null_space else SINGULAR_PIVOT
        release_variables(run)
        set_all(run.damping, 1)
        factor_model(run, min(pivot, SINGULAR_PIVOT) ** 2, False)
        for j in range(run.n):
            run.probe[j] = pseudorandom(j, line - SLOPELESS)
        run.J.solve(run.probe)
        for j in range(run.n):
            run.probe[j] = run.probe[j] / run.norms[j] if run.probe[j] else 0
    for j in range(run.n):
        longest = max(longest, fabs(run.probe[j]) / (
            length_scale(run, j) if SLOPELESS < line <= NULL_SPACE else variable_size(run, j)))
    if longest:
        for j in range(run.n):
            run.probe[j] /= longest
    return longest != 0


cdef bint aim_along_unmoved(Run run, int skipped) noexcept nogil:
    """Points the line along the next unmoved variable after the first `skipped`, if one exists."""
    cdef Py_ssize_t j
    for j in range(run.n):
        if fabs(run.x[j] - run.x0[j]) * run.norms[j] <= MAX_UNMOVED * run.norm and not (
                is_fixed(run, j) or has_no_slope(run, j)):
            if not skipped:
                run.probe[j] = inward(&run.request.box, j, run.x[j], min(
                    unscaled(run, j, PROBE_LENGTH), variable_size(run, j) / TRIAL_RATIO))
                return True
            skipped -= 1
    return False


cdef bint place_probe(Run run, Prober prober) except -1 nogil:
    """Writes the next probe's point to `trial_x`. Returns False once no probe is left."""
    if not run.here.checked:
        prober.prepare(1)
        run.here.checked = run.check.done = run.check.trusts = True
        run.here.singular = run.full and (run.J.pivot < SINGULAR_PIVOT or not run.step.full)
        run.check.rounding, run.check.least = decrease_error(run), least_decrease(run)
        if run.step.full:
            run.check.least = max(run.check.least, PREDICTION_MARGIN * run.step.predicted)
    return prober.advance()


cdef Action tell_probe(Run run, Prober prober) except RAISED nogil:
    cdef double actual = actual_decrease(run)
    run.here.probed = True
    if run.check.lines <= SLOPELESS:
        run.here.slopeless_matter |= significant(1, 1) < -actual < INFINITY
    elif run.check.lines <= NULL_SPACE and run.check.trials.count == 0:
        run.here.flat_null_space |= fabs(actual) <= 10 * decrease_error(run)
    prober.tell_trial(actual, False)
    if run.check.stage == LOWER:
        return accept_probe(run, actual)
    return VERIFY if run.verdict == NOISE_FLOOR else ITERATE
