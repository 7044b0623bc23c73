"""Solves the rows of a batch in this process, part by part: in lanes, and the rest by a driver."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from qnfast._base import machine
from qnfast._base.inputs import Array
from qnfast._evaluate.evaluator import (
    Block,
    NativeFunction,
    NativeLoop,
    RecordedLoop,
    RowLoop,
    Table,
    VectorizedLoop,
    report_swallowed,
)
from qnfast._problems.problem import Problem
from qnfast._problems.rows import Rows, split
from qnfast._results.batch import Columns, part_of

Report = Callable[[int], Any]
Flag = bytearray | None  # its one byte is set to stop the rows; None in the thread that gets Ctrl-C

# Rows of a vectorized batch in flight. With fewer, the calls to a NumPy objective cost more than
# its arithmetic; with more, the runs leave the cache.
BLOCK = 1024
BLOCK_DOUBLES = 2**26  # in their matrices, which at large n makes them fewer
CALL_COST = 36  # the overhead of the calls that one run needs, over the cost of making its driver
POINTS = 8192  # in a vectorized call with differences, each with a copy of its row of batch_args
BOUND_BLOCKS = 32  # in a part, if their size is given: the last of them runs part empty
ROWS_PER_REPORT = 256  # to the progress bar, where rows are solved in turn
PART_DOUBLES = 2**18  # in the data of the rows that are read at a time, which stay in the cache


@dataclass
class Job:
    """A problem, and how its rows are run. It is what an executor's worker is sent."""

    problem: Problem
    vectorized: bool
    workers: int
    block: int | None = None  # rows of a vectorized batch in flight
    records: bool = False  # a recording is tried first
    insists: bool = False  # and nothing else

    def run(self, rows: Rows, columns: Columns, report: Report, cancelled: Flag = None) -> None:
        """Fills `columns`. The first problem's exception is raised once the rest are done."""
        whole = self.vectorized and not (self.problem.recording or self.problem.block_rows(rows))
        parts = iter([slice(0, len(rows))]) if whole else self._parts(rows)
        workers, lock = 1 if whole else min(self.workers, len(rows)), threading.Lock()
        errors: dict[int, Exception] = {}
        guards: list[Any] = []

        def take() -> slice | None:
            with lock:
                return next(parts, None)

        def work(cancelled: Flag) -> None:
            solve = partial(self._solve_in_step, cancelled)
            if not self.vectorized:
                evaluator = self.problem.evaluator(cancelled=cancelled)
                solve = partial(self._solve_in_turn, evaluator)
                if isinstance(evaluator.first, NativeFunction):
                    evaluator.first.guard.in_batch = True
                    guards.append(evaluator.first.guard)
            for part in iter(take, None):
                if cancelled and cancelled[0]:
                    return
                error = solve(rows[part], part_of(columns, part), report)
                if error and (not errors or part.start < min(errors)):  # tracebacks are heavy
                    errors[part.start] = error

        try:
            if workers == 1:
                work(cancelled)
            else:
                _on_threads(work, workers, cancelled or bytearray(1))
        finally:
            report_swallowed(guards)
        if errors:
            raise errors[min(errors)]

    def _parts(self, rows: Rows) -> Iterator[slice]:
        """What a thread takes at a time. Threads and a progress bar need several parts each."""
        shares = 1 if self.workers == 1 and not self.problem.options.progress else 8 * self.workers
        prepared = self.problem.recording.width if self.problem.recording else 0
        for run in rows.runs():
            doubles = self.problem.doubles_in_row(rows[run]) + prepared
            size = max(PART_DOUBLES // doubles, BOUND_BLOCKS)
            size = size if self.block is None else BOUND_BLOCKS * self.block
            yield from split(run, min(size, -(-len(rows) // shares)))

    def _solve_in_turn(
        self, evaluator: Any, part: Rows, columns: Columns, report: Report
    ) -> Exception | None:
        """Returns the first exception of a row."""
        function, table, first_error, accepted = evaluator.first, Table(part, columns), None, 0
        if isinstance(function, NativeFunction) and (lanes := self.problem.lanes(part)):
            for _ in range(2):  # again, if other code has hidden exceptions from the guard
                columns["counts"][:] = 0
                in_lanes = NativeLoop(lanes, evaluator.limits, table, function, part.args)
                with function.guarded():
                    in_lanes.run()
                if not function.guard.was_displaced:
                    break
            report(accepted := in_lanes.accepted)
        loop, row = RowLoop(evaluator, self.problem.driver(), table), 0
        while accepted < len(part) and row < len(part) and not evaluator.limits.is_cancelled():
            try:
                loop.run(row, min(row + ROWS_PER_REPORT, len(part)), self.problem.args, part.args)
            except Exception as error:
                first_error = first_error or error
            if not accepted:
                report(loop.row + 1 - row)
            row = loop.row + 1
        if accepted:
            report(len(part) - accepted)
        return first_error

    def _solve_in_step(
        self, cancelled: Flag, part: Rows, columns: Columns, report: Report
    ) -> Exception | None:
        """Returns the first exception that has failed a row alone."""
        (problem, data), table = self.problem.bind(part), Table(part, columns)
        evaluator = problem.evaluator(True, None, cancelled)
        limits = evaluator.limits
        n, points, accepted = problem.plan.n, problem.points_at_once(), 0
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
        lanes = problem.lanes(part)
        if lanes and lanes.exact:
            recorded = RecordedLoop(lanes, limits, table, problem.replay.both, data[0])
            recorded.run()
            report(accepted := recorded.accepted)
        elif lanes:
            calls = problem.source, evaluate, differentiate, report
            (called := VectorizedLoop(lanes, limits, table, size, *calls)).run()
            report((accepted := called.accepted) - called.reported)
        if accepted < len(part) and not limits.is_cancelled():
            size = min(size, left := len(part) - accepted)
            if problem.recording and not self.block:
                # The drivers cost `size` to make, and the calls to the recording `left / size`.
                size = min(size, math.isqrt(CALL_COST * left))
            Block(evaluator, problem.driver, table, size).run(evaluate, differentiate, report)
        if not limits.is_cancelled():
            problem.review(part, data, columns)
        return problem.deferred


def ignore(done: int) -> None:
    """Is the report where there is no progress bar."""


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
