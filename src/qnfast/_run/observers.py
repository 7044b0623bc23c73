"""What follows a run from outside: the callback, the trace, the iterates and the progress bar."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from qnfast._base import inputs, machine
from qnfast._problems.problem import Problem
from qnfast._protocol.driver import Driver
from qnfast._results.result import Result
from qnfast._results.trace import trace_columns


def progress_bar(**settings: Any) -> Any:
    return machine.optional("tqdm.auto", "progress=True", "progress").tqdm(**settings)


def wants_result(callback: Callable[..., Any]) -> bool:
    signature = inputs.signature(callback)
    return signature is not None and set(signature.parameters) == {"intermediate_result"}


def taking_result(callback: Any, fields: Sequence[str]) -> Callable[[Result], Any]:
    """The user's callback takes either the whole result, or those fields of it."""
    if wants_result(callback):
        return lambda now: callback(intermediate_result=now)
    return lambda now: callback(*[now[name] for name in fields])


class Observer:
    """Is called at the start and after each iteration, and says whether to stop."""

    def __init__(self, problem: Problem, driver: Driver, callback: Any) -> None:
        self.problem, self.driver, options = problem, driver, problem.options
        if callback is not None:
            callback = taking_result(inputs.function(callback, "callback"), problem.CALLBACK)
        self.callback = callback
        self.rows: list[Sequence[float]] | None = [] if options.trace else None
        self.iterates: list[Any] | None = [] if options.return_all else None
        self.bar = progress_bar(unit="it") if options.progress else None

    def __call__(self) -> bool:
        row = self.driver.progress()
        if self.rows is not None:
            self.rows.append(row)
        if self.iterates is not None:
            self.iterates.append(self.problem.describe(self.driver)["x"])
        if self.bar is not None:
            self.bar.set_postfix_str(f"f={row[1]:.6g}, gnorm={row[2]:.2g}", refresh=False)
            self.bar.update(row[0] - self.bar.n)
        if self.callback is None or row[0] == 0:
            return False
        now = self.problem.describe(self.driver)
        try:
            self.callback(now)
        except StopIteration:
            return True
        return False

    def close(self, result: Result) -> None:
        if self.bar is not None:
            self.bar.close()
        if self.rows is not None:
            result["trace"] = trace_columns(self.rows, self.problem.TRACE)
        if self.iterates is not None:
            result["allvecs"] = self.iterates
