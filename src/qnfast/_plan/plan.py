"""Turns a method's name and the keywords into one choice on each axis, or says why it cannot."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from qnfast import line_searches, updates
from qnfast._base import inputs, machine
from qnfast._base.inputs import Array
from qnfast._plan import seeds
from qnfast._plan.options import Options
from qnfast._plan.revised import Revised
from qnfast.line_searches import LineSearch, Wolfe
from qnfast.updates import Update

# form="auto": a matrix up to DENSE_UP_TO variables, then compact for as long as the matrix that
# it may turn into fits the budget. Beyond that an iteration with a matrix takes milliseconds,
# which few objectives repay, so the default method takes the limited form.
DENSE_UP_TO = 256
BUDGET = 32 * 2**20

NONSYMMETRIC = ("huang", "adachi")


class Preset(NamedTuple):
    update: Update
    search: LineSearch = Wolfe()
    secant: str = "gradient"
    direction: Revised | None = None
    form: str = "auto"


DEFAULT = Preset(updates.BFGS(), Wolfe(strong=False), "cubic")
PRESETS = {
    "bfgs": Preset(updates.BFGS()),
    "dfp": Preset(updates.DFP()),
    "sr1": Preset(updates.SR1()),
    "ssbfgs": Preset(updates.SSBFGS()),
    "ssbroyden": Preset(updates.SSBroyden()),
    "fletcher-switch": Preset(updates.FletcherSwitch(), line_searches.Fletcher()),
    "coope-price": Preset(updates.BFGS(), line_searches.Goldstein(), "coope-price"),
    "rbfgs": Preset(updates.BFGS(), Wolfe(c2=0.45), direction=Revised()),
    "rdfp": Preset(updates.DFP(), Wolfe(c2=0.1), direction=Revised()),
    "conic": Preset(updates.BFGS(), line_searches.Imperfect(), "conic"),
    "l-bfgs": Preset(updates.BFGS(), form="limited"),
    "l-bfgs-b": Preset(updates.BFGS(), form="limited"),
}
SEARCHES = {
    "wolfe": Wolfe(),
    "goldstein": line_searches.Goldstein(),
    "armijo": line_searches.Armijo(),
    "exact": line_searches.Exact(),
    "imperfect": line_searches.Imperfect(),
    "fletcher": line_searches.Fletcher(),
    "none": line_searches.NoSearch(),
}


@dataclass(slots=True)
class Plan:
    """Everything that decides the iterates. No "auto" is left in it, except in `kernel`."""

    n: int
    name: str
    update: Update
    form: str
    search: LineSearch
    secant: str  # also "cubic"
    direction: Revised | None
    scaling: str  # also "grow": "initial", and growth where a step shows H too small
    automatic_scaling: bool  # trust a given H0, and else guess the variables' units
    kernel: str
    threads: int
    restart: int
    maxcor: int
    maxls: int
    maxiter: int
    maxfun: int
    gtol: float | None
    norm: float
    ftol: float
    xrtol: float
    lower: Array | None
    upper: Array | None
    x_scale: Array | None
    seed: seeds.Seed | None = None


def make_plan(n: int, method: Any, bounds: Any, tol: Any, options: Options) -> Plan:
    name, preset = find_preset(method)
    lower, upper = (None, None) if bounds is None else inputs.box(bounds, n)
    kind, parameter = preset.update._rule()
    direction = preset.direction if options.direction is None else options.direction
    search = _search(preset, direction, options) if vars(options) else preset.search
    form = _form(n, preset, options.form, kind, direction)
    if tol is not None:
        tol = inputs.tolerance(tol, "tol")
    scaling = options.scaling
    if scaling == "auto":
        grows = search._LETS_H_GROW and kind in _GROWING
        scaling = "each" if form == "limited" else "grow" if grows else "initial"
    secant = options.secant or preset.secant
    if secant == "cubic" and (options.scaling == "none" or options.line_search is not None):
        secant = "gradient"  # whoever takes the iteration apart expects the textbook's y
    plan = Plan(
        n,
        name,
        preset.update,
        form,
        search,
        secant,
        direction,
        scaling,
        options.scaling == "auto",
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
    if method is not None or n > DENSE_UP_TO or not _AXES.isdisjoint(vars(options)):
        check_plan(plan, kind, parameter)  # the default needs none, and it would cost a tenth
    if options.hess_inv0 is not None:
        plan.seed = seeds.make_seed(
            options.hess_inv0,
            n,
            form,
            plan.maxcor,
            symmetric=kind not in NONSYMMETRIC,
            definite=keeps_definite(kind, search),
        )
    return plan


_AXES = frozenset(("form", "line_search", "direction", "scaling"))
_GROWING = ("fletcher", "broyden", "shanno", "goldfarb", "convex")


def keeps_definite(kind: str, search: LineSearch) -> bool:
    unsearched_sr1 = kind == "sr1" and isinstance(search, line_searches.NoSearch)
    return not (unsearched_sr1 or kind == "weighted" or kind in NONSYMMETRIC)


def _x_scale(value: Any, n: int) -> Array:
    scale = inputs.positive_vector(value, n, "x_scale")
    if not 1e-150 < scale.min() <= scale.max() < 1e150:
        raise ValueError("x_scale must lie between 1e-150 and 1e150")
    return scale


def find_preset(method: Any) -> tuple[str, Preset]:
    if method is None:
        return "default", DEFAULT
    if isinstance(method, Update):
        kind = method._rule()[0]
        if kind == "switch":
            return repr(method), PRESETS["fletcher-switch"]
        # Without symmetry or definiteness, only an accurate search keeps H useful.
        rough = kind in NONSYMMETRIC or kind == "weighted"
        return repr(method), Preset(method, Wolfe(c2=0.1)) if rough else Preset(method)
    if isinstance(method, type) and issubclass(method, Update):
        raise TypeError(f"method must be an instance, such as {method.__name__}(), not the class")
    name = inputs.choice(method, "method", PRESETS)
    return name, PRESETS[name]


def _search(preset: Preset, direction: Any, options: Options) -> LineSearch:
    search = options.line_search
    if not isinstance(search, LineSearch):
        own = preset.search
        if direction is not None and isinstance(own, Wolfe) and own.c2 >= 0.5:
            own = PRESETS["rbfgs"].search  # the theory of revised directions needs c2 < 1/2
        if search is not None:
            search = SEARCHES[inputs.choice(search, "line_search", SEARCHES)]
        if search is None or (type(search) is type(own) and own is not DEFAULT.search):
            search = own
    if options.c1 is None and options.c2 is None:
        return search
    constants: Any = {k: v for k in ("c1", "c2") if (v := getattr(options, k)) is not None}
    for name in constants:
        if not hasattr(search, name):
            raise ValueError(f"{name} does not apply to the line search {search!r}")
    return replace(SEARCHES["wolfe"] if search is DEFAULT.search else search, **constants)


def _needs_b(kind: str, direction: Any) -> bool:
    """Whether the rule needs s'Bs, which H cannot supply after a revised step."""
    return direction is not None and kind in ("convex", "ssbfgs", "ssbroyden", "sr1")


def _form(n: int, preset: Preset, form: str, kind: str, direction: Any) -> str:
    if preset.form != "auto":
        if form not in ("auto", preset.form):
            raise ValueError(f'L-BFGS is the "limited" form; for form="{form}" use method="bfgs"')
        return preset.form
    if form != "auto":
        return form
    if _needs_b(kind, direction):
        return "cholesky"
    if n <= DENSE_UP_TO or kind in NONSYMMETRIC:
        return "inverse"
    return "limited" if preset is DEFAULT and 8 * n * n > BUDGET else "compact"


def check_plan(plan: Plan, kind: str, parameter: Any) -> None:
    """Refuses a combination that cannot work, naming one that would."""
    form, update, n = plan.form, plan.update, plan.n
    bfgs = kind == "fletcher" and parameter == 1
    if kind in NONSYMMETRIC and form != "inverse":
        raise ValueError(
            f'{update!r} is not symmetric, so it cannot take form="{form}"; use form="inverse"'
        )
    if form == "limited" and not bfgs:
        raise ValueError(
            f'form="limited" works with BFGS alone; for {update!r} at large n use form="compact"'
        )
    if kind == "weighted":
        inputs.check_size(parameter, n, "weight")
    if not keeps_definite(kind, plan.search) and (
        form == "cholesky" or (form == "direct" and kind == "weighted")
    ):
        raise ValueError(
            f'{update!r} with {plan.search!r} can make H indefinite, which form="{form}" cannot '
            'follow; use form="inverse" or form="compact"'
        )
    if plan.scaling == "each" and not (bfgs and form in ("inverse", "compact", "limited")):
        raise ValueError(
            'scaling="each" needs BFGS, the one update that is affine in H0, with form="inverse", '
            '"compact" or "limited"; otherwise use scaling="auto" or "initial"'
        )
    if plan.direction is not None:
        if not isinstance(plan.direction, Revised):
            raise TypeError(f"direction must be None or a qnfast.Revised, not {plan.direction!r}")
        inputs.check_size(plan.direction.q, n, "direction.q")
        inputs.check_size(plan.direction.r, n, "direction.r")
        if kind in NONSYMMETRIC or kind == "weighted":
            raise ValueError(
                f"a revised direction needs a definite H, which {update!r} does not keep; use "
                "a member of ConvexClass"
            )
        if _needs_b(kind, plan.direction) and form not in ("direct", "cholesky"):
            raise ValueError(
                f"{update!r} needs s'Bs, which H cannot give after a revised step; use "
                'form="cholesky" or form="direct"'
            )
    if plan.lower is not None and (
        not keeps_definite(kind, plan.search) or isinstance(plan.search, line_searches.NoSearch)
    ):
        raise ValueError(
            f"{update!r} with {plan.search!r} cannot honour bounds, which need a definite H and a "
            'line search; use the default method, "bfgs" or "l-bfgs-b"'
        )
    if form == "limited":
        machine.require_memory(
            2 * plan.maxcor * (n + plan.maxcor), f"maxcor={plan.maxcor} at n={n}", "lower maxcor"
        )
    elif form != "compact":
        machine.require_memory(
            (3 if kind == "adachi" else 1) * n * n,
            f'form="{form}" at n={n}',
            'use form="limited" or form="compact", which store no n x n matrix',
        )
