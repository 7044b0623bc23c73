"""A least-squares problem."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._evaluate.evaluator import Function
from qnfast._evaluate.native import are_native
from qnfast._evaluate.python import wrap
from qnfast._models.jacobian.csr import diagonal
from qnfast._problems.fit_plan import FitPlan, Tables
from qnfast._problems.problem import Problem
from qnfast._problems.rows import Box, Rows
from qnfast._protocol.driver import Driver
from qnfast._protocol.lanes import Lanes
from qnfast._recording.machine import LANE_VARIABLES
from qnfast._results.batch import BatchResult, Columns, empty_columns
from qnfast._results.reasons import Reason
from qnfast._results.result import Result, active_mask, make_result
from qnfast._solvers.lanes.solver import FitLanes
from qnfast._solvers.least_squares.driver import FitDriver

# In the Jacobians of a vectorized batch's rows in flight. With more, the runs and the model's
# temporary arrays leave the cache.
BLOCK_ENTRIES = 2**15
MOST_ROWS = 512
LANE_ROUNDS = 30  # of a fit that converges steadily


class LeastSquares(Problem):
    plan: FitPlan

    def __init__(
        self, fun: Any, jac: Any, args: tuple[Any, ...], plan: FitPlan, tables: Tables
    ) -> None:
        plan.in_place |= are_native(fun, jac, args, plan.source)
        super().__init__(fun, jac, args, plan.source, plan, plan.options)
        self.tables = tables

    def function(self, fun: Any, mapper: Any) -> Function:
        plan = self.plan
        function = wrap(self, fun, plan.m, plan.n, self.source)
        function.by_columns = True
        if self.source != "separate":
            function.use_differences(False, None, plan.steps, plan.pattern, mapper)
            function.difference_as_fit(plan.full)
        return function

    def checked_values(self, value: Any) -> Array:
        array, m = inputs.real_array(value, "the value of fun"), self.plan.m
        if array.size != m:
            raise ValueError(f"fun returned {array.size} residuals, but there must be {m}")
        return array.ravel()

    def checked_derivatives(self, value: Any) -> Any:
        return inputs.fit_jacobian(value, (self.plan.m, self.plan.n), self.plan.full)

    def driver(self) -> Driver:
        return FitDriver(self.plan, self.tables)

    def describe(self, driver: Any) -> Result:
        (x, values), row = driver.point(), driver.progress()
        return Result(x=x, fun=values, cost=row[1], nit=row[0], nfev=row[5])

    def result(self, driver: Any, add: Callable[[Result], Any] | None = None) -> Result:
        cost, counts, x, grad = driver.outcome()
        result = make_result("fit", counts, {"x": x, "cost": cost})
        self.add_details(result, driver, grad)
        if counts["detail"]:
            result["without_effect"] = driver.without_effect()
        if add is not None:
            add(result)
        return result

    def add_details(self, result: Result, driver: Any, grad: Array) -> None:
        x = result["x"]
        mask, pushing = np.zeros(len(x), int), grad
        if "lower" in self.tables:
            bounds = self.tables["lower"], self.tables["upper"]
            mask[:] = active_mask(x, bounds)
            pushing = np.where(x == np.where(grad > 0, *bounds), 0, grad)
        result.update(
            fun=driver.values(),
            jac=self.jacobian(driver),
            grad=grad,
            optimality=float(np.abs(pushing).max()),
            active_mask=mask,
        )

    def jacobian(self, driver: Any) -> Any:
        """With a robust loss, such that J'J stands for the Hessian, as in SciPy."""
        matrix, factors = driver.jacobian()
        if matrix is None and self.plan.full:
            return np.full((self.plan.m, self.plan.n), np.nan)
        if self.plan.sparse and self.plan.full:
            from scipy.sparse import csr_array

            matrix = csr_array(matrix)
        return matrix if factors is None else _scaled_rows(matrix, factors)

    # For batches.

    def box(self, rows: Rows) -> Box:
        shared = (self.tables["lower"], self.tables["upper"]) if "lower" in self.tables else ()
        return rows.box or shared

    def block_rows(self, rows: Rows) -> int:
        m = rows.length or self.plan.m
        calls = 2 if self.source == "separate" else 1  # fun and jac each get a part of the rows
        return calls * max(1, min(MOST_ROWS, BLOCK_ENTRIES // (m * self.plan.n)))

    def lanes(self, rows: Rows) -> Lanes | None:
        """They serve about the default tolerances, and leave half of each limit to the driver."""
        plan, (ftol, xtol, gtol) = self.plan, self.plan.tolerances
        if not (
            plan.n <= LANE_VARIABLES
            and plan.loss in ("linear", "poisson")
            and self.source in ("2-point", "separate")
            and plan.x_scale is plan.steps is plan.pattern is None
            and plan.form == "dense"
            and (plan.m * plan.n <= BLOCK_ENTRIES // 8 or self.replays_in_lanes())
            and 1e-13 <= ftol <= max(ftol, xtol, gtol) <= 1e-7
            and min(plan.max_nfev, self.options.maxfun) >= 2 * LANE_ROUNDS * (plan.n + 1)
            and not self.options.given("maxtime")
        ):
            return None
        bounded = bool(self.box(rows))
        return FitLanes(plan, self.tables, self.replays_in_lanes(), bounded, LANE_ROUNDS)

    def obstacle_to_recording(self) -> str:
        if self.plan.steps is not None or self.plan.pattern is not None:
            return "the option diff_step or jac_sparsity"
        return super().obstacle_to_recording()

    def points_at_once(self) -> int:
        if self.source == "separate":
            return 1
        return 2 * (self.plan.n if self.plan.pattern is None else self.plan.pattern.groups)

    def empty_columns(self, x0s: Array) -> Columns:
        (rows, n), dense = x0s.shape, self.plan.form == "dense"
        covariance = np.full((rows, n, n), np.nan) if dense else None
        return empty_columns(x0s) | {"hess_inv": covariance} | self._further_columns(rows)

    def _further_columns(self, rows: int) -> Columns:
        return {"extra": np.full((rows, self.plan.m), np.nan)}

    def batch_result(self, columns: Columns) -> BatchResult:
        fields = {"cost": columns["f"], "fun": columns.get("extra")}
        fields |= {"grad": columns["g"], "covariance": columns["hess_inv"]}
        batch = BatchResult("fit", columns, **fields)
        batch.x[batch.reason == Reason.BAD_START] = np.nan
        return batch


def _scaled_rows(matrix: Any, factors: Array) -> Any:
    if isinstance(matrix, np.ndarray):
        return matrix * factors[:, None]
    from scipy.sparse.linalg import aslinearoperator

    rows = diagonal(factors)
    return (aslinearoperator(rows) if inputs.is_operator(matrix) else rows) @ matrix
