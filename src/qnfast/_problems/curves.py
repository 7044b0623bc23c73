"""Curve fits: a model f(x, a, b, ...) against data, once or for every row of an array."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._problems.conversion import gaps, is_labelled, numbers
from qnfast._problems.fit import LeastSquares
from qnfast._problems.fit_plan import FitPlan, Tables
from qnfast._protocol.driver import Driver
from qnfast._results.batch import BatchResult, Columns
from qnfast._results.reasons import Reason
from qnfast._results.result import Result
from qnfast._solvers.least_squares.solver import FitDriver

# In a batch, a model that raises one of these, as math.exp and math.log do, is undefined there.
UNDEFINED = ArithmeticError, ValueError, RuntimeError


def parameter_count(f: Any) -> int:
    code = getattr(f, "__code__", None)
    plain = not any(hasattr(f, name) for name in ("__self__", "__wrapped__", "__signature__"))
    count = code.co_argcount - 1 if code is not None and plain else len(parameter_names(f))
    if count < 1:
        raise ValueError("the number of parameters cannot be read from f's signature; give p0")
    return int(count)


def parameter_names(f: Any, n: int | None = None) -> list[str]:
    """Those that follow x in the signature; with n, that many."""
    from inspect import signature

    try:
        parameters = list(signature(f).parameters.values())
    except (TypeError, ValueError):  # some builtins have no signature
        parameters = []
    names = [p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD][1:]
    rest = next((p.name for p in parameters if p.kind == p.VAR_POSITIONAL), "p")
    return names if n is None else (names + [f"{rest}[{j}]" for j in range(n - len(names))])[:n]


def explain_count(f: Any, n: int, error: TypeError) -> None:
    """After a first call has raised that error, which may come from the length of p0."""
    from inspect import signature

    try:
        parameters = signature(f)
    except (TypeError, ValueError):  # some builtins have no signature
        return
    try:
        parameters.bind(*range(1 + n))
    except TypeError:
        names = ", ".join(parameter_names(f))
        raise TypeError(f"p0 has {n} values, but the parameters of f are {names}") from error


def default_start(n: int, tables: Tables) -> Array:
    """As in SciPy: 1; or midway between two bounds, or 1 away from one."""
    if "lower" not in tables:
        return np.ones(n)
    lower, upper = tables["lower"], tables["upper"]
    below, above = np.isfinite(lower), np.isfinite(upper)
    with np.errstate(invalid="ignore"):
        choices = [lower / 2 + upper / 2, lower + 1, upper - 1]
    return np.select([below & above, below, above], choices, 1.0)


def _split(own: tuple[Any, ...]) -> tuple[Any, Any]:
    """What rows have of their own: x, and a mask of the points left out. Either may be None."""
    masks = bool(own) and own[-1].dtype == bool
    return own[0] if len(own) > masks else None, own[-1] if masks else None


class Model:
    """f or its jac, as a function of the vector of parameters. A row's own arrays may follow.
    Both are 0 at a point that is left out, where f need not be defined."""

    def __init__(self, f: Any, x: Any) -> None:
        self.f, self.x = f, x
        self.shape: tuple[int, ...] | None = None  # that its values are broadcast to
        self.kept: Any = None  # a mask on those
        self.factor: Array | None = None  # the Cholesky factor of the data's covariance

    def __call__(self, p: Array, *own: Any) -> Any:
        x, missing = _split(own)
        value = self.adapt(self.f(self.x if x is None else x, *p))
        return value if missing is None else np.where(missing, 0, value)

    def whiten(self, columns: Any) -> Any:
        if self.factor is None:
            return columns
        from scipy.linalg import solve_triangular

        return solve_triangular(self.factor, columns, lower=True, check_finite=False)

    def adapt(self, value: Any) -> Any:
        value = (
            value
            if type(value) is np.ndarray or np.iscomplexobj(value)
            else (numbers(value, "the value of f"))
        )
        if self.shape is not None and np.size(value) != np.prod(self.shape):
            value = np.broadcast_to(value, self.shape)
        value = np.ravel(value) if self.kept is None else np.ravel(value)[self.kept]
        return self.whiten(value)

    def jacobian(self, jac: Any, m: int, transposed: bool, p: Array, *own: Any) -> Any:
        x, missing = _split(own)
        value = jac(self.x if x is None else x, *p)
        value = np.transpose(value) if transposed else value
        if missing is not None:
            value = np.where(missing[:, None], 0, inputs.fit_jacobian(value, (m, len(p))))
        if self.kept is not None:
            value = inputs.fit_jacobian(value, (len(self.kept), len(p)))[self.kept]
        if self.factor is None:
            return value
        return self.whiten(inputs.fit_jacobian(value, (m, len(p))) @ np.eye(len(p)))


class Curve(LeastSquares):
    """Its values are the model's, and the driver subtracts the data."""

    wants_jacobian = False

    def residuals(self, values: Array) -> Array:
        residuals: Array = (values - self.tables["y"]) * self.tables.get("weights", 1)
        return residuals

    def describe(self, driver: Any) -> Result:
        now = super().describe(driver)
        now["fun"] = self.residuals(now["fun"])
        return now

    def add_details(self, result: Result, driver: Any, grad: Array) -> None:
        result["model"] = driver.values()
        if self.wants_jacobian:
            result["jac"] = self.jacobian(driver)
        result["covariance"] = driver.covariance()


class Curves(LeastSquares):
    """A batch. Its rows' own arrays are any of x, y, sigma, lower and upper."""

    fun: Model

    def __init__(
        self, model: Model, jac: Any, plan: FitPlan, tables: Tables, shape: tuple[int, ...]
    ) -> None:
        super().__init__(model, jac, (), plan, tables)
        self.shape = shape  # of one row's data
        self.omits_nan = self.broadcasts = False
        self.absent: Any = False  # the points that a shared x lacks

    def leave_out_missing(self, x: Any, start: Array) -> Any:
        """Of an x that all rows share. Labelled data keep their gaps."""
        if (flags := gaps(x)).shape[-len(self.shape) :] != self.shape:
            return x
        if is_labelled(x):
            if hasattr(x, "columns"):  # the model may not use them all
                flags = flags & np.isnan(self.fun(start)).reshape(self.shape)
            self.absent = flags.reshape(-1, self.plan.m).any(axis=0)
            return x
        filled, self.absent = _fill_missing(x[None], self.plan.m)
        return np.asarray(filled[0])

    def bind(self, data: tuple[Any, ...]) -> tuple[Callable[[], Driver], tuple[Any, ...]]:
        tables, own = self.prepare(data)
        return partial(FitDriver, self.plan, tables), own

    def prepare(self, data: tuple[Any, ...]) -> tuple[Tables, tuple[Any, ...]]:
        """The driver's tables, and the rows' own arrays. A point that is left out gets no weight.
        A row that cannot be fitted gets NaN, and so ends at its start."""
        tables = self.tables | dict(zip(self.per_row, data))
        given, m = tables["y"], self.plan.m
        y, weights = numbers(given, "Y").reshape(-1, m), None
        missing = np.isnan(y) if self.omits_nan else np.ma.getmaskarray(given).reshape(-1, m)
        missing = missing | self.absent
        if (sigma := tables.get("sigma")) is not None:
            spread = np.abs(numbers(sigma, "sigma")).reshape(
                len(y) if "sigma" in self.per_row else 1, -1
            )
            missing = missing | (np.isnan(spread) & (self.omits_nan or np.ma.is_masked(sigma)))
            weights = np.broadcast_to(1 / np.where(spread > 0, spread, np.nan), y.shape)
        own: tuple[Any, ...] = (numbers(tables["x"], "xdata"),) if "x" in self.per_row else ()
        if own and (self.omits_nan or np.ma.is_masked(tables["x"])):
            filled, absent = _fill_missing(own[0], m)
            own, missing = (filled,), missing | absent
        if missing.any():
            too_few = (m - missing.sum(axis=1, keepdims=True)) < self.plan.n
            weights = np.where(
                too_few, np.nan, np.where(missing, 0, 1 if weights is None else weights)
            )
            y, own = np.where(missing, 0, y), (*own, missing)
        if self.fun.factor is not None:
            y = np.ascontiguousarray(self.fun.whiten(np.where(missing, np.nan, y).T).T)
        tables |= {"y": y, "weights": None if weights is None else np.ascontiguousarray(weights)}
        return tables, own

    def evaluate_rows(self, X: Array, args: tuple[Any, ...]) -> tuple[Array, Array | None]:
        if self.broadcasts:
            try:
                with np.errstate(all="ignore"):
                    return self.evaluate_at_once(X, args), None
            except UNDEFINED:
                pass
        return self.evaluate_singly(X, args), None

    def evaluate_singly(self, X: Array, args: tuple[Any, ...]) -> Array:
        values = np.full((len(X), self.plan.m), np.nan)
        with np.errstate(all="ignore"):
            for k, p in enumerate(X):
                try:
                    value = self.fun(p, *[array[k] for array in args])
                except UNDEFINED:
                    continue
                values[k] = inputs.real_array(value, "the value of f")
        return values

    def evaluate_at_once(self, X: Array, args: tuple[Any, ...]) -> Array:
        """Each parameter is a column. A row's own predictors come before the rows."""
        x, missing = _split(args)
        x = self.fun.x if x is None else x if x.ndim == 1 + len(self.shape) else x.swapaxes(0, 1)
        columns = np.ascontiguousarray(X.T).reshape(-1, len(X), *(1,) * len(self.shape))
        values = inputs.real_array(self.fun.f(x, *columns), "the value of f")
        if values.shape != (len(X), *self.shape):
            values = np.ascontiguousarray(np.broadcast_to(values, (len(X), *self.shape)))
        values = values.reshape(len(X), -1)
        values = values if missing is None else np.where(missing, 0, values)
        return np.ascontiguousarray(self.fun.whiten(values.T).T)

    def _residual_column(self, rows: int) -> Columns:
        return {}

    def batch_result(self, columns: Columns) -> BatchResult:
        """A fit that `curve_fit` would refuse is NaN."""
        result = super().batch_result(columns)
        refused = ~result.success & (result.reason != Reason.KINK)
        result.x[refused] = result.cost[refused] = np.nan
        return result


def _fill_missing(x: Array, m: int) -> tuple[Array, Any]:
    """Each row's points that have NaN become copies of one that has none, where the model is
    defined. Also returns which they are."""
    points = x.reshape(len(x), -1, m)
    absent: Any = np.isnan(points).any(axis=1)
    stand_ins = np.take_along_axis(points, absent.argmin(axis=1)[:, None, None], 2)
    return np.where(absent[:, None], stand_ins, points).reshape(x.shape), absent
