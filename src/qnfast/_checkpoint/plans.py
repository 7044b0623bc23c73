"""A plan as plain data, and back. The way back repeats every check that `minimize` makes."""

from __future__ import annotations

from dataclasses import fields
from types import SimpleNamespace
from typing import Any

import numpy as np

from qnfast import line_searches, updates
from qnfast._base import inputs
from qnfast._base.bounds import box
from qnfast._base.value import Value
from qnfast._checkpoint.schema import Shape, check, check_constrained_state, check_state
from qnfast._models.hessians import SECANTS
from qnfast._problems.forms import FORMS
from qnfast._problems.minimization import Minimization
from qnfast._problems.options import Options
from qnfast._problems.plan import SCALINGS, InitialMatrix, Plan
from qnfast._problems.preconditioner import Preconditioner
from qnfast._problems.problem import Problem
from qnfast._problems.refusals import check_plan
from qnfast._problems.revised import Revised

# The fields of a plan that take the checks of the keywords of the same names.
KEYWORDS = ("kernel", "threads", "maxcor", "maxls", "maxiter", "maxfun", "norm", "ftol", "xrtol")


class OtherConstraints(ValueError):
    """The file is sound, but the constraints that came with it are not those of its run."""


def encode(plan: Any) -> dict[str, Any]:
    if isinstance(plan, Plan):
        return {"plan": _encode_plan(plan), "constraints": None}
    rows = {"lower": plan.constraints.lower, "upper": plan.constraints.upper}
    rows["linear"] = plan.constraints.linear_rows().astype(float)
    method = {"form": plan.form, "gtol": plan.gtol, "ftol": plan.ftol}
    method["feasibility_tol"] = plan.feasibility_tol
    return {"plan": _encode_plan(plan.base), "constraints": rows | method}


def decode(content: dict[str, Any], given: Any) -> Problem:
    """The problem, whose durable state it checks too."""
    state, saved = content["state"], content["constraints"]
    plan = _decode_plan(content["plan"], len(state["x"]))
    options = Options({"maxfun": plan.maxfun})
    if (saved is None) == bool(given) and (saved is None or len(saved["lower"])):
        raise OtherConstraints(
            "the saved solver has no constraints, so Solver.load takes none"
            if given
            else "the saved solver has constraints, which no file can hold; give the same ones to "
            "Solver.load"
        )
    if saved is None:
        check_state(state, plan)
        return Minimization(None, True, (), "together", plan, options)
    from qnfast._problems.constrained import ConstrainedMinimization, ConstrainedPlan
    from qnfast._problems.read_constraints import read_constraints

    check_constrained_state(state, plan, len(saved["lower"]))
    try:
        read = read_constraints(list(given), state["x"], "together", options, plan.shape)
    except Exception as error:
        raise OtherConstraints(f"the constraints fail at the saved x: {error!r}") from error
    found = {"lower": read.lower, "upper": read.upper, "linear": read.linear_rows()}
    if not all(np.array_equal(rows, saved[name]) for name, rows in found.items()):
        raise OtherConstraints(
            "the constraints differ from the saved solver's in their number, order, limits or kind"
        )
    gtol, feasibility_tol = (
        None if saved[name] is None else inputs.tolerance(saved[name], name)
        for name in ("gtol", "feasibility_tol")
    )
    form = inputs.choice(saved["form"], "form", ("cholesky", "limited"))
    ftol = inputs.tolerance(saved["ftol"], "ftol")
    whole = ConstrainedPlan(plan, list(given), read, gtol, ftol, feasibility_tol, form)
    return ConstrainedMinimization(None, True, (), "together", whole, options)


def _encode_plan(plan: Plan) -> dict[str, Any]:
    data = {field.name: _encode(getattr(plan, field.name)) for field in fields(plan)}
    del data["formula"]
    data["seed"] = data.pop("initial")
    return data | {"form": plan.form.name, "scaling": plan.scaling.name}


def _encode(value: Any) -> Any:
    if not isinstance(value, Value | InitialMatrix):
        return value
    return {"type": type(value).__name__, **vars(value)}


def refuse_code(plan: Any) -> None:
    plan = getattr(plan, "base", plan)
    if plan.preconditioner is not None:
        raise ValueError("a preconditioner cannot be saved in a file; pickle the solver instead")
    if any(map(callable, vars(plan.update).values())):
        raise ValueError(
            f"{plan.update!r} cannot be saved: a checkpoint holds no code, so no callable; pickle "
            "the solver instead"
        )


def _decode(data: dict[str, Any], module: Any, base: type) -> Any:
    given = dict(data)
    name = given.pop("type")
    kind = getattr(module, name) if name in module.__all__ else None
    if kind is None or kind is base or not issubclass(kind, base):
        raise ValueError(f"{name!r} is no known {base.__name__}")
    return kind(**given)


def _decode_plan(data: dict[str, Any], n: int) -> Plan:
    update = _decode(data["update"], updates, updates.Update)
    given = {"initial" if name == "seed" else name: value for name, value in data.items()}
    plan = Plan(**given | {"update": update}, formula=update._formula())
    if type(plan.n) is not int or plan.n != n or n < 1 or not isinstance(plan.name, str):
        raise ValueError("its size or its method's name is inconsistent")
    plan.search = _decode(data["search"], line_searches, line_searches.LineSearch)
    if plan.direction is not None:
        plan.direction = Revised(data["direction"]["q"], data["direction"]["r"])
    for name in KEYWORDS:
        setattr(plan, name, Options.CHECKS[name].check(data[name], name))
    if plan.gtol is not None:
        plan.gtol = inputs.tolerance(plan.gtol, "gtol")
    plan.form = FORMS[inputs.choice(data["form"], "form", FORMS)]
    plan.secant = inputs.choice(plan.secant, "secant", SECANTS)
    plan.scaling = SCALINGS[inputs.choice(data["scaling"], "scaling", SCALINGS)]
    plan.restart = inputs.count(plan.restart, "restart", least=0)
    plan.pair_precision = inputs.choice(plan.pair_precision, "pair_precision", ("single", "double"))
    plan.accepts_floor = plan.accepts_floor is True
    if plan.preconditioner is not None and not isinstance(plan.preconditioner, Preconditioner):
        raise ValueError("its preconditioner is none")
    if plan.lower is not None or plan.upper is not None:
        plan.lower, plan.upper = box(SimpleNamespace(lb=plan.lower, ub=plan.upper), n)
    if plan.x_scale is not None:
        plan.x_scale = inputs.positive_vector(plan.x_scale, n, "x_scale")
    if plan.max_step is not None:
        plan.max_step = inputs.positive_vector(plan.max_step, n, "max_step")
    if plan.shape is not None:
        plan.shape = np.broadcast_to(0, n).reshape(plan.shape).shape  # which checks it
    if plan.initial is not None:
        plan.initial = _initial_matrix(data["seed"], plan)
    check_plan(plan)
    return plan


def _initial_matrix(data: dict[str, Any], plan: Plan) -> InitialMatrix:
    initial = InitialMatrix(**{name: value for name, value in data.items() if name != "type"})
    inputs.choice(initial.kind, "the seed's kind", ("diagonal", *plan.form.initial_kinds))
    inputs.positive_vector(initial.scale, 1, "the seed's scale")
    if initial.diagonal is not None:
        initial.diagonal = inputs.positive_vector(initial.diagonal, plan.n, "the seed's diagonal")
    if initial.kind == "diagonal":
        initial.rows = None
    else:
        height = plan.n if initial.kind == "matrix" else len(data["rows"])
        check(initial.rows, Shape(height, plan.n, finite=True), "the seed's rows")
    if initial.kind == "terms":
        check(initial.signs, Shape(len(data["rows"]), finite=True), "the seed's signs")
        initial.signs = np.sign(data["signs"])
    else:
        initial.signs = None
    return initial
