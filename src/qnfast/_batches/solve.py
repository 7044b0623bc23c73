"""What all batches share: their way from rows to a result."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from qnfast._base import inputs
from qnfast._batches.job import Job
from qnfast._evaluate.native import NativeObjective
from qnfast._problems.options import SCHEMES
from qnfast._problems.rows import Rows
from qnfast._results.batch import BatchResult, Columns
from qnfast._results.result import attach
from qnfast._run.observers import progress_bar


def solve_batch(
    job: Job,
    rows: Rows,
    executor: Any,
    chunksize: int | None,
    make_result: Callable[[Columns], Any],
) -> Any:
    """Hands the rows to this process or to an executor."""
    if chunksize is not None:
        chunksize = inputs.count(chunksize, "chunksize")
    columns = job.problem.empty_columns(rows.starts)

    def result() -> Any:
        if isinstance(made := make_result(columns), BatchResult):
            vars(made).update(_ways(job) | vars(made))
        return made

    bar = progress_bar(total=len(rows), unit="solve") if job.problem.options.progress else None
    report = (lambda done: None) if bar is None else bar.update
    try:
        if executor is None:
            job.block = chunksize
            job.run(rows, columns, report)
        else:
            from qnfast._batches.cluster import distribute

            distribute(job, executor, chunksize, rows, columns, report)
    except BaseException as error:
        attach(error, result())
        raise
    finally:
        if bar is not None:
            bar.close()
    batch = result()
    if job.problem.options.disp:
        print(batch)
    return batch


def _ways(job: Job) -> dict[str, str]:
    """How the batch was run, unless its problem knows better."""
    problem, evaluation = job.problem, "row by row, since vectorized is False"
    if job.vectorized or isinstance(problem.fun, NativeObjective):
        evaluation = "vectorized" if job.vectorized else "native"
    given = problem.source not in SCHEMES and (
        problem.source != "separate" or problem.jac is not None
    )
    return {"derivatives": "given" if given else "differences", "evaluation": evaluation}
