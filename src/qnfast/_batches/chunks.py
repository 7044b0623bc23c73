"""What runs on an executor's worker."""

from __future__ import annotations

import threading
from typing import Any

from qnfast._base.failures import Failure
from qnfast._batches.job import Job
from qnfast._problems.rows import Rows
from qnfast._results.batch import Columns


class Cancellation(bytearray):
    """The flag that stops chunks on threads. In another process it arrives as None."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return type(None), ()


Solved = tuple[Columns, Failure | None]


def solve_chunk(job: Job, rows: Rows, cancelled: Cancellation | None = None) -> Solved:
    columns = job.problem.empty_columns(rows.starts)
    if threading.current_thread() is threading.main_thread():  # it must look for Ctrl-C itself
        cancelled = None
    try:
        job.run(rows, columns, lambda done: None, cancelled)
    except Exception as error:
        return columns, Failure(error)
    return columns, None
