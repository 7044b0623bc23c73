"""Turns a method's name and the keywords into a plan."""

from __future__ import annotations

from typing import Any

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._plan.forms import FORMS
from qnfast._plan.options import Options
from qnfast._plan.plan import SCALINGS, Form, Plan
from qnfast._plan.presets import DEFAULT, Preset, choose_search, find_preset
from qnfast._plan.refusals import check_plan
from qnfast._plan.seeds import make_seed

# form="auto": a matrix up to DENSE_UP_TO variables, then compact for as long as the matrix that
# it may turn into fits the budget. Beyond that an iteration with a matrix takes milliseconds,
# which few objectives repay, so the default method takes the limited form.
DENSE_UP_TO = 256
BUDGET = 32 * 2**20


def make_plan(n: int, method: Any, bounds: Any, tol: Any, options: Options) -> Plan:
    name, preset = find_preset(method)
    lower, upper = (None, None) if bounds is None else inputs.box(bounds, n)
    direction = preset.direction if options.direction is None else options.direction
    search = choose_search(preset, direction, options)
    form = _form(n, preset, FORMS.get(options.form), direction)
    if tol is not None:
        tol = inputs.tolerance(tol, "tol")
    scaling = SCALINGS.get(options.scaling)
    automatic = scaling is None
    if scaling is None:
        grows = search._LETS_H_GROW and preset.formula.grows
        scaling = SCALINGS["each" if form.forgets else "grow" if grows else "initial"]
    secant = options.secant or preset.secant
    if preset is DEFAULT and (options.line_search is not None or not scaling.initial):
        # Whoever takes the iteration apart expects the textbook's y.
        secant = options.secant or "gradient"
    plan = Plan(
        n,
        name,
        preset.update,
        preset.formula,
        form,
        search,
        secant,
        direction,
        scaling,
        automatic,
        options.kernel,
        options.threads,
        options.restart,
        options.maxcor,
        options.maxls or search._MAXLS,
        max(200 * n, 15000) if options.maxiter is None else options.maxiter,
        options.maxfun,
        tol if options.gtol is None else options.gtol,
        options.norm,
        options.ftol,
        options.xrtol,
        lower,
        upper,
        None if options.x_scale is None else _x_scale(options.x_scale, n),
    )
    check_plan(plan)
    if options.hess_inv0 is not None:
        plan.seed = make_seed(options.hess_inv0, plan)
    return plan


def _x_scale(value: Any, n: int) -> Array:
    scale = inputs.positive_vector(value, n, "x_scale")
    if not 1e-150 < scale.min() <= scale.max() < 1e150:
        raise ValueError("x_scale must lie between 1e-150 and 1e150")
    return scale


def _form(n: int, preset: Preset, given: Form | None, direction: Any) -> Form:
    if given is not None and preset.form not in (None, given):
        raise ValueError(f'L-BFGS is the "limited" form; for form="{given.name}" use method="bfgs"')
    if form := given or preset.form:
        return form
    if direction is not None and preset.formula.needs_sbs:
        return FORMS["cholesky"]
    if n <= DENSE_UP_TO or not preset.formula.symmetric:
        return FORMS["inverse"]
    return FORMS["limited" if preset is DEFAULT and 8 * n * n > BUDGET else "compact"]
