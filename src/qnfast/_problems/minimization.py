"""A minimization without constraints."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from qnfast._base import inputs, machine
from qnfast._base.inputs import Array
from qnfast._core import Minimizer
from qnfast._evaluate.evaluator import Function
from qnfast._evaluate.native import NativeObjective
from qnfast._evaluate.python import wrap
from qnfast._problems.options import SCHEMES, Options, is_autodiff
from qnfast._problems.plan import Plan
from qnfast._problems.problem import Problem
from qnfast._problems.rows import Rows
from qnfast._protocol.driver import Driver
from qnfast._protocol.lanes import Lanes
from qnfast._recording.machine import LANE_VARIABLES
from qnfast._results.batch import BatchResult, Columns, empty_columns
from qnfast._results.result import Result, add_bounds, attach, make_result

# Stacked matrices would soon outweigh everything else, so a batch of larger problems returns none.
HESS_INV_UP_TO = 32
# Variables, whose curvature lanes measure by n + 1 calls of the user's function. With more, that
# adds half to the calls of a likelihood, since the driver only samples it.
MEASURED_BY_CALLS = 4
LANE_OPTIONS = {"gtol", "maxiter", "maxfun", "disp", "progress"}  # others change the iteration


def gradient_source(
    fun: Any, jac: Any, args: Any, options: Options, vectorized: bool = False
) -> str:
    """Checks that fun and jac fit together. A vectorized fun gives its gradients by default."""
    native = isinstance(fun, NativeObjective)
    if native and vectorized:
        raise ValueError("vectorized=True is for Python objectives, not native ones")
    if native and callable(jac):
        raise ValueError("a native objective supplies its own gradient; leave jac out")
    if native and args:
        raise ValueError("a native objective takes no args; give it user_data instead")
    if jac is True or callable(jac):
        return "together" if jac is True or vectorized else "separate"
    if jac is None or inputs.is_false(jac):
        gives_gradient = native or (vectorized and jac is None)
        source = options.finite_diff or ("together" if gives_gradient else "2-point")
    elif is_autodiff(jac):  # until it has been recorded
        source = "2-point"
    elif isinstance(jac, str) and jac.lower() in SCHEMES:
        source = jac.lower()
    else:
        kind = ValueError if isinstance(jac, str) else TypeError
        raise kind(
            'jac must be a callable, True, None, "autodiff", "2-point", "3-point" or "cs", '
            f"not {jac!r}"
        )
    if source == "cs" and native:
        raise ValueError('jac="cs" needs a Python objective that accepts complex x')
    if source == "cs" and vectorized:
        raise ValueError('vectorized=True takes jac="2-point" or "3-point", but not "cs"')
    return source


class Minimization(Problem):
    IS_OBJECTIVE = True
    steps: tuple[Array | None, Array | None] = None, None  # of differences: absolute, relative

    def function(self, fun: Any, mapper: Any) -> Function:
        function = wrap(self, fun, 1, self.plan.n, self.source)
        if mapper is not None:
            doubles = self.points_at_once() * self.plan.n
            machine.require_memory(doubles, f"workers at n={self.plan.n}", "give a gradient")
        if self.source in SCHEMES:
            function.use_differences(True, *self.steps, mapper=mapper)
        return function

    def checked_values(self, value: Any) -> Array:
        return np.array([inputs.returned_value(value, "f" if self.fun is None else "fun")])

    def checked_derivatives(self, value: Any) -> Array:
        source = "the gradient from jac" if callable(self.jac) else "the gradient from fun"
        source = "g" if self.fun is None else source
        return inputs.returned_vector(value, self.plan.n, source, self.plan.shape)

    def driver(self) -> Driver:
        plan = self.plan
        initial, hessian = plan.initial, plan.form.build(plan)
        diagonal = None if plan.x_scale is None else plan.x_scale**2
        if initial is not None:
            diagonal = initial.diagonal
            if initial.rows is not None:
                hessian.set_initial(initial.kind, initial.rows, initial.signs)
        return Minimizer(plan, hessian, plan.search._build(plan.maxls), diagonal)

    def describe(self, driver: Any) -> Result:
        nit, fun, _, _, _, nfev, njev, *maxcv = driver.progress()
        x, jac = driver.point()
        now = Result(x=x, fun=fun, jac=jac, nit=nit, nfev=nfev, njev=njev)
        now.update(zip(["maxcv"], maxcv))
        self._reshape(now)
        return now

    def _reshape(self, result: Result) -> None:
        if self.plan.shape is not None:
            for name in result.keys() & {"x", "jac", "active_mask"}:
                result[name] = result[name].reshape(self.plan.shape)

    def result(self, driver: Any, add: Callable[[Result], Any] | None = None) -> Result:
        plan = self.plan
        fun, counts, x, jac = driver.outcome()
        fields = {"fun": fun, "x": x, "jac": jac, "hess_inv": None}
        result = make_result("minimize", counts, fields, method=plan.name, form=plan.form.name)
        if plan.lower is not None:
            add_bounds(result, (plan.lower, plan.upper))
        self._reshape(result)
        if add is not None:
            add(result)
        try:  # a form that holds B takes O(n^3) here
            result["hess_inv"] = plan.form.hess_inv(plan.n, driver.take_inverse())
        except BaseException as error:
            attach(error, result)
            raise
        return result

    def empty_columns(self, x0s: Array) -> Columns:
        m, n = x0s.shape
        keeps = n <= HESS_INV_UP_TO and self.plan.form.exports(self.plan)
        return empty_columns(x0s) | {"hess_inv": np.full((m, n, n), np.nan) if keeps else None}

    def batch_result(self, columns: Columns) -> BatchResult:
        fields = {"fun": columns["f"], "jac": columns["g"], "hess_inv": columns["hess_inv"]}
        fields |= {"method": self.plan.name, "form": self.plan.form.name}
        return BatchResult("minimize", columns, **fields)

    def lanes(self, rows: Rows) -> Lanes | None:
        """They serve the default method, and leave the driver half of maxfun at least."""
        plan, exact = self.plan, self.replays_in_lanes()
        if not (type(plan) is Plan and plan.name == "default" and self.source == "together"):
            return None
        most = LANE_VARIABLES if exact or plan.gtol is not None else MEASURED_BY_CALLS
        rounds = 100 + 20 * plan.n
        if plan.n > most or plan.maxfun < 2 * rounds or vars(self.options).keys() - LANE_OPTIONS:
            return None
        from qnfast._solvers.lanes.solver import MinimizeLanes

        return MinimizeLanes(plan, exact, bool(self.box(rows)), rounds)

    def obstacle_to_recording(self) -> str:
        for name in "finite_diff", "eps", "finite_diff_rel_step":
            if self.options.given(name):
                return f"the option {name}"
        return super().obstacle_to_recording()

    def points_at_once(self) -> int:
        return 2 * self.plan.n if self.source in SCHEMES else 1

    def evaluate_rows(self, X: Array, args: tuple[Any, ...]) -> tuple[Array, Array | None]:
        shape = k, _ = X.shape
        if callable(self.jac):
            f, G = self.fun(X.copy(), *args), self.jac(X, *args)
        elif self.source != "together":
            return _values(self.fun(X, *args), k), None
        else:
            f, G = _pair(self.fun(X, *args))
        f, G = _values(f, k), inputs.real_array(G, "the gradient G")
        if G.shape != shape:
            raise ValueError(
                f"a vectorized fun given {k} rows must return G of shape {shape}, not {G.shape}"
            )
        return f, G


def _pair(value: Any) -> tuple[Any, Any]:
    if getattr(value, "ndim", None) == 1 and value.dtype != object:
        raise TypeError(
            "a vectorized fun must return a pair (f, G), unless jac is a callable that gives G, "
            'or "2-point" for differences'
        )
    return inputs.returned_pair(value)


def _values(f: Any, k: int) -> Array:
    f = inputs.real_array(f, "f")
    if f.shape not in ((k,), (k, 1)):
        raise ValueError(
            f"a vectorized fun given {k} rows must return f of shape ({k},), not {f.shape}"
        )
    return f.reshape(k, 1)
