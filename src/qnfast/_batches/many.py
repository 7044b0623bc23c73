"""`minimize_many`: a batch of minimizations."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Unpack

from qnfast._base import inputs
from qnfast._batches.arguments import box_of_pairs, read_rows, typical_row
from qnfast._batches.solve import solve_batch
from qnfast._evaluate.native import objective_function
from qnfast._problems.choose import minimization
from qnfast._problems.keywords import MinimizeManyKeywords
from qnfast._problems.options import Options
from qnfast._results.batch import BatchResult, Columns
from qnfast.updates import Update


def minimize_many(
    fun: Any,
    x0s: Any,
    args: Any = (),
    method: str | Update | None = None,
    jac: Callable[..., Any] | bool | str | None = None,
    *,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    batch_args: Any = (),
    workers: int | None = None,
    vectorized: bool = False,
    executor: Any = None,
    chunksize: int | None = None,
    **keywords: Unpack[MinimizeManyKeywords],
) -> BatchResult:
    """Minimize from many starts, or solve many problems that differ in their data.

    Parameters
    ----------
    fun : callable or NativeObjective
        The objective, ``fun(x, *args, *data)``, where `data` is the problem's own row of each
        of `batch_args`.
    x0s : array_like, shape (m, n)
        A start for each problem; or one for all; or a tuple with a number or a column for each
        variable, such as ``(Y[:, 0], 80)``. Without `batch_args`, arrays alone are read as rows.
    bounds : optional
        As in `minimize`, where any limit may be a column. Or ``(lower, upper)`` or
        `scipy.optimize.Bounds`, with a row for each problem. A row with crossed bounds fails.
    jac : optional
        As in `minimize`. By default `fun` is recorded, which gives exact gradients and is many
        times faster; if it cannot be, they come from differences. "autodiff" insists on a
        recording, and "2-point" rules it out. The result's `derivatives` says which it was.
    args, method, constraints, tol, options, **keywords
        As in `minimize`, shared by all problems. Limits apply to each problem. Constraints take
        one point at a time, even if `fun` is vectorized, and get no `batch_args`.
    batch_args : tuple of array_like
        Data with one row for each problem. A native objective takes one such array, and gets
        a pointer to the problem's row as its user data, so it can have no `user_data` too.
    workers : int, optional
        Threads, or -1 for one on each core. They help a `fun` that is recorded, is native, or
        releases the GIL. The results do not depend on their number.
    vectorized : bool
        `fun` takes many points at once, as an array of shape (k, n), with `batch_args` sliced
        to match. It returns ``(f, G)`` of shapes (k,) and (k, n); or f alone if `jac` is a
        callable that returns G, or "2-point" or "3-point".
    executor : concurrent.futures.Executor or distributed.Client, optional
        Runs the problems in chunks.
    chunksize : int, optional
        Problems in a chunk. By default an executor gets about 64 chunks. Without one, the
        problems that a vectorized batch has in flight.

    Returns
    -------
    BatchResult
        If `fun` raises for a problem, the others are still solved. The exception is then
        raised, with the results as its attribute ``qnfast_result``.

    Examples
    --------
    >>> import qnfast as qn
    >>> batch = qn.minimize_many(lambda x, a: (x[0] - a) ** 2, [[0.0], [0.0]], batch_args=[2, 5])
    >>> batch.x.round(6).ravel()
    array([2., 5.])
    """
    settings = Options(keywords, options, minimize_many)
    settings.refuse(("trace", "return_all", "workers"), "the options of minimize_many")
    fun, args, vectorized = objective_function(fun), inputs.extra_arguments(args), bool(vectorized)
    bounds = list(bounds) if isinstance(bounds, Iterator) else bounds
    rows = read_rows(fun, x0s, batch_args, bounds, box_of_pairs)
    first, bounds = typical_row(rows, bounds)
    problem = minimization(
        fun, first, args, method, jac, bounds, constraints, tol, settings, vectorized
    )
    plan = getattr(problem.plan, "base", problem.plan)
    limits = rows.box or (() if plan.lower is None else (plan.lower.copy(), plan.upper.copy()))

    def result(columns: Columns) -> BatchResult:
        batch = problem.batch_result(columns)
        if limits:
            batch._add_bounds(*limits)
        return batch

    return solve_batch(problem, rows, jac, vectorized, workers, executor, chunksize, result)[0]
