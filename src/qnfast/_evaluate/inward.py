"""Finds by a linear program a short move of x that makes room for finite-difference steps inside
the keep_feasible constraints. A variable is "blocked" if its step alone would violate one."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from qnfast._base.inputs import Array

ROOM = 2  # make twice the slack that a blocked step uses up, since the slopes are only estimates
# Extra slack for curvature and rounding, relative to the most that one step changes the constraint.
MARGIN = 1e-3


def inward_move(
    slacks: Array, columns: list[tuple[Any, Array]], blocked: Any, low: Array, high: Array
) -> Array | None:
    """Returns the move u of least 1-norm after which any one `blocked` variable can take its step
    and leave all slacks positive, or None. u[j] is in units of variable j's step, and lies between
    low[j] and high[j]. columns[j] holds the indices of the slacks that step j changes, and the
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
