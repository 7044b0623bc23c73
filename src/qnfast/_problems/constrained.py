"""A minimization with constraints."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from qnfast._base import inputs, machine
from qnfast._base.inputs import Array
from qnfast._evaluate.evaluator import Evaluator, Function
from qnfast._problems.constraints import Constraints, Nonlinear
from qnfast._problems.minimization import Minimization
from qnfast._problems.options import Options
from qnfast._problems.plan import Plan
from qnfast._problems.presets import names_constrained
from qnfast._problems.read_constraints import Named, listed, read_constraints
from qnfast._problems.resolve import BUDGET, make_plan
from qnfast._problems.shapes import Shape
from qnfast._protocol.driver import Driver
from qnfast._results.batch import BatchResult, Columns, empty_columns
from qnfast._results.constrained import Order, slsqp_order
from qnfast._results.result import Result, add_bounds, make_result
from qnfast._results.trace import CONSTRAINED_COLUMNS
from qnfast._solvers.constrained.driver import SQP

# These take apart an iteration that the constrained drivers do not have.
UNCONSTRAINED_ONLY = (
    *("line_search", "c1", "c2", "maxls", "secant", "direction", "scaling", "restart", "kernel"),
    *("hess_inv0", "preconditioner", "norm", "xrtol", "max_step"),
)
MOST_ENTRIES = 2**24  # of a sparse Jacobian that is held full; a pass over more takes tens of ms
# The dense QP takes up to m n^2 operations an iteration. From about ten milliseconds, the sparse
# one is faster where the rows have few entries on average, both in number and as a share of n.
DENSE_WORK = 2e7
SPARSE_ROW, SPARSE_SHARE = 20, 0.04


@dataclass
class ConstrainedPlan:
    base: Plan  # the bounds and the limits
    given: Named  # the user's constraints
    constraints: Constraints
    gtol: float | None
    ftol: float
    feasibility_tol: float | None
    form: str  # "cholesky" or "limited"
    name = "sqp"

    def __post_init__(self) -> None:
        """Refuses a problem whose matrices would not fit."""
        self.n = n = self.base.n
        self.shape = self.base.shape
        self.names = [(block.name, block.m) for block in self.constraints.blocks]
        if self.form == "cholesky":
            doubles = 2 * n * (n + len(self.constraints.lower))
            machine.require_memory(doubles, f'form="cholesky" at n={n}', 'use form="limited"')
        for block in self.constraints.blocks:
            if isinstance(block, Nonlinear) and not callable(block.jac) and block.sparsity is None:
                what = f"the Jacobian of {block.name} by differences, {block.m} x {n},"
                advice = "give it a sparse jac, or finite_diff_jac_sparsity"
                machine.require_memory(3 * block.m * n, what, advice)  # last, next and a copy

    @property
    def order(self) -> Order:
        return slsqp_order(self.constraints.lower, self.constraints.upper, self.names)

    @property
    def lower(self) -> Array:
        """-inf where there is no bound."""
        return np.full(self.n, -np.inf) if self.base.lower is None else self.base.lower

    @property
    def upper(self) -> Array:
        return np.full(self.n, np.inf) if self.base.upper is None else self.base.upper


class ConstrainedMinimization(Minimization):
    TRACE = CONSTRAINED_COLUMNS
    plan: ConstrainedPlan

    def evaluator(
        self, external: bool = False, mapper: Any = None, cancelled: bytearray | None = None
    ) -> Evaluator:
        evaluator, rows = super().evaluator(external, mapper, cancelled), self.plan.constraints
        if rows.kept.any():
            evaluator.keep_feasible(
                np.where(rows.kept, rows.lower, -np.inf), np.where(rows.kept, rows.upper, np.inf)
            )
        return evaluator

    def obstacle_to_recording(self) -> str:
        """It would call fun at a start that has not been moved inside."""
        kept = self.plan.constraints.kept.any()
        return "keep_feasible" if kept else super().obstacle_to_recording()

    def constraints(self) -> list[Function]:
        return self.plan.constraints.functions()

    def driver(self) -> Driver:
        return SQP(self.plan)

    def result(self, driver: Any, add: Callable[[Result], Any] | None = None) -> Result:
        plan, (fun, counts, x, jac), extra = self.plan, driver.outcome(), driver.extra()
        fields = {"fun": fun, "x": x, "jac": jac, "maxcv": float(extra[-1])}
        fields["multipliers"] = plan.order.multipliers(extra)
        result = make_result(
            "constrained", counts, fields, plan.names, method=plan.name, form=plan.form
        )
        if plan.base.lower is not None:
            add_bounds(result, (plan.lower, plan.upper))
        self._reshape(result)
        if add is not None:
            add(result)
        return result

    def empty_columns(self, x0s: Array) -> Columns:
        shape = len(x0s), len(self.plan.constraints.lower) + 1
        return empty_columns(x0s) | {"extra": np.full(shape, np.nan)}

    def batch_result(self, columns: Columns) -> BatchResult:
        plan, extra = self.plan, columns["extra"]
        return BatchResult(
            "constrained",
            columns,
            fun=columns["f"],
            jac=columns["g"],
            hess_inv=None,
            maxcv=extra[:, -1].copy(),
            multipliers=plan.order.multipliers(extra),
            method=plan.name,
            form=plan.form,
            _names=plan.names,
        )


def plan_constrained(
    x0: Array,
    method: Any,
    bounds: Any,
    constraints: Any,
    source: str,
    tol: Any,
    options: Options,
    shape: Shape | None,
) -> ConstrainedPlan:
    """Evaluates the constraints once, after all that can be refused has been."""
    _refuse(method, options)
    n = len(x0)
    unconstrained = copy(options)
    unconstrained.form, unconstrained.ftol = "auto", 0.0
    base = make_plan(n, "l-bfgs-b", bounds, None, unconstrained)
    base.shape = shape
    base.maxcor = options.maxcor  # each pair is a further column of every QP
    ftol = options.ftol or (0.0 if tol is None else inputs.tolerance(tol, "tol"))
    x = x0 if base.lower is None else np.clip(x0, base.lower, base.upper)
    given = listed(constraints)
    read, form = read_constraints(given, x.copy(), source, options, shape), options.form
    if form == "auto":
        form = "cholesky" if _suits_dense(n, read) else "limited"
    return ConstrainedPlan(base, given, read, options.gtol, ftol, options.feasibility_tol, form)


def _suits_dense(n: int, constraints: Constraints) -> bool:
    m = len(constraints.lower)
    if 16 * n * n > BUDGET:
        return False
    if m * n * n <= DENSE_WORK:
        return True
    entries = constraints.entries()
    return entries > SPARSE_SHARE * m * n or (entries > SPARSE_ROW * m and m * n <= MOST_ENTRIES)


def _refuse(method: Any, options: Options) -> None:
    if not (method is None or names_constrained(method)):
        raise ValueError(
            f'method={method!r} cannot take constraints; leave it out, or use "sqp" or "slsqp"'
        )
    if options.form not in ("auto", "cholesky", "limited"):
        raise ValueError(
            f'form="{options.form}" cannot take constraints; use "auto", "cholesky" or "limited"'
        )
    for name in UNCONSTRAINED_ONLY:
        given = vars(options).get(name)
        if given is not None and not (isinstance(given, str) and given == "auto"):
            raise ValueError(
                f"{name} does not apply to constraints. Their method takes form, x_scale, gtol, "
                "ftol, feasibility_tol, the limits and the options of differences; bounds alone "
                "take all keywords"
            )
