"""`curve_fit`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._problems.conversion import numbers
from qnfast._problems.curves import (
    Curve,
    Model,
    default_start,
    explain_count,
    parameter_count,
    parameter_names,
)
from qnfast._problems.fit_plan import NO_BOUNDS, FitPlan, fit_bounds, start_within
from qnfast._problems.keywords import CurveKeywords
from qnfast._problems.observations import (
    Observations,
    count_errors,
    negative_count,
    read_observations,
    refuse_sigma,
)
from qnfast._problems.options import FitOptions
from qnfast._results import quality
from qnfast._results.curve import CurveFit
from qnfast._results.minpack import minpack_details, minpack_status
from qnfast._results.reasons import Reason
from qnfast._results.result import Result
from qnfast._run.least_squares import raise_for, verbosity, warn
from qnfast._run.solve import solve, with_autodiff
from qnfast._solvers.least_squares.driver import LOSSES

VAGUE = 1e3  # times a parameter and its start: such an error leaves even its magnitude open


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = NO_BOUNDS,
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Unpack[CurveKeywords],
) -> Any:
    """Fit a model to data. The arguments are those of `scipy.optimize.curve_fit`.

    Parameters
    ----------
    f : callable
        The model, ``f(x, a, b, ...)``, with a value for each point.
    xdata : array_like or any object
        The predictors. Arrays and lists of numbers or dates reach `f` as doubles. Data from
        pandas, xarray or polars keep their type.
    ydata : array_like
        The data, of any shape. Masked points are left out, though `f` still gets their x.
    p0 : array_like, optional
        The starting parameters, flattened. By default each is 1, or lies within its bounds.
    sigma : array_like, optional
        Each point's standard deviation, or the covariance matrix of all of them.
    absolute_sigma : bool
        Whether `sigma` has the right scale. If not, the scatter of the residuals gives it.
    check_finite : bool, optional
        False skips the check for NaN and inf in the data.
    bounds : (lower, upper) or scipy.optimize.Bounds
        Equal ones hold a parameter.
    method : {"lm", "trf", "dogbox"}, optional
        All name the one method.
    jac : callable or {"autodiff", "2-point", "3-point", "cs"}, optional
        ``jac(x, a, b, ...)``, with a row for each point and a column for each parameter.
        "autodiff" is as in `minimize`.
    full_output : bool
        Return SciPy's ``(popt, pcov, infodict, mesg, ier)``.
    nan_policy : {"raise", "omit"}, optional
        "omit" leaves out the points with NaN, NaT or a null in `xdata`, `ydata` or `sigma`.
    **kwargs
        The keywords of `least_squares` or `leastsq`, such as `loss`, `f_scale` and `maxfev`.
        ``loss="poisson"`` maximizes the likelihood of counts, whose means `f` gives. It takes no
        `sigma`; the covariance is the inverse of the Fisher information, and `chi2` the deviance.

    Returns
    -------
    popt, pcov : ndarray
        The parameters and their covariance, as a pair that also has `names`, `errors`, `chi2`,
        `dof`, `reduced_chi2` and `plot()`, and prints as a table.

    Raises
    ------
    RuntimeError
        If no minimum is found. Its ``qnfast_result`` has the best parameters, as `x`.

    Warns
    -----
    OptimizeWarning
        It names any parameter that the data do not determine, or that has no effect. It also
        warns of a fit so poor that it may be a local minimum.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.curve_fit(lambda x, a, b: a + b * x, [0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8])
    parameter  value  error
    a           1.09   0.17
    b          1.940  0.091
    reduced chi-squared 0.041, with 2 degrees of freedom
    """
    f = inputs.function(f, "f")
    start = None if p0 is None else inputs.start_point(inputs.real_array(p0, "p0").ravel(), "p0")
    n = parameter_count(f) if start is None else len(start)
    tables = fit_bounds(bounds, n)
    start = default_start(n, tables) if start is None else start_within(start, tables, "p0")
    callback, workers = kwargs.pop("callback", None), kwargs.pop("workers", None)
    transposed = bool(kwargs.pop("col_deriv", False))
    plan = plan_curves(n, jac, method, absolute_sigma, bool(tables), kwargs, curve_fit)
    refuse_sigma(sigma, plan.loss)
    try:
        data = read_observations(xdata, ydata, sigma, check_finite, nan_policy, f, start)
        value = f(data.x, *start)
    except TypeError as error:
        explain_count(f, n, error)
        raise
    model = Model(f, data.x)
    values = partial(_broadcast_values, f, data.x, model)
    values, jac, _, recorded = with_autodiff(values, jac, ())
    if recorded is not None:
        model.f, jac = _as_model(values), _as_model(jac)
        plan.source, transposed = "separate", False
    fun, first = _align(model, data, value)
    y, m = data.y.reshape(-1), len(first)
    if plan.loss == "poisson":
        if np.any(y < 0):
            raise negative_count("a value of ydata", y[y < 0][0])
        data.sigma = count_errors(y)
    free = n - int(np.count_nonzero(tables["lower"] == tables["upper"])) if tables else n
    if m < free and not tables and method in (None, "lm"):
        raise TypeError(f"f has {n} parameters, but there are only {m} points to fit")
    tables["y"] = model.whiten(y)
    if data.sigma is not None and not data.correlated:
        tables["weights"] = 1 / data.sigma.reshape(-1)
    plan.complete(m, False)
    jac = partial(model.jacobian, jac, m, transposed) if callable(jac) else None
    problem = Curve(fun, jac, (), plan, tables)
    problem.wants_jacobian = full_output
    result = solve(problem, start, callback, workers, first, recorded)
    fit = _describe(f, result, data, tables, m - free)
    _raise_failure(result, start)
    doubtful = _is_doubtful(fit, plan, fun, start, tables, result["model"])
    if not (doubtful and plan.robust_scale):
        _warn_of_open_parameters(fit, result, start, p0 is None)
    if doubtful:
        doubt = quality.doubt(plan.robust_scale, _advice(p0 is None))
        warn(doubt[0].upper() + doubt[1:])
    if not full_output:
        return fit
    residuals = problem.residuals(result["model"])
    details = minpack_details(result, residuals, result.jac)
    return *fit, details, result.message, minpack_status(result) if result.success else 1


def plan_curves(
    n: int, jac: Any, method: Any, absolute: Any, bounded: bool, keywords: Any, owner: Any
) -> FitPlan:
    """Reads the keywords of `leastsq` too. As in SciPy, only "lm" has maxfev count differences."""
    if keywords:
        for name in ("args", "kwargs"):
            if name in keywords:
                raise ValueError(f"{name} does not apply to a curve fit; bind it to f by a lambda")
        if maxfev := keywords.pop("maxfev", None):
            counts_all = not bounded and method in (None, "lm")
            keywords.setdefault(
                "maxfun" if counts_all else "max_nfev", inputs.limit(maxfev, "maxfev")
            )
        keywords["disp"] = keywords.get("disp") or verbosity(keywords.get("verbose", 0)) > 0
        for name in ("epsfcn", "factor", "diag", "verbose"):
            keywords.pop(name, None)
    plan = FitPlan(n, jac, FitOptions({"method": method} | keywords, None, owner), LOSSES)
    plan.absolute = bool(absolute) or plan.loss == "poisson"
    return plan


def _align(model: Model, data: Observations, value: Any) -> tuple[Any, Array]:
    """Matches the shapes of the model's first value and of the data. Returns the model as a
    function of the parameters, and that value as a vector."""
    f, x = model.f, model.x
    is_plain = type(value) is np.ndarray and value.shape == data.y.shape == (value.size,)
    if is_plain and data.kept is None and not data.correlated:
        return partial(_values, f, x), inputs.real_array(value, "the value of f")
    shape = numbers(value, "the value of f").shape
    size, m = int(np.prod(shape)), data.y.size if data.kept is None else len(data.kept)
    lengths, wanted = ([k for k in each if k != 1] for each in (shape, data.y.shape))
    if m == 1:
        data.y = np.full(size, data.y.item())
        data.sigma = None if data.sigma is None else np.full(size, data.sigma.item())
    elif size == 1 or (len(shape) < data.y.ndim and shape == data.y.shape[-len(shape) :]):
        model.shape = data.y.shape if data.kept is None else (m,)
    elif size != m or (lengths != wanted and min(len(lengths), len(wanted)) > 1):
        raise ValueError(f"f returns the shape {shape}, but ydata has the shape {data.y.shape}")
    model.kept = data.kept
    model.factor = data.sigma if data.correlated else None
    return model, inputs.real_array(model.adapt(value), "the value of f")


def _values(f: Any, x: Any, p: Array) -> Any:
    return f(x, *p)


def _broadcast_values(f: Any, x: Any, model: Model, p: Array) -> Any:
    return f(x, *p) if model.shape is None else np.broadcast_to(f(x, *p), model.shape)


def _as_model(function: Callable[[Array], Any]) -> Callable[..., Any]:
    """A function of the vector of parameters, in the form f(x, a, b, ...)."""
    return lambda x, *parameters: function(np.array(parameters))


def _describe(f: Any, result: Result, data: Observations, tables: Any, dof: int) -> CurveFit:
    fit = CurveFit((result["x"], result["covariance"]))
    sigma, fitted = data.sigma, result["model"]
    if sigma is not None and data.correlated:
        sigma, fitted = np.linalg.norm(sigma, axis=1), sigma @ fitted
    elif sigma is not None:
        sigma, dof = sigma.reshape(-1), dof - int(np.count_nonzero(sigma == np.inf))
    fit.chi2, fit.dof, fit.nfev = 2 * result["cost"], dof, result["nfev"]
    fit._bounds = (tables["lower"], tables["upper"]) if "lower" in tables else None
    x = data.x
    if data.kept is not None and type(x) is np.ndarray and x.size == len(data.kept):
        x = x.reshape(-1)[data.kept]
    fit._points = x, data.y.reshape(-1), sigma, fitted
    fit._model, fit._name = f, partial(parameter_names, f, len(fit[0]))
    return fit


def _raise_failure(result: Result, start: Array) -> None:
    if result["reason"] == Reason.BAD_START:
        raise_for(result, ValueError(f"{result.message} The start was {start.tolist()}."))
    if not (result["success"] or result["reason"] in (Reason.KINK, Reason.FLAT)):
        raise_for(result, RuntimeError(f"Optimal parameters not found: {result.message}"))


def _warn_of_open_parameters(fit: CurveFit, result: Result, start: Array, by_default: bool) -> None:
    advice = _advice(by_default)
    if result["reason"] == Reason.KINK:
        warn(f"The model has a kink at the fit, which may not be the best one; {advice}", 4)
    if result["reason"] == Reason.FLAT:
        fit[1].fill(np.inf)
    parameters = zip(fit[0].tolist(), start.tolist(), fit[1].diagonal().tolist())
    vague = [
        j
        for j, (value, first, variance) in enumerate(parameters)
        if not variance**0.5 <= VAGUE * max(abs(value), abs(first) or 1)
    ]
    if not vague:
        return
    inert = result.get("without_effect", [])
    causes = [f"the model does not depend on {_listed(fit, inert)} here"] if inert else []
    if rest := [j for j in vague if j not in inert]:
        causes.append(f"the data do not determine {_listed(fit, rest)}")
    remedy = (
        "there are too few points" if fit.dof <= 0 else f"drop or hold a parameter, or {advice}"
    )
    warn(
        f"Covariance of the parameters could not be estimated: {', and '.join(causes)}; {remedy}", 4
    )


def _advice(by_default: bool) -> str:
    return "give p0, since the default start may be far off" if by_default else "try another p0"


def _is_doubtful(
    fit: CurveFit, plan: FitPlan, fun: Any, start: Array, tables: Any, fitted: Array
) -> bool:
    def model(rows: Any, X: Array) -> Array:
        fit.nfev += 1
        return np.reshape(fun(X[0]), (1, -1))

    found = quality.doubtful_rows(
        plan.robust_scale, tables, fit.chi2, fit[1], lambda rows: fitted, model, (start, fit[0])
    )
    return len(found) > 0


def _listed(fit: CurveFit, indices: list[int]) -> str:
    return ", ".join(fit.names[j] for j in indices)
