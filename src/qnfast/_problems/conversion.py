"""Columns of data, from the forms in which people hold them.

All libraries are read through NumPy's own conversion, in which a missing value becomes NaN, NaT,
None or an object that does not equal itself.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from qnfast._base import inputs
from qnfast._base.inputs import Array

NAT = float(np.iinfo(np.int64).min)  # what a cast to numbers makes of a missing date


def is_array(value: Any) -> bool:
    return hasattr(value, "__array__") and hasattr(value, "shape")


def is_labelled(value: Any) -> bool:
    """Whether it is a column or a table of a data library, which a model may use as such."""
    return hasattr(value, "to_numpy")


def predictors(xdata: Any, f: Any, start: Any) -> Any:
    """Numbers become doubles, which neither overflow nor round the model. Labelled data keep their
    type, and anything else is passed on as it is."""
    if type(xdata) is np.ndarray and xdata.dtype == np.float64:
        return xdata
    if is_labelled(xdata):
        return _widened_table(xdata) if hasattr(xdata, "columns") else _widened(xdata, f, start)
    if not isinstance(xdata, list | tuple | range | np.ndarray):
        return xdata
    try:
        if np.iscomplexobj(xdata):
            return np.asarray(xdata)
        parts = xdata if isinstance(xdata, list | tuple) else ()
        if np.ma.isMaskedArray(xdata) or any(map(np.ma.isMaskedArray, parts)):
            return _doubles(np.ma.asarray(xdata))
        if any(hasattr(part, "__len__") for part in parts[:1]):  # each has a type of its own
            return np.array([_doubles(np.asarray(part)) for part in parts])
        return _doubles(np.asarray(xdata))
    except (TypeError, ValueError):  # text, or parts of unequal length
        return xdata


def _doubles(array: Any) -> Any:
    doubles = _with_nan(array).astype(float)
    doubles[np.asarray(doubles) == NAT] = np.nan
    return doubles


def _widened(column: Any, f: Any, start: Any) -> Any:
    """Integers stay such if the model `f` cannot do without, as where they index groups."""
    if getattr(getattr(column, "dtype", None), "kind", None) == "f":
        return column.astype(float)
    if np.asarray(column).dtype.kind not in "fiu":
        return column
    try:
        with np.errstate(all="ignore"):
            f(doubles := column + np.zeros(np.shape(column)), *start)
    except Exception:  # any other fault shows again at the next call
        return column
    return doubles


def _widened_table(table: Any) -> Any:
    """Integers stay such, since a column may index groups."""
    wide: dict[Any, type] = {}
    for name, declared in zip(table.columns, table.dtypes):
        if getattr(declared, "kind", "f") in "fiu" and getattr(declared, "itemsize", 0) < 8:
            kind = np.asarray(table[name]).dtype.kind
            wide |= {name: float if kind == "f" else int} if kind in "fiu" else {}
    return (table.astype if hasattr(table, "astype") else table.cast)(wide) if wide else table


def numbers(value: Any, name: str) -> Array:
    """With NaN for what is masked or missing."""
    if inputs.has_masked(value) and value.dtype.kind in "iub":
        value = value.astype(float)
    elif value is not None and not inputs.has_masked(value):
        value = _with_nan(inputs.any_array(value, name))
    return inputs.real_array(value, name)


def _with_nan(array: Any) -> Any:
    return np.where(_are_missing(array), np.nan, array) if array.dtype.kind == "O" else array


def gaps(x: Any) -> Any:
    """Flags for the missing entries of any predictors. A table's columns are their rows. A gap
    among text is one more category."""
    if not is_array(x):
        return np.zeros(0, bool)
    if hasattr(x, "columns"):
        return np.vstack([_gaps(np.asarray(x[name])).T for name in x.columns])
    return _gaps(np.asarray(x))


def _gaps(array: Any) -> Any:
    if array.dtype.kind in "fcmM":
        return np.isnan(array)
    if array.dtype.kind == "O" and not any(isinstance(item, str) for item in array.flat):
        return _are_missing(array)
    return np.zeros(array.shape, bool)


def _are_missing(objects: Any) -> Any:
    return np.fromiter(map(_is_missing, objects.flat), bool).reshape(objects.shape)


def _is_missing(item: Any) -> bool:
    try:
        return item is None or (np.ndim(item) == 0 and not item == item)  # noqa: SIM201
    except TypeError:  # the answer is itself missing
        return True


def without_points(x: Any, kept: Any) -> Any:
    """Along the last axis of their length, or a table's rows. pandas would take positions for
    labels, and polars takes no mask."""
    if hasattr(x, "iloc"):
        return x[kept]
    positions = np.flatnonzero(kept)
    first = len(x.shape) == 1 or hasattr(x, "columns") or x.shape[-1] != len(kept)
    return x[positions] if first else x[..., positions]
