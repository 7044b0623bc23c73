"""A batch of curve fits. One call of the model serves a block of rows, if it can."""

from __future__ import annotations

import math
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

import numpy as np

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._problems.conversion import gaps, is_labelled, numbers
from qnfast._problems.curves import Model
from qnfast._problems.fit import LeastSquares
from qnfast._problems.fit_plan import FitPlan, Tables
from qnfast._problems.observations import count_errors
from qnfast._problems.rows import Rows, within
from qnfast._problems.shapes import Shape
from qnfast._protocol.lanes import Lanes
from qnfast._results import quality
from qnfast._results.batch import BatchResult, Columns
from qnfast._results.reasons import Reason

# A model that raises one of these, as math.exp and math.log do, is undefined there.
UNDEFINED = ArithmeticError, ValueError, RuntimeError
COMPLEX_STEP = 1e-100

# How one call takes k rows of m points. As COLUMNS, each parameter has the shape (k, 1), and
# broadcasts against x. As POINTS, x and each parameter have an entry for each of the k m points.
# A jac that uses what f has left behind is called singly, AFTER_F.
COLUMNS, POINTS, SINGLY, AFTER_F = range(4)
FEW_ROWS = 8  # are called singly, rather than halved again

Args = tuple[Any, ...]  # some rows' own x, their constants, and the points that they leave out


class Curves(LeastSquares):
    """`bind` makes a copy with the tables of some rows. Its `fun` holds any x that they share."""

    fun: Model

    def __init__(self, model: Model, jac: Any, plan: FitPlan, tables: Tables, shape: Shape) -> None:
        """`shape` is one curve's, or () if they differ. `tables` may hold a shared sigma."""
        self.complex_steps = plan.source == "cs"
        if self.complex_steps:  # they are taken here, so that they too are vectorized
            plan.source = "separate"
        plan.in_place = True
        super().__init__(model, jac, (), plan, tables)
        self.shape = shape
        self.fun_way = self.jac_way = COLUMNS  # until they have been checked
        self.evaluation = "vectorized"
        self.setbacks: list[str] = []  # the first reason to halve a call, which all copies share
        self.omits_nan = self.transposed = self.owns_x = self.has_gaps = False
        self.absent: Any = None  # the points that a shared x lacks

    def leave_out_missing(self, arguments: tuple[Any, ...]) -> None:
        """Of an x that all rows share. Labelled data keep their gaps."""
        x = self.fun.x
        if (flags := gaps(x)).shape[-len(self.shape) :] != self.shape:
            return
        if is_labelled(x):
            if hasattr(x, "columns"):  # the model may not use them all
                flags = flags & np.isnan(self.fun(arguments)).reshape(self.shape)
            self.absent = flags.reshape(-1, self.plan.m).any(axis=0)
        else:
            filled, self.absent = _fill_missing(x[None], self.plan.m)
            self.fun.x = filled[0]

    def missing_data(self, y: Any) -> Any:
        """Flags for the points that are left out."""
        masked = np.ma.getmaskarray(y)
        return masked | np.isnan(np.ma.getdata(y)) if self.omits_nan else masked

    def bind(self, rows: Rows) -> tuple[Curves, Args]:
        """A point that is left out gets no weight. A row that cannot be fitted gets NaN, and so
        ends at its start."""
        (args, own), bound = rows.read(), copy(self)
        if rows.lengths is not None:
            bound.shape, bound.plan = own["y"].shape[1:], copy(self.plan)
            bound.plan.complete(bound.shape[0], False)
        m, weights = bound.plan.m, None
        y = numbers(own["y"], "Y").reshape(-1, m)
        missing = self.missing_data(own["y"]).reshape(-1, m)
        missing = missing if self.absent is None else missing | self.absent
        sigma = count_errors(y) if self.plan.loss == "poisson" else (self.tables | own).get("sigma")
        if sigma is not None:
            spread = np.abs(numbers(sigma, "sigma"))
            spread = spread.reshape(1 if "sigma" in self.tables else len(y), -1)
            if self.omits_nan or np.ma.is_masked(sigma):
                missing = missing | np.isnan(spread)
            weights = np.broadcast_to(1 / np.where(spread > 0, spread, np.nan), y.shape)
        if "x" in own:
            x = numbers(own["x"], "xdata")
            if self.omits_nan or np.ma.is_masked(own["x"]):
                x, absent = _fill_missing(x, m)
                missing = missing | absent
            args, bound.owns_x = (x, *args), True
        if self.recording:
            bound.replay = self.new_replay()
            args = (self.recording.prepare(args, len(rows)),)
        if missing.any() or (rows.lengths is not None and m < self.plan.n):
            too_few = (m - missing.sum(axis=1, keepdims=True)) < self.plan.n
            weights = np.where(missing, 0, 1 if weights is None else weights)
            y, weights = np.where(missing, 0, y), np.where(too_few, np.nan, weights)
            args, bound.has_gaps = (*args, missing), True
        if self.fun.factor is not None:
            y = np.ascontiguousarray(self.fun.whiten(np.where(missing, np.nan, y).T).T)
        weights = None if weights is None else np.ascontiguousarray(weights)
        bound.tables = self.tables | {"y": y, "weights": weights}
        return bound, args

    def lanes(self, rows: Rows) -> Lanes | None:
        """Calls row by row cost far more than the driver does."""
        way = max(self.fun_way, self.jac_way if self.source == "separate" else COLUMNS)
        return super().lanes(rows) if self.recording or way < SINGLY else None

    def replays_in_lanes(self) -> bool:
        """The recorded values are not whitened."""
        return super().replays_in_lanes() and self.fun.factor is None

    def doubles_in_row(self, rows: Rows) -> int:
        return 16 + (rows.length or self.plan.m)

    def for_one_row(self, rows: Rows, vectorized: bool) -> tuple[Any, Args]:
        owns_x, args = "x" in rows.tables, tuple(map(rows.read_column, rows.args))
        if owns_x:
            bound, args = self.bind(rows)
            args = args[: len(args) - bound.has_gaps]
        shape = self.shape or (rows.length or 0,)

        def function(parameters: Any, *data: Any) -> Any:
            points, *constants = data if owns_x else (self.fun.x, *data)
            values = self.fun.f(points, *parameters, *constants)
            return np.broadcast_to(values, shape) if np.size(values) == 1 else values

        return function, args

    def evaluate_rows(self, X: Array, args: Args) -> tuple[Array, Array | None]:
        if self.recording:
            values = self.replay.values(X, args[0])
        else:
            values = self._by(self.fun_way, partial(self._unmixed_values, self.fun.f), X, args)
        return np.ascontiguousarray(self._weighed(values, args)), None

    def differentiate_rows(self, X: Array, args: Args) -> Array:
        if self.recording:
            return self._weighed(self.replay.jacobians(X, args[0]), args)
        return self._weighed(self._by(self.jac_way, self.jacobians, X, args), args)

    def _by(self, way: int, call: Callable[..., Array], X: Array, args: Args) -> Array:
        """If one row spoils a vectorized call, halving finds out which."""
        try:
            with np.errstate(all="ignore"):
                return call(X, args, way)
        except Exception as error:
            if way >= SINGLY:
                raise
            self.setbacks[:1] = self.setbacks or [f"{type(error).__name__}: {error}"]
        if len(X) <= FEW_ROWS:
            return self._by(SINGLY, call, X, args)
        halves = slice(len(X) // 2), slice(len(X) // 2, None)
        return np.concatenate(
            [self._by(way, call, X[h], tuple(a[h] for a in args)) for h in halves]
        )

    def _unmixed_values(self, f: Any, X: Array, args: Args, way: int) -> Array:
        """A guard such as ``if np.any(rate < 0): return penalty`` answers for the whole block."""
        values = self.values(f, X, args, way)
        if way == COLUMNS and len(X) > 1 and values[0].tobytes() == values[-1].tobytes():
            ends = [0, -1]
            singly = self.values(f, X[ends], tuple(a[ends] for a in args), SINGLY)
            if not np.allclose(singly, values[ends], 1e-5, 0, equal_nan=True):
                raise ValueError("one row decides the values of all")
        return values

    def _weighed(self, stack: Array, args: Args) -> Array:
        """Values or Jacobians. They are 0 at a point that is left out, where f may be undefined."""
        if self.has_gaps:
            stack = np.where(args[-1] if stack.ndim == 2 else args[-1][..., None], 0, stack)
        if self.fun.factor is None:
            return stack
        by_point = stack.swapaxes(0, 1)
        whitened: Array = self.fun.whiten(by_point.reshape(self.plan.m, -1))
        return whitened.reshape(by_point.shape).swapaxes(0, 1)

    def values(self, f: Any, X: Array, args: Args, way: int) -> Array:
        """Of the shape (k, m)."""
        k, m = len(X), self.plan.m
        if way == SINGLY:
            return self._singly(f, X, args, (m,), lambda v: numbers(v, "the value of f").ravel())
        values = inputs.real_array(f(*self._columns(X, args)), "the value of f")
        if values.shape[-1 - len(self.shape) :] != (k, *self.shape):
            values = np.broadcast_to(values, (k, *self.shape)).copy()
        return values.reshape(k, m)

    def jacobians(self, X: Array, args: Args, way: int) -> Array:
        """Of the shape (k, m, n)."""
        (k, n), m = X.shape, self.plan.m
        if self.complex_steps:
            imaginary, steps = partial(_imaginary, self.fun.f), 1j * COMPLEX_STEP * np.eye(n)
            columns = [self._unmixed_values(imaginary, X + step, args, way) for step in steps]
            return np.stack(columns, axis=-1) / COMPLEX_STEP
        if way >= SINGLY:
            jac = self.jac if way == SINGLY else partial(after_f, self.fun.f, self.jac)
            return self._singly(jac, X, args, (m, n), self._matrix)
        arguments = self._columns(X, args) if way == COLUMNS else self._points(X, args)
        value = np.asarray(self.jac(*arguments))
        value = np.moveaxis(value, 0, -1) if self.transposed else value
        if value.size != k * m * n:
            value = np.broadcast_to(value, (k, *self.shape, n))
        if value.dtype != np.float64:
            value = inputs.real_array(value, "the value of jac")
        return value.reshape(k, m, n)

    def _matrix(self, value: Any) -> Any:
        value = np.transpose(value) if self.transposed else value
        return inputs.fit_jacobian(value, (self.plan.m, self.plan.n), full=True)

    def _singly(self, f: Any, X: Array, args: Args, shape: Shape, read: Any) -> Array:
        stack = np.full((len(X), *shape), np.nan)
        for k, p in enumerate(X):
            try:
                value = f(*self.arguments(p, [array[k] for array in args]))
            except UNDEFINED:
                continue
            except Exception as error:
                self.deferred = self.deferred or error
                continue
            stack[k] = read(value)
        return stack

    def arguments(self, parameters: Any, own: Any) -> tuple[Any, ...]:
        """Those of f or jac."""
        x = own[0] if self.owns_x else self.fun.x
        return x, *parameters, *own[self.owns_x : len(own) - self.has_gaps]

    def _columns(self, X: Array, args: Args) -> tuple[Any, ...]:
        """A column of a data library would not broadcast, so it goes as an array."""
        columns = np.ascontiguousarray(X.T).reshape(-1, len(X), *(1,) * len(self.shape))
        own = args[: len(args) - self.has_gaps]
        own = (*(_as_columns(array, self.shape) for array in own), *args[len(own) :])
        x, *rest = self.arguments(columns, own)
        return np.asarray(x) if is_labelled(x) and not hasattr(x, "columns") else x, *rest

    def _points(self, X: Array, args: Args) -> list[Any]:
        x, *rest = self._columns(X, args)
        axes, block = 1 + len(self.shape), (len(X), *self.shape)
        return [
            np.broadcast_to(array, array.shape[:-axes] + block).reshape(
                *array.shape[:-axes], math.prod(block)
            )
            for array in (x if self.owns_x else np.expand_dims(x, -axes), *rest)
        ]

    def _further_columns(self, rows: int) -> Columns:
        return {"doubtful": np.zeros(rows, np.float32)}  # 1 or 0

    def review(self, rows: Rows, args: Args, columns: Columns) -> None:
        super().review(rows, args, columns)
        ends, reasons = columns["x"], columns["counts"]["reason"]
        chi2 = np.where((reasons < Reason.MAXITER) | (reasons == Reason.KINK), 2 * columns["f"], 0)

        def model(some: Any, X: Array) -> Array:
            return self.evaluate_rows(X, tuple(array[some] for array in args))[0]

        with np.errstate(all="ignore"):
            doubtful = quality.doubtful_rows(
                self.plan.robust_scale,
                self.tables,
                chi2,
                columns["hess_inv"],
                lambda some: model(some, ends[some]),
                model,
                (within(rows.starts, self.box(rows)), ends),
            )
        columns["doubtful"][doubtful] = 1

    def batch_result(self, columns: Columns) -> BatchResult:
        """A fit that `curve_fit` would refuse is NaN."""
        result = super().batch_result(columns)
        refused = ~result.success & (result.reason != Reason.KINK)
        result.x[refused] = result.cost[refused] = np.nan
        return result


def _as_columns(array: Any, shape: Shape) -> Any:
    """Rows of data, laid out to broadcast against the parameters and a curve of that shape. Axes
    that are not the curve's come before the rows, so that x[0] is still the first predictor."""
    own = array.shape[1:]
    if len(own) <= len(shape) and all(a in (1, b) for a, b in zip(own[::-1], shape[::-1])):
        lead = 0
    else:
        lead = len(own) - len(shape) if own[-len(shape) :] == shape else len(own)
    padding = (1,) * (len(shape) + lead - len(own))
    moved = np.moveaxis(array, 0, lead) if lead else array
    return moved.reshape(*own[:lead], len(array), *padding, *own[lead:])


def after_f(f: Any, jac: Any, *arguments: Any) -> Any:
    f(*arguments)
    return jac(*arguments)


def _imaginary(f: Any, *arguments: Any) -> Any:
    return inputs.imaginary_part(f(*arguments), "f")


def _fill_missing(x: Array, m: int) -> tuple[Array, Any]:
    """Each row's points that have NaN become copies of one that has none, where the model is
    defined. Also returns which they are."""
    points = x.reshape(len(x), -1, m)
    absent: Any = np.isnan(points).any(axis=1)
    stand_ins = np.take_along_axis(points, absent.argmin(axis=1)[:, None, None], 2)
    return np.where(absent[:, None], stand_ins, points).reshape(x.shape), absent
