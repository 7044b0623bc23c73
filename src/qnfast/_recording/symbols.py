"""The stand-ins for a function's arguments.

A symbol holds the real array, and beside it an array of ids, which name each element's node and
its position there. Indexing, reshaping and assignment are done to both by NumPy, so views and
aliases behave as they would. Once its tape is closed, a symbol acts as the real array.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from qnfast._recording.rules import LOGICAL, UFUNCS
from qnfast._recording.tape import MOST_OPERATIONS, Node, Tape, takes_pointers

SHIFT = 32  # an id is a node's index, shifted by this, plus a position
POSITION = 2**SHIFT - 1

CAUSES = {
    "bool": "a branch on a computed value",
    "float": "float(), math, or a plain array's element",
}
COMPARISONS = {"equal", "not_equal", "less", "less_equal", "greater", "greater_equal"}

# By their names in NumPy: functions.py fills it. Each takes the tape first, and returns
# NotImplemented for arguments that it does not cover.
FUNCTIONS: dict[str, Callable[..., Any]] = {}


class Symbol(NDArrayOperatorsMixin):
    __slots__ = ("_ids", "_tape", "_value")
    __pandas_priority__ = 5000

    def __init__(self, tape: Tape, value: Any, ids: Any) -> None:
        self._tape, self._value, self._ids = tape, value, ids

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        tape, name = self._tape, ufunc.__name__
        if tape.is_open:
            out = options.pop("out", (None,))[0]
            result = NotImplemented
            if method == "reduce":
                result = FUNCTIONS["reduce"](tape, ufunc, *operands, **{"axis": 0} | options)
            elif method == "__call__" and not options and name == "matmul":
                result = FUNCTIONS[name](tape, *operands)
            elif method == "__call__" and not options and _is_library_ufunc(ufunc):
                result = elementwise(tape, ufunc, name, *operands)
            if result is NotImplemented:
                tape.refuse(name if method == "__call__" else f"{name}.{method}")
            return result if out is None else _write(tape, out, result)
        if not isinstance(real(options.get("out", (None,)))[0], np.ndarray):
            options.pop("out", None)
        return getattr(ufunc, method)(*real(operands), **real(options))

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return self._call(function.__name__, function, *args, **options)

    def _call(self, name: str, function: Any, /, *args: Any, **options: Any) -> Any:
        if self._tape.is_open and name in FUNCTIONS:
            with suppress(TypeError):  # of arguments that it does not cover
                result = FUNCTIONS[name](self._tape, function, *args, **options)
                if result is not NotImplemented:
                    return result
            name += " with those arguments"
        self._tape.refuse(name)
        return function(*real(args), **real(options))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in ("shape", "ndim", "size", "dtype") or not self._tape.is_open:
            return getattr(self._value, name)
        if name in UFUNCS and not hasattr(np.ndarray, name) and hasattr(np, name):
            return partial(getattr(np, name), self)  # as arrays of objects call it
        attribute = getattr(self._value, name)
        if name == "tolist":
            return lambda: [item.tolist() for item in self] if self.ndim else self
        if name in ("T", "real"):
            return self.transpose() if name == "T" else self
        if not callable(attribute):
            self._tape.refuse(name)
        return partial(self._call, name, partial(_method, name), self)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So that `isinstance` takes the branch that it would."""
        return type(self._value)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        """An array of objects: a symbol for each number. It cannot be written to, since this one
        would not follow. A copy is mostly made to be kept, and is refused."""
        if dtype not in (None, object) or (copy and self.ndim) or self.size > MOST_OPERATIONS:
            self._tape.refuse("a conversion to a plain array, as by np.array(x)")
        if self._tape.is_open and takes_pointers():
            self._tape.refuse("a pointer to an array")
        if not self._tape.is_open:
            return (np.array if copy else np.asarray)(self._value, dtype)
        pairs = zip(np.ravel(self._value), np.ravel(self._ids))
        array = np.fromiter((Symbol(self._tape, *pair) for pair in pairs), object, self.size)
        array.flags.writeable = bool(copy)
        return array.reshape(self.shape)

    def __len__(self) -> int:
        return len(self._value)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        if holds_symbols(index):
            self._tape.refuse("indexing by a computed value")
        if not self._tape.is_open:
            return self._value[real(index)]
        return Symbol(self._tape, self._value[index], self._ids[index])

    def __setitem__(self, index: Any, given: Any) -> None:
        tape = self._tape
        if tape.is_open:
            given = lift(tape, given)
            is_mask = isinstance(index, Symbol) and (index.dtype, index.shape) == (bool, self.shape)
            if is_mask and not given.ndim:
                index, given = ..., elementwise(tape, np.where, "where", index, given, self)
            if holds_symbols(index) or self.dtype not in (float, given.dtype):
                tape.refuse("assignment by a computed index, or to other numbers than doubles")
            self._ids[index] = given._ids
        self._value[real(index)] = real(given)

    def _as_number(self, name: str, *args: Any) -> Any:
        if name != "index" or self.dtype.kind != "f":  # NumPy 1 tries that on an exponent
            self._tape.refuse(CAUSES.get(name, f"{name}()"))
        return getattr(self._value, f"__{name}__")(*args)


CONVERSIONS = "bool float int index complex round hash contains repr str format reduce_ex"
for _name in CONVERSIONS.split():
    setattr(Symbol, f"__{_name}__", lambda self, *args, name=_name: self._as_number(name, *args))


def _method(name: str, array: Any, *args: Any, **options: Any) -> Any:
    return getattr(array, name)(*args, **options)


def _is_library_ufunc(ufunc: Any) -> bool:
    """Rather than the user's own, of the same name."""
    name, special = ufunc.__name__, sys.modules.get("scipy.special")
    return getattr(np, name, None) is ufunc or getattr(special, name, None) is ufunc


def holds_symbols(value: Any) -> bool:
    if type(value) in (tuple, list):
        return any(map(holds_symbols, value))
    return type(value) is Symbol


def real(value: Any) -> Any:
    """With each symbol's array in its place."""
    if type(value) is Symbol:
        return value._value
    if type(value) is dict:
        return {name: real(item) for name, item in value.items()}
    return type(value)(map(real, value)) if type(value) in (tuple, list) else value


def symbol(node: Node, value: Any) -> Symbol:
    """For a real result whose elements the node has, in their order."""
    tape, dtype = node.tape, value.dtype
    if dtype.char not in "d?":
        tape.single |= dtype == np.float32
        if not (dtype == np.float32 or (dtype.kind in "iu" and np.all(abs(value) <= 2**53))):
            tape.refuse(f"numbers of type {dtype}")
    first = node.index << SHIFT
    if not isinstance(value, np.ndarray):
        return Symbol(tape, value, np.int64(first))
    ids = np.empty_like(value, np.int64)  # in the same layout, so that the same steps give views
    ids[...] = np.arange(first, first + node.size).reshape(() if node.size == 1 else value.shape)
    return Symbol(tape, value, ids)


def _in_type(node: Node, dtype: Any) -> Node:
    """As arithmetic in that type leaves it: rounded, or wrapped around."""
    if dtype == np.float32:
        return node("to_single")
    if dtype.kind not in "iu" or dtype == np.int64:
        return node
    period = 2.0 ** (8 * dtype.itemsize)
    return node - period * ((node - np.iinfo(dtype).min) / period)("floor")


def _plain(tape: Tape, value: Any) -> Any:
    """An array of numbers or of symbols."""
    array = np.asanyarray(real(value) if type(value) is Symbol else value)
    if type(array) not in (np.ndarray, np.memmap) or array.dtype.kind not in "fiubO":
        tape.refuse(f"a {type(value).__name__} of {array.dtype}")
    if tape.overwritten and array.dtype == float and np.isnan(array).any():
        tape.refuse("a second name for an array that was changed in place")
    return array


def lift(tape: Tape, value: Any) -> Symbol:
    """Anything that NumPy takes for an array, as a symbol."""
    if type(value) is Symbol and value._tape is tape:
        return value
    if type(value) in (list, tuple) and holds_symbols(value):
        stacked: Symbol = np.stack([lift(tape, item) for item in value])  # type: ignore[assignment]
        return stacked
    array = _plain(tape, value)
    if array.dtype != object:
        return symbol(tape.constant(array), array.copy())
    if not all(isinstance(item, Symbol | float | int | np.number) for item in array.flat):
        tape.refuse("an array of objects")
    items = [lift(tape, item) for item in array.flat]
    values = np.reshape([item._value for item in items], array.shape)
    return Symbol(tape, values, np.reshape([item._ids for item in items], array.shape))


def combine(tape: Tape, ids: Any, rows: Any, weights: Any, size: int) -> Node:
    """The vector of that size, to whose element rows[k] is added weights[k] times ids[k]."""
    total, sources = tape.zero, ids >> SHIFT
    matrix = rows.astype(np.intc), (ids & POSITION).astype(np.intc), weights
    order = np.argsort(sources, kind="stable")
    for some in np.split(order, np.flatnonzero(np.diff(sources[order])) + 1):
        rows, columns, weights = (array[some] for array in matrix)
        total = tape.linear((rows, columns, weights), tape.nodes[sources[some[0]]], total, size)
    return total


def gather(tape: Tape, ids: Any) -> Node:
    """A node with those elements."""
    if not ids.size:
        tape.refuse("an empty array")
    first = int(ids.flat[0])
    node = tape.nodes[first >> SHIFT]
    if ids.size == node.size == 1:
        return node
    key = ("gather", ids.tobytes())
    if node.size == ids.size and key[1] == np.arange(first, first + node.size).tobytes():
        return node
    if key not in tape.known:
        tape.known[key] = combine(
            tape, ids.ravel(), np.arange(ids.size), np.ones(ids.size), ids.size
        )
    return tape.known[key]


def _operand(tape: Tape, value: Any) -> Any:
    """A symbol, an array of numbers, or a Python number, whose type yields to the others'."""
    if type(value) in (float, int) or (type(value) is Symbol and value._tape is tape):
        return value
    if type(value) is not Symbol and holds_symbols(value):
        return lift(tape, value)
    array = _plain(tape, value)
    return lift(tape, array) if array.dtype == object else array


def elementwise(tape: Tape, function: Any, name: str, *operands: Any) -> Any:
    """Records the rule of that name, and finds the real result by the function."""
    if "raise" in np.geterr().values():
        tape.refuse("np.errstate, which raises for some rows alone")
    arrays = [_operand(tape, each) for each in operands]
    values = [each._value if type(each) is Symbol else each for each in arrays]
    if len({getattr(each, "shape", ()) for each in values} - {()}) > 1:
        tape.spend(size := np.broadcast(*values).size)  # before NumPy makes it
        tape.numbers -= size
    value = function(*values)
    name = LOGICAL.get(name, name) if value.dtype.kind == "b" else name
    if name not in UFUNCS:
        return NotImplemented
    if not value.size:
        return lift(tape, value)
    nodes = []
    for each in arrays:
        if type(each) in (float, int):
            is_single = tape.single and np.result_type(*values[name == "where" :]) == np.float32
            nodes.append(tape.number(float(np.float32(each)) if is_single else each))
            continue
        array = each._ids if type(each) is Symbol else each
        if array.size != 1 and array.shape != value.shape:
            array = np.broadcast_to(array, value.shape)
        nodes.append(gather(tape, array) if type(each) is Symbol else tape.constant(array))
    if name in COMPARISONS and value.size <= tape.variables and any(node.varies for node in nodes):
        tape.ties.append(nodes[0]("equal", nodes[1]))
    result = UFUNCS[name](*nodes)
    return symbol(result if value.dtype.char in "d?" else _in_type(result, value.dtype), value)


def _write(tape: Tape, out: Any, result: Symbol) -> Any:
    """For `out += ...`, which also binds the name to what this returns. A real array cannot take
    the result, so it holds NaN during the call, which shows if it is used by another name.
    Afterwards the symbol stands for that array."""
    if not isinstance(real(out), np.ndarray):
        return result
    if type(out) is Symbol and out._tape is tape:
        out[...] = result
        return out
    if type(out) is not np.ndarray or out.dtype != float or out.shape != result.shape:
        tape.refuse("writing to an array that is not of doubles")
    tape.overwritten.append((out, out.copy(), result))
    out.fill(np.nan)
    return result
