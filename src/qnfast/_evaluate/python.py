"""Wraps each of the user's functions in a `Function`, the interface by which qnfast calls it."""

from __future__ import annotations

from typing import Any

from qnfast._base import inputs
from qnfast._evaluate.evaluator import Function, PythonFunction
from qnfast._evaluate.native import NativeObjective


class UserFunction(PythonFunction):
    __slots__ = ("checked_derivatives", "checked_values", "name")
    checked_derivatives: Any
    checked_values: Any
    name: str

    def checked_imaginary(self, value: Any) -> Any:
        return inputs.imaginary_part(value, self.name)


def wrap(owner: Any, fun: Any, m: int, n: int, source: str) -> Function:
    """Wraps `fun`, which maps n variables to m values. `source` says how derivatives are found.
    If `fun` is None, the values are supplied from outside, as in ask/tell.

    `owner` is the problem or constraint that holds the `jac`, `args` and `name` of `fun`. If a
    result is not a plain array of the right size, the owner's `checked_values` or
    `checked_derivatives` converts it, or raises an error that says what is wrong.
    """
    if isinstance(fun, NativeObjective):
        return fun._compiled(n, source, m, owner.jac)
    function = UserFunction(m, n, source, fun, owner.jac, owner.args)
    function.name, function.checked_values = owner.name, owner.checked_values
    function.checked_derivatives = owner.checked_derivatives
    return function
