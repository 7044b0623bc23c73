"""A function of a point and of a row's data, as programs for its values and derivatives."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from qnfast._base.inputs import Array
from qnfast._recording import functions  # noqa: F401, as it gives the symbols their functions
from qnfast._recording.derivatives import ancestors, gradient, tangents
from qnfast._recording.machine import LANE_VARIABLES, Machine
from qnfast._recording.program import Program, make_program
from qnfast._recording.symbols import SHIFT, Symbol, gather, lift, symbol
from qnfast._recording.tape import Node, Spoiled, Tape, UnrecordableError, place

NUDGE = 1e-7  # a recording may be off by as much as f changes when x moves by 1e-7 of itself
DIRECTIONS = 64  # columns of a large Jacobian that one call of the machine computes


class Recording:
    """Threads may share it. An objective's derivatives are its gradient, and otherwise they are a
    Jacobian."""

    def __init__(
        self, function: Callable[..., Any], x: Array, own: Sequence[Any], objective: bool
    ) -> None:
        """Records ``function(x, *own)``. A real call comes first, so that whatever the function
        sets up or keeps from its first call holds real numbers."""
        tape = Tape(len(x))
        self.n, self.objective = len(x), objective
        self.by_directions = not objective and self.n > LANE_VARIABLES  # which are inputs too
        try:
            with np.errstate(all="ignore"):
                function(x.copy(), *[copy(array) for array in own])
                self._record(tape, function, x, own)
        except Spoiled:
            raise UnrecordableError(tape.obstacle) from None
        except Exception as error:
            where = place(reversed(list(traceback.walk_tb(error.__traceback__))))
            tape.is_open = False
            cause = tape.obstacle or f"{type(error).__name__}: {error}{where}"
            raise UnrecordableError(cause) from error
        finally:
            tape.is_open = False
            for array, contents, stand_in in reversed(tape.overwritten):
                array[...], stand_in._value = contents, array
            tape.nodes, tape.known, tape.overwritten, tape.ties = [], {}, [], []

    def _record(self, tape: Tape, function: Any, x: Array, own: Sequence[Any]) -> None:
        """A few variables are nodes of their own, so that each has its own derivatives."""
        sizes = [1] * self.n if self.n <= LANE_VARIABLES else [self.n]
        variables = [Node(tape, "variable", (), size) for size in sizes]
        ids = (variables[0].index << SHIFT) + (np.arange(self.n) << SHIFT * (sizes[0] == 1))
        for array in own:
            if np.ma.isMaskedArray(array) or np.asarray(array).dtype.kind not in "fiub":
                tape.refuse("batch_args that are not plain numbers")
        data = [Node(tape, "data", (), array.size) for array in own]
        value = function(Symbol(tape, x.copy(), ids), *map(symbol, data, [a.copy() for a in own]))
        if not tape.is_open:
            raise Spoiled
        value = lift(tape, value)
        self.shape, self.m, self.single = value.shape, value.size, tape.single
        if self.objective and self.m != 1:
            tape.refuse(f"a result of shape {self.shape}, in place of one number")
        result, directions = gather(tape, value._ids), []
        if self.objective:
            derivatives = gradient(result, variables)
        elif not self.by_directions:
            derivatives = tangents(result, [(each, tape.number(1)) for each in variables])
        else:
            directions = [Node(tape, "variable", (), self.n)]
            derivatives = tangents(result, [(variables[0], directions[0])])
        fixed = self._set_apart(data, [result, *derivatives, *tape.ties])
        self.ties = make_program(variables + fixed, tape.ties) if tape.ties else None
        self.both = make_program(variables + directions + fixed, [result, *derivatives])
        self._for_values = variables + fixed, [result]

    @cached_property
    def alone(self) -> Program:
        """The program for the values without derivatives."""
        return make_program(*self._for_values)

    def _set_apart(self, data: list[Node], results: list[Node]) -> list[Node]:
        """What depends on no variable is computed once: for each row, or for all."""
        used = [arg for node in ancestors(results) if node.varies for arg in node.args] + results
        fixed = [
            node for node in dict.fromkeys(used) if not node.varies and node.name != "constant"
        ]
        self.preparation: Program | None = make_program(data, fixed) if fixed else None
        if data or not fixed:
            return fixed
        values = self.prepare((), 1)[0]
        for node in fixed:
            node.name, node.args = "constant", ()
            node.detail, values = values[: node.size], values[node.size :]
        self.preparation = None
        return []

    def prepare(self, own: Sequence[Any], rows: int) -> Array:
        if self.preparation is None:
            return np.empty((rows, 0))
        tables = [np.reshape(array, (rows, -1)) for array in own] or [np.empty((rows, 0))]
        table = np.ascontiguousarray(np.hstack(tables) if tables[1:] else tables[0], float)
        return Machine(self.preparation)(table, np.empty((1, 0)))

    @property
    def width(self) -> int:
        """The number of doubles in a row's prepared data."""
        return 0 if self.preparation is None else len(self.preparation.places)

    def replay(self, wide: bool) -> Replay:
        return Replay(self, wide)

    def are_tied(self, X: Array, data: Array) -> Any:
        """Whether each point lies just where a branch changes, as in ``where(k == 0, ...)``. The
        derivatives there may be those of a branch that holds nowhere else."""
        return np.zeros(len(X), bool) if self.ties is None else Machine(self.ties)(X, data).any(1)

    def confirm(self, function: Any, X: Array, own: Sequence[Any], starts: Array) -> None:
        """Raises an error unless the function itself gives the same values there."""
        with np.errstate(all="ignore"):
            try:
                wanted = np.array(
                    [np.array(function(*map(copy, row)), float) for row in zip(X, *own)]
                )
            except Exception as error:
                raise UnrecordableError(f"{type(error).__name__}: {error}") from error
            wanted, data = wanted.reshape(len(X), -1), self.prepare(own, len(X))
            machine = Machine(self.alone if self.by_directions else self.both, wide=False)
            found = machine(X, data)[:, : self.m]
            tolerance = (1e-5 if self.single else 1e-10) * np.abs(found)
            if wanted.shape == found.shape and (np.abs(found - wanted) - tolerance <= 0).all():
                return
            moves = NUDGE * (np.abs(X) + np.abs(starts)) * np.cos(np.arange(self.n))
            tolerance += np.fmax(np.abs(machine(X + moves, data)[:, : self.m] - found), 0)
            tolerance = tolerance.max(1, keepdims=True, initial=0, where=np.isfinite(tolerance))
            if wanted.shape != found.shape or not np.all(
                np.abs(found - wanted) <= tolerance, where=np.isfinite(found) | np.isfinite(wanted)
            ):
                raise UnrecordableError("values that differ from call to call, or with x's type")


class Replay:
    """A recording as a vectorized function, for one thread. It takes rows of points, with their
    `prepare`d data. Unless it is `wide`, it is for one point at a time."""

    def __init__(self, recording: Recording, wide: bool = True) -> None:
        self.recording, self.wide = recording, wide

    @cached_property
    def alone(self) -> Machine:
        return Machine(self.recording.alone, self.wide)

    @cached_property
    def both(self) -> Machine:
        return Machine(self.recording.both, self.wide or self.recording.by_directions)

    def values(self, X: Array, data: Array) -> Array:
        return self.alone(X, data)

    def values_and_gradients(self, X: Array, data: Array) -> tuple[Array, Array]:
        both = self.both(X, data)
        return both[:, 0], both[:, 1:]

    def jacobians(self, X: Array, data: Array) -> Array:
        """With many variables, each lane takes the derivative by one."""
        (k, n), m = X.shape, self.recording.m
        if not self.recording.by_directions:
            return self.both(X, data)[:, m:].reshape(k, n, m).swapaxes(1, 2)
        stack = np.empty((k, n, m))
        for row, first in product(range(k), range(0, n, DIRECTIONS)):
            directions = np.eye(min(DIRECTIONS, n - first), n, first)
            points = np.hstack([np.broadcast_to(X[row], directions.shape), directions])
            stack[row, first : first + DIRECTIONS] = self.both(points, data[row : row + 1])[:, m:]
        return stack.swapaxes(1, 2)
