"""`root`. The work is in `_roots`, which imports scipy.sparse and so is loaded on first use."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from qnfast._base import inputs
from qnfast._plan.options import RootOptions
from qnfast._results.result import Result


def root(
    fun: Any,
    x0: ArrayLike,
    args: Any = (),
    method: str | None = None,
    jac: Callable[..., Any] | bool | None = None,
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    **keywords: Any,
) -> Result:
    """Solve n equations in n unknowns. The arguments are those of `scipy.optimize.root`.

    Parameters
    ----------
    fun : callable
        The residual, ``fun(x, *args) -> array of shape (n,)``. NaN or inf means that x is
        outside the domain. With `elements`, the matrix A of the linear part, or None.
    x0 : array_like, shape (n,)
        The starting point.
    args : tuple
        Further arguments of `fun`, `jac` and the element functions.
    method : {"broyden1", "broyden2", "psb", "schubert", "partitioned"}, optional
        The update. By default it follows from `elements` and `jac_sparsity`, or is "broyden1".
    jac : callable or True, optional
        The Jacobian, dense or sparse, or True if `fun` returns ``(residual, Jacobian)``. It
        is used at the start, and when progress stops. By default, forward differences.
    tol : float, optional
        The largest residual allowed. By default 1e-8, and small against the first residual.
    callback : callable, optional
        ``callback(x, residual)`` or ``callback(intermediate_result)``, after each iteration.
        Raising StopIteration ends the run.
    options : dict, optional
        Any of the keywords.
    **keywords
        `jac0`, `jac_sparsity`, `elements`, `line_search`, `max_rank`, `restart`, `maxiter`,
        `maxfun`, `maxtime`, `trace`, `progress`, `disp`, and SciPy's `fatol`, `ftol`, `xatol`,
        `xtol` and `jac_options`. docs/equations.md describes each.

    Returns
    -------
    Result
        `fun` is the residual vector, and `jac` the last approximation to the Jacobian.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.root(lambda x: x**2 - 4, [1.0]).x.round(6)
    array([2.])
    """
    from qnfast._calls.equations import solve

    settings = RootOptions(keywords, options)
    x, args = inputs.start_point(x0), inputs.extra_arguments(args)
    return solve(fun, x, args, method, None if jac is False else jac, tol, callback, settings)
