"""A plan as plain data, and back. The way back repeats every check that `minimize` makes."""

from __future__ import annotations

from dataclasses import fields
from types import SimpleNamespace
from typing import Any

import numpy as np

from qnfast import line_searches, updates
from qnfast._base import inputs
from qnfast._base.value import Value
from qnfast._checkpoint.schema import Shape, check
from qnfast._metrics.rules import SECANTS
from qnfast._plan.options import FORMS, Options
from qnfast._plan.plan import Plan, check_plan
from qnfast._plan.revised import Revised
from qnfast._plan.seeds import Seed

_SEEDS = {
    "inverse": ("matrix",),
    "direct": ("matrix",),
    "cholesky": ("matrix",),
    "compact": ("matrix", "terms"),
    "limited": ("pairs",),
}


def encode(plan: Plan) -> dict[str, Any]:
    return {field.name: _encode(getattr(plan, field.name)) for field in fields(plan)}


def _encode(value: Any) -> Any:
    if not isinstance(value, Value | Seed):
        return value
    if any(map(callable, vars(value).values())):
        raise ValueError(f"{value!r} cannot be saved: a checkpoint holds no code, so no callable")
    return {"type": type(value).__name__, **vars(value)}


def _decode(data: dict[str, Any], module: Any, base: type) -> Any:
    given = dict(data)
    name = given.pop("type")
    kind = getattr(module, name) if name in module.__all__ else None
    if kind is None or kind is base or not issubclass(kind, base):
        raise ValueError(f"{name!r} is no known {base.__name__}")
    return kind(**given)


def decode(data: dict[str, Any], n: int) -> Plan:
    plan = Plan(**data)
    if type(plan.n) is not int or plan.n != n or n < 1 or not isinstance(plan.name, str):
        raise ValueError("its size or its method's name is inconsistent")
    plan.update = _decode(data["update"], updates, updates.Update)
    plan.search = _decode(data["search"], line_searches, line_searches.LineSearch)
    if plan.direction is not None:
        plan.direction = Revised(data["direction"]["q"], data["direction"]["r"])
    for name in (
        "kernel",
        "threads",
        "maxcor",
        "maxls",
        "maxiter",
        "maxfun",
        "norm",
        "ftol",
        "xrtol",
    ) + ("gtol",) * (plan.gtol is not None):
        setattr(plan, name, Options.CHECKS[name](data[name], name))
    plan.form = inputs.choice(plan.form, "form", FORMS[1:])
    plan.secant = inputs.choice(plan.secant, "secant", SECANTS)
    plan.scaling = inputs.choice(plan.scaling, "scaling", ("none", "initial", "grow", "each"))
    plan.restart = inputs.count(plan.restart, "restart", least=0)
    if plan.lower is not None or plan.upper is not None:
        plan.lower, plan.upper = inputs.box(SimpleNamespace(lb=plan.lower, ub=plan.upper), n)
    if plan.x_scale is not None:
        plan.x_scale = inputs.positive_vector(plan.x_scale, n, "x_scale")
    if plan.seed is not None:
        plan.seed = _seed(data["seed"], plan)
    check_plan(plan, *plan.update._rule())
    return plan


def _seed(data: dict[str, Any], plan: Plan) -> Seed:
    seed = Seed(**{name: value for name, value in data.items() if name != "type"})
    inputs.choice(seed.kind, "the seed's kind", ("diagonal", *_SEEDS[plan.form]))
    inputs.positive_vector(seed.scale, 1, "the seed's scale")
    if seed.diagonal is not None:
        seed.diagonal = inputs.positive_vector(seed.diagonal, plan.n, "the seed's diagonal")
    if seed.kind == "diagonal":
        seed.rows = None
    else:
        height = plan.n if seed.kind == "matrix" else len(data["rows"])
        check(seed.rows, Shape(height, plan.n, finite=True), "the seed's rows")
    if seed.kind == "terms":
        check(seed.signs, Shape(len(data["rows"]), finite=True), "the seed's signs")
        seed.signs = np.sign(data["signs"])
    else:
        seed.signs = None
    return seed
