"""What a constrained solve adds to its result."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qnfast._base.inputs import Array

Names = Sequence[tuple[str, int]]  # each constraint as the user would index it, and its rows


class Order(NamedTuple):
    """SLSQP's multipliers: those of the equations, and then one for each finite limit."""

    rows: Any
    signs: Any  # 0 for an equation, 1 for a lower limit and -1 for an upper one

    def multipliers(self, u: Array) -> Array:
        """From those of the rows, which may be stacked."""
        taken = u[..., self.rows]
        return np.where(self.signs, np.maximum(self.signs * taken, 0), taken) + 0.0


def slsqp_order(lower: Array, upper: Array, names: Names) -> Order:
    """SciPy moves the inequalities of a constraint that also has equations to the very end."""
    equations: list[tuple[int, int]] = []
    inequalities: list[tuple[int, int]] = []
    last: list[tuple[int, int]] = []
    lows, highs, first = lower.tolist(), upper.tolist(), 0
    for _, count in names:
        rows = range(first, first + count)
        own = [(i, 0) for i in rows if lows[i] == highs[i]]
        limits = [(i, 1) for i in rows if -math.inf < lows[i] < highs[i]]
        limits += [(i, -1) for i in rows if lows[i] < highs[i] < math.inf]
        equations += own
        (last if own else inequalities).extend(limits)
        first += count
    return Order(*np.array(equations + inequalities + last, dtype=np.intp).reshape(-1, 2).T)


def row_name(names: Names, row: int) -> str:
    for name, count in names:
        if row < count:
            return name if count == 1 else f"row {row} of {name}"
        row -= count
    return "fun"
