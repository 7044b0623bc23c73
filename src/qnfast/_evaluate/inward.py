"""A short move into the constraints that are kept feasible, by a linear program."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from qnfast._base.inputs import Array

ROOM = 2  # times the slack that a blocked step takes, since the slopes are only differences
MARGIN = 1e-3  # of a row's largest change, against its curvature and rounding


def inward_move(
    slacks: Array, columns: list[tuple[Any, Array]], blocked: Any, low: Array, high: Array
) -> Array | None:
    """The u of least 1-norm, from `low` to `high`, after which a step of any `blocked` variable
    leaves all slacks positive. It counts in steps. Each column holds the rows that a variable's
    step changes, and by how much. None if there is no such u."""
    rows, entries = map(np.concatenate, zip(*columns))
    starts = np.cumsum([0] + [len(column[0]) for column in columns])
    largest, taken = np.zeros((2, len(slacks)))
    np.maximum.at(largest, rows, np.abs(entries))
    np.maximum.at(taken, rows, -entries * np.repeat(blocked, np.diff(starts)))
    largest[largest == 0] = np.inf
    parts = entries / largest[rows], rows.astype(np.intc), starts.astype(np.intc)
    A = sparse.csc_array(parts, shape=(len(slacks), len(columns)))
    needed = np.where(largest < np.inf, MARGIN + (ROOM * taken - slacks) / largest, 0)
    # u is the difference of two parts that are not negative.
    limits = Bounds(np.maximum(np.r_[low, -high], 0), np.maximum(np.r_[high, -low], 0))
    rises = LinearConstraint(sparse.hstack([A, -A], format="csc"), needed)
    found = milp(np.ones(2 * len(columns)), bounds=limits, constraints=rises)
    return np.subtract(*np.split(found.x, 2)) if found.success else None
