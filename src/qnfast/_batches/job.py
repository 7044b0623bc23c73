"""Solves the rows of a batch in this process: in turn, on threads, or all in step."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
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
from qnfast._protocol.driver import Driver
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

    def run(
        self,
        x0s: Array,
        data: tuple[Any, ...],
        columns: Columns,
        report: Report,
        cancelled: Flag = None,
    ) -> None:
        """Fills `columns`. The first problem's exception is raised once the rest are done."""
        m = len(x0s)
        if m == 0:
            return
        block = self.problem.block_rows() if self.vectorized else None
        if self.vectorized and block is None:
            self._run_block(x0s, data, columns, self.block, report, cancelled)
            return
        size = max(1, min(256, m // (16 * self.workers)))
        if block is None:
            table, (make_driver, data) = Table(x0s, columns), self.problem.bind(data)
        else:
            block = self.block or block
            size = min(BOUND_BLOCKS * block, -(-m // self.workers))
        firsts, lock = iter(range(0, m, size)), threading.Lock()
        errors: list[tuple[int, BaseException]] = []
        guards: list[Any] = []

        def take() -> int:
            with lock:
                return next(firsts, m)

        def work(cancelled: Flag) -> None:
            chunks = (range(first, min(first + size, m)) for first in iter(take, m))
            if block is None:
                evaluator = self.problem.evaluator(cancelled=cancelled)
                if isinstance(evaluator.first, NativeFunction):
                    evaluator.first.guard.in_batch = True
                    guards.append(evaluator.first.guard)
                self._run_rows(evaluator, table, make_driver(), chunks, data, errors, report)
            for rows in (slice(chunk.start, chunk.stop) for chunk in chunks):
                if cancelled and cancelled[0]:
                    return
                own = {name: None if full is None else full[rows] for name, full in columns.items()}
                self._run_block(x0s[rows], [a[rows] for a in data], own, block, report, cancelled)

        try:
            if min(self.workers, m) == 1:
                work(cancelled)
            else:
                _on_threads(work, min(self.workers, m), cancelled or bytearray(1))
        finally:
            report_swallowed(guards)
        if errors:
            raise min(errors, key=lambda failure: failure[0])[1]

    def _run_rows(
        self,
        evaluator: Evaluator,
        table: Table,
        driver: Driver,
        chunks: Iterator[range],
        data: tuple[Any, ...],
        errors: list[tuple[int, BaseException]],
        report: Report,
    ) -> None:
        loop, is_cancelled = RowLoop(evaluator, driver, table), evaluator.limits.is_cancelled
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
            report(len(rows))

    def _run_block(
        self,
        x0s: Array,
        data: Sequence[Any],
        columns: Columns,
        block: int | None,
        report: Report,
        cancelled: Flag,
    ) -> None:
        problem, table = self.problem, Table(x0s, columns)
        n, points = problem.plan.n, problem.points_at_once()
        most = min(len(x0s), block or max(1, min(BLOCK, BLOCK_DOUBLES // n**2)))
        size = min(most, block or max(1, POINTS // points))
        make_driver, data = problem.bind(tuple(data))

        def evaluate(X: Array, rows: Any) -> tuple[Array, Array | None]:
            if len(X) > most and problem.LIMITS_CALLS:
                values = np.empty_like(X)  # fun may return the same buffer each time
                for k in range(0, len(X), most):
                    values[k : k + most] = evaluate(X[k : k + most], rows[k : k + most])[0]
                return values, None
            return problem.evaluate_rows(X, (*problem.args, *[array[rows] for array in data]))

        def differentiate(X: Array, rows: Any) -> Array:
            return problem.differentiate_rows(X, (*problem.args, *[array[rows] for array in data]))

        what = f"a vectorized call with {size * points} points of {n} variables"
        machine.require_memory(2 * size * points * n, what, "give jac, or a smaller chunksize")
        Block(problem.evaluator(True, None, cancelled), make_driver, table, size).run(
            evaluate, differentiate, report
        )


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
