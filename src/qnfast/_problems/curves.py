"""A curve fit: a model f(x, a, b, ...) against data."""

from __future__ import annotations

from typing import Any

import numpy as np

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._problems.conversion import numbers
from qnfast._problems.fit import LeastSquares
from qnfast._problems.fit_plan import Tables
from qnfast._results.result import Result


def parameter_count(f: Any, constants: int = 0) -> int:
    """So many known constants follow the parameters."""
    code = getattr(f, "__code__", None)
    plain = not any(hasattr(f, name) for name in ("__self__", "__wrapped__", "__signature__"))
    count = code.co_argcount - 1 if code is not None and plain else len(parameter_names(f))
    if count <= constants:
        raise ValueError("the number of parameters cannot be read from f's signature; give p0")
    return int(count) - constants


def parameter_names(f: Any, n: int | None = None) -> list[str]:
    """Those that follow x in the signature; with n, that many."""
    signature = inputs.signature(f)
    parameters = [] if signature is None else list(signature.parameters.values())
    names = [p.name for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD][1:]
    rest = next((p.name for p in parameters if p.kind == p.VAR_POSITIONAL), "p")
    return names if n is None else (names + [f"{rest}[{j}]" for j in range(n - len(names))])[:n]


def explain_count(f: Any, n: int, error: TypeError, constants: int = 0) -> None:
    """After a first call has raised that error, which may come from the length of p0."""
    if (signature := inputs.signature(f)) is None:
        return
    try:
        signature.bind(*range(1 + n + constants))
    except TypeError:
        names = ", ".join(parameter_names(f))
        given = f"p0 has {n} values" + (f" and batch_args {constants}" if constants else "")
        raise TypeError(f"{given}, but the parameters of f are {names}") from error


def default_start(n: int, tables: Tables) -> Array:
    """As in SciPy: 1; or midway between two bounds, or 1 away from one."""
    if "lower" not in tables:
        return np.ones(n)
    lower, upper = tables["lower"], tables["upper"]
    below, above = np.isfinite(lower), np.isfinite(upper)
    with np.errstate(invalid="ignore"):
        choices = [lower / 2 + upper / 2, lower + 1, upper - 1]
    return np.select([below & above, below, above], choices, 1.0)


class Model:
    """f or its jac, as a function of the vector of parameters."""

    def __init__(self, f: Any, x: Any) -> None:
        self.f, self.x = f, x
        self.shape: tuple[int, ...] | None = None  # that its values are broadcast to
        self.kept: Any = None  # a mask on those
        self.factor: Array | None = None  # the Cholesky factor of the data's covariance

    def __call__(self, p: Any) -> Any:
        return self.adapt(self.f(self.x, *p))

    def whiten(self, columns: Any) -> Any:
        if self.factor is None:
            return columns
        from scipy.linalg import solve_triangular

        return solve_triangular(self.factor, columns, lower=True, check_finite=False)

    def adapt(self, value: Any) -> Any:
        if type(value) is not np.ndarray and not np.iscomplexobj(value):
            value = numbers(value, "the value of f")
        if self.shape is not None and np.size(value) != np.prod(self.shape):
            value = np.broadcast_to(value, self.shape)
        value = np.ravel(value) if self.kept is None else np.ravel(value)[self.kept]
        return self.whiten(value)

    def jacobian(self, jac: Any, m: int, transposed: bool, p: Array) -> Any:
        value = jac(self.x, *p)
        value = np.transpose(value) if transposed else value
        if self.kept is not None:
            value = inputs.fit_jacobian(value, (len(self.kept), len(p)))[self.kept]
        if self.factor is None:
            return value
        return self.whiten(inputs.fit_jacobian(value, (m, len(p)), full=True))


class Curve(LeastSquares):
    """Its values are the model's, and the driver subtracts the data."""

    wants_jacobian = False

    def residuals(self, values: Array) -> Array:
        """Those of counts are Pearson's."""
        weights = self.tables.get("weights", 1)
        if self.plan.loss == "poisson":
            weights = 1 / np.sqrt(np.where(values > 0, values, 1))
        residuals: Array = (values - self.tables["y"]) * weights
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
