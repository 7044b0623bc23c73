"""Why a run ended, and what to tell the user about it."""

from __future__ import annotations

from enum import IntEnum


class Reason(IntEnum):
    """Why a run ended. It is finer than ``status``, and ``message`` says what to try.

    ========================================  ======  ============================================
    member                                    status  meaning
    ========================================  ======  ============================================
    ``GRADIENT``, ``RESIDUAL``                0       the gradient or the residual is small enough
    ``NOISE_FLOOR``                           0       a solution, to within rounding or noise
    ``STEP``, ``DECREASE``                    0       the step, or what it gains, is small enough
    ``MAXITER``, ``MAXFUN``, ``MAXTIME``      1       a limit was reached
    ``RUNNING``                               1       the run has not ended, or was never begun
    ``WRONG_GRADIENT``                        2       a derivative disagrees with the values
    ``PRECISION``                             2       noise hides any further progress
    ``KINK``                                  2       the gradient jumps
    ``FLAT``                                  2       f does not change, or a residual only decays
    ``UNBOUNDED``                             2       f falls without end
    ``LOCAL_MINIMUM``                         2       of the residual's norm, and not a root
    ``INFEASIBLE``                            2       no point was found that meets the constraints
    ``NO_PROGRESS``                           2       a stall with no clear cause
    ``BAD_START``, ``BAD_GRADIENT``           3       f, or its derivative, is NaN or inf
    ``DOMAIN_EDGE``                           3       every step leads to NaN or inf
    ``STOPPED``, ``EXCEPTION``                99      by a callback's StopIteration, or by an error
    ``MASKED``                                99      a row of a batch was left out, as was asked
    ========================================  ======  ============================================

    Least squares has the same reasons, but SciPy's codes for ``status``.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.minimize(lambda x: x[0], [0.0]).reason
    <Reason.UNBOUNDED: 25>
    """

    __module__ = "qnfast"

    # The values are shared with codes.pxd, and stored in checkpoints.
    RUNNING = 0
    GRADIENT = 1
    NOISE_FLOOR = 2
    STEP = 3
    DECREASE = 4
    RESIDUAL = 5
    MAXITER = 10
    MAXFUN = 11
    MAXTIME = 12
    NO_PROGRESS = 20
    PRECISION = 21
    WRONG_GRADIENT = 22
    KINK = 23
    FLAT = 24
    UNBOUNDED = 25
    LOCAL_MINIMUM = 26
    BAD_START = 30
    BAD_GRADIENT = 31
    DOMAIN_EDGE = 32
    STOPPED = 40
    EXCEPTION = 41
    INFEASIBLE = 27
    MASKED = 42


STATUS = {reason: (0, 1, 2, 3, 99)[reason // 10] if reason else 1 for reason in Reason}

STILL_FALLING = " f was still falling, so x is not yet a minimum."
SAFEGUARDED = (
    " A safeguard replaced {} of the updates, which would have made the matrix singular or "
    "indefinite."
)
BAD_ROW = (
    " In a batch, the row may also have a start of NaN or crossed bounds; or, if it is a curve, an "
    "error bar of 0 or fewer points than parameters."
)
WITHOUT_EFFECT = " But {} of the variables had no effect there."

MESSAGES = {
    Reason.RUNNING: "Not finished: this is the best point so far.",
    Reason.GRADIENT: "Converged: the gradient is within tolerance.",
    Reason.NOISE_FLOOR: "Converged: x is a minimum to within the measured noise of f and its "
    "gradient.",
    Reason.STEP: "Converged: the last step is within xrtol.",
    Reason.DECREASE: "Converged: what a step gains is negligible, or within ftol.",
    Reason.RESIDUAL: "Converged: the residual is within tolerance.",
    Reason.MAXITER: "Stopped at the iteration limit. Raise maxiter, or start again from x.",
    Reason.MAXFUN: "Stopped at the evaluation limit. Raise maxfun, or start again from x.",
    Reason.MAXTIME: "Stopped at the time limit. Raise maxtime, or start again from x.",
    Reason.NO_PROGRESS: "No progress: no step lowers f, although the gradient is not small. The "
    "problem may be badly scaled, noisy or not smooth. Try x_scale, and qnfast.check_gradient.",
    Reason.PRECISION: "No progress: rounding error or noise in f and its gradient hides any "
    "further decrease. Loosen any gtol, supply an exact gradient, centre the variables, or compute "
    "f more precisely.",
    Reason.WRONG_GRADIENT: "No progress: the gradient disagrees with differences of f, most of "
    "all in component {culprit}. Check jac with qnfast.check_gradient.",
    Reason.KINK: "No progress: the gradient jumps at x, so f has a kink there (it is not smooth), "
    "or the gradient is noisy. x may or may not be a minimum. Smooth f, or use bounds.",
    Reason.FLAT: "No progress: f is flat around x to within rounding, so differences give no "
    "gradient. Start elsewhere, set x_scale, or remove any large constant from f.",
    Reason.UNBOUNDED: "No minimum: f appears to be unbounded below, or to fall forever as x "
    "grows. Check the sign of f, or add bounds.",
    Reason.LOCAL_MINIMUM: "No progress: x is near a local minimum of the residual's norm that is "
    "not a root. The system may have no root; otherwise try another x0.",
    Reason.INFEASIBLE: "Infeasible: no point was found that meets the constraints. Their violation "
    "is least at x, where {culprit} is off the most. Check them, or try another x0.",
    Reason.BAD_START: "Not finite: fun gives NaN or inf at x0. Check the data for missing values, "
    "and start inside the function's domain.",
    Reason.BAD_GRADIENT: "Not finite: the derivative has NaN or inf at x, although fun has none. "
    "Check jac, or start further inside the function's domain.",
    Reason.DOMAIN_EDGE: "Not finite: fun gives NaN or inf just beyond x, and no shorter step "
    "helps. If that is the edge of its domain, give it as bounds or change variables.",
    Reason.STOPPED: "Stopped: the callback raised StopIteration.",
    Reason.EXCEPTION: "Stopped by an exception: this is the best point so far.",
    Reason.MASKED: "Skipped: this row is masked, or all of its points are left out.",
}

FROM_FURTHER_START = (
    " The descent from x0 led to no root. This one was found from a further start, and may be "
    "far from x0."
)

ROOT_MESSAGES = MESSAGES | {
    Reason.NOISE_FLOOR: "Converged: the residual is as small as rounding or its measured noise "
    "allows.",
    Reason.NO_PROGRESS: "No progress: the residual falls too slowly, or not as its Jacobian says. "
    "Try another x0, check any jac, and check that fun is smooth.",
    Reason.PRECISION: "No progress: x is as close to a root as rounding or noise allows, but the "
    "residual is above the tolerance. Loosen tol, or scale the equations.",
    Reason.WRONG_GRADIENT: "No progress: the Jacobian disagrees with differences of fun; check any "
    "jac, or leave it out.",
    Reason.FLAT: "No root: the residual only decays, or has become 0 over a whole region, as by "
    "underflow. Try another x0, add bounds, or give tol if such a point will do.",
    Reason.DOMAIN_EDGE: "Not finite: fun gives NaN or inf just beyond x, and no shorter step "
    "helps. Start elsewhere, give bounds, or change variables so that fun is defined everywhere.",
}

CONSTRAINED_MESSAGES = MESSAGES | {
    Reason.RUNNING: "Not finished: this is the last iterate.",
    Reason.GRADIENT: "Converged: the constraints are met, and the gradient of the Lagrangian is "
    "within tolerance.",
    Reason.DECREASE: "Converged: the constraints are met, and a further step gains too little.",
    Reason.NOISE_FLOOR: "Converged: the conditions of a constrained minimum hold to within "
    "rounding or noise.",
    Reason.NO_PROGRESS: "No progress: no step helps, although x is no constrained minimum. Check "
    "each jac with qnfast.check_gradient, check that f and the constraints are smooth, or try "
    "x_scale.",
    Reason.WRONG_GRADIENT: "No progress: the derivatives of fun or of a constraint disagree with "
    "its values. Check each jac with qnfast.check_gradient.",
    Reason.PRECISION: "No progress: x nearly meets the conditions of a minimum, but rounding or "
    "noise is in the way, or the constraints just conflict. See maxcv; give feasibility_tol, or "
    "loosen any gtol.",
    Reason.KINK: "No progress: f or a constraint has a kink at x, as abs and max do. x may or may "
    "not be a minimum. Write the smooth pieces as constraints of their own.",
    Reason.BAD_START: "Not finite: {culprit} gives NaN or inf at x0. Check the data for missing "
    "values, and start inside its domain.",
    Reason.BAD_GRADIENT: "Not finite: the derivative of fun or of a constraint has NaN or inf at "
    "x0. Check each jac, or start further inside their domain.",
    Reason.DOMAIN_EDGE: "Not finite: fun or a constraint gives NaN or inf just beyond x, and no "
    "shorter step helps. Give that edge as bounds or as a LinearConstraint.",
    Reason.EXCEPTION: "Stopped by an exception: this is the last iterate.",
}

FIT_MESSAGES = MESSAGES | {
    Reason.GRADIENT: "Converged: the residual's cosine with each column of jac is below gtol.",
    Reason.DECREASE: "Converged: a full step would lower the cost by less than ftol of itself.",
    Reason.STEP: "Converged: a full step is within xtol, or within rounding.",
    Reason.RESIDUAL: "Converged: the residual is as small as rounding allows.",
    Reason.NOISE_FLOOR: "Converged: no step lowers the cost by more than its rounding or noise.",
    Reason.MAXFUN: "Stopped at the evaluation limit. Raise max_nfev or maxfun, or start again from "
    "x.",
    Reason.NO_PROGRESS: "No progress: the sparse Jacobian is too ill-conditioned for its steps to "
    "be found, so x may not be a minimum. Weigh the residuals more evenly, or regularize.",
    Reason.PRECISION: "No progress: the residuals are so noisy that x is hardly determined. "
    "Compute them more precisely, and with any random numbers fixed.",
    Reason.WRONG_GRADIENT: "No progress: jac disagrees with differences of the residuals. Check "
    "it, or leave it out.",
    Reason.KINK: "No progress: the residuals have a kink or a jump at x, as abs, max and where "
    "make. x may or may not be a minimum.",
    Reason.FLAT: "No progress: no variable has any effect on the residuals at x. Start elsewhere, "
    "and check that the function does not round or ignore them.",
    Reason.BAD_START: "Not finite: the residuals have NaN or inf at the start. Check the data for "
    "missing values, and start where the model is defined and does not overflow. A model of counts "
    "must be positive wherever they are.",
}

# SciPy's, for least_squares.
FIT_STATUS = {
    **dict.fromkeys(Reason, -1),
    **dict.fromkeys([Reason.RUNNING, Reason.MAXITER, Reason.MAXFUN, Reason.MAXTIME], 0),
    Reason.MASKED: 0,
    Reason.GRADIENT: 1,
    Reason.DECREASE: 2,
    Reason.NOISE_FLOOR: 2,
    Reason.STEP: 3,
    Reason.RESIDUAL: 3,
    Reason.STOPPED: -2,
}
