"""`least_squares_many`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Unpack

import numpy as np

from qnfast._batches.arguments import box_of_sides, read_rows
from qnfast._batches.first_calls import first_that_works, sampled_rows
from qnfast._batches.solve import solve_batch
from qnfast._evaluate.native import NativeObjective
from qnfast._problems.fit import LeastSquares
from qnfast._problems.fit_plan import NO_BOUNDS, fit_bounds, plan_fit
from qnfast._problems.keywords import FitManyKeywords
from qnfast._problems.rows import Rows, within
from qnfast._results.batch import BatchResult, some_rows
from qnfast._run.least_squares import bound_functions, first_residuals, native_count, warn


def least_squares_many(
    fun: Any,
    x0s: Any,
    jac: Callable[..., Any] | str | None = None,
    bounds: Any = NO_BOUNDS,
    *,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    batch_args: Any = None,
    absolute_sigma: bool = False,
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
        As in `minimize_many`. A start outside the bounds is moved onto them.
    bounds : (lower, upper) or scipy.optimize.Bounds
        Each side takes the forms that `x0s` does.
    absolute_sigma : bool
        The residuals are in standard deviations, so their scatter does not scale the covariance.
    args, kwargs, **keywords
        As in `least_squares`, shared by all problems. Limits apply to each problem. Without the
        keyword `m`, one more call of `fun` counts the residuals.
    jac, batch_args, workers, executor, chunksize
        As in `minimize_many`. `workers` serves a vectorized `fun` too.
    vectorized : bool
        `fun` takes many points at once, as an array of shape (k, n), with `batch_args` sliced to
        match, and returns the shape (k, m). A `jac` returns (k, m, n).

    Returns
    -------
    BatchResult
        With `x`, `cost`, `fun`, `grad`, `covariance` and `errors`. An exception is treated as in
        `minimize_many`.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.least_squares_many(lambda x, y: x - y, [[0.0], [0.0]], batch_args=[[1, 2], [3, 5]]).x
    array([[1.5],
           [4. ]])
    """
    fun, jac, args = bound_functions(fun, jac, args, kwargs)
    rows = read_rows(fun, x0s, batch_args, bounds, box_of_sides)
    n = rows.starts.shape[1]
    plan = plan_fit(n, jac, least_squares_many, **keywords)
    plan.options.refuse(("trace",), "least_squares_many")
    if vectorized and (isinstance(fun, NativeObjective) or plan.source == "cs"):
        raise ValueError('vectorized=True is for Python residuals, and takes no jac="cs"')
    plan.in_place, plan.absolute = bool(vectorized) and callable(jac), bool(absolute_sigma)
    problem = LeastSquares(fun, jac, args, plan, {} if rows.box else fit_bounds(bounds, n))
    m = plan.options.m
    if m is None and not isinstance(fun, NativeObjective):
        m = _count_residuals(problem, rows[sampled_rows(rows.starts)], bool(vectorized))
    plan.complete(native_count(m), plan.sparsity is not None and not plan.in_place)
    result, columns = solve_batch(problem, rows, jac, vectorized, workers, executor, chunksize)
    if (inert := result.success & (columns["counts"]["detail"] > 0)).any():
        warn(f"{some_rows(inert)}, the residuals do not depend on a variable; its error is inf")
    return result


def _count_residuals(problem: LeastSquares, sample: Rows, vectorized: bool) -> int:
    starts = within(sample.starts, problem.box(sample))

    def count(row: int) -> int:
        rows = [row] if vectorized else row
        value = problem.fun(starts[rows], *problem.args, *[array[rows] for array in sample.args])
        return len(first_residuals(np.ravel(value) if vectorized else value, None))

    return int(first_that_works(count, len(sample))) if len(sample) else 1
