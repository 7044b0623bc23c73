"""The solver's side of a traced solve: NumPy alone, since it runs inside JAX's callbacks.

JAX evaluates all functions and their Jacobians at a point, and sends them. A run takes what it
needs from that table, and answers with the next point. Messages are arrays of 32-bit words, which
pass whatever precision JAX is set to on the callback's thread.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from qnfast._base.inputs import Array
from qnfast._evaluate.evaluator import Pending
from qnfast._problems.problem import Problem
from qnfast._results.reasons import Reason

HANDLE, REASON, NIT, NFEV, NJEV = range(COUNTS := 5)  # the words that head each message

# From x0, its bounds and scales, and a look-up of the table, to the problem.
Build = Callable[[Array, Array, Array, Array, Callable[[Array], Array]], Problem]


class Run:
    def __init__(self, build: Build, start: Array) -> None:
        self.build, self.start, self.x = build, start, start[0]
        self.driver: Any = None

    def look_up(self, x: Array) -> Array:
        """The values in the first column, and the Jacobian in the rest."""
        if not np.array_equal(x, self.x, equal_nan=True):
            raise Pending
        return self.table

    def step(self, table: Array) -> None:
        self.table = table
        if self.driver is None:
            problem = self.build(*self.start, self.look_up)  # type: ignore[call-arg]
            self.evaluator, self.driver = problem.evaluator(external=True), problem.driver()
            self.evaluator.begin(self.driver, self.x)
            if not np.array_equal(self.x, awaited := self.driver.awaited()):
                self.x = awaited
                return
        self.evaluator.reply(self.driver, table[: self.evaluator.first.m, 0], table[0, 1:])
        self.x = self.driver.awaited()


class Host:
    """The runs of one traced solve: one for each call and each row of a `vmap`."""

    def __init__(self, build: Build, n: int, m: int, rows: int, dtype: Any) -> None:
        """The table has m rows, and the last `rows` are the constraints'."""
        self.build, self.n, self.m, self.rows, self.dtype = build, n, m, rows, dtype
        self.runs: dict[int, Run] = {}
        self.handles = itertools.count()
        self.words = COUNTS + (n + rows) * dtype.itemsize // 4

    def __call__(self, message: Any) -> Any:
        """It has the counts, then x, its bounds and its scales, then the table. The answer has the
        counts, the next x and the multipliers."""
        message = np.asarray(message)
        flat = message.reshape(-1, message.shape[-1])
        counts, n = flat[:, :COUNTS].copy(), self.n
        numbers = flat[:, COUNTS:].copy().view(self.dtype).astype(float)
        answers = np.zeros((len(flat), n + self.rows))
        running = np.flatnonzero(counts[:, REASON] == 0)  # vmap also sends the runs that have ended
        for k in running.tolist():
            if not (handle := int(counts[k, HANDLE])):
                handle = counts[k, HANDLE] = next(self.handles) % (2**32 - 1) + 1
                start = numbers[k, : 4 * n].reshape(4, n).copy()
                if not (np.isfinite(start[0]).all() and (start[1] <= start[2]).all()):
                    counts[k, REASON], answers[k, :n] = Reason.BAD_START, start[0]
                    continue
                self.runs[handle] = Run(self.build, start)
            run = self.runs.pop(handle)
            try:
                run.step(numbers[k, 4 * n :].reshape(self.m, n + 1))
            except Exception:  # JAX cannot pass it on, and the other rows are not at fault
                counts[k, REASON] = Reason.BAD_START if run.driver is None else Reason.EXCEPTION
                answers[k, :n] = run.x
                continue
            if run.driver.reason:
                _, outcome, answers[k, :n], _ = run.driver.outcome()
                counts[k, REASON:] = [outcome[name] for name in ("reason", "nit", "nfev", "njev")]
                answers[k, n:] = run.driver.extra()[:-1] if self.rows else ()
            else:
                self.runs[handle], answers[k, :n] = run, run.x
        with np.errstate(over="ignore"):
            words = answers.astype(self.dtype).view(np.uint32)
        return np.hstack([counts, words]).reshape(*message.shape[:-1], self.words)
