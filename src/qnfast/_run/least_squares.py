"""`least_squares`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._evaluate.native import (
    FIT_SIGNATURE,
    NativeObjective,
    jacobian_function,
    residual_function,
)
from qnfast._problems.fit import LeastSquares
from qnfast._problems.fit_plan import NO_BOUNDS, fit_bounds, plan_fit, start_within
from qnfast._problems.keywords import FIT_TOLERANCE, FitKeywords
from qnfast._results.reasons import Reason
from qnfast._results.result import Result, attach
from qnfast._run.observers import taking_result
from qnfast._run.solve import solve, with_autodiff


def least_squares(
    fun: Any,
    x0: ArrayLike,
    jac: Callable[..., Any] | str = "2-point",
    bounds: Any = NO_BOUNDS,
    method: str = "trf",
    ftol: float | None = FIT_TOLERANCE,
    xtol: float | None = FIT_TOLERANCE,
    gtol: float | None = FIT_TOLERANCE,
    x_scale: ArrayLike | str | None = None,
    loss: Callable[[Array], Any] | str = "linear",
    f_scale: float = 1.0,
    diff_step: ArrayLike | None = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    **keywords: Unpack[FitKeywords],
) -> Result:
    """Minimize a sum of squares. The arguments are those of `scipy.optimize.least_squares`.

    Parameters
    ----------
    fun : callable or NativeObjective
        The m residuals, ``fun(x, *args, **kwargs)``. NaN or inf means that x is outside the domain.
    x0 : array_like, shape (n,)
        The starting point.
    jac : callable or {"autodiff", "2-point", "3-point", "cs"}
        The m x n Jacobian, as an array, a sparse matrix or a LinearOperator; or its differences.
        That of native residuals is native too. "autodiff" is as in `minimize`, and is dense.
    bounds : (lower, upper) or scipy.optimize.Bounds
        Each a number, or one for each variable. Equal ones hold a variable.
    method : {"trf", "dogbox", "lm"}
        All name the one method: a Gauss-Newton trust region with a secant term.
    ftol : float or None
        The run ends when a full step would lower the cost by less than this share. With None, it
        goes on as far as rounding allows.
    xtol, gtol : float or None
        If above 1e-7, these end it sooner: when a full step changes each variable by less than
        `xtol` of itself, or when the residual's cosine with each column of the Jacobian is below
        `gtol`.
    x_scale : array_like or "jac", optional
        The size of each variable. By default the Jacobian's columns give it.
    loss : {"linear", "soft_l1", "huber", "cauchy", "arctan"} or callable
        The cost is the sum of ``f_scale**2 * loss((r / f_scale)**2) / 2``. A callable returns its
        values and two derivatives, in the shape (3, m), and must be least at 0.
    f_scale : float
        The residual at which a robust loss sets in.
    diff_step : array_like, optional
        A fixed relative step for differences. By default the steps adapt.
    tr_solver : {"exact", "lsmr"}, optional
        With "lsmr", a sparse Jacobian is only multiplied by, and not factored.
    tr_options : dict, optional
        Ignored.
    jac_sparsity : array_like or sparse matrix, shape (m, n), optional
        Where the Jacobian may be nonzero. One call then differences many columns.
    max_nfev : int, optional
        A limit on the calls of `fun`, not counting those for differences.
    verbose : {0, 1, 2}
        Prints the result, and with 2 each iteration too.
    args, kwargs : tuple and dict
        Further arguments of `fun` and `jac`.
    callback : callable, optional
        ``callback(x)`` or ``callback(intermediate_result)``, after each iteration. Raising
        StopIteration ends the run.
    workers : int or map-like callable, optional
        Evaluates the points of differences in parallel.
    **keywords
        `m`, the number of residuals, which native ones need; and `maxiter`, `maxfun`, `maxtime`,
        `trace`, `progress` and `disp`, as in `minimize`.

    Returns
    -------
    Result
        With SciPy's fields `x`, `cost`, `fun`, `jac`, `grad`, `optimality`, `active_mask`, `nfev`,
        `njev`, `status`, `message` and `success`; and `reason` and `nit`. `nfev` counts every call.

    Warns
    -----
    OptimizeWarning
        If a variable has no effect on the residuals at the end. `without_effect` then lists it.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.least_squares(lambda x: [x[0] - 1, x[0] - 2, x[0] * x[1] - 3], [1.0, 1.0]).x.round(6)
    array([1.5, 2. ])
    """
    x, verbose = inputs.start_point(x0), verbosity(verbose)
    fun, jac, args, recorded = with_autodiff(*bound_functions(fun, jac, args, kwargs))
    plan = plan_fit(
        len(x),
        jac,
        method=method,
        ftol=ftol,
        xtol=xtol,
        gtol=gtol,
        x_scale=x_scale,
        loss=loss,
        f_scale=f_scale,
        diff_step=diff_step,
        tr_solver=tr_solver,
        tr_options=tr_options,
        jac_sparsity=jac_sparsity,
        max_nfev=max_nfev,
        **keywords,
    )
    tables = fit_bounds(bounds, len(x))
    x = start_within(x, tables, "x0")
    problem, first = LeastSquares(fun, jac, args, plan, tables), None
    if not isinstance(fun, NativeObjective):
        first = first_residuals(fun(x.copy(), *args), plan.options.m)
    sparse = jac_sparsity is not None and not plan.in_place
    if callable(jac) and first is not None and np.isfinite(first).all():
        problem.jac = known = Known(jac, x, args)
        sparse = inputs.is_sparse(known.value) or inputs.is_operator(known.value)
    m = native_count(plan.options.m) if first is None else len(first)
    plan.complete(m, sparse, covariance=False)
    plan.options.disp |= verbose > 0
    plan.reports_jacobian = True
    callback = _printing(callback) if verbose > 1 else callback
    result = solve(problem, x, callback, workers, first, recorded)
    if result.reason == Reason.BAD_START:
        raise_for(result, ValueError(result.message))
    warn_without_effect(result)
    return result


def verbosity(verbose: Any) -> int:
    if verbose not in (0, 1, 2):
        raise ValueError(f"verbose must be 0, 1 or 2, not {verbose!r}")
    return int(verbose)


def warn_without_effect(result: Result) -> None:
    if result["success"] and "without_effect" in result:
        names = ", ".join(f"x[{j}]" for j in result["without_effect"][:10])
        warn(f"The residuals do not depend on {names} here. If they should, try another x0", 4)


def bound_functions(fun: Any, jac: Any, args: Any, kwargs: Any) -> tuple[Any, Any, tuple[Any, ...]]:
    """As in SciPy, any iterable is unpacked as `args`."""
    fun, jac = residual_function(fun, FIT_SIGNATURE), jacobian_function(jac, FIT_SIGNATURE)
    args = tuple(args) if np.iterable(args) else (args,)
    if not kwargs:
        return fun, jac, args
    if isinstance(fun, NativeObjective) or not isinstance(kwargs, Mapping):
        raise TypeError("kwargs must be a dict, and is for a Python fun")
    return partial(fun, **kwargs), partial(jac, **kwargs) if callable(jac) else jac, args


def first_residuals(value: Any, m: int | None) -> Array:
    first = np.array(inputs.real_array(value, "the value of fun"), ndmin=1)
    if first.ndim > 1:
        raise ValueError(f"fun must return a vector, not the shape {first.shape}; ravel it")
    if m not in (None, len(first)):
        raise ValueError(f"fun returned {len(first)} residuals, but m is {m}")
    return first


def native_count(m: int | None) -> int:
    if m is None:
        raise TypeError("native residuals need the keyword m, their number")
    return m


class Known:
    """A function that has been called at the start, to see what kind of matrix it returns."""

    def __init__(self, function: Callable[..., Any], x: Array, args: tuple[Any, ...]) -> None:
        self.function, self.value = function, function(x.copy(), *args)

    def __call__(self, x: Array, *args: Any) -> Any:
        value, self.value = self.value, None
        return self.function(x, *args) if value is None else value


def _printing(callback: Any) -> Callable[[Result], None]:
    call = None if callback is None else taking_result(callback, LeastSquares.CALLBACK)

    def report(intermediate_result: Result) -> None:
        now = intermediate_result
        print(f"iteration {now.nit:4}   calls {now.nfev:6}   cost {now.cost:.9g}")
        if call is not None:
            call(now)

    return report


def raise_for(result: Result, error: Exception) -> None:
    attach(error, result)
    raise error


def warn(message: str, stacklevel: int = 3) -> None:
    from scipy.optimize import OptimizeWarning

    warnings.warn(message, OptimizeWarning, stacklevel)
