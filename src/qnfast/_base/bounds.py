"""Bounds, in all the ways that people build them, as two vectors."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from qnfast._base.inputs import Array, any_array, real_array


def box(bounds: Any, n: int) -> tuple[Any, Any]:
    """Lower and upper bounds from pairs or from SciPy's Bounds. None where none is finite."""
    if bounds is None:
        return None, None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        lows, highs = bounds.lb, bounds.ub
    else:
        lows, highs = _pairs(bounds, n).T
    lower, upper = limits(lows, highs, n, "bounds", f"x0 has {n} variables")
    return (None, None) if lower.max() == -np.inf and upper.min() == np.inf else (lower, upper)


def limits(lows: Any, highs: Any, n: int, name: str, size: str) -> tuple[Array, Array]:
    """n lower and n upper limits. `size` says for an error why there must be n."""
    lower, upper = _side(lows, n, -np.inf, name, size), _side(highs, n, np.inf, name, size)
    wrong = ~admit_a_value(lower, upper)
    if wrong.any():
        i = int(wrong.argmax())
        advice = "; for no bound, write None or inf" if np.isnan([lower[i], upper[i]]).any() else ""
        raise ValueError(
            f"{name} at index {i} admit no value: lower is {lower[i]} and upper is {upper[i]}"
            + advice
        )
    return lower, upper


def admit_a_value(lower: Array, upper: Array) -> Any:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def _pairs(bounds: Any, n: int) -> Any:
    if isinstance(bounds, Iterable) and not isinstance(bounds, str | Mapping):
        pairs = _as_array(bounds, "bounds") if hasattr(bounds, "__array__") else None
        if pairs is None or pairs.ndim > 2 or (pairs.ndim == 1 and pairs.dtype.kind == "O"):
            pairs = _table(list(bounds))
        elif pairs.dtype.names:
            pairs = _table(pairs.tolist())
    else:
        pairs = np.array(None)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or len(pairs) not in (1, n):
        raise ValueError(
            f"bounds must be {n} (lower, upper) pairs, one for each variable of x0, or a "
            f"scipy.optimize.Bounds; got shape {pairs.shape}"
        )
    return pairs


def _as_array(table: Any, name: str) -> Any:
    """A plain array, or a masked one."""
    masked = hasattr(table, "mask") and isinstance(table, np.ndarray)
    return table if masked else any_array(table, name)


def _table(rows: list[Any]) -> Any:
    """NumPy's own conversion would drop masks, and trip over arrays of one element."""
    if not all(isinstance(row, Iterable) and getattr(row, "ndim", 1) for row in rows):
        return np.empty(len(rows))
    return np.array([[_entry(value) for value in row] for row in rows], dtype=object)


def _entry(value: Any) -> Any:
    if isinstance(value, list | tuple) and len(value) == 1:
        return _entry(value[0])
    if isinstance(value, np.ndarray) and value.size == 1:
        return None if np.ma.is_masked(value) else value.item()
    return value


def _side(values: Any, n: int, missing: float, name: str, size: str) -> Array:
    values = _as_array(values, name)
    if hasattr(values, "mask"):
        values = np.where(values.mask, missing, values.data)
    if values.dtype.kind == "O":
        values = [missing if value is None else value for value in values.flat]
    side = real_array(values, name)
    if side.shape not in ((), (1,), (n,)):
        raise ValueError(f"{name} have shape {side.shape}, but {size}")
    return side if side.shape == (n,) else np.full(n, side)
