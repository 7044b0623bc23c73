"""Calls on a few rows of a batch, which show how its functions can be called."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qnfast._base.inputs import Array
from qnfast._problems.curve_rows import COLUMNS, POINTS, SINGLY, Args, Curves
from qnfast._problems.rows import Rows, within

FIRST_ROWS, SAMPLED_ROWS = 3, 16  # on which a model is checked, before and after the fits
NUDGE = 0.01  # the share by which sampled rows are made to differ

Trial = tuple[Curves, Array, Args]  # a bound problem, its points and their rows' own arrays


def sampled_rows(starts: Array, count: int = SAMPLED_ROWS) -> Any:
    """Rows from all over the batch, whose starts are finite."""
    usable = np.flatnonzero(np.isfinite(starts).all(axis=1))
    count = min(count, len(usable))
    return usable[np.arange(count) * (len(usable) - 1) // max(count - 1, 1)]


def first_that_works(call: Callable[[int], Any], count: int) -> Any:
    """If it raises for every row, the fault is the function's."""
    for row in range(count - 1):
        try:
            return call(row)
        except Exception:
            continue
    return call(count - 1)


def check_ways(problem: Curves, rows: Rows, points: Array, count: int) -> bool:
    """Whether f and jac, called in the problem's ways, give what single calls do, at so many of the
    rows' points. If not, the problem gets the fastest ways that do."""
    before = problem.fun_way, problem.jac_way
    if problem.fun_way == SINGLY or not len(chosen := sampled_rows(points, count)):
        return True
    chosen = np.array(sorted({*chosen, *_unlike(rows, chosen[0], points)}))
    sample = replace(rows[chosen], starts=points[chosen])
    trials = [trial for run in sample.runs() for trial in _trials(problem, sample[run])]
    if problem.jac is not None:
        _call_jacobian(*trials[0])
    if obstacle := _obstacle(trials, COLUMNS, lambda bound: partial(bound.values, bound.fun.f)):
        problem.fun_way = problem.jac_way = SINGLY
        problem.evaluation = f"row by row, since f does not broadcast: {obstacle}"
    while problem.jac is not None and problem.jac_way != SINGLY:
        if not (obstacle := _obstacle(trials, problem.jac_way, lambda bound: bound.jacobians)):
            break
        problem.jac_way = POINTS if problem.jac_way == COLUMNS else SINGLY
        if problem.jac_way == SINGLY:
            problem.evaluation = (
                "jac row by row, which may be slower than no jac, since it does not broadcast: "
                + obstacle
            )
    return before == (problem.fun_way, problem.jac_way)


def _unlike(rows: Rows, first: int, points: Array) -> Any:
    """For each label or index that the rows have, one in which it differs from that row's. Unlike
    a real number, it cannot be made to."""
    found, usable = [], np.isfinite(points).all(axis=1)
    for column in rows.args:
        if column.array.dtype.kind in "biuSU":
            labels = column.read().reshape(len(rows), -1)
            found += list(np.flatnonzero(usable & (labels != labels[first]).any(axis=1))[:1])
    return found


def _call_jacobian(bound: Curves, X: Array, args: Args) -> None:
    """So that a fault in it is raised, and not taken for the edge of its domain."""
    with np.errstate(all="ignore"):
        first_that_works(
            lambda k: bound.jac(*bound.arguments(X[k], [array[[k]][0] for array in args])), len(X)
        )


def _trials(problem: Curves, sample: Rows) -> list[Trial]:
    """At points that differ in every parameter, and whose number is no length of the data. The
    rows' own arrays are tried as they are, and made to differ."""
    lengths = problem.shape if sample.lengths is None else sample.lengths
    count = next(k for k in range(max(len(sample), 3), 99) if k not in lengths)
    sample = sample[np.arange(count) % len(sample)]
    (bound, args), starts = problem.bind(sample), within(sample.starts, problem.box(sample))
    nudges = NUDGE * np.sin(np.arange(1, 1 + count * (starts.shape[1] + 2)) ** 2).reshape(-1, count)
    moves = nudges[2:].T * np.where(starts == 0, 1, starts)
    X = within(starts + moves, problem.box(sample))

    def nudged(array: Any) -> Any:
        if array.dtype.kind != "f":
            return array
        factors, shifts = np.abs(nudges[:2]).reshape(2, count, *(1,) * (array.ndim - 1))
        return array * (1 - factors) + shifts * np.abs(array[np.isfinite(array)]).max(initial=0)

    variants = [args, tuple(map(nudged, args))] if len(args) > bound.has_gaps else [args]
    return [(bound, X, each) for each in variants]


def _obstacle(trials: list[Trial], way: str, function_of: Callable[[Curves], Any]) -> str:
    """Why that way cannot be used; or nothing."""
    compared = False
    with np.errstate(all="ignore"):
        for bound, X, args in trials:
            singly = function_of(bound)(X, tuple(array.copy() for array in args), SINGLY)
            try:
                together = function_of(bound)(X, tuple(array.copy() for array in args), way)
            except Exception as error:
                return f"it raises {type(error).__name__}: {error}"
            if not _agree(singly, together):
                return "a row's values then depend on the other rows"
            compared |= bool(np.isfinite(singly).any())
    return "" if compared else "it is not finite on the rows that were tried"


def _agree(singly: Array, together: Array) -> bool:
    """To single precision, or rounding, in each column of a Jacobian."""
    finite = np.isfinite(singly)
    highest = singly.max((0, 1), where=finite, initial=-np.inf)
    lowest = singly.min((0, 1), where=finite, initial=np.inf)
    tolerance = 1e-6 * (highest - lowest) + 1e-14 * np.maximum(highest, -lowest)
    return bool(np.all(np.abs(together - singly) <= tolerance, where=finite))
