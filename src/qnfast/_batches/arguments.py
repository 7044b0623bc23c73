"""The starts, bounds and data of a batch, each shared or given for each row.

A batch's `shape` is (rows,), or the leading axes of a volume. It is None while nothing has told it.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from qnfast._base import inputs
from qnfast._base.bounds import admit_a_value, box
from qnfast._base.inputs import Array
from qnfast._batches.first_calls import sampled_rows
from qnfast._evaluate.native import NativeObjective
from qnfast._problems.conversion import numbers
from qnfast._problems.fit_plan import sides_of
from qnfast._problems.rows import Box, Rows
from qnfast._problems.shapes import Shape

ReadBox = Callable[[Any, int, Shape | None], Box]


def read_rows(fun: Any, x0s: Any, batch_args: Any, bounds: Any, read_box: ReadBox) -> Rows:
    """Bounds that all rows share are left out."""
    data = batch_data(batch_args)
    shape: Shape | None = next((array.shape[:1] for array in data if array.ndim), None)
    starts = by_variable(x0s, "x0s", shape, shares_row=True)
    if starts.ndim > 2 or starts.shape[-1:] == (0,):
        raise ValueError(f"x0s must have shape (problems, variables), not {starts.shape}")
    if starts.ndim == 2 and len(starts) != 1:
        shape = starts.shape[:1]
    n = starts.shape[-1] if starts.ndim else 1
    limits = () if bounds is None else read_box(bounds, n, shape)
    shape = shape or (limits[0].shape[:1] if limits else starts.shape[:-1])
    if not shape:
        raise ValueError(
            f"x0s must have shape (problems, variables), not {starts.shape}, unless batch_args or "
            "bounds have a row for each problem"
        )
    if starts.ndim == 1 and n > 1 and shape == (n,):
        raise ValueError(
            f"x0s has shape {starts.shape}, which could be one start for all {n} problems, or a "
            "start of one variable for each; give it the shape "
            f"{(1, n)} for the first, or {(n, 1)} for the second"
        )
    check_rows(data, shape)
    if isinstance(fun, NativeObjective):
        data = native_data(fun, data)
    return checked_rows(np.broadcast_to(starts, (*shape, n)), limits, data)


def checked_rows(starts: Array, limits: Box, args: tuple[Any, ...]) -> Rows:
    """A row whose bounds admit no value starts at NaN, and so fails alone."""
    if not limits:
        return Rows(np.ascontiguousarray(starts), (), args)
    lower, upper = limits
    valid = admit_a_value(lower, upper).all(axis=1, keepdims=True)
    starts, lower, upper = (
        np.ascontiguousarray(np.where(valid, given, stand_in))
        for given, stand_in in ((starts, np.nan), (lower, -np.inf), (upper, np.inf))
    )
    return Rows(starts, (lower, upper), args)


def by_variable(
    value: Any, name: str, shape: Shape | None, missing: float = np.nan, shares_row: bool = False
) -> Array:
    """An array whose last axis is the variables'. A sequence may have a number or a column for
    each. None and masked entries become `missing`. If `shares_row`, one row may serve all."""
    if not isinstance(value, list | tuple) or not value:
        return _filled(value, name, missing)
    try:
        array = np.asarray(value)
    except ValueError:  # the entries differ in shape
        return _from_columns(value, name, shape, missing)
    are_arrays = hasattr(value[0], "__array__")
    is_tuple = isinstance(value, tuple)
    if shape and (are_arrays or is_tuple) and _is_column(array.shape[1:], shape):
        columns = _from_columns(value, name, shape, missing)
        for_each = array.shape[:-1] == shape
        for_all = shares_row and len(array) == 1 and not is_tuple
        if not (for_each or for_all):
            return columns
        # A list with a row for each problem is just that, and so are nested numbers.
        if are_arrays and (is_tuple or not for_each) and not np.array_equal(columns, array):
            raise ValueError(
                f"the entries of {name} could be rows, or a column for each variable; write "
                "np.array(...) around them for the first, or np.stack(..., axis=-1) for the second"
            )
    return _filled(array, name, missing)


def _is_column(given: Shape, shape: Shape) -> bool:
    return given in (shape, (*shape, 1))


def _from_columns(entries: Any, name: str, shape: Shape | None, missing: float) -> Array:
    columns = [_filled(entry, name, missing) for entry in entries]
    shape = shape or max(column.shape[:1] for column in columns)
    for j, column in enumerate(columns):
        if column.ndim and not _is_column(column.shape, shape):
            raise ValueError(
                f"{name} must be an array, or have a number or a column of shape {shape} for each "
                f"variable, but entry {j} has shape {column.shape}"
            )
    columns = [column.reshape(shape) if column.ndim else column for column in columns]
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


def _filled(value: Any, name: str, missing: float) -> Array:
    if inputs.has_masked(value):
        value = value.astype(float).filled(missing)
    elif not np.isnan(missing) and (value := inputs.any_array(value, name)).dtype == object:
        value = np.where(value == None, missing, value)  # noqa: E711
    return numbers(value, name)


def box_of_sides(bounds: Any, n: int, shape: Shape | None) -> Box:
    """From (lower, upper), or SciPy's Bounds. Nothing if all rows share them."""
    lows, highs = sides_of(bounds)
    sides: Box
    sides = by_variable(lows, "bounds", shape, -np.inf), by_variable(highs, "bounds", shape, np.inf)
    sides = tuple(
        side[..., None] if n == 1 < side.size and _is_flat(side, shape) else side for side in sides
    )
    if all(side.ndim < 2 for side in sides):
        return ()
    shape = shape or max(side.shape[:-1] for side in sides)
    if all(side.ndim in (0, 1, len(shape) + 1) for side in sides):
        with suppress(ValueError):
            return tuple(np.broadcast_to(side, (*shape, n)) for side in sides)
    given = " and ".join(str(side.shape) for side in sides)
    raise ValueError(f"bounds have shapes {given}, but need ({n},) or {(*shape, n)}")


def _is_flat(side: Array, shape: Shape | None) -> bool:
    return side.shape == shape if shape else side.ndim == 1


def box_of_pairs(bounds: Any, n: int, shape: Shape | None) -> Box:
    """For the solvers that take a (lower, upper) pair for each variable. With a row for each
    problem, they also take what fits do."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return box_of_sides(bounds, n, shape)
    try:
        box(bounds, n)
        return ()
    except ValueError as error:
        refusal = error
    readings: dict[str, Box] = {}
    for meaning, sides in _readings(bounds, n):
        with suppress(TypeError, ValueError):
            found = box_of_sides(sides(), n, shape)
            is_new = not any(np.array_equal(found, other) for other in readings.values())
            if found and is_new and not _are_all_crossed(*found):
                readings[meaning] = found
    if len(readings) > 1:
        raise ValueError(
            f"bounds could be {', or '.join(readings)}; write scipy.optimize.Bounds(lower, upper), "
            "each with a row for each problem, or a list of pairs"
        )
    if not readings:
        rows = shape[0] if shape else "problems"
        raise ValueError(
            f"{refusal}. Bounds for each problem may be columns in those pairs, or (lower, upper) "
            f"in the shape ({rows}, {n})"
        )
    return readings.popitem()[1]


def _are_all_crossed(lower: Array, upper: Array) -> bool:
    return bool(len(lower) and (lower > upper).any(axis=1).all())


def _readings(bounds: Any, n: int) -> Iterator[tuple[str, Callable[[], Any]]]:
    def of_sides() -> Any:
        """A list of two is one of pairs, as for one problem, unless it holds whole tables."""
        return [np.asarray(side) for side in bounds] if n == 2 and type(bounds) is list else bounds

    def of_columns() -> Any:
        lows, highs = zip(*bounds, strict=True)
        return _from_columns(lows, "", None, -np.inf), _from_columns(highs, "", None, np.inf)

    def of_table() -> Any:
        table = np.asanyarray(bounds)
        table = table[:, None] if n == 1 and table.ndim == 2 else table
        return np.moveaxis(table, -1, 0) if table.shape[1:] == (n, 2) else ()

    yield "(lower, upper)", of_sides
    yield "a pair of columns for each variable", of_columns
    yield "each problem's own pairs", of_table


def batch_data(batch_args: Any) -> tuple[Any, ...]:
    data = []
    for given in () if batch_args is None else inputs.extra_arguments(batch_args):
        try:
            data.append(given if inputs.has_masked(given) else np.asarray(given))
        except ValueError:  # rows of unequal length
            data.append(np.fromiter(given, dtype=object))
    return tuple(data)


def check_rows(data: tuple[Any, ...], shape: Shape) -> None:
    for k, array in enumerate(data):
        if array.shape[: len(shape)] != shape:
            raise ValueError(
                f"batch_args[{k}] has shape {array.shape}, but needs a row for each of the "
                f"{' x '.join(map(str, shape))} problems"
            )


def native_data(fun: NativeObjective, data: tuple[Any, ...]) -> tuple[Any, ...]:
    if not data:
        return data
    array = data[0]
    if len(data) > 1 or array.dtype.hasobject:
        raise ValueError("a native objective takes one array of plain numbers as batch_args")
    if np.ma.is_masked(array):
        raise ValueError("batch_args[0] has masked entries, which native code cannot see")
    if fun._data:
        raise ValueError(
            "a native function gets one pointer, so it cannot have both user_data and batch_args; "
            "put the shared data in each row"
        )
    if array.dtype.kind in "iubf" and array.dtype not in (float, np.uint8):
        warnings.warn(
            f"batch_args holds {array.dtype}, and native code gets its bytes as they are. If "
            "it reads doubles, give batch_args.astype(float); if not, a structured array.",
            RuntimeWarning,
            4,
        )
    return (np.ascontiguousarray(array),)


def typical_row(rows: Rows, bounds: Any) -> tuple[Array, Any]:
    """The start and the bounds with which a batch is planned, and at which constraints show their
    sizes. If any row has a finite bound, so has this one."""
    if rows.box:
        has_bound = np.isfinite(np.hstack(rows.box)).any(axis=1)
        if (bounded := has_bound & np.isfinite(rows.starts).all(axis=1)).any():
            row = bounded.argmax()
            return rows.starts[row], np.column_stack([side[row] for side in rows.box])
    start = [*rows.starts[sampled_rows(rows.starts, 1)], np.ones(rows.starts.shape[1])][0]
    return start, None if rows.box else bounds
