# Recovers from a "stall", in which even very short steps are rejected or gain nothing.
#
# Three remedies are tried. The first is a test for noise, kinks or a wrong Jacobian J. The second
# is more accurate finite differences. The third is a reset of the trust region. If the residuals
# are smooth, J is right and still no step helps, then x is a minimum.
# Uses: diagnosis, iterate, run
from qnfast._kernels.views cimport assign
from qnfast._numerics.precision cimport is_single
from qnfast._protocol.codes cimport DOMAIN_EDGE, NO_PROGRESS, NOISE_FLOOR

cdef const int MAX_IDLE_STEPS = 4  # a stall is this many consecutive steps with negligible gain


cdef bint is_stalled(Run run) noexcept nogil:
    """Whether the steps have stopped making progress. One badly predicted step counts as a stall
    too, if finite-difference errors in J can explain it. In single precision those errors are
    large. They are then assumed to be the cause, except in the first iterations."""
    if can_refine_jacobian(run) and (run.here.failures or run.mispredicted) and (
            run.doubtful or is_single(run.request.digits) and run.nit > 3 * MAX_IDLE_STEPS
            or run.step.predicted <= min(column_error(run) / run.J.pivot,
                                         MAX_DIFFERENCE_ERROR) ** 2):
        return True
    return run.progress.idle >= MAX_IDLE_STEPS or not run.step.predicted > (
        max(MIN_DECREASE, decrease_error(run)) if run.here.failures else 0)


cdef Action choose_remedy(Run run) noexcept nogil:
    run.progress.idle = run.verdict = 0
    if not run.progress.remedied_f:
        run.progress.remedied_f = run.norm
    if run.on_ridge:
        return FOLLOW_RIDGE
    if run.remedies.found_kink:
        return LOCATE_KINKS
    if may_diagnose(run) and (
            run.doubtful or can_refine_jacobian(run) and not run.remedies.diagnoses):
        return DIAGNOSE
    if can_refine_jacobian(run):
        return REFINE
    if not run.remedies.renewed_region:
        run.remedies.renewed_region = True
        if not run.here.diagnosed:
            run.remedies.diagnoses = 0
        if not run.scales_region:
            assign(run.D, run.norms)
        renew_region(run)
        return ITERATE
    if run.here.undefined:
        return end(run, DOMAIN_EDGE)
    if run.unsolved:
        return end(run, NO_PROGRESS)
    run.verdict, run.step.full = NOISE_FLOOR, False
    return VERIFY


cdef Action refine_jacobian(Run run) noexcept nogil:
    run.request.differences.accurate = True
    run.polished = run.doubtful = False
    if not run.verdict:
        renew_region(run)
    return ask_jacobian(run)
