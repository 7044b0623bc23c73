"""`minimize_many`: checks the input, and hands the rows to this process or to an executor."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qnfast._base import inputs
from qnfast._batches.job import Job
from qnfast._batches.result import BatchResult, empty_columns
from qnfast._calls.observers import progress_bar
from qnfast._objectives.native import NativeObjective, objective_function
from qnfast._plan import objective as objectives
from qnfast._plan.options import Options
from qnfast._plan.resolve import make_plan
from qnfast._results.result import attach
from qnfast.updates import Update


def minimize_many(
    fun: Any,
    x0s: ArrayLike,
    args: Any = (),
    method: str | Update | None = None,
    jac: Callable[..., Any] | bool | str | None = None,
    *,
    bounds: Any = None,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    batch_args: Any = (),
    workers: int | None = None,
    vectorized: bool = False,
    executor: Any = None,
    chunksize: int | None = None,
    **keywords: Any,
) -> BatchResult:
    """Minimize from many starts, or solve many problems that differ in their data.

    Parameters
    ----------
    fun : callable or NativeObjective
        The objective, ``fun(x, *args, *data)``, where `data` is the problem's own row of each
        of `batch_args`.
    x0s : array_like, shape (m, n)
        One starting point for each problem.
    args, method, jac, bounds, tol, options, **keywords
        As in `minimize`, shared by all problems. Limits apply to each problem.
    batch_args : tuple of array_like
        Data with one row for each problem. A native objective takes one such array, and gets
        a pointer to the problem's row as its user data.
    workers : int, optional
        Threads, or -1 for one on each core. They help where `fun` releases the GIL, as a
        native objective does. The results do not depend on their number.
    vectorized : bool
        `fun` takes all the rows still running, as an array of shape (k, n), with `batch_args`
        sliced to them. It returns ``(f, G)`` of shapes (k,) and (k, n), or f alone if `jac`
        is a callable that returns G.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Runs the problems in chunks.
    chunksize : int, optional
        Problems in a chunk. By default there are about 64 chunks.

    Returns
    -------
    BatchResult
        If `fun` raises for a problem, the others are still solved. The exception is then
        raised, with the results as its attribute ``qnfast_result``.
    """
    settings = Options(keywords, options)
    settings.refuse(("trace", "return_all", "workers"), "the options of minimize_many")
    starts = inputs.real_array(x0s, "x0s")
    if starts.ndim != 2 or starts.shape[1] == 0:
        raise ValueError(f"x0s must have shape (problems, variables), not {starts.shape}")
    plan = make_plan(starts.shape[1], method, bounds, tol, settings)
    fun = objective_function(fun)
    data = _batch_data(batch_args, len(starts), isinstance(fun, NativeObjective))
    job = Job(
        fun,
        jac,
        inputs.extra_arguments(args),
        plan,
        settings,
        bool(vectorized),
        objectives.worker_count(workers),
    )
    if chunksize is not None:
        chunksize = inputs.count(chunksize, "chunksize")
    columns = empty_columns(starts, plan)
    bar = progress_bar(total=len(starts), unit="solve") if settings.progress else None
    report = (lambda done: None) if bar is None else bar.update
    try:
        if executor is None:
            job.run(starts, data, columns, report)
        else:
            from qnfast._batches.cluster import distribute

            distribute(job, executor, chunksize, starts, data, columns, report)
    except BaseException as error:
        attach(error, BatchResult(columns, plan))
        raise
    finally:
        if bar is not None:
            bar.close()
    result = BatchResult(columns, plan)
    if settings.disp:
        print(result)
    return result


def _batch_data(batch_args: Any, m: int, native: bool) -> tuple[Any, ...]:
    data = []
    for k, given in enumerate(inputs.extra_arguments(batch_args)):
        try:
            array = np.asarray(given)
        except ValueError:  # rows of unequal length
            array = np.fromiter(given, dtype=object)
        if array.shape[:1] != (m,):
            raise ValueError(
                f"batch_args[{k}] has shape {array.shape}, but needs a row for each of the {m} "
                "problems"
            )
        data.append(np.ascontiguousarray(array) if native else array)
    if native and (len(data) > 1 or any(array.dtype.hasobject for array in data)):
        raise ValueError("a native objective takes one array of plain numbers as batch_args")
    return tuple(data)
