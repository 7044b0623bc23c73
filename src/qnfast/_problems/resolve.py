"""Turns a method's name and the keywords into a plan."""

from __future__ import annotations

from typing import Any

import numpy as np

from qnfast._base import inputs
from qnfast._base.bounds import box
from qnfast._base.inputs import Array
from qnfast._problems.forms import FORMS
from qnfast._problems.initial_matrices import make_initial_matrix
from qnfast._problems.options import Options
from qnfast._problems.plan import BUDGET, SCALINGS, STAGED_SIZES, Form, Plan
from qnfast._problems.preconditioner import Preconditioner
from qnfast._problems.presets import DEFAULT, Preset, choose_search, find_preset
from qnfast._problems.refusals import check_plan
from qnfast.line_searches import LineSearch

# form="auto": a matrix up to DENSE_UP_TO variables, then compact for as long as the matrix that
# it may turn into fits the budget. Beyond that the default method takes the limited form.
DENSE_UP_TO = 256
SINGLE_FROM = 50_000  # with fewer, ten pairs of doubles stay in the cache, and singles gain nothing
# Pairs that stay in the cache cost a few microseconds an iteration, and save a quarter of the
# evaluations of likelihood fits. Beyond a few for each variable, the oldest have no effect.
CHEAP_BYTES, MOST_CHEAP_PAIRS, PAIRS_PER_VARIABLE = 2**20, 100, 4


def make_plan(n: int, method: Any, bounds: Any, tol: Any, options: Options) -> Plan:
    name, preset = find_preset(method)
    lower, upper = box(bounds, n)
    direction = preset.direction if options.direction is None else options.direction
    search = choose_search(preset, direction, options)
    form = _form(n, preset, _given_form(options), direction)
    if tol is not None:
        tol = inputs.tolerance(tol, "tol")
    scaling = SCALINGS.get(options.scaling)
    automatic = scaling is None
    if scaling is None:
        scaling = SCALINGS[_scaling(n, preset, form, search, options)]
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
        _maxcor(n, preset, options),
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
        _pair_precision(n, form, options),
        None if options.preconditioner is None else Preconditioner(options.preconditioner, n),
        preset.accepts_floor and tol is not None and options.gtol is None,
        None if options.max_step is None else _max_step(options.max_step, n),
    )
    check_plan(plan)
    if options.hess_inv0 is not None:
        options.refuse(("preconditioner",), "a run with hess_inv0; give one or the other")
        plan.initial = make_initial_matrix(options.hess_inv0, plan)
    return plan


def _maxcor(n: int, preset: Preset, options: Options) -> int:
    if not preset.more_pairs or options.given("maxcor"):
        return options.maxcor
    cheap = min(PAIRS_PER_VARIABLE * n, MOST_CHEAP_PAIRS, CHEAP_BYTES // (16 * n))
    return max(cheap, options.maxcor)


def _x_scale(value: Any, n: int) -> Array:
    scale = inputs.positive_vector(value, n, "x_scale")
    if not 1e-150 < scale.min() <= scale.max() < 1e150:
        raise ValueError("x_scale must lie between 1e-150 and 1e150")
    return scale


def _max_step(value: Any, n: int) -> Array:
    """inf is no limit."""
    steps = inputs.real_array(value, "max_step")
    return inputs.positive_vector(np.minimum(steps, np.finfo(float).max), n, "max_step")


def _scaling(n: int, preset: Preset, form: Form, search: LineSearch, options: Options) -> str:
    if options.preconditioner is not None:
        return "each"
    if form.forgets:
        given = options.given("maxcor") or options.hess_inv0 is not None
        return "diagonal" if given or preset.form or _given_form(options) else "staged"
    if not (search._LETS_H_GROW and preset.formula.grows):
        return "initial"
    stages = preset is DEFAULT and form.rescales and options.hess_inv0 is None
    return "staged" if stages and n in STAGED_SIZES else "grow"


def _pair_precision(n: int, form: Form, options: Options) -> str:
    if options.pair_precision != "auto":
        return options.pair_precision
    return "single" if form.forgets and n >= SINGLE_FROM and options.threads == 1 else "double"


def _given_form(options: Options) -> Form | None:
    """Some keywords are the limited form's alone, and so choose it."""
    implied = options.form == "auto" and (
        options.scaling == "diagonal"
        or options.preconditioner is not None
        or options.pair_precision == "single"
    )
    return FORMS.get("limited" if implied else options.form)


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
