"""Reads SciPy's dicts, LinearConstraint and NonlinearConstraint."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from qnfast._base import inputs
from qnfast._base.bounds import limits
from qnfast._base.inputs import Array
from qnfast._evaluate.evaluator import Pattern
from qnfast._models.jacobian.csr import pattern_of
from qnfast._problems.constraints import Constraints, Linear, Nonlinear, Predicate, truths
from qnfast._problems.options import SCHEMES, Options
from qnfast._problems.shapes import Shape, shaped

Named = list[tuple[str, Any]]
Read = tuple[Linear | Nonlinear, Any, Any]  # with its lower and upper limits as they were given
KINDS = {"eq": (0.0, 0.0), "ineq": (0.0, np.inf)}
RETURNS_BOOL = (
    "returns a bool, which has no slope to follow. Return the margin instead: b - a for a <= b, "
    "and a - b for a == b. False counts as not met."
)


def listed(constraints: Any) -> Named:
    """Each constraint, under the name that an error or a message gives it."""
    if constraints is None or (isinstance(constraints, tuple | Mapping) and not constraints):
        return []
    if isinstance(constraints, Mapping | str) or not isinstance(constraints, Iterable):
        return [("constraints", constraints)]
    return [(f"constraints[{k}]", given) for k, given in enumerate(constraints)]


def read_constraints(
    named: Named, x: Array, source: str, options: Options, shape: Shape | None = None
) -> Constraints:
    """Checks them all, and then evaluates each at x to learn its size. `source` is that of the
    objective's gradient, whose difference scheme serves a constraint that has none."""
    scheme = source if source in SCHEMES else "2-point"
    read = [_read(given, name, len(x), scheme, options) for name, given in named]
    columns, first = [np.empty((4, 0))], 0
    for (block, lows, highs), (_, given) in zip(read, named):
        if isinstance(block, Nonlinear):
            block.fun, block.jac = shaped(block.fun, shape), _shaped_rows(block.jac, shape)
        value = block.values(x)
        values = inputs.real_array(value, f"the value of {block.name}").ravel()
        block.m = count = len(values)
        block.n = len(x)
        block.rows, first = slice(first, first + count), first + count
        part = np.empty((4, count))
        part[0] = values
        if type(lows) is type(highs) is float and lows <= highs and np.isfinite(lows):
            part[1], part[2] = lows, highs
        else:
            size = f"it has {count} rows"
            part[1:3] = limits(lows, highs, count, f"the limits of {block.name}", size)
        part[3] = _kept(getattr(given, "keep_feasible", False), count, block.name)
        if isinstance(block, Nonlinear) and truths(value) is not None:
            warnings.warn(f"{block.name} {RETURNS_BOOL}", RuntimeWarning, 5)
            block.fun = Predicate(block.fun, part[1], part[2])
            part[0] = block.fun.as_numbers(value)
        if isinstance(block, Nonlinear) and block.sparsity is not None:
            what = f"{block.name}.finite_diff_jac_sparsity"
            matrix = inputs.constraint_matrix(block.sparsity, (count, len(x)), what)
            block.sparsity = Pattern(pattern_of(matrix))
        columns.append(part)
    c, lower, upper, kept = np.concatenate(columns, axis=1)
    kept = (kept > 0) & (lower < upper)
    return Constraints([block for block, _, _ in read], lower, upper, kept, (x, c))


def _shaped_rows(jac: Any, shape: Shape | None) -> Any:
    """Each row of the Jacobian may have the shape of x."""
    if shape is None or not callable(jac):
        return jac

    def flat_jac(x: Array, *args: Any) -> Any:
        rows = jac(x.reshape(shape), *args)
        return np.reshape(rows, (-1, len(x))) if np.shape(rows)[-len(shape) :] == shape else rows

    return flat_jac


def _kept(flags: Any, count: int, name: str) -> Any:
    if flags is not False and np.size(flags) not in (1, count):
        raise ValueError(f"{name}.keep_feasible has {np.size(flags)} entries, for {count} rows")
    return flags if type(flags) is bool else np.ravel(flags).astype(bool)


def _read(given: Any, name: str, n: int, scheme: str, options: Options) -> Read:
    if isinstance(given, Mapping):
        if not {"type", "fun"} <= given.keys():
            raise ValueError(f'{name} needs the keys "type" and "fun", but has {list(given)}')
        kind = inputs.choice(given["type"], f'{name}["type"]', KINDS)
        fun, jac = inputs.function(given["fun"], f'{name}["fun"]'), given.get("jac")
        args = _arguments(given.get("args", ()), fun)
        return _nonlinear(name, fun, jac, args, n, scheme, options), *KINDS[kind]
    if hasattr(given, "lb") and hasattr(given, "A"):
        return _linear(given.A, name, n), given.lb, given.ub
    if hasattr(given, "lb") and hasattr(given, "fun"):
        jac = None if isinstance(given.jac, str) and given.jac == "2-point" else given.jac
        fun = inputs.function(given.fun, f"{name}.fun")
        block = _nonlinear(name, fun, jac, (), n, scheme, options)
        if (step := getattr(given, "finite_diff_rel_step", None)) is not None:
            relative = inputs.step_lengths(step, n, f"{name}.finite_diff_rel_step")
            block.steps = block.steps[0], relative
        block.sparsity = None if callable(jac) else getattr(given, "finite_diff_jac_sparsity", None)
        return block, given.lb, given.ub
    raise TypeError(
        f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, not "
        f"{type(given).__name__}"
    )


def _arguments(args: Any, fun: Any) -> tuple[Any, ...]:
    """Any iterable is unpacked, as in SciPy. But one that is no tuple, list or array stays whole if
    fun has a single parameter for it."""
    if isinstance(args, tuple | list | np.ndarray) and np.iterable(args):
        return tuple(args)
    if (signature := inputs.signature(fun)) is None:
        return (args,)
    try:
        whole = signature.bind(None, args).arguments
    except TypeError:
        whole = {}
    fits = any(value is args for value in whole.values())
    return (args,) if fits or not np.iterable(args) else tuple(args)


def _linear(A: Any, name: str, n: int) -> Linear:
    shape = (A if inputs.is_sparse(A) else inputs.any_array(A, f"{name}.A")).shape
    matrix = inputs.constraint_matrix(A, (shape[0] if len(shape) == 2 else 1, n), f"{name}.A")
    return Linear(name, inputs.finite_matrix(matrix, f"{name}.A"))


def _nonlinear(
    name: str, fun: Any, jac: Any, args: tuple[Any, ...], n: int, scheme: str, options: Options
) -> Nonlinear:
    if not callable(jac):
        jac = scheme if jac is None else inputs.choice(jac, f"the jac of {name}", SCHEMES)
    return Nonlinear(name, fun, jac, args, options.difference_steps(n))
