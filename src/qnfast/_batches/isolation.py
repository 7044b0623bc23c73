"""Solves rows one by one in a child process, so that a row which kills it fails alone.

The child appends a record to a file when it is ready, and one for each row. It is started as a
command, since a Dask worker is a daemon and may have no children through `multiprocessing`.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import cloudpickle

from qnfast._base.failures import Failure
from qnfast._batches.courier import Solved, solve_chunk
from qnfast._batches.job import Job
from qnfast._problems.rows import Rows
from qnfast._results.batch import write_rows
from qnfast._results.reasons import Reason

COMMAND = "import sys; from qnfast._batches.isolation import serve; serve(*sys.argv[1:])"


def solve_isolated(job: Job, rows: Rows) -> Solved:
    x0s = rows.starts
    columns, failure, row = job.problem.empty_columns(x0s), None, 0
    with TemporaryDirectory() as folder:
        Path(folder, "chunk").write_bytes(cloudpickle.dumps((job, rows)))
        while row < len(x0s):
            solved, code = _run_child(folder, row)
            for part, failed, _ in solved:
                write_rows(columns, [row], part)
                failure, row = failure or failed, row + 1
            if row < len(x0s):
                columns["counts"]["reason"][row] = Reason.EXCEPTION
                death = f"the problem that starts at {x0s[row]} kills its process, with code {code}"
                failure, row = failure or Failure(ChildProcessError(death)), row + 1
    return columns, failure, {}


def _run_child(folder: str, first: int) -> tuple[list[Solved], int]:
    """The rows from `first` on that it solved, and its exit code."""
    records, path = [], Path(folder, "rows")
    path.write_bytes(b"")
    code = subprocess.run(
        [sys.executable, "-c", COMMAND, folder, str(first)],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        check=False,
    ).returncode
    with path.open("rb") as file, suppress(EOFError, pickle.UnpicklingError):
        while True:
            records.append(pickle.load(file))
    if not records:
        raise ChildProcessError("a chunk killed its workers, and cannot be loaded outside them")
    return records[1:], code


def serve(folder: str, first: str) -> None:
    job, rows = pickle.loads(Path(folder, "chunk").read_bytes())
    with Path(folder, "rows").open("ab", buffering=0) as file:
        file.write(pickle.dumps("ready"))
        for row in range(int(first), len(rows)):
            file.write(pickle.dumps(solve_chunk(job, rows[row : row + 1])))
