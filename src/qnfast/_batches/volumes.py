"""Which axes of Y are the batch, and which are one curve; and so the rows of every argument."""

from __future__ import annotations

import math
from collections.abc import Sized
from dataclasses import dataclass
from itertools import dropwhile
from typing import Any

import numpy as np

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._batches.arguments import box_of_sides, by_variable, check_rows, checked_rows
from qnfast._batches.first_calls import first_that_works, sampled_rows
from qnfast._problems.conversion import is_labelled, numbers, predictors
from qnfast._problems.curves import default_start, explain_count, parameter_count
from qnfast._problems.fit_plan import Tables, fit_bounds, start_within
from qnfast._problems.rows import Rows, Selection, within
from qnfast._problems.shapes import Shape
from qnfast._results.batch import Columns
from qnfast._results.reasons import Reason

MAX_COPY_SIZE = 2**20  # a larger x goes to a trial call of the model as a read-only view


@dataclass
class Reading:
    shape: Shape  # of the batch
    curve: Shape  # or (), if their lengths differ
    indices: Any  # of the rows to fit, in the flattened batch
    rows: Rows
    bounds: Tables  # if they are shared
    x: Any = None  # if it is shared
    arguments: tuple[Any, ...] = ()  # that follow x in a call for one of the rows
    exact: bool = False  # the model's values have the very shape of a curve

    def select(self, array: Any) -> Selection:
        return Selection(array, self.shape, self.indices)

    def keep(self, rows: Any) -> None:
        self.indices, self.rows = self.indices[rows], self.rows[rows]

    def spread(self, columns: Columns) -> None:
        """Moves the results of the rows to their places in the batch. It replaces one column at a
        time, to save memory."""
        size = math.prod(self.shape)
        for name in columns:
            full = column = columns[name]
            if len(self.indices) < size or self.rows.lengths is not None:
                full = np.zeros((size, *column.shape[1:]), column.dtype)
                if name == "counts":
                    full["reason"] = Reason.MASKED
                else:
                    full[:] = np.nan
                full[self.indices] = column
            columns[name] = full.reshape(*self.shape, *column.shape[1:])


def as_rows(value: Any, name: str) -> Any:
    """An array of numbers, but not converted yet, which would copy it whole. Curves of unequal
    length become an array of objects."""
    try:
        array = value if np.ma.isMaskedArray(value) else np.asarray(value)
    except ValueError:
        array = np.fromiter(value, object)
    if isinstance(value, list | tuple) and array.dtype != object:
        array = np.ma.array(value) if any(map(inputs.has_masked, value)) else array
    if array.dtype == object and array.ndim == 1 and any(np.ndim(item) for item in array):
        curves = [as_rows(item, name) for item in array]
        if len({curve.shape for curve in curves}) == 1:
            return as_rows(curves, name)
        return np.fromiter(curves, object, len(curves))
    return array if array.dtype.kind in "fiub" else numbers(value, name)


def in_order_of(dims: tuple[Any, ...], value: Any) -> Any:
    """Arrays whose axes have names, as xarray's do, with those in Y's order."""
    if type(value) in (list, tuple):
        return type(value)(in_order_of(dims, item) for item in value)
    if hasattr(value, "dims") and set(value.dims) <= set(dims):
        return value.transpose(*(name for name in dims if name in value.dims))
    return value


def read_curves(f: Any, xdata: Any, data: Any, *given: Any) -> Reading:
    """`given` are those of `_read`. Each division of Y's axes is tried, and one must fit."""
    if data.dtype == object:
        return _read_unequal(f, xdata, data, *given)
    if data.ndim < 2 or data.shape[-1] == 0:
        raise ValueError(f"Y must have a row of data for each fit, not the shape {data.shape}")
    readings, errors = [], {}
    for axes in range(1, data.ndim):
        try:
            reading = _read(f, data, data.shape[:axes], *given)
            _read_predictors(reading, f, xdata)
            readings.append(reading)
        except Exception as error:
            errors[data.shape[axes:]] = error
    if not readings:
        raise _likeliest(errors, getattr(xdata, "shape", ()))
    readings = [reading for reading in readings if reading.exact] or readings
    if len(readings) > 1 and any("x" in reading.rows.tables for reading in readings):
        ways = ", or ".join(f"{each.shape} fits of the shape {each.curve}" for each in readings)
        raise ValueError(
            f"Y has shape {data.shape}, which with this xdata could be {ways}; say which by a mask "
            f"in the shape of the fits, such as np.ones({readings[-1].shape}, bool)"
        )
    return readings[0]


def _likeliest(errors: dict[Shape, Exception], points: Shape) -> Exception:
    """Of the errors for each shape of a curve, the longest first: one that is the model's own, or
    else the one for a curve that x ends in."""
    own = [error for error in errors.values() if not isinstance(error, ValueError)]
    alike = [error for curve, error in errors.items() if points[-len(curve) :] == curve]
    return (own or alike or [*errors.values()][-1:])[0]


def _read(
    f: Any, data: Any, shape: Shape, p0: Any, bounds: Any, mask: Any, constants: tuple[Any, ...]
) -> Reading:
    """All but x and sigma, for a batch of that shape."""
    check_rows(constants, shape)
    start = None if p0 is None else np.atleast_1d(by_variable(p0, "p0", shape))
    n = parameter_count(f, len(constants)) if start is None else start.shape[-1]
    if start is not None and (start.shape[:-1] not in ((), shape) or not n):
        raise ValueError(
            f"p0 has shape {start.shape}, but needs (parameters,) or "
            f"({', '.join(map(str, shape))}, parameters), or a column for each parameter in a tuple"
        )
    box = () if bounds is None else box_of_sides(bounds, n, shape)
    shared = {} if box else fit_bounds(bounds, n)
    if start is None:
        start = default_start(n, dict(zip(("lower", "upper"), box)) or shared)
    elif start.ndim == 1:
        start = start_within(start, shared, "p0")
    indices = _chosen(mask, shape)
    starts, *limits = (
        Selection(np.broadcast_to(array, (*shape, n)), shape, indices).read()
        for array in (start, *box)
    )
    args = tuple(Selection(array, shape, indices) for array in constants)
    rows = checked_rows(starts, tuple(limits), args)
    rows.tables["y"] = Selection(data, shape, indices)
    return Reading(shape, data.shape[len(shape) :], indices, rows, shared)


def _chosen(mask: Any, shape: Shape) -> Any:
    if mask is None:
        return np.arange(math.prod(shape))
    flags = np.ma.filled(as_rows(mask, "mask"), 0)
    if flags.shape != shape:
        raise ValueError(
            f"mask has shape {flags.shape}, but needs {shape}, with an entry for each fit; to "
            "leave out single points, give Y as a masked array"
        )
    if flags.dtype != bool and not np.isin(flags, (0, 1)).all():
        raise ValueError("mask must hold True and False, or 1 and 0; for labels, give mask > 0")
    return np.flatnonzero(flags)


def _arguments(reading: Reading, row: int) -> tuple[Any, ...]:
    """Those that follow x in a call for that row."""
    one = reading.rows[row : row + 1]
    start = within(one.starts, one.box or tuple(reading.bounds.values()))[0]
    return *start, *(column.read()[0] for column in one.args)


def _read_predictors(reading: Reading, f: Any, xdata: Any) -> None:
    """Finds whether x has a row for each fit, and checks the shape of the model's values."""
    shape, curve, sample = reading.shape, reading.curve, sampled_rows(reading.rows.starts)
    if not len(sample):  # nothing will be fitted, so the points of x must tell
        points = getattr(xdata, "shape", (len(xdata),) if isinstance(xdata, Sized) else ())
        reading.exact = points[-len(curve) :] == curve and len(points) < len(shape + curve)
        return
    reading.arguments = _arguments(reading, sample[0])
    with np.errstate(all="ignore"):
        x = _as_array(reading, f, xdata)
        if (rows := _rows_of(x, shape, curve)) is not None and _is_own(reading, f, rows, x):
            reading.rows.tables["x"] = reading.select(rows)
        else:
            reading.x = predictors(xdata, f, reading.arguments)
        values = _first_shape(reading, f, sample)
    if math.prod(values) == 1:
        values = getattr(reading.x, "shape", ())
    elif [k for k in values if k != 1] != [k for k in curve if k != 1]:
        raise ValueError(f"f returns the shape {values}, but a row of Y has the shape {curve}")
    stripped = tuple(dropwhile(lambda k: k == 1, values))
    reading.exact = "x" not in reading.rows.tables and curve in (values, stripped)


def _as_array(reading: Reading, f: Any, x: Any) -> Any:
    """x as an array, if it may have a row for each fit. Plain numbers are not copied."""
    if is_labelled(x):
        if getattr(x, "shape", None) not in (reading.shape, reading.shape + reading.curve):
            return None
        x = np.asarray(x)
        x = list(x) if x.dtype == object and x.ndim == 1 else x  # with an array in each cell
    if isinstance(x, np.ndarray) and x.dtype.kind in "fiub":
        return x
    return predictors(x, f, reading.arguments)


def _rows_of(x: Any, shape: Shape, curve: Shape) -> Any:
    """x with the axes of the batch in front, of which it may repeat some; or None."""
    if not isinstance(x, np.ndarray) or x.ndim < len(shape + curve):
        return None
    leading, own = x.shape[: len(shape)], x.shape[len(shape) :]
    if own[-len(curve) :] != curve:
        return None
    if leading == shape:
        return x
    repeats = own == curve and all(a in (1, b) for a, b in zip(leading, shape))
    return np.broadcast_to(x, shape + own) if repeats and math.prod(leading) > 1 else None


def _is_own(reading: Reading, f: Any, rows: Any, x: Any) -> bool:
    """Whether x is those rows, rather than one table of predictors, all of which makes a curve."""

    def gives_curve(x: Array) -> bool:
        x = x.astype(float) if x.size <= MAX_COPY_SIZE else x.view()
        x.flags.writeable = x.size <= MAX_COPY_SIZE
        try:
            return np.shape(f(x, *reading.arguments)) == reading.curve
        except Exception:
            return False

    if x.size > MAX_COPY_SIZE and gives_curve(rows[(0,) * len(reading.shape)]):
        return True
    return not gives_curve(x)


def _first_shape(reading: Reading, f: Any, sample: Any) -> Shape:
    def shape_of(k: int) -> Shape:
        row, own = sample[k], reading.rows.tables.get("x")
        x = reading.x if own is None else numbers(own[row : row + 1].read()[0], "xdata")
        x = x.filled(np.nan) if np.ma.isMaskedArray(x) else x
        values = numbers(f(x, *_arguments(reading, row)), "the value of f")
        if not reading.curve and values.size not in (1, x.shape[-1]):
            raise ValueError(f"f returns the shape {values.shape} for {x.shape[-1]} points")
        return values.shape

    try:
        shape: Shape = first_that_works(shape_of, len(sample))
    except TypeError as error:
        explain_count(f, reading.rows.starts.shape[1], error, len(reading.rows.args))
        raise
    return shape


def _read_unequal(f: Any, xdata: Any, data: Any, *given: Any) -> Reading:
    """The curves are sorted by length, and each length is fitted apart. Padding would change a
    model that looks at all of its points, and waste memory."""
    if any(curve.ndim != 1 for curve in data):
        raise ValueError("curves of unequal length must be vectors, but one in Y is not")
    reading, lengths = _read(f, data, data.shape, *given), np.fromiter(map(len, data), int)
    listed = xdata if np.iterable(xdata) else [xdata]
    x = np.fromiter((np.asanyarray(predictors(np.asanyarray(x), f, ())) for x in listed), object)
    reading.rows.tables["x"] = reading.select(for_each_curve(x, "xdata", lengths))
    reading.rows.lengths = lengths[reading.indices]
    reading.keep(np.argsort(reading.rows.lengths, kind="stable"))
    reading.keep(reading.rows.lengths > 0)
    if len(sample := sampled_rows(reading.rows.starts)):
        with np.errstate(all="ignore"):
            _first_shape(reading, f, sample)
    return reading


def for_each_curve(arrays: Any, name: str, lengths: Any) -> Any:
    if len(arrays) != len(lengths) or not all(map(np.ndim, arrays)):
        raise ValueError(
            f"the curves of Y differ in length, so {name} must be a list of {len(lengths)} arrays"
        )
    for k, (array, length) in enumerate(zip(arrays, lengths.tolist())):
        if array.shape[-1] != length:
            raise ValueError(f"{name}[{k}] has shape {array.shape}, but Y[{k}] has {length} points")
    return arrays
