"""`curve_fit_many`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from qnfast._base import inputs
from qnfast._batches.arguments import batch_data
from qnfast._batches.first_calls import raise_fault_of_jacobian
from qnfast._batches.solve import solve_batch
from qnfast._batches.volumes import Reading, as_rows, for_each_curve, in_order_of, read_curves
from qnfast._problems import observations
from qnfast._problems.conversion import is_labelled, numbers
from qnfast._problems.curve_rows import Curves
from qnfast._problems.curves import Model, parameter_names
from qnfast._problems.fit_plan import NO_BOUNDS
from qnfast._problems.keywords import CurveManyKeywords
from qnfast._problems.rows import split
from qnfast._results import quality
from qnfast._results.batch import BatchResult, Columns, some_rows
from qnfast._run.curve_fit import plan_curves
from qnfast._run.least_squares import warn

POINTS_PER_CHECK = 2**14  # Y is checked this many points at a time


def curve_fit_many(
    f: Callable[..., Any],
    xdata: Any,
    Y: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = NO_BOUNDS,
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    nan_policy: str | None = None,
    mask: ArrayLike | None = None,
    batch_args: Any = None,
    workers: int | None = None,
    executor: Any = None,
    chunksize: int | None = None,
    **keywords: Unpack[CurveManyKeywords],
) -> BatchResult:
    """Fit one model to every curve of an array or a list.

    Without `jac`, the model is recorded as in `minimize_many`, which is fastest. Otherwise each
    parameter reaches `f` and `jac` as a column, so that one call evaluates a block of fits. That is
    checked against single calls, before and after. A model that does not broadcast either is called
    row by row. Printing the result says which it was, and why.

    Parameters
    ----------
    f : callable
        The model, ``f(x, a, b, ...)``, as for `curve_fit`.
    xdata : array_like or any object
        Shared, or with a row for each fit.
    Y : array_like or list of array_like
        The data. Its last axes are one curve, in the shape that `f` returns, and the results keep
        the others. Curves of unequal length come as a list, and so do their `xdata` and `sigma`.
        Masked points are left out. A memory-mapped array is read block by block.
    p0, bounds : optional
        As in `curve_fit`: shared, or with a row for each fit. `p0` and each side of the bounds may
        also be a tuple with a number or a column for each parameter, such as ``(Y[..., 0], 80)``.
        A start is moved onto its bounds, unless both are shared: that is an error.
    sigma : array_like, optional
        As in `curve_fit`; or in the shape of `Y`; or one for each fit, with a last axis of length
        1. A covariance matrix must be shared.
    absolute_sigma, method, jac, **keywords
        As in `curve_fit`, with ``loss="poisson"`` for counts. ``progress=True`` shows a bar.
    mask : array_like of bool, optional
        True for the curves to fit. The others, and those whose points are all left out, get NaN
        and the reason ``MASKED``.
    batch_args : array_like or tuple of them, optional
        Known values, with a row for each fit. `f` and `jac` get them after the parameters.
    nan_policy : {"raise", "omit"}, optional
        "omit" leaves out the points with NaN, although `f` is still given all of x. By default, or
        with a covariance matrix, a row that has one fails.
    workers, executor, chunksize
        As in `minimize_many`.

    Returns
    -------
    BatchResult
        With `x`, `cost`, `covariance` and `errors`. They are NaN for a row that fails, and `reason`
        and `message` say why.

    Warns
    -----
    OptimizeWarning
        As `curve_fit` does, but once for all the rows concerned.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.curve_fit_many(lambda x, a, b: a + b * x, [0, 1, 2], [[1, 2, 4], [3, 2, 0]]).x.round(3)
    array([[ 0.833,  1.5  ],
           [ 3.167, -1.5  ]])
    """
    f, data = inputs.function(f, "f"), as_rows(Y, "Y")
    if hasattr(Y, "dims"):
        given = xdata, p0, sigma, bounds, mask, batch_args
        xdata, p0, sigma, bounds, mask, batch_args = in_order_of(Y.dims, given)
    reading = read_curves(f, xdata, data, p0, bounds, mask, batch_data(batch_args))
    n, transposed = reading.rows.starts.shape[1], bool(keywords.pop("col_deriv", False))
    bounded = bool(reading.bounds or reading.rows.box)
    plan = plan_curves(n, jac, method, absolute_sigma, bounded, keywords, curve_fit_many)
    plan.options.refuse(("trace",), "curve_fit_many")
    observations.refuse_sigma(sigma, plan.loss)
    if reading.curve:
        plan.complete(math.prod(reading.curve), False)
    model = Model(f, reading.x)
    problem = Curves(model, jac if callable(jac) else None, plan, reading.bounds, reading.curve)
    problem.omits_nan, problem.transposed = observations.omits_nan(nan_policy), transposed
    if sigma is not None:
        _read_sigma(problem, reading, as_rows(sigma, "sigma"), data)
    _check_shared_points(problem, reading)
    if nan_policy or plan.loss == "poisson" or np.ma.is_masked(data) or not reading.curve:
        _check_curves(problem, reading, nan_policy == "raise")

    def make_result(columns: Columns) -> BatchResult:
        reading.spread(columns)
        return problem.batch_result(columns)

    rows = reading.rows
    result, columns = solve_batch(
        problem, rows, jac, True, workers, executor, chunksize, make_result
    )
    if problem.jac is not None and not result.success.any():
        raise_fault_of_jacobian(problem, rows)
    _warn_of_undetermined(f, result)
    if (doubtful := columns["doubtful"] == 1).any():
        warn(f"{some_rows(doubtful)}, {quality.doubt(plan.robust_scale)}")
    return result


def _read_sigma(problem: Curves, reading: Reading, sigma: Any, data: Any) -> None:
    if sigma.dtype == object and not reading.curve:
        kind, sigma = "own", for_each_curve(sigma, "sigma", np.fromiter(map(len, data), int))
    else:
        kind = observations.sigma_kind(sigma, reading.curve, reading.shape)
    if kind == "own":
        reading.rows.tables["sigma"] = reading.select(sigma)
    elif kind == "shared":
        given = np.ma.filled(sigma, 1)
        observations.positive_sigma(np.where(np.isnan(given) & problem.omits_nan, 1, given))
        problem.tables["sigma"] = sigma
    else:
        problem.fun.factor = observations.covariance_factor(numbers(sigma, "sigma"))


def _check_shared_points(problem: Curves, reading: Reading) -> None:
    x, masked = reading.x, inputs.has_masked(reading.x)
    if is_labelled(x) or (isinstance(x, np.ndarray) and x.dtype.kind == "f"):
        problem.fun.x = x.filled(np.nan) if np.ma.isMaskedArray(x) else x
        if problem.omits_nan or masked:
            with np.errstate(all="ignore"):
                problem.leave_out_missing(reading.arguments)
        else:
            observations.check_data(problem.fun.x, "xdata")


def _parts(reading: Reading) -> Iterator[slice]:
    rows = reading.rows
    for run in rows.runs():
        m = math.prod(reading.curve) if rows.lengths is None else rows.lengths[run.start]
        yield from split(run, max(1, POINTS_PER_CHECK // m))


def _check_curves(problem: Curves, reading: Reading, refuses_nan: bool) -> None:
    """Refuses what cannot be fitted as it was asked, and drops the curves that have no point."""
    used = np.ones(len(reading.rows), bool)

    def place(part: slice, flags: Any) -> tuple[str, float]:
        row, *point = np.argwhere(flags)[0]
        index = *np.unravel_index(reading.indices[part][row], reading.shape), *point
        return f"Y[{', '.join(map(str, index))}]", y[flags][0]

    for part in _parts(reading):
        rows = reading.rows[part]
        given = rows.read_column(rows.tables["y"])
        y = np.ma.filled(given, 0)
        if refuses_nan and not np.isfinite(y).all():
            raise ValueError("Y must be finite, but {} is {}".format(*place(part, ~np.isfinite(y))))
        if problem.plan.loss == "poisson" and (y < 0).any():
            raise observations.negative_count(*place(part, y < 0))
        used[part] = ~problem.missing_data(given).reshape(len(y), -1).all(axis=1)
    if not used.all():
        reading.keep(used)


def _warn_of_undetermined(f: Any, result: BatchResult) -> None:
    open_ended = np.isinf(result.covariance.diagonal(0, -2, -1))
    if open_ended.any():
        n = open_ended.shape[-1]
        names = np.array(parameter_names(f, n))[open_ended.reshape(-1, n).any(axis=0)]
        warn(
            f"{some_rows(open_ended.any(axis=-1))}, the data do not determine {', '.join(names)}, "
            "or the model does not depend on it; the error is inf",
            4,
        )
