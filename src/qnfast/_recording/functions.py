"""NumPy's functions and methods of whole arrays, on symbols.

Each takes the tape and the real function before its own arguments.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from qnfast._recording.symbols import (
    FUNCTIONS,
    Symbol,
    combine,
    elementwise,
    gather,
    holds_symbols,
    lift,
    real,
    symbol,
)
from qnfast._recording.tape import Tape

# They only move elements, or pad with zeros. The last five take a sequence of arrays.
MOVING = """reshape ravel flatten copy transpose swapaxes moveaxis squeeze expand_dims atleast_1d
atleast_2d broadcast_to roll flip tile repeat take delete diag diagonal tril triu split
concatenate stack hstack vstack column_stack"""


def _rearranged(tape: Tape, function: Any, given: Any, *args: Any, **options: Any) -> Any:
    if holds_symbols([*args, *options.values()]) or options.keys() & {"out", "dtype"}:
        return NotImplemented
    if type(given) is Symbol:
        values, ids = given._value, given._ids
    else:
        values, ids = zip(*[((each := lift(tape, item))._value, each._ids) for item in given])
    values, ids = function(values, *args, **options), function(ids, *args, **options)
    if isinstance(values, list):
        return [Symbol(tape, *pair) for pair in zip(values, ids)]
    return Symbol(tape, values, ids)


def _filled(tape: Tape, function: Any, like: Symbol, *args: Any, **options: Any) -> Any:
    if args and holds_symbols(args[0]):
        (filled := _filled(tape, np.zeros_like, like, *args[1:], **options))[...] = args[0]
        return filled
    function = np.zeros_like if function is np.empty_like else function
    return lift(tape, function(like._value, *args, **options))


def _reduce(
    tape: Tape, ufunc: Any, a: Any, axis: Any = None, keepdims: bool = False, **others: Any
) -> Any:
    """A sum is one operation. Anything else goes by halves."""
    dtype = others.pop("dtype", None)
    if others or dtype not in (None, float) or ufunc.__name__ not in REDUCING:
        return NotImplemented
    a = lift(tape, a)
    value = ufunc.reduce(a._value, axis, dtype, keepdims=keepdims)
    if not a.size:
        return lift(tape, value)
    axes = range(a.ndim) if axis is None or not a.ndim else np.atleast_1d(axis)
    if len(axes) < a.ndim:
        a = np.moveaxis(a, axes, range(-len(axes), 0))
    a = a.reshape(value.size, -1)
    if ufunc is np.add and value.size == 1:
        return symbol(tape.emit("dot", gather(tape, a._ids), 1, length=a.size), value)
    if ufunc is np.add:
        rows = np.repeat(np.arange(value.size), a.shape[1])
        return symbol(combine(tape, a._ids.ravel(), rows, np.ones(a.size), value.size), value)
    a = a != 0 if value.dtype == bool else a
    while half := a.shape[1] // 2:
        pairs = ufunc(a[:, :half], a[:, half : 2 * half])
        a = np.hstack([pairs, a[:, 2 * half :]])
    return symbol(gather(tape, a._ids), value)


def _reduction(
    ufunc: Any, tape: Tape, function: Any, a: Any, axis: Any = None, **options: Any
) -> Any:
    return _reduce(tape, ufunc, a, axis, **options)


def _mean(tape: Tape, function: Any, a: Any, axis: Any = None, **options: Any) -> Any:
    total = np.sum(a, axis, **options)
    return total / (a.size // max(total.size, 1))


def _variance(tape: Tape, function: Any, a: Any, axis: Any = None, *, ddof: int = 0) -> Any:
    total = np.sum((a - np.mean(a, axis, keepdims=True)) ** 2, axis)
    return total / (a.size // total.size - ddof)


def _norm(
    tape: Tape, function: Any, a: Any, ord: Any = None, axis: Any = None, **options: Any
) -> Any:
    if ord is None or (ord == 2 and (a.ndim == 1 or isinstance(axis, int))):
        return np.sqrt(np.sum(a * a, axis, **options))
    return np.sum(abs(a), **options) if ord == a.ndim == 1 else NotImplemented


def _matmul(tape: Tape, a: Any, b: Any) -> Any:
    """Of vectors and matrices."""
    a, b = (lift(tape, each) if isinstance(each, list | tuple) else each for each in (a, b))
    if not (0 < np.ndim(a) <= 2 and 0 < np.ndim(b) <= 2 and np.shape(a)[-1] == len(b)):
        return NotImplemented
    shape = np.shape(a)[:-1] + np.shape(b)[1:]
    tape.spend(math.prod(shape) * len(b) // 2)
    constant = [type(each) is np.ndarray and each.dtype == float for each in (a, b)]
    a, b = (
        each if is_constant else lift(tape, each) for each, is_constant in zip((a, b), constant)
    )
    left, right = a.reshape(-1, 1, len(b)), b.T.reshape(1, -1, len(b))
    if not (shape and any(constant)):
        total = np.sum(left * right, -1).reshape(shape)[()]
        return total if total.dtype.kind == "f" else NotImplemented
    weights, ids = np.broadcast_arrays(*((left, right._ids) if constant[0] else (right, left._ids)))
    rows = np.repeat(np.arange(size := math.prod(shape)), len(b))
    return symbol(combine(tape, ids.ravel(), rows, weights.ravel(), size), real(a) @ real(b))


def _dot(tape: Tape, function: Any, a: Any, b: Any) -> Any:
    return _matmul(tape, a, b) if np.ndim(a) and np.ndim(b) else a * b


def _clip(tape: Tape, function: Any, a: Any, *limits: Any, **named: Any) -> Any:
    given = dict(zip(("min", "max"), limits)) | {name[-3:]: named[name] for name in named}
    if len(limits) > 2 or not given.keys() <= {"min", "max"}:
        return NotImplemented
    a = a if given.get("min") is None else np.maximum(a, given["min"])
    return +a if given.get("max") is None else np.minimum(a, given["max"])


def _select(tape: Tape, function: Any, conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = np.where(condition, choice, default)
    return default


def _sinc(tape: Tape, function: Any, x: Any) -> Any:
    angle = np.pi * x + 1e-20 * np.logical_not(x)
    return np.sin(angle) / angle


def _where(tape: Tape, function: Any, *operands: Any) -> Any:
    return elementwise(tape, function, "where", *operands) if len(operands) == 3 else NotImplemented


def _polyval(tape: Tape, function: Any, coefficients: Any, x: Any) -> Any:
    x = lift(tape, x)
    total = np.zeros_like(x)
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


def _diff(tape: Tape, function: Any, a: Any, n: int = 1, axis: int = -1) -> Any:
    a = np.moveaxis(a, axis, 0)
    for _ in range(n):
        a = a[1:] != a[:-1] if a.dtype == bool else a[1:] - a[:-1]
    return np.moveaxis(a, 0, axis)


def _cumsum(tape: Tape, function: Any, a: Any, axis: Any = None) -> Any:
    """By doubling the span of each sum."""
    total, span = np.moveaxis(a.ravel() if axis is None else a, axis or 0, 0) * 1.0, 1
    while span < len(total):
        total, span = np.concatenate([total[:span], total[span:] + total[:-span]]), 2 * span
    return np.moveaxis(total, 0, axis or 0)


def _as_type(tape: Tape, function: Any, a: Symbol, dtype: Any, copy: bool = True) -> Any:
    if np.dtype(dtype) != float:
        return NotImplemented
    if a.dtype == float and not copy:
        return a
    return Symbol(tape, a._value.astype(float), a._ids.astype(np.int64))


def _of_real(tape: Tape, function: Any, *args: Any) -> Any:
    return function(*real(args))


REDUCING = {"add", "multiply", "maximum", "minimum", "logaddexp", "logical_and", "logical_or"}
REDUCTIONS: dict[str, Any]
REDUCTIONS = {"sum": np.add, "prod": np.multiply, "all": np.logical_and, "any": np.logical_or}
REDUCTIONS |= {"max": np.maximum, "amax": np.maximum, "min": np.minimum, "amin": np.minimum}

FUNCTIONS.update(
    dict.fromkeys(MOVING.split(), _rearranged)
    | dict.fromkeys(("zeros_like", "ones_like", "empty_like", "full_like"), _filled)
    | dict.fromkeys(("shape", "ndim", "size", "iscomplexobj", "isrealobj"), _of_real)
    | {name: partial(_reduction, ufunc) for name, ufunc in REDUCTIONS.items()},
    reduce=_reduce,
    mean=_mean,
    var=_variance,
    std=lambda *args, **options: np.sqrt(_variance(*args, **options)),
    nansum=lambda tape, function, a, axis=None: np.sum(np.where(np.isnan(a), 0, a), axis),
    norm=_norm,
    matmul=_matmul,
    dot=_dot,
    outer=lambda tape, function, a, b: lift(tape, a).reshape(-1, 1) * lift(tape, b).ravel(),
    append=lambda tape, function, *pair: np.hstack([lift(tape, each).ravel() for each in pair]),
    clip=_clip,
    where=_where,
    select=_select,
    sinc=_sinc,
    real=lambda tape, function, a: a,
    polyval=_polyval,
    diff=_diff,
    cumsum=_cumsum,
    astype=_as_type,
)
