"""A user's JAX function of a pytree, compiled as a function of the flat vector."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import lru_cache, partial
from typing import Any

import numpy as np

from qnfast._base import inputs
from qnfast._interop.jax.programs import Code, trace
from qnfast._interop.jax.trees import Layout, jax, jnp, raveled

CACHE_SIZE = 32  # compiled functions, as in `jax.jit`'s own cache. No result depends on it


class Compiled:
    """Its functions take the constants, the flat x, and the leaves of a batch's row. The code gives
    values for that mode to differentiate; or without a mode, their Jacobian too."""

    def __init__(self, code: Code, mode: str | None) -> None:
        code.detach()
        table = partial(_table, code, mode)

        def rows(constants: list[Any], X: Any, rows: Any, *columns: Any) -> Any:
            own = (column[rows] for column in columns)
            return jax.vmap(partial(table, constants))(X, *own)[:, 0]

        self.outputs, self.table, self.rows = jax.jit(code.evaluate), jax.jit(table), jax.jit(rows)
        self.values = jax.jit(lambda *given: code.evaluate(*given)[0])


compiled = lru_cache(CACHE_SIZE)(Compiled)


def _table(code: Code, mode: str | None, constants: list[Any], x: Any, *row: Any) -> Any:
    """The values as a first column, and then their Jacobian: one array is quicker to fetch."""
    return jnp.column_stack(_with_jacobian(lambda x: code.evaluate(constants, x, *row), x, mode))


def _with_jacobian(parts: Callable[[Any], Any], x: Any, mode: str | None) -> Any:
    """In that mode or the other: a while_loop has no reverse mode, a custom_vjp no forward."""
    if mode is None:
        return parts(x)
    modes = (jax.jacfwd, _reverse) if mode == "forward" else (_reverse, jax.jacfwd)
    first, second = (each(lambda x: (parts(x)[0],) * 2, has_aux=True) for each in modes)
    try:
        return first(x)[::-1]
    except (TypeError, ValueError, NotImplementedError):
        return second(x)[::-1]


def _reverse(function: Callable[[Any], Any], has_aux: bool) -> Callable[[Any], Any]:
    """`jax.jacrev`, but for one value it is traced in half the time."""

    def jacobian(x: Any) -> Any:
        values, pull_back, aux = jax.vjp(function, x, has_aux=has_aux)
        if len(values) == 1:
            return pull_back(jnp.ones_like(values))[0][None], aux
        return jax.vmap(pull_back)(jnp.diag(jnp.ones_like(values)))[0], aux

    return jacobian


class Function:
    """As it is now, with `args` and all else that it reads. `row` is a sample of any further
    arguments. A function that cannot be traced, as when it branches on values, is not compiled."""

    def __init__(
        self,
        fun: Any,
        layout: Layout,
        args: Any = (),
        jac: Any = None,
        has_aux: bool = False,
        scalar: bool = False,
        mode: str = "reverse",
        row: tuple[Any, ...] = (),
    ) -> None:
        self.fun, self.layout = inputs.function(fun, "fun"), layout
        self.jac = None if jac is None or inputs.is_false(jac) else jac
        if not (self.jac is None or jac is True or callable(jac)):
            raise TypeError(f"jac must be a JAX function, True or None, not {jac!r}")
        self.args, self.has_aux, self.scalar = inputs.extra_arguments(args), has_aux, scalar
        self.mode = mode if self.jac is None else None
        self.error: Exception | None = None
        self.x_type = None  # unless it is the layout's own
        try:
            self.trace(layout.abstract(), *row)
        except Exception as error:  # a plain call raises it again, if it is the user's
            self.error = error.with_traceback(None)

    def trace(self, *samples: Any) -> None:
        """Custom rules of differentiation may read things too, so then the derivative is traced."""
        self.code, self.constants, (self.values_type, *_) = trace(self._parts, *samples)
        mode = self.mode
        if self.code.has_rules and self.mode is not None:
            self.code, self.constants, _ = trace(self._plain_parts, *samples)
            mode = None
        self.compiled = compiled(copy(self.code), mode)

    def require_trace(self, x: Any = None) -> None:
        """For an x of that type, which may differ from the first trace's in its devices."""
        if x is not None and x != (self.x_type or jax.typeof(jnp.zeros(x.shape, x.dtype))):
            self.trace(x)
            self.error, self.x_type = None, x
        if self.error:
            raise self.error

    def table_as_traced(self) -> Any:
        """Like the compiled one, but with this trace's rules for any higher derivatives."""
        return partial(_table, self.code, None) if self.code.has_rules else self.compiled.table

    def _call(self, x: Any, *row: Any) -> tuple[Any, Any, Any]:
        """The values, any derivative that comes with them, and aux."""
        value, derivative, aux = self.fun(self.layout.unflatten(x), *self.args, *row), None, None
        if self.jac is True:
            value, derivative = _pair(value, "jac=True, fun must return (value, derivative)")
        if self.has_aux:
            value, aux = _pair(value, "has_aux=True, fun must return (value, aux)")
        if self.scalar and (
            isinstance(value, tuple) or jnp.size(value) != 1 or jnp.iscomplexobj(value)
        ):
            raise TypeError("fun must return a real scalar; for (loss, aux), give has_aux=True")
        return raveled(value), derivative, aux

    def _parts(self, x: Any, *row: Any) -> list[Any]:
        """The values, and the Jacobian if the user gives it."""
        values, derivative, _ = self._call(x, *row)
        if callable(self.jac):
            derivative = self.jac(self.layout.unflatten(x), *self.args, *row)
        if self.jac is None:
            return [values]
        return [values, self.layout.derivative(derivative, len(values))]

    def _plain_parts(self, x: Any, *row: Any) -> Any:
        return _with_jacobian(lambda x: self._parts(x, *row), jnp.asarray(x), self.mode)

    def values(self, x: Any) -> Any:
        return self._call(x)[0] if self.error else self.compiled.values(self.constants, x)

    def both(self, x: Any) -> Any:
        """The values as a first column, and then their Jacobian."""
        if self.error:
            return jnp.column_stack(self._plain_parts(x))
        return self.compiled.table(self.constants, x)

    def jacobian(self, x: Any) -> Any:
        return np.asarray(self.both(x))[:, 1:]

    def aux(self, x: Any) -> Any:
        try:
            code, constants, shapes = trace(lambda x: self._call(x)[2], x)
        except Exception:  # it holds more than arrays, or cannot be traced
            return self._call(x)[2]
        evaluate = code.evaluate if code.has_rules else compiled(code, None).outputs
        return jax.tree.unflatten(jax.tree.structure(shapes), evaluate(constants, x))


def _pair(value: Any, demand: str) -> tuple[Any, Any]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(f"with {demand}")
    return value[0], value[1]
