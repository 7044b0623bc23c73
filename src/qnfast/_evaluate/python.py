"""The one wrapper by which the evaluator calls any function of the user's."""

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
    """m functions of n variables. If `fun` is None, the evaluator's caller supplies the values.

    The `owner` is a problem or a constraint. It has the `jac`, the `args` and the `name` of `fun`.
    Its `checked_values` and `checked_derivatives` convert what is not a plain array of the right
    size, or raise an error that says what is wrong with it.
    """
    if isinstance(fun, NativeObjective):
        return fun._compiled(n, source, m, owner.jac)
    function = UserFunction(m, n, source, fun, owner.jac, owner.args)
    function.name, function.checked_values = owner.name, owner.checked_values
    function.checked_derivatives = owner.checked_derivatives
    return function
