"""What the ways to run a problem need to know of it. Each solver has a subclass."""

from __future__ import annotations

import math
from collections.abc import Callable
from copy import copy
from typing import Any, ClassVar, Self

import numpy as np

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._evaluate.evaluator import Evaluator, Function, Limits
from qnfast._evaluate.native import NativeObjective
from qnfast._problems.rows import Box, Rows
from qnfast._protocol.driver import Driver
from qnfast._protocol.lanes import Lanes
from qnfast._results.batch import BatchResult, Columns, empty_columns
from qnfast._results.reasons import Reason
from qnfast._results.result import Result
from qnfast._results.trace import COLUMNS

MOST_REGISTERS = 2**19  # of a recording in lanes, which then take 32 MiB


class Problem:
    """The user's functions and the checked plan. It does not change during a run, so threads share
    it, and it is what a cluster's workers are sent."""

    TRACE: ClassVar[tuple[str, ...]] = COLUMNS  # the entries of `Driver.progress`
    CALLBACK: ClassVar[tuple[str, ...]] = ("x",)  # the fields that an ordinary callback takes
    # Whether a vectorized call has at most a block's rows, even with the points of differences.
    LIMITS_CALLS: ClassVar[bool] = False
    IS_OBJECTIVE: ClassVar[bool] = False  # fun gives one number, rather than residuals

    name = "fun"  # in errors
    deferred: Exception | None = None  # of a bound problem: one that has failed its own row alone
    recording: Any = None  # that stands in for fun
    replay: Any = None  # of that, once the problem is bound

    def __init__(
        self, fun: Any, jac: Any, args: tuple[Any, ...], source: str, plan: Any, options: Any
    ) -> None:
        """`source` is that of fun's derivatives: a name in the evaluator's SOURCES."""
        self.fun, self.jac, self.args, self.source = fun, jac, args, source
        self.plan, self.options = plan, options

    def evaluator(
        self, external: bool = False, mapper: Any = None, cancelled: bytearray | None = None
    ) -> Evaluator:
        """For one thread. If `external`, the caller evaluates fun. `mapper` does so at the points
        of differences. The one byte of `cancelled` is set to stop the runs."""
        limits = Limits(self.options.maxfun, self.options.maxtime, cancelled)
        function = self.function(None if external else self.fun, mapper)
        return Evaluator(function, self.constraints(), limits)

    def function(self, fun: Any, mapper: Any) -> Function:
        """`wrap` of fun, with any differences set up."""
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
        return empty_columns(x0s)

    def batch_result(self, columns: Columns) -> BatchResult:
        raise NotImplementedError

    def evaluate_rows(self, X: Array, args: tuple[Any, ...]) -> tuple[Array, Array | None]:
        """A vectorized fun's values, a row for each point, and an objective's gradients or None."""
        return inputs.returned_stack(self.fun(X, *args), (len(X), self.plan.m), "fun"), None

    def differentiate_rows(self, X: Array, args: tuple[Any, ...]) -> Array:
        """A vectorized jac's matrices."""
        shape = len(X), self.plan.m, self.plan.n
        return inputs.returned_stack(self.jac(X, *args), shape, "jac")

    def box(self, rows: Rows) -> Box:
        """Their own bounds, or those of all."""
        return rows.box or (() if self.plan.lower is None else (self.plan.lower, self.plan.upper))

    def bind(self, rows: Rows) -> tuple[Problem, tuple[Any, ...]]:
        """For some rows of a vectorized batch: their problem, and the arrays that go to fun."""
        if self.recording is None:
            return self, rows.args
        bound = copy(self)
        bound.replay = replay = self.new_replay()
        bound.fun, bound.jac = (
            (replay.values_and_gradients, None)
            if self.IS_OBJECTIVE
            else (replay.values, replay.jacobians)
        )
        return bound, (self.recording.prepare(rows.args, len(rows)),)

    def lanes(self, rows: Rows) -> Lanes | None:
        """For a bound problem, if they can serve it."""
        return None

    def review(self, rows: Rows, args: tuple[Any, ...], columns: Columns) -> None:
        """Looks over the results of a bound problem, while its data are at hand."""
        if self.recording is not None and self.recording.ties is not None:
            reasons = columns["counts"]["reason"]
            tied = self.recording.are_tied(columns["x"], args[0])
            reasons[tied & (reasons < Reason.MAXITER)] = Reason.KINK

    def new_replay(self) -> Any:
        return self.recording.replay(wide=self.recording.both.size <= MOST_REGISTERS)

    def replays_in_lanes(self) -> bool:
        return self.replay is not None and self.replay.wide

    def doubles_in_row(self, rows: Rows) -> int:
        """That are held for each while it is bound."""
        return 16 + sum(math.prod(array.shape[1:]) for array in rows.args)

    def obstacle_to_recording(self) -> str:
        return "native code" if isinstance(self.fun, NativeObjective) else ""

    def for_one_row(self, rows: Rows, vectorized: bool) -> tuple[Any, tuple[Any, ...]]:
        """fun as a function of one point and one row's data, and the data of those rows."""

        def function(x: Any, *own: Any) -> Any:
            if vectorized:
                x, own = x[None], tuple(np.expand_dims(array, 0) for array in own)
            return self.fun(x, *self.args, *own)

        return function, rows.args

    def recorded(self, recording: Any) -> Self:
        """A vectorized problem with exact derivatives."""
        problem = copy(self)
        problem.recording, problem.args = recording, ()
        problem.source = "together" if self.IS_OBJECTIVE else "separate"
        if not self.IS_OBJECTIVE:
            problem.plan = copy(self.plan)
            problem.plan.source, problem.plan.in_place = "separate", True
        return problem

    def block_rows(self, rows: Rows) -> int | None:
        """Those to have in flight, if the problem knows better than the job. It is then bound to a
        few blocks at a time, and its vectorized calls may be made from several threads."""
        return None

    def points_at_once(self) -> int:
        """The most that one run asks a vectorized fun for."""
        raise NotImplementedError
