"""`minimize` and `least_squares` under `jit`, `vmap`, `shard_map` and `grad`."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from functools import lru_cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from jax import lax

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._interop.jax.functions import CACHE_SIZE, Function
from qnfast._interop.jax.implicit import Conditions
from qnfast._interop.jax.loop import run_loop
from qnfast._interop.jax.trees import Layout, is_traced, jax, jnp
from qnfast._problems.choose import minimization
from qnfast._problems.fit import LeastSquares
from qnfast._problems.fit_plan import plan_fit
from qnfast._problems.options import Options
from qnfast._problems.problem import Problem
from qnfast._results.reasons import FIT_STATUS, STATUS, Reason
from qnfast._results.result import Result

# These act or report while a solve runs, or would call JAX from inside its callback.
NOT_TRACED = (
    *("callback", "trace", "return_all", "progress", "disp", "verbose", "maxtime", "workers"),
    "preconditioner",
)
LOSSES = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.maximum(z, 1)) - 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}


@jax.tree_util.register_pytree_node_class
class TracedResult(Result):
    """A pytree, so that it can be returned from `jit`. `reason` is a number."""

    __module__ = "qnfast._pickled"

    def tree_flatten(self) -> tuple[Any, Any]:
        return tuple(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: Any, values: Any) -> TracedResult:
        return cls(zip(names, values))


class Solve:
    """It holds for any constants and any start, so what it compiles can be used again. `tables` are
    those of the functions, which have so many rows each."""

    is_fit = False
    equations = np.zeros(0, bool)  # whether each row of the constraints is one

    def __init__(self, tables: tuple[Any, ...], sizes: tuple[int, ...], n: int, settings: Any):
        self.tables, self.ends = tables, np.cumsum(sizes)
        self.keywords, self.scaled, self.limits = settings
        # So that bad keywords raise while tracing, and not inside the callback.
        unbounded, table = np.full(n, np.inf), np.ones((sum(sizes), n + 1))
        self.plan = self.build(np.ones(n), -unbounded, unbounded, np.ones(n), lambda x: table).plan
        if self.limits:
            self.equations = self.plan.constraints.lower == self.plan.constraints.upper
        self.loop, self.compiled = jax.jit(self._loop), jax.jit(partial(self.run, tables))

    def _loop(self, constants: list[Any], start: Any) -> tuple[Any, dict[str, Any]]:
        table = partial(_stacked, self.tables, constants)
        return run_loop(self.build, table, start, len(self.equations))

    def run(self, tables: tuple[Any, ...], constants: list[Any], start: Any) -> dict[str, Any]:
        """The result's fields, with flat vectors. Derivatives come from those `tables`."""
        z, counts = self.loop(*lax.stop_gradient((constants, start)))
        codes: Any = FIT_STATUS if self.is_fit else STATUS
        status = jnp.array([codes.get(k, -1) for k in range(max(Reason) + 1)])[counts["reason"]]
        success = status > 0 if self.is_fit else status == 0
        conditions = Conditions(
            partial(_stacked, tables), self.gradient, self.equations, self.is_fit
        )
        x, multipliers, x_for_f = conditions.attach(z, success, constants, start)
        fields = self.describe(partial(tables[0], constants[0]), x, multipliers, x_for_f)
        return counts | fields | {"x": x, "success": success, "status": status}

    def build(self, x: Array, lower: Array, upper: Array, x_scale: Array, look_up: Any) -> Problem:
        read = [
            SimpleNamespace(
                fun=lambda x, a=first, b=last: look_up(x)[a:b, 0],
                jac=lambda x, a=first, b=last: look_up(x)[a:b, 1:],
                lb=lb,
                ub=ub,
            )
            for (lb, ub), first, last in zip(self.limits, self.ends, self.ends[1:])
        ]
        keywords = self.keywords_with(x_scale)
        method, tol, options = (keywords.pop(name, None) for name in ("method", "tol", "options"))
        bounds = SimpleNamespace(lb=lower, ub=upper) if _limit(lower, upper) else None
        settings = Options(keywords, options)
        return minimization(None, x, (), method, True, bounds, read, tol, settings)

    def keywords_with(self, x_scale: Array) -> dict[str, Any]:
        return {**self.keywords, "x_scale": x_scale} if self.scaled else dict(self.keywords)

    def gradient(self, table: Any) -> Any:
        return table[0, 1:]

    def describe(self, table: Any, x: Any, multipliers: Any, x_for_f: Any) -> dict[str, Any]:
        row = table(x_for_f)[0]
        fields = {"fun": row[0], "jac": row[1:]}
        if self.limits:
            taken = multipliers[1:][self.plan.order.rows]
            signs = self.plan.order.signs.astype(x.dtype)
            fields["multipliers"] = jnp.where(signs != 0, jnp.maximum(signs * taken, 0), taken)
        return fields


class Fit(Solve):
    is_fit = True

    def build(self, x: Array, lower: Array, upper: Array, x_scale: Array, look_up: Any) -> Problem:
        plan = plan_fit(len(x), look_up, **self.keywords_with(x_scale))
        plan.complete(int(self.ends[0]), False, covariance=False)
        tables = {"lower": lower, "upper": upper} if _limit(lower, upper) else {}
        return LeastSquares(None, lambda x: look_up(x)[:, 1:], (), plan, tables)

    def cost(self, r: Any) -> Any:
        scale = self.plan.f_scale
        return scale**2 / 2 * LOSSES[self.plan.loss]((r / scale) ** 2).sum()

    def gradient(self, table: Any) -> Any:
        return jax.grad(self.cost)(table[:, 0]) @ table[:, 1:]

    def describe(self, table: Any, x: Any, multipliers: Any, x_for_f: Any) -> dict[str, Any]:
        here, for_f = table(x), table(x_for_f)
        fields = {"cost": self.cost(for_f[:, 0]), "grad": self.gradient(for_f)}
        return fields | {"fun": here[:, 0], "jac": here[:, 1:]}


def solve(kind: Any, function: Function, constraints: list[Any], x0: Any, keywords: Any) -> Result:
    """`kind` is `Solve` or `Fit`. The result has flat vectors."""
    if kind.is_fit and callable(keywords.get("loss")):
        raise TypeError("a callable loss cannot be traced; name one, or solve outside jit and vmap")
    layout = function.layout
    functions = [function, *(_function_of(given, k, layout) for k, given in enumerate(constraints))]
    start, scaled = _start(layout, x0, keywords)
    _refuse({name: v for name, v in keywords.items() if name != "options"})
    _refuse(dict(keywords.get("options") or {}))
    # Under shard_map, x differs between devices wherever the start or a function's value does.
    for function in functions:
        function.require_trace(jax.typeof(start[0]))
    start += sum(jnp.zeros_like(f.values_type, start.dtype, shape=()) for f in functions)
    for function in functions:
        function.require_trace(jax.typeof(start[0]))
    tables = tuple(function.compiled.table for function in functions)
    sizes = tuple(len(function.values_type) for function in functions)
    settings = keywords, scaled, [(given.lb, given.ub) for given in constraints]
    try:
        frozen = pickle.dumps(settings)
    except (pickle.PicklingError, AttributeError, TypeError):  # a method's part holds a lambda
        solver = kind(tables, sizes, layout.size, settings)
    else:
        solver = _remembered(kind, tables, sizes, layout.size, frozen)
    constants = [function.constants for function in functions]
    if any(function.code.has_rules for function in functions):
        tables = tuple(function.table_as_traced() for function in functions)
        return TracedResult(solver.run(tables, constants, start))
    return TracedResult(solver.compiled(constants, start))


@lru_cache(CACHE_SIZE)
def _remembered(kind: Any, tables: Any, sizes: Any, n: int, settings: bytes) -> Any:
    """A pickle compares by value, and cannot change."""
    return kind(tables, sizes, n, pickle.loads(settings))


def _stacked(tables: tuple[Callable[..., Any], ...], constants: list[Any], x: Any) -> Any:
    return jnp.concatenate([table(own, x) for table, own in zip(tables, constants)])


def _start(layout: Layout, x0: Any, keywords: dict[str, Any]) -> tuple[Any, bool]:
    """x0, its bounds and its scales, which leave the keywords; and whether it has scales."""
    bounds = keywords.pop("bounds", None)
    scaled = not isinstance(keywords.get("x_scale"), str | None)
    x_scale = keywords.pop("x_scale") if scaled else 1
    if not is_traced(x_scale):
        inputs.positive_vector(x_scale, layout.size, "x_scale")
    lower, upper = (-np.inf, np.inf) if bounds is None else (bounds.lb, bounds.ub)
    rows = layout.flatten(x0), lower, upper, x_scale
    return jnp.stack([jnp.broadcast_to(jnp.asarray(v, float), layout.size) for v in rows]), scaled


def _limit(lower: Array, upper: Array) -> bool:
    return bool(np.isfinite(lower).any() or np.isfinite(upper).any())


def _refuse(keywords: dict[str, Any]) -> None:
    for name, value in keywords.items():
        if name in NOT_TRACED and not (value is None or inputs.is_false(value)):
            raise TypeError(f"{name} cannot be traced; solve outside jit, vmap and grad to use it")
        if is_traced(value):
            raise TypeError(f"{name} cannot be traced; make it a static argument, or a constant")


def _function_of(given: Any, k: int, layout: Layout) -> Any:
    if np.any(getattr(given, "keep_feasible", False)):
        raise TypeError("keep_feasible cannot be traced: JAX evaluates all functions at each point")
    if is_traced([getattr(given, name, None) for name in ("lb", "ub")]):
        raise TypeError(f"the limits of constraints[{k}] cannot be traced; move them into its fun")
    if hasattr(given, "function"):
        return given.function
    if not hasattr(given, "A"):
        raise TypeError(f"constraints[{k}] must be a dict with a type and a fun, or SciPy's object")
    A = given.A
    if inputs.is_sparse(A):
        A = inputs.sparse_matrix(A, f"constraints[{k}].A").toarray()
    A = A if is_traced(A) else np.atleast_2d(A)
    return Function(lambda x: A @ x, Layout(np.zeros(layout.size), "x0"), jac=lambda x: A)
