"""Sends the chunks of a batch to an executor, and gathers what comes back."""

from __future__ import annotations

import sys
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from qnfast._batches.attempts import Attempts, Ways
from qnfast._batches.courier import Courier, Solved
from qnfast._batches.job import Job
from qnfast._evaluate.native import NativeObjective
from qnfast._problems.rows import Rows, split
from qnfast._results.batch import Columns, write_rows

CHUNKS = 64


def distribute(
    attempts: Attempts, executor: Any, chunksize: int | None, batch: Rows, columns: Columns
) -> None:
    """Has the workers make the attempts. It fills `columns`, and the attempts' `ways` with the
    slowest chunk's. The error of the first chunk that had one is raised at the end."""
    job = attempts.job
    for function in (job.problem.fun, job.problem.jac):
        if isinstance(function, NativeObjective) and not isinstance(executor, ThreadPoolExecutor):
            function.__reduce__()  # fails here, with advice, if it cannot travel
    courier, size = _courier(job, executor), chunksize or max(1, -(-len(batch) // CHUNKS))
    pending: dict[Any, tuple[slice, int]] = {}
    errors: dict[int, BaseException] = {}
    found: list[Ways] = []

    def send(rows: slice, sent: int = 0, loss: Exception | None = None) -> None:
        chunk = batch[rows]
        try:
            future = courier.send_again(chunk, loss, sent) if loss else courier.send(chunk)
        except Exception as error:  # as from a process pool that has lost a process
            future, loss = None, loss or error
        if future is not None:
            pending[future] = rows, sent + 1
        elif loss is not None:
            errors[rows.start] = loss

    def keep(rows: slice, solved: Solved) -> None:
        part, failure, own_ways = solved
        write_rows(columns, rows, part)
        found.append(own_ways)
        if failure is not None:
            errors[rows.start] = failure.error
        attempts.report(len(part["x"]))

    try:
        for rows in split(slice(0, len(batch)), size):
            send(rows)
        while pending:
            future = courier.next_ended(pending)
            rows, sent = pending[future]
            try:
                solved = future.result()
            except CancelledError as cancellation:
                errors[-1] = cancellation  # it comes first, as it explains the rows not begun
            except Exception as loss:
                send(rows, sent, loss)
            else:
                keep(rows, solved)
            del pending[future]
    finally:
        for future in courier.recall(list(pending)):
            with suppress(BaseException):  # the exception that is under way says enough
                keep(pending[future][0], future.result())
        attempts.ways.update(max(found, key=_slowness, default={}))
    if errors:
        raise errors[min(errors)]


def _slowness(ways: Ways) -> tuple[bool, int]:
    """What was slow comes with its reason."""
    return "_obstacle" in ways, len(ways.get("evaluation", ""))


def _courier(job: Job, executor: Any) -> Courier:
    dask = sys.modules.get("distributed")
    if dask is not None and isinstance(executor, (dask.Client, dask.cfexecutor.ClientExecutor)):
        from qnfast._batches.dask import ClientCourier, DaskCourier

        return (ClientCourier if isinstance(executor, dask.Client) else DaskCourier)(job, executor)
    return Courier(job, executor)
