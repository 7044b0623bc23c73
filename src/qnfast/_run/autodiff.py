"""`jac="autodiff"` of a single solve."""

from __future__ import annotations

from typing import Any

import numpy as np

from qnfast._base.inputs import Array
from qnfast._evaluate.native import NativeObjective
from qnfast._recording.recording import Recording
from qnfast._recording.tape import UnrecordableError, refusal
from qnfast._results.result import Result, attach

NO_DATA = np.empty((1, 0))


class Recorded:
    """Stands in for a function of x. It records that at the first point that it is given, which
    lies within any bounds."""

    def __init__(self, fun: Any, args: tuple[Any, ...], objective: bool) -> None:
        if isinstance(fun, NativeObjective):
            raise refusal(UnrecordableError("native code"))
        self.fun, self.args, self.objective = fun, args, objective
        self.start: Array | None = None

    def _function(self, x: Any) -> Any:
        return self.fun(x.reshape(self.shape), *self.args)

    def _row(self, x: Array) -> Array:
        row = np.array(x, float).reshape(1, -1)
        if self.start is None:
            self.shape = np.shape(x)
            try:
                self.recording = Recording(self._function, row[0], (), self.objective)
                self.recording.confirm(self._function, row, (), row)
            except UnrecordableError as error:
                self._function(row[0])  # its own faults come first
                raise refusal(error) from error.__cause__
            self.replay, self.start = self.recording.replay(wide=False), row
        return row

    def __call__(self, x: Array) -> Any:
        """An objective's value and gradient, or the residuals."""
        row = self._row(x)
        if not self.objective:
            return self.replay.values(row, NO_DATA).reshape(self.recording.shape)
        f, G = self.replay.values_and_gradients(row, NO_DATA)
        return f[0], G[0]

    def jacobian(self, x: Array) -> Array:
        row = self._row(x)
        return self.replay.jacobians(row, NO_DATA)[0]

    def confirmed(self, result: Result) -> Result:
        """The function must still agree with the recording at the answer."""
        if self.start is not None and np.isfinite(x := np.reshape(result["x"], (1, -1))).all():
            try:
                self.recording.confirm(self._function, x, (), self.start)
                if result["success"] and self.recording.are_tied(x, NO_DATA)[0]:
                    raise UnrecordableError("a branch that changes just at the answer")
            except UnrecordableError as error:
                attach(refused := refusal(error), result)
                raise refused from error.__cause__
        return result
