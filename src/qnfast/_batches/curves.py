"""`curve_fit_many`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._base.machine import worker_count
from qnfast._batches.first_calls import broadcasts, sampled_rows, starts_within, try_model
from qnfast._batches.fits import some_rows, split_bounds
from qnfast._batches.job import Job
from qnfast._batches.solve import solve_batch
from qnfast._problems.conversion import numbers, predictors
from qnfast._problems.curves import (
    Curves,
    Model,
    default_start,
    explain_count,
    parameter_count,
    parameter_names,
)
from qnfast._problems.fit_plan import NO_BOUNDS, Tables, batch_bounds, start_within
from qnfast._problems.keywords import CurveManyKeywords
from qnfast._problems.observations import covariance_factor, omits_nan
from qnfast._results import quality
from qnfast._results.batch import BatchResult
from qnfast._run.curve_fit import plan_curves
from qnfast._run.least_squares import warn

REVIEWED = 2**14  # points of the data at a time


def curve_fit_many(
    f: Callable[..., Any],
    xdata: Any,
    Y: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = NO_BOUNDS,
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    nan_policy: str | None = None,
    workers: int | None = None,
    executor: Any = None,
    chunksize: int | None = None,
    **keywords: Unpack[CurveManyKeywords],
) -> BatchResult:
    """Fit one model to every row of an array.

    Each parameter reaches `f` as a column, so that a model written in NumPy evaluates a block of
    fits in one call. That is checked against single calls, before and after. A model that does not
    broadcast, or that comes with a callable `jac`, is called row by row.

    Parameters
    ----------
    f : callable
        The model, ``f(x, a, b, ...)``, as for `curve_fit`.
    xdata : array_like or any object
        Shared, or with a row for each fit.
    Y : array_like, shape (fits, ...)
        A row of data for each fit. Masked points are left out.
    p0, sigma, bounds : optional
        As in `curve_fit`: shared, or with a row for each fit. A covariance matrix must be shared.
        A start is moved onto its bounds, unless both are shared: that is an error.
    absolute_sigma, method, jac, **keywords
        As in `curve_fit`. ``progress=True`` shows a bar.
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
    f, data = inputs.function(f, "f"), _rows(Y, "Y")
    if data.ndim < 2 or 0 in data.shape[1:]:
        raise ValueError(f"Y must have a row of data for each fit, not the shape {data.shape}")
    rows, shape = len(data), data.shape[1:]
    start = None if p0 is None else np.atleast_1d(numbers(p0, "p0"))
    n = parameter_count(f) if start is None else start.shape[-1]
    if start is not None and (start.shape not in ((n,), (rows, n)) or not n):
        raise ValueError(
            f"p0 has shape {start.shape}, but needs (parameters,) or ({rows}, parameters)"
        )
    limits, empty = batch_bounds(bounds, n, rows)
    shared, own = split_bounds(dict(limits))
    if start is not None and start.ndim == 1:
        start = start_within(start, shared, "p0")
    starts = np.broadcast_to(default_start(n, limits) if start is None else start, (rows, n)).copy()
    starts[empty] = np.nan
    plan = plan_curves(n, jac, method, absolute_sigma, bool(limits), keywords)
    plan.options.refuse(("trace",), "curve_fit_many")
    plan.complete(int(np.prod(shape)), False)
    model = Model(f, predictors(xdata, f, starts[0] if rows else np.ones(n)))
    own, model.shape = own | {"y": data}, shape
    if sigma is not None:
        _read_sigma(_rows(sigma, "sigma"), data.shape, model, shared, own)
    jac = partial(model.jacobian, jac, plan.m, False) if callable(jac) else None
    problem = Curves(model, jac, plan, shared, shape)
    problem.omits_nan = omits_nan(nan_policy)
    if nan_policy == "raise":
        inputs.finite_array(np.ma.filled(data, 0), "Y")
    if len(sampled := sampled_rows(starts)):
        try:
            try_model(problem, own, starts_within(starts, limits, sampled), sampled, limits)
        except TypeError as error:
            explain_count(f, n, error)
            raise
    job = Job(problem, plan.source in ("2-point", "3-point"), worker_count(workers))
    solve = partial(solve_batch, job, starts, (), executor, chunksize, problem.rows_of(own))
    result = solve()
    if problem.broadcasts and len(sampled := sampled_rows(result.x)):
        problem.broadcasts = broadcasts(problem, own, result.x[sampled], sampled, limits)
        result = result if problem.broadcasts else solve()
    _warn_of_undetermined(f, result)
    _warn_of_doubtful(problem, own, starts_within(starts, limits, slice(None)), result)
    return result


def _rows(value: Any, name: str) -> Any:
    """An array of numbers, but not converted yet, which would copy it whole."""
    plain = isinstance(value, np.ndarray) and value.dtype.kind in "fiub"
    return value if plain and not isinstance(value, np.matrix) else numbers(value, name)


def _read_sigma(
    sigma: Any, shape: tuple[int, ...], model: Model, shared: Tables, own: Tables
) -> None:
    rows, m = shape[0], int(np.prod(shape[1:]))
    square = m > 1 and sigma.shape == (m, m)
    if square and sigma.shape == shape and np.allclose(sigma, sigma.T) and np.ptp(sigma):
        raise ValueError(
            "with as many fits as points, a symmetric sigma may be a covariance matrix or have a "
            "row for each fit; fit the rows in two batches"
        )
    if sigma.shape in (shape, (rows, 1)):
        own["sigma"] = sigma
    elif sigma.size == 1 or sigma.shape == shape[1:]:
        shared["sigma"] = sigma
    elif square:
        model.factor = covariance_factor(numbers(sigma, "sigma"))
    else:
        raise ValueError(
            f"sigma has shape {sigma.shape}, but must be a number, or have the shape {shape[1:]}, "
            f"{(rows, 1)}, {shape} or {(m, m)}"
        )


def _warn_of_undetermined(f: Any, result: Any) -> None:
    open_ended = np.isinf(result.covariance.diagonal(0, 1, 2))
    if open_ended.any():
        names = np.array(parameter_names(f, open_ended.shape[1]))[open_ended.any(axis=0)]
        rows = np.flatnonzero(open_ended.any(axis=1))
        warn(
            f"{some_rows(rows, len(result))}, the data do not determine {', '.join(names)}, "
            "or the model does not depend on it; the error is inf",
            4,
        )


def _warn_of_doubtful(problem: Curves, own: Tables, starts: Array, result: Any) -> None:
    step, doubtful = max(1, REVIEWED // problem.plan.m), []
    for first in range(0, len(result), step):
        rows = slice(first, first + step)
        tables, args = problem.prepare(tuple(array[rows] for array in own.values()))
        cost = np.where(np.isfinite(result.covariance[rows]).all((1, 2)), result.cost[rows], np.nan)
        with np.errstate(all="ignore"):
            found = _doubtful(problem, tables, args, starts[rows], result.x[rows], cost)
        doubtful += list(first + found)
    if doubtful:
        poor = f"the fit {quality.POOR_FIT}. It may be a local minimum; try another p0"
        said = poor if problem.plan.loss == "linear" else quality.SMALL_SCALE
        warn(f"{some_rows(doubtful, len(result))}, {said}", 4)


def _doubtful(
    problem: Curves, tables: Tables, args: tuple[Any, ...], starts: Array, X: Array, cost: Array
) -> Any:
    """The rows of a slice. The model is evaluated only for those that the cost leaves in doubt."""
    y, weights, robust = tables["y"], tables["weights"], problem.plan.loss != "linear"
    rows = np.flatnonzero(cost > 0 if robust else quality.leaves_much(2 * cost, y, weights))

    def model(points: Array) -> Array:
        return problem.evaluate_rows(points, tuple(array[rows] for array in args))[0]

    if not len(rows):
        return rows
    r = (model(X[rows]) - y[rows]) * (1 if weights is None else weights[rows])
    if robust:
        return rows[quality.are_outlying(r, problem.plan.f_scale)]
    rows = rows[quality.are_alike(r)]
    return rows[~quality.is_linear(model, starts[rows], X[rows])] if len(rows) else rows
