"""Calls on a few rows of a batch, which show how its functions can be called."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from qnfast._base.inputs import Array
from qnfast._problems.curve_rows import AFTER_F, COLUMNS, SINGLY, Args, Curves, after_f
from qnfast._problems.problem import Problem
from qnfast._problems.rows import Rows, within
from qnfast._recording.recording import Recording
from qnfast._recording.tape import UnrecordableError

FIRST_ROWS, SAMPLED_ROWS = 3, 16  # on which a model is checked, before and after the fits
NUDGE = 0.01  # the share by which sampled rows are made to differ

Trial = tuple[Curves, Array, Args]  # a bound problem, its points and their rows' own arrays


def sampled_rows(starts: Array, count: int = SAMPLED_ROWS) -> Any:
    """Rows from all over the batch, whose starts are finite."""
    rows = _spread(len(starts), count)
    if np.isfinite(starts[rows]).all():
        return rows
    usable = np.flatnonzero(np.isfinite(starts).all(axis=1))
    return usable[_spread(len(usable), count)]


def _spread(rows: int, count: int) -> Any:
    count = min(count, rows)
    return np.arange(count) * (rows - 1) // max(count - 1, 1)


def first_that_works(call: Callable[[int], Any], count: int) -> Any:
    """If it raises for every row, the fault is the function's."""
    for row in range(count - 1):
        try:
            return call(row)
        except Exception:
            continue
    return call(count - 1)


def record_row(problem: Problem, rows: Rows, vectorized: bool) -> Recording:
    """At the first start that is finite."""
    if obstacle := problem.obstacle_to_recording():
        raise UnrecordableError(obstacle)
    one = rows[[*sampled_rows(rows.starts, 1), 0][:1]]
    function, own = problem.for_one_row(one, vectorized)
    x = within(one.starts, problem.box(one))[0]
    recording = Recording(function, x, [array[0] for array in own], problem.IS_OBJECTIVE)
    if not problem.IS_OBJECTIVE and recording.m != (wanted := one.length or problem.plan.m):
        raise UnrecordableError(f"a result of {recording.m} numbers, in place of {wanted}")
    return recording


def confirm(
    recording: Recording, problem: Problem, rows: Rows, vectorized: bool, points: Array, count: int
) -> None:
    """Against the function, at so many of the rows' points."""
    if len(chosen := sampled_rows(points, count)):
        function, own = problem.for_one_row(some := rows[chosen], vectorized)
        recording.confirm(function, within(points[chosen], problem.box(some)), own, some.starts)


def check_ways(problem: Curves, rows: Rows, points: Array, count: int) -> bool:
    """Whether f and jac, called in the problem's ways, give what single calls do, at so many of the
    rows' points. If not, the problem gets the fastest ways that do."""
    before = problem.fun_way, problem.jac_way
    if not len(chosen := sampled_rows(points, count)):
        return True
    chosen = np.array(sorted({*chosen, *_unlike(rows, chosen[0], points)}))
    sample = replace(rows[chosen], starts=points[chosen])
    trials = [trial for run in sample.runs() for trial in _trials(problem, sample[run])]
    if problem.fun_way == COLUMNS and (obstacle := _obstacle(trials, _values, COLUMNS, SINGLY)):
        problem.fun_way, problem.jac_way = SINGLY, max(problem.jac_way, SINGLY)
        problem.evaluation = f"row by row, since f does not broadcast: {obstacle}"
    while problem.jac is not None and problem.jac_way != AFTER_F:
        if not (obstacle := _obstacle(trials, Curves.jacobians, problem.jac_way, AFTER_F)):
            break
        problem.jac_way += 1
        if problem.jac_way == SINGLY:
            problem.evaluation = (
                "jac row by row, which may be slower than no jac, since it does not broadcast: "
                + obstacle
            )
    return before == (problem.fun_way, problem.jac_way)


def _values(bound: Curves, X: Array, args: Args, way: int) -> Array:
    return bound.values(bound.fun.f, X, args, way)


def _unlike(rows: Rows, first: int, points: Array) -> Any:
    """For each label or index that the rows have, one in which it differs from that row's. Unlike
    a real number, it cannot be made to."""
    found = []
    for column in rows.args:
        if column.array.dtype.kind in "biuSU" and column.array.size == math.prod(column.shape):
            labels = column.read().ravel()
            differs = np.isfinite(points).all(axis=1) & (labels != labels[first])
            found += list(np.flatnonzero(differs)[:1])
    return found


def raise_fault_of_jacobian(problem: Curves, rows: Rows) -> None:
    """If it raises for every row that is tried. That has passed for the edge of its domain."""
    sample = rows[sampled_rows(rows.starts)]

    def call(k: int) -> None:
        one = sample[k : k + 1]
        (bound, args), start = problem.bind(one), within(one.starts, problem.box(one))[0]
        after_f(bound.fun.f, bound.jac, *bound.arguments(start, [array[0] for array in args]))

    if len(sample):
        with np.errstate(all="ignore"):
            first_that_works(call, len(sample))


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
        sizes = np.abs(np.ma.filled(array, 0))
        return array * (1 - factors) + shifts * sizes.max(initial=0, where=np.isfinite(sizes))

    variants = [args, tuple(map(nudged, args))] if len(args) > bound.has_gaps else [args]
    return [(bound, X, each) for each in variants]


def _obstacle(trials: list[Trial], call: Callable[..., Array], way: int, safe_way: int) -> str:
    """Why that way cannot be used; or nothing."""
    with np.errstate(all="ignore"):
        for bound, X, args in trials:
            expected = call(bound, X, tuple(array.copy() for array in args), safe_way)
            try:
                found = call(bound, X, tuple(array.copy() for array in args), way)
            except Exception as error:
                if np.isfinite(expected).reshape(len(X), -1).any(axis=1).all():
                    return f"it raises {type(error).__name__}: {error}"
                continue  # for a bad row; the check at the answers will meet none
            if not _agree(expected, found):
                return "a row's values then depend on the other rows"
    return ""


def _agree(singly: Array, together: Array) -> bool:
    """To single precision, or rounding, in each column of a Jacobian."""
    finite = np.isfinite(singly)
    highest = singly.max((0, 1), where=finite, initial=-np.inf)
    lowest = singly.min((0, 1), where=finite, initial=np.inf)
    tolerance = 1e-6 * (highest - lowest) + 1e-14 * np.maximum(highest, -lowest)
    return bool(np.all(np.abs(together - singly) <= tolerance, where=finite))
