"""What all batches share: the checks of their rows, and their way to a result."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._batches.job import Job
from qnfast._evaluate.native import NativeObjective
from qnfast._results.batch import BatchResult
from qnfast._results.result import attach
from qnfast._run.observers import progress_bar


def start_rows(x0s: ArrayLike) -> Array:
    starts = inputs.real_array(x0s, "x0s")
    if starts.ndim != 2 or starts.shape[1] == 0:
        raise ValueError(f"x0s must have shape (problems, variables), not {starts.shape}")
    return starts


def solve_batch(
    job: Job,
    starts: Array,
    batch_args: Any,
    executor: Any,
    chunksize: int | None,
    own: tuple[Any, ...] = (),
) -> BatchResult:
    """Hands the rows to this process or to an executor. The arrays in `own` follow the user's, for
    the problem's `bind`."""
    native = isinstance(job.problem.fun, NativeObjective)
    data = batch_data(batch_args, len(starts), native)
    if native and data and job.problem.fun._data:
        raise ValueError(
            "a native function gets one pointer, so it cannot have both user_data and batch_args; "
            "put the shared data in each row"
        )
    data += own
    if chunksize is not None:
        chunksize = inputs.count(chunksize, "chunksize")
    columns = job.problem.empty_columns(starts)
    bar = progress_bar(total=len(starts), unit="solve") if job.problem.options.progress else None
    report = (lambda done: None) if bar is None else bar.update
    try:
        if executor is None:
            job.block = chunksize
            job.run(starts, data, columns, report)
        else:
            from qnfast._batches.cluster import distribute

            distribute(job, executor, chunksize, starts, data, columns, report)
    except BaseException as error:
        attach(error, job.problem.batch_result(columns))
        raise
    finally:
        if bar is not None:
            bar.close()
    result = job.problem.batch_result(columns)
    if job.problem.options.disp:
        print(result)
    return result


def batch_data(batch_args: Any, m: int, native: bool) -> tuple[Any, ...]:
    data = []
    for k, given in enumerate(inputs.extra_arguments(batch_args)):
        try:
            array = given if inputs.has_masked(given) else np.asarray(given)
        except ValueError:  # rows of unequal length
            array = np.fromiter(given, dtype=object)
        if array.shape[:1] != (m,):
            raise ValueError(
                f"batch_args[{k}] has shape {array.shape}, but needs a row for each of the {m} "
                "problems"
            )
        if native and np.ma.is_masked(array):
            raise ValueError(f"batch_args[{k}] has masked entries, which native code cannot see")
        if native and array.dtype.kind in "iubf" and array.dtype not in (float, np.uint8):
            warnings.warn(
                f"batch_args holds {array.dtype}, and native code gets its bytes as they are. If "
                "it reads doubles, give batch_args.astype(float); if not, a structured array.",
                RuntimeWarning,
                4,
            )
        data.append(np.ascontiguousarray(array) if native else array)
    if native and (len(data) > 1 or any(array.dtype.hasobject for array in data)):
        raise ValueError("a native objective takes one array of plain numbers as batch_args")
    return tuple(data)
