"""SciPy's `leastsq`."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._interop.entry_points import transposed
from qnfast._problems.curves import Curve
from qnfast._problems.fit_plan import plan_fit
from qnfast._results.minpack import minpack_details, minpack_status
from qnfast._run.least_squares import first_residuals, warn_without_effect
from qnfast._run.solve import solve


def leastsq(
    func: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    Dfun: Callable[..., Any] | None = None,
    full_output: bool = False,
    col_deriv: bool = False,
    ftol: float = 1.49012e-8,
    xtol: float = 1.49012e-8,
    gtol: float = 0.0,
    maxfev: int = 0,
    epsfcn: float | None = None,
    factor: float = 100,
    diag: ArrayLike | None = None,
) -> Any:
    """`scipy.optimize.leastsq`, by the method of `least_squares`.

    Parameters
    ----------
    func : callable
        The residuals, ``func(x, *args)``.
    Dfun : callable, optional
        Their Jacobian. By default, differences.
    x0, args, full_output, col_deriv, maxfev, epsfcn, factor, diag
        As in `fsolve`.
    ftol, xtol, gtol : float
        As in `least_squares`.

    Returns
    -------
    x, ier
        Or with `full_output`, ``(x, cov_x, infodict, mesg, ier)``. `cov_x` is inv(J'J), or None if
        that is singular. `ier` is 1 to 4 for a success, 5 for a limit, and otherwise 6.
        With `full_output`, an empty `x0` gives the residuals and an `ier` of 0.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.leastsq(lambda x: [x[0] - 1, x[0] - 2], [0.0])[0].round(6)
    array([1.5])
    """
    x = inputs.finite_array(x0, "x0").ravel()
    func, args, n = inputs.function(func, "func"), inputs.extra_arguments(args), len(x)
    if full_output and n == 0:
        return _without_variables(x, first_residuals(np.ravel(func(x.copy(), *args)), None))
    x = inputs.start_point(x)
    jac = None if Dfun is None else inputs.function(Dfun, "Dfun")
    x_scale = None if diag is None else 1 / inputs.positive_vector(diag, n, "diag")
    maxfun = inputs.limit(maxfev, "maxfev", least=0) or None
    plan = plan_fit(n, jac, ftol=ftol, xtol=xtol, gtol=gtol, x_scale=x_scale, maxfun=maxfun)
    first = first_residuals(np.ravel(func(x.copy(), *args)), None)
    if len(first) < n:
        raise TypeError(
            f"func returns {len(first)} residuals, but needs one for each of the {n} variables"
        )
    if jac is not None and col_deriv:
        jac = transposed(jac, "Dfun")
    plan.absolute = True
    plan.complete(len(first), False)
    problem = Curve(func, jac, args, plan, {})
    problem.wants_jacobian = full_output
    result = solve(problem, x, None, None, first)
    warn_without_effect(result)
    if full_output:
        inverse = result.covariance if np.isfinite(result.covariance).all() else None
        details = minpack_details(result, result.model, result.jac)
        return result.x, inverse, details, result.message, minpack_status(result)
    if not result.success:
        warnings.warn(result.message, RuntimeWarning, 2)
    return result.x, minpack_status(result)


def _without_variables(x: Array, residuals: Array) -> Any:
    """MINPACK reports this without raising, and lmfit relies on it to map two parameters' cost."""
    factors = {"fjac": np.empty((0, len(residuals))), "ipvt": np.empty(0, int), "qtf": np.empty(0)}
    details = {"fvec": residuals, "nfev": 1, "njev": 0} | factors
    return x, None, details, "x0 is empty, so there is nothing to fit.", 0
