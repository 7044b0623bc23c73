"""What all batches share: their way from rows to a result."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from qnfast._base import inputs
from qnfast._base.machine import worker_count
from qnfast._batches.attempts import Attempts, Ways
from qnfast._batches.job import Job, ignore
from qnfast._evaluate.native import NativeObjective
from qnfast._problems.options import SCHEMES, is_autodiff
from qnfast._problems.problem import Problem
from qnfast._problems.rows import Rows
from qnfast._results.batch import BatchResult, Columns
from qnfast._results.result import attach
from qnfast._run.observers import progress_bar


def solve_batch(
    problem: Problem,
    rows: Rows,
    jac: Any,
    vectorized: bool,
    workers: int | None,
    executor: Any,
    chunksize: int | None,
    make_result: Callable[[Columns], Any] | None = None,
) -> tuple[Any, Columns]:
    """Solves the rows in this process or on an executor. `jac` is as the user gave it. Returns the
    result and its columns. The result is the problem's own kind, unless there is `make_result`."""
    job = Job(problem, bool(vectorized), worker_count(workers), insists=is_autodiff(jac))
    if chunksize is not None:
        chunksize = inputs.count(chunksize, "chunksize")
    columns, ways = problem.empty_columns(rows.starts), _ways(job)
    job.records = job.insists or (
        ways["derivatives"] != "given" and (jac is None or inputs.is_false(jac))
    )

    def result() -> Any:
        made = (make_result or problem.batch_result)(columns)
        if isinstance(made, BatchResult):
            vars(made).update(ways)
        return made

    bar = progress_bar(total=len(rows), unit="solve") if problem.options.progress else None
    attempts = Attempts(job, ways, ignore if bar is None else bar.update)
    try:
        if executor is None:
            job.block = chunksize
            attempts.solve(rows, columns)
        else:
            from qnfast._batches.cluster import distribute

            distribute(attempts, executor, chunksize, rows, columns)
    except BaseException as error:
        attach(error, result())
        raise
    finally:
        if bar is not None:
            bar.close()
    batch = result()
    if problem.options.disp:
        print(batch)
    return batch, columns


def _ways(job: Job) -> Ways:
    """How the batch is run, unless its attempts find otherwise."""
    problem, evaluation = job.problem, "row by row, since vectorized is False"
    if job.vectorized or isinstance(problem.fun, NativeObjective):
        evaluation = "vectorized" if job.vectorized else "native"
    given = problem.source not in SCHEMES and (
        problem.source != "separate" or problem.jac is not None
    )
    return {"derivatives": "given" if given else "differences", "evaluation": evaluation}
