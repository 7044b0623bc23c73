"""A system of equations."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._evaluate.evaluator import Function
from qnfast._evaluate.native import are_native
from qnfast._evaluate.python import wrap
from qnfast._problems.jacobians import Jacobians
from qnfast._problems.problem import Problem
from qnfast._problems.system import SystemPlan
from qnfast._protocol.driver import Driver
from qnfast._results.batch import BatchResult, Columns
from qnfast._results.result import Result, make_result
from qnfast._solvers.roots.driver import RootDriver


class Equations(Problem):
    CALLBACK = ("x", "fun")
    LIMITS_CALLS = True
    plan: SystemPlan

    def __init__(
        self,
        fun: Any,
        jac: Any,
        args: tuple[Any, ...],
        plan: SystemPlan,
        shape: tuple[int, ...] | None = None,
    ) -> None:
        """`shape` is that of the result's x. With elements, `fun` is the linear part, and the
        problem serves one run."""
        plan.in_place |= are_native(fun, jac, args, plan.source)
        if plan.in_place and (plan.max_rank is not None or plan.name == "schubert"):
            raise ValueError(
                "a native or vectorized jac is a full matrix, so it needs a dense method, with "
                "neither max_rank nor jac_sparsity"
            )
        super().__init__(fun, jac, args, plan.source, plan, plan.options)
        self.shape, self.elements = shape, None
        if plan.name == "partitioned":
            from qnfast._problems.elements import Elements  # which imports scipy.sparse

            self.elements = Elements(fun, plan.options.elements, args, plan.n)

    def function(self, fun: Any, mapper: Any) -> Function:
        if self.elements is not None:
            return self.elements.function()
        function = wrap(self, fun, self.plan.n, self.plan.n, self.source)
        if self.source == "2-point":
            function.use_differences(False, pattern=self.plan.pattern)
        return function

    def checked_values(self, value: Any) -> Array:
        array = inputs.real_array(value, "the value of fun")
        if array.size != self.plan.n:
            raise ValueError(
                f"the system must be square, but fun returns {array.size} equations for the "
                f"{self.plan.n} variables of x0; minimize a sum of squares instead"
            )
        return array.ravel()

    def checked_derivatives(self, value: Any) -> Any:
        source = "jac" if callable(self.jac) else "fun"
        return inputs.square_matrix(value, self.plan.n, f"the Jacobian from {source}")

    def driver(self) -> Driver:
        supplied = (self.jac is not None and not self.plan.in_place) or self.elements is not None
        return RootDriver(self.plan, Jacobians(self.plan, supplied, self.elements))

    def describe(self, driver: Any) -> Result:
        (x, residual), row = driver.point(), driver.progress()
        return Result(x=x, fun=residual, nit=row[0], nfev=row[5])

    def result(self, driver: Any, add: Callable[[Result], Any] | None = None) -> Result:
        _, counts, x, residual = driver.outcome()
        x = x if self.shape is None else x.reshape(self.shape)
        fields = {"fun": residual, "x": x, "jac": driver.jacobian()}
        result = make_result("root", counts, fields, method=driver.jacobians.name)
        if add is not None:
            add(result)
        return result

    def batch_result(self, columns: Columns) -> BatchResult:
        return BatchResult("root", columns, fun=columns["g"], method=self.plan.name)

    def obstacle_to_recording(self) -> str:
        if self.plan.max_rank is not None or self.plan.name == "schubert":
            return "a method that holds no full Jacobian"
        return super().obstacle_to_recording()

    def points_at_once(self) -> int:
        if self.source != "2-point":
            return 1
        return self.plan.n if self.plan.pattern is None else self.plan.pattern.groups
