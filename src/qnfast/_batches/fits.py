"""`least_squares_many`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from qnfast._base.inputs import Array
from qnfast._base.machine import worker_count
from qnfast._batches.first_calls import first_that_works, sampled_rows, starts_within
from qnfast._batches.job import Job
from qnfast._batches.solve import batch_data, solve_batch, start_rows
from qnfast._evaluate.native import NativeObjective
from qnfast._problems.fit import LeastSquares
from qnfast._problems.fit_plan import NO_BOUNDS, Tables, batch_bounds, plan_fit
from qnfast._problems.keywords import FitManyKeywords
from qnfast._results.batch import BatchResult
from qnfast._run.least_squares import bound_functions, first_residuals, native_count, warn


def least_squares_many(
    fun: Any,
    x0s: ArrayLike,
    jac: Callable[..., Any] | str = "2-point",
    bounds: Any = NO_BOUNDS,
    *,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    batch_args: Any = None,
    workers: int | None = None,
    vectorized: bool = False,
    executor: Any = None,
    chunksize: int | None = None,
    **keywords: Unpack[FitManyKeywords],
) -> BatchResult:
    """Solve many least-squares problems that differ in their start or in their data.

    Parameters
    ----------
    fun : callable or NativeObjective
        The residuals, ``fun(x, *args, *data)``, where `data` is the problem's own row of each of
        `batch_args`. Every problem has as many.
    x0s : array_like, shape (problems, n)
        One starting point for each problem. One outside the bounds is moved onto them.
    bounds : (lower, upper) or scipy.optimize.Bounds
        Each side is shared, or has a row for each problem.
    jac, args, kwargs, **keywords
        As in `least_squares`, shared by all problems. Limits apply to each problem. Without the
        keyword `m`, one more call of `fun` counts the residuals.
    batch_args, workers, executor, chunksize
        As in `minimize_many`. `workers` serves a vectorized `fun` too.
    vectorized : bool
        `fun` takes many points at once, as an array of shape (k, n), with `batch_args` sliced to
        match, and returns the shape (k, m). A `jac` returns (k, m, n).

    Returns
    -------
    BatchResult
        With `x`, `cost`, `fun`, `grad`, `covariance` and `errors`. The covariance is scaled by
        each problem's residuals. If `fun` raises for a problem, the others are still solved. The
        exception is then raised, with the results as its attribute ``qnfast_result``.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.least_squares_many(lambda x, y: x - y, [[0.0], [0.0]], batch_args=[[1, 2], [3, 5]]).x
    array([[1.5],
           [4. ]])
    """
    starts = start_rows(x0s)
    rows, n = starts.shape
    fun, jac, args = bound_functions(fun, jac, args, kwargs)
    plan = plan_fit(n, jac, **keywords)
    plan.options.refuse(("trace",), "least_squares_many")
    if vectorized and (isinstance(fun, NativeObjective) or plan.source == "cs"):
        raise ValueError('vectorized=True is for Python residuals, and takes no jac="cs"')
    plan.in_place = bool(vectorized) and callable(jac)
    limits, empty = batch_bounds(bounds, n, rows)
    shared, own = split_bounds(limits)
    if len(empty):
        starts = starts.copy()
        starts[empty] = np.nan
    problem = LeastSquares(fun, jac, args, plan, shared)
    batch_args, m = () if batch_args is None else batch_args, plan.options.m
    if m is None and not isinstance(fun, NativeObjective):
        m = _count_residuals(problem, starts, shared | own, batch_args, bool(vectorized))
    plan.complete(native_count(m), plan.sparsity is not None and not plan.in_place)
    job = Job(problem, bool(vectorized), worker_count(workers))
    result: Any = solve_batch(job, starts, batch_args, executor, chunksize, problem.rows_of(own))
    if len(inert := np.flatnonzero(result.success & (result._counts["detail"] > 0))):
        warn(
            f"{some_rows(inert, rows)}, the residuals do not depend on a variable; its error is inf"
        )
    return result


def some_rows(rows: Any, count: int) -> str:
    return f"In {len(rows)} of the {count} fits, first in row {rows[0]}"


def split_bounds(bounds: Tables) -> tuple[Tables, Tables]:
    """Into those that are shared, and those with a row for each problem."""
    return ({}, bounds) if bounds and bounds["lower"].ndim == 2 else (bounds, {})


def _count_residuals(
    problem: LeastSquares, starts: Array, bounds: Tables, batch_args: Any, vectorized: bool
) -> int:
    data = batch_data(batch_args, len(starts), False)

    def count(row: int) -> int:
        rows = [row] if vectorized else row
        x = np.array(starts_within(starts, bounds, rows))
        value = problem.fun(x, *problem.args, *[array[rows] for array in data])
        return len(first_residuals(np.ravel(value) if vectorized else value, None))

    return int(first_that_works(count, rows)) if len(rows := sampled_rows(starts)) else 1
