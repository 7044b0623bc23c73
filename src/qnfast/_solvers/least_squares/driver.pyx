"""Nonlinear least squares by a Levenberg-Marquardt method with a secant term.

An iteration has five stages. It linearizes the residuals r, solves the trust-region subproblem,
tests for a minimum, tries the step, and moves x. Each stage returns an Action, which names the next
stage. When a stage needs r or its Jacobian J, it writes the point to `request` and pauses. The
caller evaluates the user's function there, and calls `tell` to resume.

The secant term estimates the part of the Hessian that J'J leaves out.
"""
cimport cython
from libc.math cimport NAN

from qnfast._kernels.loops cimport fill
from qnfast._kernels.vectors cimport copy_of, new_square
from qnfast._kernels.views cimport weighted_max_norm
from qnfast._protocol.codes cimport BAD_GRADIENT, FLAT, KINK, MAXITER, RESIDUAL
from qnfast._protocol.driver cimport Driver, Outcome, Watch, counts_of

include "residuals.pxi"
include "linearization.pxi"
include "dense.pxi"
include "wide.pxi"
include "run.pxi"
include "secant.pxi"
include "subproblem.pxi"
include "correction.pxi"
include "success.pxi"
include "iterate.pxi"
include "trials.pxi"
include "probes.pxi"
include "diagnosis.pxi"
include "stall.pxi"
include "kinks.pxi"
include "ridges.pxi"
include "amplitudes.pxi"
include "pins.pxi"
include "covariance.pxi"


cdef Action tell_jacobian(Run run) except RAISED nogil:
    if not update_model(run):
        return retreat(run, BAD_GRADIENT)
    # The measured noise is stored relative to `run.terms`, the magnitude of the numbers summed in
    # r. If the new J has made `run.terms` much smaller, the relative noise must be recomputed.
    if run.here.noise > 10 * precision(run) * run.terms:
        return ALLOW_FOR_NOISE
    if not (run.radius or run.request.scales.given):
        observe_scales(run)
    if run.calls == 1 and run.residuals.y is not None and run.norm and run.maxiter and (
            place_amplitudes(run)):
        return RESTART
    if soften_pins(run):
        return restart_reweighted(run, run.x0)
    if not run.radius:
        run.radius = first_radius(run)
    return ITERATE if run.norm else end(run, RESIDUAL)


cdef Action iterate(Run run) except RAISED nogil:
    if not solve_subproblem(run, run.radius, run.uses_secant):
        run.uses_secant = False
        solve_subproblem(run, run.radius, False)
    clear_trials(&run.step)
    if run.on_ridge:
        return SAMPLE if run.step.predicted > 0 else FOLLOW_RIDGE
    run.verdict = first_order_test(run) if run.step.full else 0
    if run.verdict:
        return VERIFY
    if run.nit >= run.maxiter:
        return end(run, MAXITER)
    if is_stalled(run):
        return STALL
    if run.has_bend:
        correct_step(run, MAX_FIRST_CORRECTION)
    return ask_values(run, TRYING) if place_step(run) else STALL


cdef Action verify(Run run, Prober prober) except RAISED nogil:
    """Makes the final checks of an x that seems to have converged. Checks that the Jacobian is
    accurate, and looks for a lower point in case x is a saddle. May then take one last step."""
    if run.verdict == RESIDUAL:
        return SUCCEED
    if run.doubtful and may_diagnose(run):
        return DIAGNOSE
    if may_be_biased(run):
        return REFINE if run.remedies.diagnoses or run.nreset else DIAGNOSE
    if not run.polished and place_probe(run, prober):
        return ask_values(run, PROBING)
    if run.here.probed:  # the saddle check may have overwritten the factorization of J'J
        solve_subproblem(run, run.radius, False)
    if deserves_final_step(run) and place_step(run):
        run.step.final = True
        return ask_values(run, TRYING)
    return CLOSE


cdef Action close(Run run) noexcept nogil:
    """Ends a run that has converged. If a kink or a possibly wrong Jacobian remains to be examined,
    returns the stage that examines it instead."""
    if run.kinks and run.phase != LOCATING:
        return LOCATE_KINKS
    if run.doubtful and may_diagnose(run):
        return DIAGNOSE
    return end(run, FLAT) if is_flat(run) else SUCCEED


cdef Action tell(Run run, Prober prober) except RAISED nogil:
    """Passes the values or the Jacobian just computed to the stage that asked for them."""
    if run.phase == TRYING:
        return tell_trial(run)
    if run.phase == LINEARIZING:
        return tell_jacobian(run)
    if run.phase == STARTING:
        return tell_start(run)
    if run.phase == PROBING:
        return tell_probe(run, prober)
    if run.phase == DIAGNOSING:
        return tell_line_point(run)
    if run.phase == LOCATING:
        return tell_side(run)
    return tell_sample(run)


cdef int follow(Run run, Prober prober, Action action) except -1 nogil:
    """Runs one stage after another, until an evaluation is needed or the run has ended."""
    while action != WAIT:
        if action == ITERATE:
            action = iterate(run)
        elif action == JUDGE:
            action = judge(run)
        elif action == MOVE:
            action = move(run)
        elif action == VERIFY:
            action = verify(run, prober)
        elif action == CLOSE:
            action = close(run)
        elif action == SUCCEED:
            action = end(run, final_reason(run))
        elif action == RESTART:
            action = restart(run)
        elif action == STALL:
            action = choose_remedy(run)
        elif action == REFINE:
            action = refine_jacobian(run)
        elif action == DIAGNOSE:
            action = diagnose(run)
        elif action == ALLOW_FOR_NOISE:
            action = allow_for_noise(run)
        elif action == LOCATE_KINKS:
            action = locate_kinks(run)
        elif action == FOLLOW_RIDGE:
            action = follow_ridge(run)
        else:
            action = ask_sample(run)
    return 0


cdef inline bint is_without_effect(Run run, Py_ssize_t j) noexcept nogil:
    return run.has_jacobian and run.request.reason != RESIDUAL and (
        not run.here.slopeless_matter and has_no_slope(run, j))


cdef void describe(Run run, Outcome* outcome) noexcept nogil:
    cdef Py_ssize_t j
    run.has_jacobian &= not run.residuals.softened
    outcome.x, outcome.g, outcome.extra = &run.x[0], &run.gradient[0], &run.values[0]
    outcome.f = run.residuals.cost(run.true_norm)
    outcome.counts = counts_of(&run.request, run.nit, run.nreset)
    for j in range(run.n):
        run.gradient[j] = run.g[j] * run.norms[j] * run.norm if run.has_jacobian else NAN
        outcome.counts.detail += is_without_effect(run, j)


@cython.final
cdef class FitDriver(Driver):
    cdef Run run
    cdef Prober prober

    def __init__(self, plan, dict tables):
        """`tables` maps names to contiguous arrays of doubles, all optional. "lower" and "upper"
        are the bounds, "y" is the data, and "weights" multiplies the residuals. When many data sets
        are fitted in one call, "y" and "weights" may have one row per data set."""
        self.watch = None if plan.full else Watch()
        self.run = Run(plan, tables, self.watch)
        self.request, self.prober = &self.run.request, Prober(self.run)

    cdef int start(self, const double* x0) except -1 nogil:
        self.run.start(x0)
        forget_secant(self.run)
        ask_values(self.run, STARTING)
        return 0

    cdef int tell(self) except -1 nogil:
        follow(self.run, self.prober, tell(self.run, self.prober))
        return follow(self.run, self.prober, review_pins(self.run))

    cdef void conclude(self, Outcome* outcome) noexcept nogil:
        describe(self.run, outcome)

    cdef int export(self, double* out) except -1 nogil:
        """Writes the covariance matrix of x to `out`, if the fit has succeeded or has stopped at a
        kink of the cost. Otherwise fills `out` with NaN."""
        cdef int reason = self.request.reason
        if self.run.dense and self.run.has_jacobian and (0 < reason <= RESIDUAL or reason == KINK):
            return write_covariance(self.run, <Dense>self.run.J, out)
        fill(self.run.n * self.run.n, NAN, out)
        return 0

    def progress(self):
        """Returns this iteration's figures for the progress log."""
        run = self.run
        return (run.nit, run.residuals.cost(run.true_norm),
                weighted_max_norm(run.norms, run.g) * run.norm, NAN,
                run.step_max, run.request.nfev, run.request.njev)

    def point(self):
        return copy_of(self.run.x), self.values()

    def values(self):
        return copy_of(self.run.values)

    # Call the methods below only after `Driver.outcome` has collected the result of the run.

    def covariance(self):
        cdef double* data
        matrix = new_square(self.run.n, &data)
        self.export(data)
        return matrix

    def without_effect(self):
        return [j for j in range(self.run.n) if is_without_effect(self.run, j)]

    def jacobian(self):
        """Returns (J, factors). To get the final Jacobian, multiply row i of J by factors[i]. If J
        needs no scaling, `factors` is None. If the run has no Jacobian, both are None."""
        run, residuals = self.run, self.run.residuals
        if not run.has_jacobian:
            return None, None
        if run.in_place:
            apply_curvatures(run, <Dense>run.J)
            return (<Dense>run.J).matrix() * copy_of(run.norms), None
        if residuals.loss != LINEAR:
            write_row_factors(run, False, residuals.slopes)
            return run.J.matrices[0], copy_of(residuals.slopes)
        return run.J.matrices[0], None if residuals.weights is None else copy_of(residuals.weights)
