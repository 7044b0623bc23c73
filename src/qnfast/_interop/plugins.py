"""qnfast's methods in the two places where SciPy takes a plug-in."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

from qnfast._problems.keywords import PluginKeywords
from qnfast._problems.options import Options
from qnfast._problems.presets import find_preset, names_constrained
from qnfast._run.minimize import minimize
from qnfast.updates import BFGS, Update


class ScipyMethod(partial[Any]):
    __module__ = "qnfast._pickled"

    def lower(self) -> str:
        """shgo takes any method for a name, and looks up by that which arguments to pass."""
        return "slsqp"


def scipy_method(
    method: str | Update | None = None, **keywords: Unpack[PluginKeywords]
) -> Callable[..., Any]:
    """Make a ``method`` for `scipy.optimize.minimize`, and so for libraries built on it.

    Parameters
    ----------
    method : str or Update, optional
        As in `minimize`.
    **keywords
        As in `minimize`. SciPy's ``options`` take precedence. SciPy hides a ``jac`` string
        from such a method, so choose the scheme here with `finite_diff`.

    Returns
    -------
    callable
        It can be pickled, and returns a `scipy.optimize.OptimizeResult`.

    Examples
    --------
    >>> import qnfast as qn
    >>> from scipy import optimize
    >>> optimize.minimize(optimize.rosen, [-1.2, 1], method=qn.scipy_method()).x.round(3)
    array([1., 1.])
    """
    if not names_constrained(method):
        find_preset(method)
    Options({name: value for name, value in keywords.items() if name != "tol"})
    return ScipyMethod(_minimize_for_scipy, method, keywords)


def _minimize_for_scipy(
    method: Any,
    keywords: dict[str, Any],
    fun: Any,
    x0: Any,
    /,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Any = None,
    **options: Any,
) -> Any:
    # hess and hessp pass without a warning: statsmodels sends them to every method.
    from scipy.optimize import OptimizeResult

    options = keywords | options
    tol = options.pop("tol", None)
    return OptimizeResult(
        minimize(
            fun, x0, args, method, jac, None, None, bounds, constraints, tol, callback, options
        )
    )


_minimize_for_scipy.__module__ = "qnfast._pickled"


def scipy_hessian(update: Update | None = None) -> Any:
    """Make a ``hess`` for SciPy's trust-constr, or for a `NonlinearConstraint`.

    Parameters
    ----------
    update : Update, optional
        A symmetric update. The default is BFGS. SR1 may make the matrix indefinite, as a trust
        region allows; the others skip a step without positive curvature.

    Returns
    -------
    scipy.optimize.HessianUpdateStrategy

    Examples
    --------
    >>> import qnfast as qn
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> hess = qn.scipy_hessian(qn.updates.SR1())
    >>> minimize(rosen, [-1.2, 1], method="trust-constr", jac=rosen_der, hess=hess).x.round(3)
    array([1., 1.])
    """
    from qnfast._interop.hessian_strategy import Strategy

    return Strategy(BFGS() if update is None else update)
