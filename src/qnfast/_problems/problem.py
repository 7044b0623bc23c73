"""What the ways to run a problem need to know of it. Each solver has a subclass."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._evaluate.evaluator import Evaluator, Function, Limits
from qnfast._problems.rows import Rows
from qnfast._protocol.driver import Driver
from qnfast._results.batch import BatchResult, Columns
from qnfast._results.result import Result
from qnfast._results.trace import COLUMNS


class Problem:
    """The user's functions and the checked plan. It does not change during a run, so threads share
    it, and it is what a cluster's workers are sent."""

    TRACE: ClassVar[tuple[str, ...]] = COLUMNS  # the entries of `Driver.progress`
    CALLBACK: ClassVar[tuple[str, ...]] = ("x",)  # the fields that an ordinary callback takes
    # Whether a vectorized call has at most a block's rows, even with the points of differences.
    LIMITS_CALLS: ClassVar[bool] = False

    fun: Any
    jac: Any
    args: tuple[Any, ...]
    source: str  # of fun's derivatives: a name in the evaluator's SOURCES
    plan: Any
    options: Any
    deferred: Exception | None = None  # of a bound problem: one that has failed its own row alone

    def evaluator(
        self, external: bool = False, mapper: Any = None, cancelled: bytearray | None = None
    ) -> Evaluator:
        """For one thread. If `external`, the caller evaluates fun. `mapper` does so at the points
        of differences. The one byte of `cancelled` is set to stop the runs."""
        limits = Limits(self.options.maxfun, self.options.maxtime, cancelled)
        return Evaluator(self.function(external, mapper), self.constraints(), limits)

    def function(self, external: bool, mapper: Any) -> Function:
        raise NotImplementedError

    def constraints(self) -> list[Function] | None:
        return None

    def driver(self) -> Driver:
        raise NotImplementedError

    def describe(self, driver: Any) -> Result:
        """The iterate, for a callback."""
        raise NotImplementedError

    def result(self, driver: Any, add: Callable[[Result], Any] | None = None) -> Result:
        """Of a driver that has stopped, and cannot be used afterwards. `add` adds to it."""
        raise NotImplementedError

    # For batches.

    def empty_columns(self, x0s: Array) -> Columns:
        """What the evaluator's `Table` fills in."""
        raise NotImplementedError

    def batch_result(self, columns: Columns) -> BatchResult:
        raise NotImplementedError

    def evaluate_rows(self, X: Array, args: tuple[Any, ...]) -> tuple[Array, Array | None]:
        """A vectorized fun's values, a row for each point, and an objective's gradients or None."""
        return inputs.returned_stack(self.fun(X, *args), (len(X), self.plan.m), "fun"), None

    def differentiate_rows(self, X: Array, args: tuple[Any, ...]) -> Array:
        """A vectorized jac's matrices."""
        shape = len(X), self.plan.m, self.plan.n
        return inputs.returned_stack(self.jac(X, *args), shape, "jac")

    def bind(self, rows: Rows) -> tuple[Problem, tuple[Any, ...]]:
        """For some rows of a vectorized batch: their problem, and the arrays that go to fun."""
        return self, rows.args

    def block_rows(self, rows: Rows) -> int | None:
        """Those to have in flight, if the problem knows better than the job. It is then bound to a
        few blocks at a time, and its vectorized calls may be made from several threads."""
        return None

    def points_at_once(self) -> int:
        """The most that one run asks a vectorized fun for."""
        raise NotImplementedError
