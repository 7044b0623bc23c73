"""Solves the rows of a batch in this process: in turn, on threads, or all in step."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from qnfast._base import machine
from qnfast._base.inputs import Array
from qnfast._evaluate.evaluator import (
    Block,
    Evaluator,
    NativeFunction,
    RowLoop,
    Table,
    report_swallowed,
)
from qnfast._problems.problem import Problem
from qnfast._problems.rows import Rows, split
from qnfast._results.batch import Columns

Report = Callable[[int], Any]
Flag = bytearray | None  # its one byte is set to stop the rows; None in the thread that gets Ctrl-C

# Rows of a vectorized batch in flight. With fewer, the calls to a NumPy objective cost more than
# its arithmetic; with more, the runs leave the cache.
BLOCK = 1024
BLOCK_DOUBLES = 2**26  # in their matrices, which at large n makes them fewer
BOUND_BLOCKS = 32  # that a problem is bound to at a time: the last of them runs part empty
POINTS = 8192  # in a vectorized call with differences, each with a copy of its row of batch_args


@dataclass
class Job:
    """A problem, and how its rows are run. It is what an executor's worker is sent."""

    problem: Problem
    vectorized: bool
    workers: int
    block: int | None = None  # rows of a vectorized batch in flight

    def run(self, rows: Rows, columns: Columns, report: Report, cancelled: Flag = None) -> None:
        """Fills `columns`. The first problem's exception is raised once the rest are done."""
        if len(rows) == 0:
            return
        if self.vectorized and self.problem.block_rows(rows) is None:
            self._run_block(rows, columns, report, cancelled)
            return
        parts, lock = self._parts(rows), threading.Lock()
        errors: list[tuple[int, BaseException]] = []
        guards: list[Any] = []

        def take() -> slice | None:
            with lock:
                return next(parts, None)

        def work(cancelled: Flag) -> None:
            taken: Iterator[slice] = iter(take, None)
            if not self.vectorized:
                evaluator = self.problem.evaluator(cancelled=cancelled)
                if isinstance(evaluator.first, NativeFunction):
                    evaluator.first.guard.in_batch = True
                    guards.append(evaluator.first.guard)
                self._run_rows(evaluator, Table(rows, columns), taken, rows.args, errors, report)
            for part in taken:
                if cancelled and cancelled[0]:
                    return
                own = {name: None if full is None else full[part] for name, full in columns.items()}
                if error := self._run_block(rows[part], own, report, cancelled):
                    errors.append((part.start, error))

        try:
            if min(self.workers, len(rows)) == 1:
                work(cancelled)
            else:
                _on_threads(work, min(self.workers, len(rows)), cancelled or bytearray(1))
        finally:
            report_swallowed(guards)
        if errors:
            raise min(errors, key=lambda failure: failure[0])[1]

    def _parts(self, rows: Rows) -> Iterator[slice]:
        """What a thread takes at a time."""
        for run in rows.runs():
            if self.vectorized:
                block = self.block or self.problem.block_rows(rows[run]) or BLOCK
                size = min(BOUND_BLOCKS * block, -(-len(rows) // self.workers))
            else:
                size = max(1, min(256, len(rows) // (16 * self.workers)))
            yield from split(run, size)

    def _run_rows(
        self,
        evaluator: Evaluator,
        table: Table,
        chunks: Iterator[slice],
        data: tuple[Any, ...],
        errors: list[tuple[int, BaseException]],
        report: Report,
    ) -> None:
        loop = RowLoop(evaluator, self.problem.driver(), table)
        is_cancelled = evaluator.limits.is_cancelled
        for rows in chunks:
            row = rows.start
            while row < rows.stop and not is_cancelled():
                try:
                    loop.run(row, rows.stop, self.problem.args, data)
                except Exception as error:
                    if not errors or loop.row < errors[-1][0]:  # tracebacks are heavy
                        errors.append((loop.row, error))
                row = loop.row + 1
            if is_cancelled():
                return
            report(rows.stop - rows.start)

    def _run_block(
        self, part: Rows, columns: Columns, report: Report, cancelled: Flag
    ) -> Exception | None:
        """Returns the first exception that has failed a row alone."""
        problem, data = self.problem.bind(part)
        n, points = problem.plan.n, problem.points_at_once()
        block = self.block or problem.block_rows(part)
        most = min(len(part), block or max(1, min(BLOCK, BLOCK_DOUBLES // n**2)))
        size = min(most, block or max(1, POINTS // points))

        def args_of(rows: Any) -> tuple[Any, ...]:
            return *problem.args, *[array[rows] for array in data]

        def evaluate(X: Array, rows: Any) -> tuple[Array, Array | None]:
            if len(X) <= most or not problem.LIMITS_CALLS:
                return problem.evaluate_rows(X, args_of(rows))
            values = np.empty_like(X)  # fun may return the same buffer each time
            for some in split(slice(0, len(X)), most):
                values[some] = problem.evaluate_rows(X[some], args_of(rows[some]))[0]
            return values, None

        def differentiate(X: Array, rows: Any) -> Array:
            return problem.differentiate_rows(X, args_of(rows))

        what = f"a vectorized call with {size * points} points of {n} variables"
        machine.require_memory(2 * size * points * n, what, "give jac, or a smaller chunksize")
        evaluator, table = problem.evaluator(True, None, cancelled), Table(part, columns)
        Block(evaluator, problem.driver, table, size).run(evaluate, differentiate, report)
        return problem.deferred


def _on_threads(work: Callable[[bytearray], None], count: int, cancelled: bytearray) -> None:
    """Runs `work` on threads. Ctrl-C, or an exception in one, sets the flag that stops them."""
    escaped: list[BaseException] = []

    def guarded(done: threading.Event) -> None:
        try:
            work(cancelled)
        except BaseException as error:
            cancelled[0] = 1
            escaped.append(error)
        finally:
            done.set()

    started = []
    try:
        for _ in range(count):
            done = threading.Event()
            threading.Thread(target=guarded, args=(done,)).start()
            started.append(done)
        for done in started:
            while not done.wait(0.1):  # a timeout lets Ctrl-C through on every platform
                pass
    except BaseException:
        cancelled[0] = 1
        for done in started:
            done.wait()
        raise
    if escaped:
        raise escaped[0]
