"""Finds a short move of x, after which finite-difference steps satisfy the constraints.

The constraints are those declared `keep_feasible`. A "slack" is the distance from a constraint's
value to its bound. A variable is "blocked" if a step in that variable alone would violate a
constraint. The move is found by a linear program."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from qnfast._base.inputs import Array

# The move must provide ROOM times the slack that a blocked variable's step uses up. The factor
# exceeds 1 because the constraints' slopes are only estimates.
ROOM = 2
# Extra slack that allows for a constraint's curvature and rounding. It is a fraction of the largest
# change that any one step makes in that constraint.
MARGIN = 1e-3


def inward_move(
    slacks: Array, columns: list[tuple[Any, Array]], blocked: Any, low: Array, high: Array
) -> Array | None:
    """Returns the move u of least 1-norm that makes room for the steps, or None if none exists.

    After the move, a step in any one `blocked` variable leaves all slacks positive. u[j] is
    measured in units of the step in x[j], and lies between low[j] and high[j]. columns[j] is a
    pair: the indices of the slacks that the step in x[j] changes, and the amounts of those
    changes."""
    rows, entries = map(np.concatenate, zip(*columns))
    starts = np.cumsum([0] + [len(column[0]) for column in columns])
    largest, taken = np.zeros((2, len(slacks)))
    np.maximum.at(largest, rows, np.abs(entries))
    np.maximum.at(taken, rows, -entries * np.repeat(blocked, np.diff(starts)))
    largest[largest == 0] = np.inf
    parts = entries / largest[rows], rows.astype(np.intc), starts.astype(np.intc)
    A = sparse.csc_array(parts, shape=(len(slacks), len(columns)))
    needed = np.where(largest < np.inf, MARGIN + (ROOM * taken - slacks) / largest, 0)
    # The unknowns are p >= 0 and q >= 0, with u = p - q, so that the 1-norm is linear.
    limits = Bounds(np.maximum(np.r_[low, -high], 0), np.maximum(np.r_[high, -low], 0))
    rises = LinearConstraint(sparse.hstack([A, -A], format="csc"), needed)
    found = milp(np.ones(2 * len(columns)), bounds=limits, constraints=rises)
    return np.subtract(*np.split(found.x, 2)) if found.success else None
