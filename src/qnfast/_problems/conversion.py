"""Columns of data, from the forms in which people hold them."""

from __future__ import annotations

from typing import Any

import numpy as np

from qnfast._base import inputs
from qnfast._base.inputs import Array


def is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc") or hasattr(value, "is_monotonic_increasing")


def predictors(xdata: Any) -> Any:
    """Numbers become doubles, which neither overflow nor round the model. A pandas object stays
    one, and anything else is passed on as it is."""
    if type(xdata) is np.ndarray and xdata.dtype == np.float64:
        return xdata
    if is_pandas(xdata):
        if hasattr(xdata, "columns"):
            return _widened(xdata)
        return xdata.astype(float) if getattr(xdata.dtype, "kind", "O") in "fiu" else xdata
    if not isinstance(xdata, list | tuple | range | np.ndarray):
        return xdata
    try:
        if np.iscomplexobj(xdata):
            return np.asarray(xdata)
        parts = xdata if isinstance(xdata, list | tuple) else ()
        if np.ma.isMaskedArray(xdata) or any(map(np.ma.isMaskedArray, parts)):
            return np.ma.asarray(xdata).astype(float)
        return np.asarray(xdata, float)
    except (TypeError, ValueError):  # text, or parts of unequal length
        return xdata


def _widened(frame: Any) -> Any:
    """Integers stay such, since a column may index groups."""
    wide = {"f": np.float64, "i": np.int64, "u": np.int64}
    narrow = {
        name: wide[kind.kind]
        for name, kind in frame.dtypes.items()
        if isinstance(kind, np.dtype) and kind.kind in wide and kind.itemsize < 8
    }
    return frame.astype(narrow) if narrow else frame


def numbers(value: Any, name: str) -> Array:
    """With NaN for what is masked or missing."""
    if is_pandas(value):
        value = (
            value.to_numpy(na_value=np.nan) if np.asarray(value.isna()).any() else value.to_numpy()
        )
    elif np.ma.isMaskedArray(value) and value.dtype.kind in "iub":
        value = value.astype(float)
    return inputs.real_array(value, name)
