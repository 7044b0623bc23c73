"""`root`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Unpack

from numpy.typing import ArrayLike

from qnfast._base import inputs
from qnfast._evaluate.native import jacobian_function, residual_function
from qnfast._problems.equations import Equations
from qnfast._problems.keywords import RootKeywords
from qnfast._problems.options import RootOptions, is_autodiff
from qnfast._problems.shapes import flat, flat_bounds, flat_start, shaped
from qnfast._problems.system import METHODS, SystemPlan
from qnfast._results.result import Result
from qnfast._run.scipy_methods import call_scipy, only_scipy_has
from qnfast._run.solve import solve, with_autodiff

KEEP_SHAPE = ("broyden1", "broyden2", "anderson")  # as in SciPy


def root(
    fun: Any,
    x0: ArrayLike,
    args: Any = (),
    method: str | None = None,
    jac: Callable[..., Any] | bool | str | None = None,
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    **keywords: Unpack[RootKeywords],
) -> Result:
    """Solve n equations in n unknowns. The arguments are those of `scipy.optimize.root`.

    Parameters
    ----------
    fun : callable or NativeObjective
        The residual, ``fun(x, *args) -> array of n values``. NaN or inf means that x is
        outside the domain. With `elements`, the matrix A of the linear part, or None.
    x0 : array_like
        The starting point, of any shape. With "broyden1", "broyden2" and "anderson", `fun`
        and `jac` get x in that shape, and otherwise flat; ``result.x`` likewise.
    args : tuple
        Further arguments of `fun`, `jac` and the element functions.
    method : {"broyden1", "broyden2", "psb", "schubert", "partitioned", "anderson"}, optional
        The update. By default, or with "hybr", it follows from `elements` and `jac_sparsity`,
        or is Broyden's first. "anderson" is for a fixed point, with ``fun(x) = G(x) - x``.
        With a method that only SciPy has, such as "lm" or "krylov", the call goes to SciPy
        unchanged, and the result is SciPy's. The keywords below are then refused.
    jac : callable, True or "autodiff", optional
        The Jacobian, dense or sparse, or True if `fun` returns ``(residual, Jacobian)``. It
        is used at the start, and when progress stops. By default, forward differences.
        "autodiff" is as in `minimize`, and gives a dense matrix.
    tol : float, optional
        The largest residual allowed. By default a root is confirmed by measurement, whatever
        the units of the equations and the variables.
    callback : callable, optional
        ``callback(x, residual)`` or ``callback(intermediate_result)``, after each iteration.
        Raising StopIteration ends the run.
    options : dict, optional
        Any of the keywords.
    **keywords
        Those below.

    Returns
    -------
    Result
        `fun` is the residual vector, and `jac` the last approximation to the Jacobian. Only a
        point whose residual is the lowest yet counts as an iteration, but for "anderson" and
        ``line_search="none"``.

    Other Parameters
    ----------------
    bounds : sequence of (lower, upper) or scipy.optimize.Bounds, optional
        `fun` is never called outside them, and `x0` is moved inside. Not with `elements`.
    x_scale : float or array_like, optional
        How far each variable must move to matter. Give it for one that is mostly an offset, or
        that starts at 0 and is far from 1 in size.
    jac_sparsity : array_like or sparse matrix, optional
        Where the Jacobian may be nonzero. One call then differences many columns.
    elements : sequence of (function, variables, equations), optional
        For the system ``A @ x + sum of function(S @ x, *args)``. `variables` is a list of indices
        or the matrix S, and `equations` lists the rows to which that function is added. One
        evaluation is one call of every function.
    jac0 : float, matrix or "difference", optional
        The first Jacobian, which may be singular; a number is a multiple of the identity, or of
        each element's. By default it comes from `jac` or from differences. For "anderson" without
        `jac` or a pattern it is -1, the plain iteration, and -1 / beta mixes by beta.
    max_rank : int, optional
        Keep only so many updates, and no matrix. By default 5 for "anderson", and 50 for
        "broyden1" above 5000 unknowns. A singular `jac0` then stands for the identity. Without
        `jac` or a pattern, inexact Newton steps take over if the updates fail.
    restart : bool, default True
        False gives Griewank's method as published: plain norms, steps of either sign, and no trust
        region, further starts or new Jacobians.
    line_search : {"griewank", "none"}
        "none" takes full steps, which may raise the residual. With `restart`, they still keep to
        the trust region, and a hundredfold rise is refused.
    fatol : float, optional
        The same as `tol`.
    ftol, xatol, xtol : float, optional
        Further conditions, as in SciPy: on the residual against the first, on the step, and on
        the step against x. With one of them, `fatol` defaults to 6e-6.
    jac_options : dict, optional
        SciPy's "alpha", "max_rank" and "M".
    maxiter, maxfun, maxtime, trace, progress, disp
        As in `minimize`. `maxiter` defaults to 200 (n + 10). In the trace, `fun` is the residual's
        2-norm and `gnorm` its largest component.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.root(lambda x: x**2 - 4, [1.0]).x.round(6)
    array([2.])
    """
    if only_scipy_has("root", method, METHODS):
        return call_scipy("root", keywords, fun, x0, args, method, jac, tol, callback, options)
    settings = RootOptions(keywords, options)
    x, shape = flat_start(x0)
    if shape is not None:
        settings.bounds = flat_bounds(settings.bounds, shape)
        settings.x_scale = flat(settings.x_scale, shape, "x_scale")
    if is_autodiff(jac):
        fun = residual_function(fun)
    fun, jac, args, recorded = with_autodiff(fun, jac, inputs.extra_arguments(args))
    jac = None if inputs.is_false(jac) else jacobian_function(jac)
    plan = SystemPlan(len(x), method, jac, tol, settings)
    if plan.name != "partitioned":
        fun = residual_function(fun)
    if plan.automatic or plan.name not in KEEP_SHAPE:
        shape = None
    elif shape is not None:
        fun, jac = shaped(fun, shape), shaped(jac, shape)
    return solve(Equations(fun, jac, args, plan, shape), x, callback, recorded=recorded)
