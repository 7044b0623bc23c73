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
    If `fun` is None, the caller evaluates the function and passes the values in.

    `owner` is the problem or constraint that `fun` belongs to. It provides `jac`, `args` and
    `name`. Its methods `checked_values` and `checked_derivatives` convert any result that is not a
    plain array of the right size. If they cannot, they raise an error that says what is wrong."""
    if isinstance(fun, NativeObjective):
        return fun._compiled(n, source, m, owner.jac)
    function = UserFunction(m, n, source, fun, owner.jac, owner.args)
    function.name, function.checked_values = owner.name, owner.checked_values
    function.checked_derivatives = owner.checked_derivatives
    return function
