# Checks that a converged fit is not at a saddle. The check looks for a lower point by evaluating
# the residuals r along a few lines through x. Each evaluation is a "probe". The step lengths come
# from _verify/second_order.pxd. The Jacobian J is known, so no Hessian-vector products are needed.
#
# Gauss-Newton steps normally lead away from a saddle. But they can stop at one where J is singular.
# They can also stop at one if the start x0 lies on an axis of symmetry. And they stall on a
# plateau, where a variable has almost no effect. So four kinds of line are tried in turn:
#     lines that move the "slopeless" variables, whose columns of J are about 0;
#     lines in the null space of J;
#     lines that lead off a plateau;
#     one line along each variable that has never moved from x0.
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
# A probe along a variable that has never moved aims to change r by this fraction of |r|.
cdef const double PROBE_LENGTH = 0.03

# Lines are numbered from 1. Lines 1 and 2 move the slopeless variables. Lines 3 and 4 lie in the
# null space of J. Line 5 goes further into the null space. Line 6 moves all the variables that are
# on a plateau, and the next lines move one of them each.
cdef enum:
    SLOPELESS = 2
    NULL_SPACE = 4
    FAR_NULL_SPACE = 5
    PLATEAU = 6
    LAST_PLATEAU = PLATEAU + MAX_FLATS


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

    cdef double room(self, double sign) noexcept nogil:
        return 1 if self.now.lines >= PLATEAU else INFINITY

    cdef bint further_line(self) except -1 nogil:
        """Sets up the next line to probe, and returns False if none is left.

        A constant |r| along the null space of J has two possible causes. Some variables may be
        redundant, or a valley may fall too gently to show in J. To tell which, the line numbered
        FAR_NULL_SPACE moves the variables by up to half of their magnitudes."""
        cdef int line = self.now.lines
        set_all(self.run.probe, 0)
        if line > LAST_PLATEAU:
            if line > LAST_PLATEAU + MAX_FLATS or not aim_along_unmoved(
                    self.run, line - LAST_PLATEAU - 1):
                return False
            self.begin_trials(1, 0, 0).most = 1
        elif line >= PLATEAU:
            if aim_off_plateau(self.run, line - PLATEAU):
                self.begin_trials(1.0 / TRIAL_RATIO, 0, 0).longest = 1
                self.now.trials.both_sides = line == PLATEAU
        elif aim_along_singular(self.run, line):
            self.begin_trials(0.5 if line == FAR_NULL_SPACE else 1.0 / TRIAL_RATIO, 0, 0)
            self.now.trials.both_sides = True
            self.now.trials.longest = self.now.trials.t if line <= SLOPELESS else 0
        return True


cdef bint aim_along_singular(Run run, int line) except -1 nogil:
    """Sets `run.probe` to the direction of the line numbered `line`. The line either moves the
    slopeless variables or lies in the null space of J. Returns False if no such direction
    exists."""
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


cdef bint aim_off_plateau(Run run, int only) noexcept nogil:
    """Sets `run.probe` to the move that takes the variables on a plateau almost to 0, since
    exponentials and sigmoids level off far from 0. These variables are numbered from 1. If `only`
    is not 0, just the variable of that number moves. Returns False if there is no such new line."""
    cdef double least = significant(1, 1) * min(run.norm, run.pins.firm_norm)
    cdef Py_ssize_t j, count = 0
    for j in range(run.n):
        if run.x[j] and run.norms[j] * variable_size(run, j) <= least and not is_fixed(run, j):
            count += 1
            if not only or only == count:
                run.probe[j] = (VANISHED_FRACTION - 1) * run.x[j]  # r may have a pole at 0
    return count >= max(only, 2) if only else count > 0


cdef bint aim_along_unmoved(Run run, int skipped) noexcept nogil:
    """Sets `run.probe` along one variable that has never moved. The first `skipped` such variables
    are passed over. Returns False if none is left."""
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
