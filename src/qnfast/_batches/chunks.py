"""What runs on an executor's worker."""

from __future__ import annotations

import threading
from typing import Any

from qnfast._base.failures import Failure
from qnfast._batches.attempts import Attempts, Ways
from qnfast._batches.job import Job
from qnfast._problems.rows import Rows
from qnfast._results.batch import Columns


class Cancellation(bytearray):
    """The flag that stops chunks on threads. In another process it arrives as None."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return type(None), ()


Solved = tuple[Columns, Failure | None, Ways]


def solve_chunk(job: Job, rows: Rows, cancelled: Cancellation | None = None) -> Solved:
    columns, attempts = job.problem.empty_columns(rows.starts), Attempts(job, {})
    if threading.current_thread() is not threading.main_thread():  # which looks for Ctrl-C itself
        attempts.cancelled = cancelled
    try:
        attempts.solve(rows, columns)
    except Exception as error:
        return columns, Failure(error), attempts.ways
    return columns, None, attempts.ways
