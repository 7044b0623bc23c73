"""Sends the chunks of a batch to an executor, and gathers what comes back."""

from __future__ import annotations

import pickle
import uuid
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

from qnfast._base.inputs import Array
from qnfast._batches.job import Job, Report
from qnfast._batches.result import Columns
from qnfast._objectives.native import NativeObjective

CHUNKS = 64
ATTEMPTS = 3


def solve_chunk(
    job: Job, x0s: Array, data: tuple[Any, ...], token: str
) -> tuple[Columns, Exception | None]:
    """Runs on a worker. `token` keeps Dask from reusing the outcome of an earlier attempt."""
    columns = job.empty_columns(x0s)
    try:
        job.run(x0s, data, columns, lambda done: None)
    except Exception as error:
        try:
            pickle.loads(pickle.dumps(error))
        except Exception:  # it would take the chunk's results down with it
            return columns, RuntimeError(f"the objective raised {error!r} on a worker")
        return columns, error
    return columns, None


def distribute(
    job: Job,
    executor: Any,
    chunksize: int | None,
    x0s: Array,
    data: tuple[Any, ...],
    columns: Columns,
    report: Report,
) -> None:
    """Fills `columns`. A chunk that is lost is sent again; any error is raised at the end."""
    if hasattr(executor, "get_executor"):  # a Dask client, whose own futures are of another kind
        executor = executor.get_executor()
    if not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}"
        )
    if isinstance(job.fun, NativeObjective) and not isinstance(executor, ThreadPoolExecutor):
        job.fun.__reduce__()  # fails here, with advice, if it cannot travel
    size = chunksize or max(1, -(-len(x0s) // CHUNKS))
    pending: dict[Future[Any], tuple[slice, int]] = {}
    errors: dict[int, BaseException] = {}

    def submit(rows: slice, attempt: int) -> None:
        try:
            chunk = tuple(array[rows] for array in data)
            future = executor.submit(solve_chunk, job, x0s[rows], chunk, uuid.uuid4().hex)
        except Exception as error:  # as from a process pool that has lost a process
            errors[rows.start] = error
        else:
            pending[future] = rows, attempt

    try:
        for first in range(0, len(x0s), size):
            submit(slice(first, first + size), 1)
        while pending:
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                rows, attempt = pending.pop(future)
                try:
                    part, error = future.result()
                except Exception as lost:
                    if attempt < ATTEMPTS:
                        submit(rows, attempt + 1)
                    else:
                        errors[rows.start] = lost
                    continue
                for name, column in part.items():
                    if column is not None:
                        columns[name][rows] = column
                if error is not None:
                    errors[rows.start] = error
                report(len(part["x"]))
    finally:
        for future in pending:
            future.cancel()
    if errors:
        raise errors[min(errors)]
