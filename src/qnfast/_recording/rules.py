"""NumPy's and SciPy's elementwise functions, as operations of the machine, and their slopes."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from qnfast._recording.tape import Node

SQRT_PI = math.sqrt(math.pi)


def _sign(a: Node) -> Node:
    return (-a)("less", 0) - a("less", 0)


def _is_true(a: Node) -> Node:
    return 1 - a("equal", 0)


def _power(a: Node, b: Node) -> Node:
    exponent = b.number
    if exponent is None or not (2 * exponent).is_integer() or not 0 < abs(exponent) <= 16:
        return a("power", b, a("log"))
    if exponent < 0:
        return 1 / _power(a, a.tape.number(-exponent))
    if exponent <= 1:
        return a if exponent == 1 else a("sqrt")
    if exponent % 2:
        rest = exponent % 1 or 1
        return _power(a, a.tape.number(exponent - rest)) * _power(a, a.tape.number(rest))
    return _power(a, a.tape.number(exponent / 2))("square")


def _remainder(a: Node, b: Node) -> Node:
    rest = a("fmod", b)
    return (_sign(rest) * _sign(b))("less", 0)("where", rest + b, rest)


def _times(a: Node, logarithm: Node, b: Node) -> Node:
    """a * logarithm, but 0 where a = 0 and b is not NaN. Its derivative by a is the logarithm."""
    return (a("equal", 0) * b("equal", b))("where", a("chain", logarithm), a * logarithm)


# The derivative by each operand, from the result r and the operands. An operation that is missing
# is constant between its jumps.
SLOPES: dict[str, tuple[Any, ...]] = {
    "add": (lambda r, a, b: 1, lambda r, a, b: 1),
    "subtract": (lambda r, a, b: 1, lambda r, a, b: -1),
    "multiply": (lambda r, a, b: b, lambda r, a, b: a),
    "chain": (lambda r, a, b: b, lambda r, a, b: a),
    "square": (lambda r, a: (2, a),),  # a tuple holds factors
    "divide": (lambda r, a, b: 1 / b, lambda r, a, b: (-1 / b, r)),
    "maximum": (lambda r, a, b: 0.5 + _sign(a - b) / 2, lambda r, a, b: 0.5 - _sign(a - b) / 2),
    "minimum": (lambda r, a, b: 0.5 - _sign(a - b) / 2, lambda r, a, b: 0.5 + _sign(a - b) / 2),
    "where": (None, lambda r, c, a, b: c, lambda r, c, a, b: 1 - c),
    "absolute": (lambda r, a: _sign(a),),
    "sqrt": (lambda r, a: 0.5 / r,),
    "cbrt": (lambda r, a: (1 / 3) / (r * r),),
    "power": (
        lambda r, a, b, log: (b, a("lower_power", b, r)),
        lambda r, a, b, log: (r, log),
        None,
    ),
    "exp": (lambda r, a: r,),
    "expm1": (lambda r, a: a("exp"),),
    "log": (lambda r, a: 1 / a,),
    "log2": (lambda r, a: (1 / math.log(2)) / a,),
    "log10": (lambda r, a: (1 / math.log(10)) / a,),
    "exp2": (lambda r, a: (math.log(2), r),),
    "to_single": (lambda r, a: 1,),
    "log1p": (lambda r, a: 1 / (1 + a),),
    "logaddexp": (lambda r, a, b: (a - r)("exp"), lambda r, a, b: (b - r)("exp")),
    "sin": (lambda r, a: a("cos"),),
    "cos": (lambda r, a: (-1, a("sin")),),
    "tan": (lambda r, a: 1 + r * r,),
    "arcsin": (lambda r, a: 1 / ((1 - a) * (1 + a))("sqrt"),),
    "arccos": (lambda r, a: -1 / ((1 - a) * (1 + a))("sqrt"),),
    "arctan": (lambda r, a: 1 / (1 + a * a),),
    "arctan2": (lambda r, a, b: b / (a * a + b * b), lambda r, a, b: -a / (a * a + b * b)),
    "hypot": (lambda r, a, b: (a, 1 / r), lambda r, a, b: (b, 1 / r)),
    "sinh": (lambda r, a: a("cosh"),),
    "cosh": (lambda r, a: a("sinh"),),
    "tanh": (lambda r, a: (2 / (a("exp") + (-a)("exp")))("square"),),
    "arcsinh": (lambda r, a: 1 / a("hypot", 1),),
    "arccosh": (lambda r, a: 1 / ((a - 1) * (a + 1))("sqrt"),),
    "arctanh": (lambda r, a: 1 / ((1 - a) * (1 + a)),),
    "fmod": (lambda r, a, b: 1, lambda r, a, b: ((r - a) / b)("rint")),
    "erf": (lambda r, a: (2 / SQRT_PI, (-(a * a))("exp")),),
    "erfc": (lambda r, a: (-2 / SQRT_PI, (-(a * a))("exp")),),
    "erfcx": (lambda r, a: 2 * a * r - 2 / SQRT_PI,),
    "log_ndtr": (lambda r, a: math.sqrt(2 / math.pi) / (a * -math.sqrt(0.5))("erfcx"),),
    "ndtri": (lambda r, a: (math.sqrt(2 * math.pi), (0.5 * r * r)("exp")),),
    "gamma": (lambda r, a: (r, a("psi")),),
    "gammaln": (lambda r, a: a("psi"),),
    "betaln": (
        lambda r, a, b: a("psi") - (a + b)("psi"),
        lambda r, a, b: b("psi") - (a + b)("psi"),
    ),
    "i0e": (lambda r, a: a("i1e") - _sign(a) * r,),
}


# By the ufunc's name. Truth is 1, and falsehood 0.
UFUNCS: dict[str, Callable[..., Node]] = {
    name: lambda a, *others, name=name: a(name, *others)
    for name in [*SLOPES, "less", "less_equal", "equal", "floor", "rint"]
} | {
    "multiply": lambda a, b: a * b,
    "divide": lambda a, b: a / b,
    "negative": lambda a: -a,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "reciprocal": lambda a: 1 / a,
    "fabs": lambda a: a("absolute"),
    "sign": lambda a: a("equal", a)("where", _sign(a), a),
    "heaviside": lambda a, b: a("equal", 0)("where", b, UFUNCS["sign"](a)("maximum", 0)),
    "ceil": lambda a: -(-a)("floor"),
    "remainder": _remainder,
    "power": _power,
    "float_power": _power,
    "deg2rad": lambda a: a * (math.pi / 180),
    "radians": lambda a: a * (math.pi / 180),
    "rad2deg": lambda a: a * (180 / math.pi),
    "degrees": lambda a: a * (180 / math.pi),
    "fmax": lambda a, b: a("equal", a)("where", b("equal", b)("where", a("maximum", b), a), b),
    "fmin": lambda a, b: -UFUNCS["fmax"](-a, -b),
    "clip": lambda a, lower, upper: a("maximum", lower)("minimum", upper),
    "where": lambda c, a, b: _is_true(c)("where", a, b),
    "greater": lambda a, b: b("less", a),
    "greater_equal": lambda a, b: b("less_equal", a),
    "not_equal": lambda a, b: 1 - a("equal", b),
    "isnan": lambda a: 1 - a("equal", a),
    "isfinite": lambda a: a("absolute")("less", math.inf),
    "isinf": lambda a: a("absolute")("equal", math.inf),
    "logical_not": lambda a: a("equal", 0),
    "logical_and": lambda a, b: _is_true(a) * _is_true(b),
    "logical_or": lambda a, b: _is_true(a)("maximum", _is_true(b)),
    "expit": lambda a: 1 / (1 + (-a)("exp")),
    "log_expit": lambda a: -(-a)("logaddexp", 0),
    "logit": lambda a: (a / (1 - a))("log"),
    "ndtr": lambda a: 0.5 * (a * -math.sqrt(0.5))("erfc"),
    "xlogy": lambda a, b: _times(a, b("log"), b),
    "xlog1py": lambda a, b: _times(a, b("log1p"), b),
}

# What those names mean where the result is boolean.
LOGICAL = {
    "add": "logical_or",
    "bitwise_or": "logical_or",
    "bitwise_and": "logical_and",
    "bitwise_xor": "not_equal",
    "invert": "logical_not",
}
