"""Before a batch of fits: calls on a few rows, which show the shapes that the function takes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._problems.conversion import is_labelled, numbers
from qnfast._problems.curves import Curves
from qnfast._problems.fit_plan import Tables
from qnfast._problems.observations import check_data

COPIED = 2**20  # entries of an x that the model may write to; a larger one is only lent
SAMPLED_ROWS = 16  # that are tried, for the shape of the residuals or the model


def starts_within(starts: Array, bounds: Tables, rows: Any) -> Array:
    if not bounds:
        return starts[rows]
    sides = (np.broadcast_to(bounds[side], starts.shape)[rows] for side in ("lower", "upper"))
    return np.clip(starts[rows], *sides)


def sampled_rows(starts: Array) -> Any:
    """Rows from all over the batch, whose starts are finite."""
    rows = np.unique(np.linspace(0, len(starts) - 1, min(SAMPLED_ROWS, len(starts))).astype(int))
    return rows[np.isfinite(starts[rows]).all(axis=1)]


def first_that_works(call: Callable[[int], Any], rows: Any) -> Any:
    """If it raises for every row, the fault is the function's."""
    for row in rows[:-1]:
        try:
            return call(row)
        except Exception:
            continue
    return call(rows[-1])


def try_model(problem: Curves, own: Tables, starts: Array, rows: Any, limits: Tables) -> None:
    """Finds whether x has a row for each fit, and whether the model broadcasts."""
    model, data = problem.fun, own["y"]
    table = model.x
    if is_labelled(table) and getattr(table, "shape", None) == data.shape:
        table = numbers(table, "xdata")
    fits = (
        isinstance(table, np.ndarray)
        and len(table.shape) >= data.ndim
        and (table.shape[:1] + table.shape[1 - data.ndim :] == data.shape)
    )
    with np.errstate(all="ignore"):
        if fits and not _gives_one_row(problem, starts[0]):
            own["x"], model.x = table, None
        elif is_labelled(table) or (isinstance(table, np.ndarray) and table.dtype.kind == "f"):
            _share_points(problem, table, starts[0])
        args = (numbers(own["x"][rows], "xdata"),) if "x" in own else ()
        first_that_works(
            lambda k: _check_shape(problem, starts[k], [a[k] for a in args]), range(len(rows))
        )
        problem.broadcasts = broadcasts(problem, own, starts[:3], rows[:3], limits)


def _gives_one_row(problem: Curves, p: Array) -> bool:
    """Whether all of x makes one row, as it does if it is a table of predictors."""
    x = problem.fun.x
    if isinstance(x, np.ndarray) and x.size <= COPIED:
        x = x.copy()
    elif isinstance(x, np.ndarray):
        x = x.view()
        x.flags.writeable = False
    try:
        return np.shape(problem.fun.f(x, *p)) == problem.shape
    except Exception:
        return False


def _share_points(problem: Curves, x: Any, start: Array) -> None:
    model, masked = problem.fun, inputs.has_masked(x)
    model.x = x.filled(np.nan) if np.ma.isMaskedArray(x) else x
    if problem.omits_nan or masked:
        model.x = problem.leave_out_missing(model.x, start)
    else:
        check_data(model.x, "xdata")


def _check_shape(problem: Curves, p: Array, own: list[Any]) -> None:
    shape = numbers(problem.fun.f(own[0] if own else problem.fun.x, *p), "the value of f").shape
    if np.prod(shape) != 1 and [k for k in shape if k != 1] != [k for k in problem.shape if k != 1]:
        raise ValueError(
            f"f returns the shape {shape}, but a row of Y has the shape {problem.shape}"
        )


def broadcasts(problem: Curves, own: Tables, starts: Array, rows: Any, limits: Tables) -> bool:
    """Whether one call gives what single calls do, on points that differ in every parameter and
    whose number is no length of the data. Rows of x are tried as they are, and made to differ."""
    count = next(k for k in range(max(len(rows), 3), 99) if k not in problem.shape)
    picks, rng = np.arange(count) % len(starts), np.random.default_rng(0)
    moves = rng.uniform(-0.01, 0.01, (count, starts.shape[1]))
    X = starts[picks] + moves * np.where(starts[picks] == 0, 1, starts[picks])
    if limits:
        sides = (side if side.ndim == 1 else side[rows[picks]] for side in limits.values())
        X = np.clip(X, *sides)
    if "x" not in own:
        return _agree(problem, X, ())
    x = numbers(own["x"][rows[picks]], "xdata")
    factors, shifts = rng.uniform(0, 0.01, (2, count, *(1,) * (x.ndim - 1)))
    moved = x * (1 - factors) + shifts * np.abs(x[np.isfinite(x)]).max(initial=0)
    return _agree(problem, X, (x,)) and _agree(problem, X, (moved,))


def _agree(problem: Curves, X: Array, args: tuple[Any, ...]) -> bool:
    singly = problem.evaluate_singly(X, tuple(array.copy() for array in args))
    try:
        with np.errstate(all="ignore"):
            together = problem.evaluate_at_once(X, tuple(array.copy() for array in args))
    except Exception:
        return False
    if not (finite := np.isfinite(singly)).any():
        return False
    values = singly[finite]
    tolerance = 1e-6 * np.ptp(values) + 1e-14 * np.abs(values).max()  # single precision; rounding
    return bool(np.all(np.abs(together[finite] - values) <= tolerance))
