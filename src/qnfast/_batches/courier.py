"""A chunk's round trip: to an executor, through its worker, and back."""

from __future__ import annotations

import threading
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from qnfast._base.failures import Failure
from qnfast._batches.attempts import Attempts, Ways
from qnfast._batches.job import Job
from qnfast._problems.rows import Rows
from qnfast._results.batch import Columns

ATTEMPTS = 3

Solved = tuple[Columns, Failure | None, Ways]


class Cancellation(bytearray):
    """The flag that stops chunks on threads. In another process it arrives as None."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return type(None), ()


def solve_chunk(job: Job, rows: Rows, cancelled: Cancellation | None = None) -> Solved:
    columns, attempts = job.problem.empty_columns(rows.starts), Attempts(job, {})
    if threading.current_thread() is not threading.main_thread():  # which looks for Ctrl-C itself
        attempts.cancelled = cancelled
    try:
        attempts.solve(rows, columns)
    except Exception as error:
        return columns, Failure(error), attempts.ways
    return columns, None, attempts.ways


class Courier:
    """Takes chunks to a `concurrent.futures` executor."""

    def __init__(self, job: Job, executor: Any) -> None:
        if not hasattr(executor, "submit"):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}"
            )
        self.job, self.executor, self.cancelled = job, executor, Cancellation(1)
        # concurrent.futures.wait would never see a future that a shutdown has cancelled.
        self.ended: SimpleQueue[Any] = SimpleQueue()

    def send(self, chunk: Rows) -> Any:
        return self.watched(self.executor.submit(solve_chunk, self.job, chunk, self.cancelled))

    def watched(self, future: Any) -> Any:
        future.add_done_callback(self.ended.put)
        return future

    def next_ended(self, pending: Iterable[Any]) -> Any:
        while True:
            with suppress(Empty):
                return self.ended.get(timeout=0.1)  # which lets Ctrl-C through on every platform

    def send_again(self, chunk: Rows, loss: Exception, attempts: int) -> Any:
        """The future of a lost chunk's next attempt, or None to give it up."""
        return self.send(chunk) if attempts < ATTEMPTS else None

    def recall(self, futures: list[Any]) -> list[Any]:
        """Stops chunks, and returns those that will soon give what they have done."""
        self.cancelled[0] = 1
        running = [future for future in futures if not future.cancel()]
        return running if isinstance(self.executor, ThreadPoolExecutor) else []
