"""Minimization and least squares for JAX functions of pytrees. It needs the extra ``jax``."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Unpack

import numpy as np

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._batches import many
from qnfast._interop.jax import traced
from qnfast._interop.jax.constraints import flat_constraints
from qnfast._interop.jax.functions import Function
from qnfast._interop.jax.trees import Layout, TreeBatchResult, is_traced, jax, jnp
from qnfast._problems.keywords import JaxFitKeywords, JaxKeywords, JaxManyKeywords
from qnfast._results.batch import BatchResult
from qnfast._results.result import Result, attach
from qnfast._run import least_squares as fits
from qnfast._run import minimize as single
from qnfast._run.observers import wants_result

__all__ = ["least_squares", "minimize", "minimize_many"]

# Each new number of rows is compiled anew, so they are padded to a power of this.
_ROW_FACTOR = 8


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | None = None,
    has_aux: bool = False,
    constraints: Any = (),
    **keywords: Unpack[JaxKeywords],
) -> Result:
    """Minimize a function of a pytree, with JAX's gradient.

    It works under `jax.jit` and `jax.vmap`, and `jax.grad` differentiates the solution with respect
    to `args`, the bounds and whatever `fun` closes over. That derivative is NaN after a failure,
    and where the Hessian is too ill-conditioned for the precision.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)``, a real scalar. Each solve traces it, and compiles it only if its
        code is new. One that branches on values runs uncompiled.
    x0 : pytree
        Its leaves keep their precision and their device, and may be complex.
    args : tuple
        Further arguments of `fun` and `jac`.
    jac : callable or True, optional
        The gradient as `jax.grad` would give it, or True if `fun` returns ``(value, gradient)``.
    has_aux : bool
        The value is a pair ``(loss, aux)``. The result's `aux` is that at the solution.
    constraints : dict, LinearConstraint or NonlinearConstraint, or a sequence of them
        As in `qnfast.minimize`. Their functions take the pytree, and JAX gives their Jacobians.
    **keywords
        As in `qnfast.minimize`. `bounds` is a pair ``(lower, upper)`` of pytrees, and `x_scale` one
        pytree. In these a number stands for a whole branch, and None for no bound. A callback gets
        pytrees.

    Returns
    -------
    Result
        `x` and `jac` are pytrees. For a complex leaf, `jac` is df/dRe + i df/dIm, the conjugate
        of `jax.grad`'s. `hess_inv` is over the flattened leaves. A traced result is a pytree of
        arrays, without `message` and `hess_inv`.

    Examples
    --------
    >>> import jax
    >>> import qnfast.jax
    >>> def solve(c):
    ...     return qnfast.jax.minimize(lambda p: (p["a"] - 3 * c) ** 2, {"a": 0.0}).x["a"]
    >>> round(float(solve(1.0)), 3), round(float(jax.grad(solve)(1.0)), 3)
    (3.0, 3.0)
    """
    layout = Layout(x0, "x0")
    with jax.default_device(layout.device()):
        given = _flat_keywords(layout, keywords)
        function = Function(fun, layout, args, jac, has_aux, scalar=True)
        rows = flat_constraints(constraints, layout)

        def objective(x: Array) -> tuple[float, Array]:
            row = np.asarray(function.both(x), float)[0]
            return row[0], row[1:]

        eager = partial(single.minimize, objective, jac=True, constraints=rows)
        return _solve(eager, traced.Solve, function, rows, x0, given)


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Callable[..., Any] | None = None,
    has_aux: bool = False,
    **keywords: Unpack[JaxFitKeywords],
) -> Result:
    """Minimize a sum of squares over a pytree, with JAX's Jacobian.

    It can be traced and differentiated as `minimize` can.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)``, the residuals: an array or a pytree, perhaps complex.
    x0, args
        As in `minimize`.
    jac : callable, optional
        The Jacobian of real residuals in one array, as `jax.jacobian` would give it.
    has_aux : bool
        `fun` returns ``(residuals, aux)``. The result's `aux` is that at the solution.
    **keywords
        As in `qnfast.least_squares`, with pytrees as in `minimize`.

    Returns
    -------
    Result
        `x` and `grad` are pytrees. `fun` and `jac` are over the flattened leaves.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> import qnfast.jax
    >>> t, y = jnp.array([1.0, 2.0]), jnp.array([3.0, 5.0])
    >>> fit = qnfast.jax.least_squares(lambda p: p["slope"] * t - y, {"slope": 1.0})
    >>> round(float(fit.x["slope"]), 3)
    2.6
    """
    layout = Layout(x0, "x0")
    with jax.default_device(layout.device()):
        given = _flat_keywords(layout, keywords, takes_pairs=False)
        function = Function(fun, layout, args, jac, has_aux, mode="forward")
        eager = partial(fits.least_squares, function.values, jac=function.jacobian)
        return _solve(eager, traced.Fit, function, [], x0, given)


def minimize_many(
    fun: Callable[..., Any], x0s: Any, batch_args: Any = None, **keywords: Unpack[JaxManyKeywords]
) -> BatchResult:
    """Solve many problems at once, with `fun` under `jax.vmap`.

    It is quicker than `minimize` under `vmap`, since the problems that have ended drop out. But it
    cannot itself be traced.

    Parameters
    ----------
    fun : callable
        The objective of one problem, ``fun(x, *args, *data)``.
    x0s : pytree
        Each leaf has a row for each problem.
    batch_args : tuple of pytree, optional
        Their leaves likewise. `data` is a problem's own rows of them.
    **keywords
        As in `qnfast.minimize_many`, but for `vectorized`. `bounds`, `jac`, `has_aux`,
        `constraints` and pytrees are as in `minimize`, but no `aux` is kept.

    Returns
    -------
    BatchResult
        `x` and `jac` are pytrees like `x0s`.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> import qnfast.jax
    >>> batch = qnfast.jax.minimize_many(lambda x, a: (x - a) ** 2, jnp.zeros(3), jnp.arange(3.0))
    >>> [round(float(x), 3) for x in batch.x]
    [0.0, 1.0, 2.0]
    """
    layout = Layout(x0s, "x0s", batched=True)
    m = len(jax.tree.leaves(x0s)[0])
    data = () if batch_args is None else inputs.extra_arguments(batch_args)
    if is_traced((x0s, data)):
        raise TypeError(_BATCH_IS_TRACED)
    if any(np.shape(leaf)[:1] != (m,) for leaf in jax.tree.leaves(data)):
        raise ValueError(f"each leaf of batch_args needs a row for each of the {m} problems")
    with jax.default_device(layout.device()):
        given = _flat_keywords(layout, keywords)
        given["constraints"] = flat_constraints(given.get("constraints"), layout)
        data = jax.tree.map(jnp.asarray, data)
        row = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), data)
        own = {name: given.pop(name) for name in ("args", "jac", "has_aux") if name in given}
        objective = _vectorized(Function(fun, layout, scalar=True, row=row, **own), data)
        starts = layout.flatten(x0s, (m,))
        try:
            flat = many.minimize_many(
                objective, starts, batch_args=np.arange(m), vectorized=True, **given
            )
        except BaseException as error:
            if isinstance(so_far := getattr(error, "qnfast_result", None), BatchResult):
                attach(error, TreeBatchResult(so_far, layout))
            raise
        return TreeBatchResult(flat, layout)


_BATCH_IS_TRACED = "minimize_many cannot be traced; use jax.vmap over qnfast.jax.minimize"


def _vectorized(function: Function, data: Any) -> Callable[[Array, Any], tuple[Array, Array]]:
    function.require_trace()
    columns = jax.tree.leaves(data)
    most = 0  # rows in a call so far, which is the first call's number

    def objective(X: Array, rows: Any) -> tuple[Array, Array]:
        nonlocal most
        k, size = len(X), 1
        while size < k:
            size *= _ROW_FACTOR
        most = max(most, k)
        padded = np.minimum(np.arange(min(size, most)), k - 1)
        both = function.compiled.rows(function.constants, X[padded], rows[padded], *columns)
        if is_traced(both):
            raise TypeError(_BATCH_IS_TRACED)
        both = np.asarray(both)
        return both[:k, 0], both[:k, 1:]

    return objective


def _flat_keywords(layout: Layout, keywords: Any, takes_pairs: bool = True) -> dict[str, Any]:
    for name in ("vectorized", "kwargs"):
        if name in keywords:
            raise TypeError(f"{name} does not apply to qnfast.jax")
    if keywords.get("bounds") is not None:
        keywords["bounds"] = layout.bounds(keywords["bounds"], takes_pairs)
    if not isinstance(keywords.get("x_scale"), str | None):
        keywords["x_scale"] = layout.spread(keywords["x_scale"], "x_scale", 1)
    if keywords.get("callback") is not None:
        keywords["callback"] = _on_trees(layout, keywords["callback"])
    return keywords


def _solve(
    eager: Any, kind: type[traced.Solve], function: Function, rows: list[Any], x0: Any, given: Any
) -> Result:
    """Solves by `eager` from the flat x0, or as that `kind` if anything is traced. `rows` are the
    flat constraints, and `given` the flat keywords."""
    layout = function.layout
    functions = [function, *(row.function for row in rows if hasattr(row, "function"))]
    if _is_traced(functions, layout, x0, given):
        result = traced.solve(kind, function, rows, x0, given)
    else:
        try:
            result = eager(layout.flatten(x0), **given)
        except BaseException as error:
            if isinstance(so_far := getattr(error, "qnfast_result", None), Result):
                layout.restore(so_far)
            raise
    if function.has_aux:
        result.aux = function.aux(result.x)
    return layout.restore(result)


def _is_traced(functions: list[Function], layout: Layout, x0: Any, keywords: Any) -> bool:
    """A function may close over a tracer, which only a call can show."""
    bounds = keywords.get("bounds")
    sides = () if bounds is None else (bounds.lb, bounds.ub)
    if is_traced((x0, sides, keywords.get("x_scale"))):
        return True
    x = inputs.start_point(layout.flatten(x0))
    x = np.clip(x, *sides) if sides else x
    return is_traced([function.both(x) for function in functions])


def _on_trees(layout: Layout, callback: Any) -> Callable[..., Any]:
    if wants_result(inputs.function(callback, "callback")):
        return lambda intermediate_result: callback(
            intermediate_result=layout.restore(intermediate_result)
        )
    return lambda x: callback(layout.unflatten(x))
