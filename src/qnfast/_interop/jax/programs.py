"""One trace of a function, split into its code and its constants.

Only a trace shows all that a function reads, so each solve makes one. Equal code can then share
what has been compiled, with the constants as its arguments.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Hashable
from functools import cached_property
from itertools import chain
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.extend.core.primitives import closed_call_p

from qnfast._interop.jax.trees import jax

# Their rules of differentiation are Python functions, which a trace of the values does not run.
CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")
# What `jax.jit` has traced stays the same object, so it is described only once.
JITTED: WeakKeyDictionary[ClosedJaxpr, Any] = WeakKeyDictionary()


def trace(function: Callable[..., Any], *samples: Any) -> tuple[Code, list[Any], Any]:
    """The code, its constants, and the structure of its output."""
    # JAX keeps its trace of a function for as long as that lives, so this one is new.
    closed, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*samples)
    code = Code(closed.jaxpr)
    numbers = [np.array(values, dtype) for dtype, values in code.numbers.items()]
    return code, [*map(_on_device, numbers), *map(_on_device, closed.consts)], shapes


def _on_device(constant: Any) -> Any:
    return jax.device_put(_own(constant)) if isinstance(constant, np.ndarray) else constant


def _own(constant: Any) -> Any:
    """While JAX's 32-bit copy of a NumPy array lives, every trace gets that copy, even after the
    array has been changed in place. So none may be kept."""
    return np.array(constant) if isinstance(constant, np.ndarray) else constant


class Code:
    """A jaxpr, which equals another if they compute the same from the same constants. Those include
    its real literals, in one vector for each type.

    If it `has_rules`, equal code may have other derivatives."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr, self.has_rules = jaxpr, False
        self.numbers: dict[Any, list[Any]] = {}
        self.key = self._describe(jaxpr, top=True)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self.key == other.key

    def __hash__(self) -> int:
        return len(self.jaxpr.eqns)

    def _describe(self, jaxpr: Jaxpr, top: bool = False, jitted: bool = False) -> Any:
        places = {v: k for k, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def operand(v: Any, lifted: bool = False) -> Any:
            if not isinstance(v, Literal):
                return places[v]
            if lifted:
                self.numbers.setdefault(_type(v), []).append(np.asarray(v.val).item())
            return v.aval, None if lifted else np.asarray(v.val).tobytes()

        lines: list[Any] = [len(jaxpr.constvars), [v.aval for v in places]]
        for given in jaxpr.eqns:
            line = _without_rules(given, jitted)
            self.has_rules |= line is not given
            within = jitted or line.primitive.name == "jit"
            operands = [operand(v, top and _is_lifted(line, v)) for v in line.invars]
            settings = {key: self._token(v, within) for key, v in line.params.items()}
            lines.append((line.primitive, operands, settings, line.ctx))
            for v in line.outvars:
                places[v] = len(places)
        return lines, [operand(v) for v in jaxpr.outvars]

    def _token(self, value: Any, jitted: bool) -> Any:
        """What can be compared by ==, and will not change."""
        if isinstance(value, ClosedJaxpr):
            parts = value.jaxpr, value.consts
            if jitted and value not in JITTED:
                JITTED[value] = self._token(parts, True)
            return JITTED[value] if jitted else self._token(parts, False)
        if isinstance(value, Jaxpr):
            return self._describe(value, jitted=jitted)
        if isinstance(value, tuple | list):
            return [self._token(part, jitted) for part in value]
        if isinstance(value, np.ndarray):
            return value.dtype, value.shape, hashlib.blake2b(value.tobytes()).digest()
        # A tuple tests its items for identity first, so (id, value) never calls the value's ==.
        return (type(value) if isinstance(value, Hashable) else id(value)), value

    def detach(self) -> None:
        """From the user's arrays, before it is kept."""
        self.jaxpr = _owned(self.jaxpr)

    @cached_property
    def _lifted(self) -> Jaxpr:
        lifted: dict[Any, list[Var]] = {dtype: [] for dtype in self.numbers}

        def lift(line: Any, v: Any) -> Any:
            if _is_lifted(line, v):
                lifted[_type(v)].append(v := Var(v.aval))
            return v

        jaxpr = self.jaxpr
        lines = [line.replace(invars=[lift(line, v) for v in line.invars]) for line in jaxpr.eqns]
        return jaxpr.replace(constvars=[*chain(*lifted.values()), *jaxpr.constvars], eqns=lines)

    def evaluate(self, constants: list[Any], *leaves: Any) -> list[Any]:
        vectors, arrays = constants[: len(self.numbers)], constants[len(self.numbers) :]
        return jax.core.eval_jaxpr(self._lifted, [*chain(*vectors), *arrays], *leaves)


def _type(v: Any) -> Any:
    return v.aval.dtype


def _is_lifted(line: Any, v: Any) -> bool:
    """But for a power's exponent, which the compiler may turn into products."""
    is_exponent = line.primitive.name == "pow" and v is line.invars[1]
    return isinstance(v, Literal) and _type(v).kind in "fc" and not is_exponent


def _owned(value: Any, jitted: bool = False) -> Any:
    """With its own copy of each NumPy array within, and without the rules that the key omits."""
    if isinstance(value, ClosedJaxpr):
        return ClosedJaxpr(_owned(value.jaxpr, jitted), list(map(_own, value.consts)))
    if isinstance(value, Jaxpr):
        return value.replace(eqns=_owned(value.eqns, jitted), outvars=_owned(value.outvars))
    if isinstance(value, JaxprEqn):
        line, within = _without_rules(value, jitted), jitted or value.primitive.name == "jit"
        params = {name: _owned(part, within) for name, part in line.params.items()}
        return line.replace(invars=_owned(line.invars), params=params)
    if isinstance(value, Literal):
        return Literal(_own(value.val), value.aval)
    if type(value) in (tuple, list) or hasattr(value, "_make"):  # or a named tuple
        return getattr(value, "_make", type(value))(_owned(part, jitted) for part in value)
    return value


def _without_rules(line: JaxprEqn, jitted: bool) -> JaxprEqn:
    """Within `jax.jit` they stay the same objects, and so can be compared."""
    if jitted or line.primitive.name not in CUSTOM_CALLS:
        return line
    return line.replace(primitive=closed_call_p, params={"call_jaxpr": line.params["call_jaxpr"]})
