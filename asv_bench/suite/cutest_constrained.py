"""Counts evaluations on the constrained CUTEst problems in cases/, beside SciPy's SLSQP.

A call is a point at which f, the constraints and their derivatives are evaluated. A problem is
solved if the returned point is feasible to 1e-6 and stationary to 1e-5 max(1, |g|), within 500
calls. The multipliers of that test are fitted here, and not taken from the solver.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

import qnfast as qn

from .cutest import load

BUDGET = 500
FEASIBLE, STATIONARY = 1e-6, 1e-5


def slsqp(**options: Any) -> Callable[..., Any]:
    return partial(optimize.minimize, method="SLSQP", options={"maxiter": 10**4} | options)


SOLVERS = {  # the first is the baseline
    "SLSQP, ftol=1e-12": slsqp(ftol=1e-12),
    "SLSQP": slsqp(),
    "qnfast": qn.minimize,
}


class Problem:
    """It keeps what it has evaluated, so that a second run times the solver alone."""

    def __init__(self, name: str) -> None:
        self.source = source = load(name)
        self.x0, self.lower, self.upper, self.low, self.high = (
            np.ravel(v).astype(float)
            for v in (source.x0, source.xlower, source.xupper, source.clower, source.cupper)
        )
        self.at = cache(self._evaluate)

    def _evaluate(self, point: bytes) -> tuple[float, Any, Any, Any]:
        x = np.frombuffer(point).reshape(-1, 1)
        (f, g), (c, A) = self.source.fgx(x.copy()), self.source.cJx(x.copy())
        return float(f), np.ravel(g).astype(float), np.ravel(c).astype(float), A.toarray()

    def is_solved(self, x: Any) -> bool:
        _, g, c, A = self.at(x.tobytes())
        values, normals = np.r_[c, x], np.r_[A, np.eye(len(x))]
        slack = np.r_[values - np.r_[self.low, self.lower], np.r_[self.high, self.upper] - values]
        active = np.r_[normals, -normals][
            slack <= FEASIBLE * np.tile(np.maximum(abs(values), 1), 2)
        ]
        if not (slack.min() >= -FEASIBLE and np.isfinite(g).all() and np.isfinite(active).all()):
            return False
        fitted = optimize.nnls(active.T, g, maxiter=10**4)[0] @ active if len(active) else 0
        return np.abs(g - fitted).max() <= STATIONARY * max(1, np.abs(g).max())

    def solve(self, solver: Callable[..., Any]) -> tuple[Any, int]:
        """The result, or None beyond the budget; and the calls."""
        points = set()

        def at(x: Any) -> Any:
            points.add(point := x.tobytes())
            if len(points) > BUDGET:
                raise OverflowError
            return self.at(point)

        def part(rows: Any) -> Any:
            return optimize.NonlinearConstraint(
                lambda x: at(x)[2][rows], self.low[rows], self.high[rows], lambda x: at(x)[3][rows]
            )

        equal = self.low == self.high
        try:
            result = solver(
                lambda x: at(x)[:2],
                self.x0.copy(),
                jac=True,
                bounds=optimize.Bounds(self.lower, self.upper),
                constraints=[part(rows) for rows in (equal, ~equal) if rows.any()],
            )
        except OverflowError:
            result = None
        return result, len(points)


class Run(NamedTuple):
    calls: float  # inf unless it solved the problem
    false_success: bool
    seconds: float


def runs_on(name: str) -> list[Run]:
    """One for each solver."""
    problem = Problem(name)

    def seconds(solver: Callable[..., Any]) -> float:
        start = time.perf_counter()
        problem.solve(solver)
        return time.perf_counter() - start

    def run(solver: Callable[..., Any]) -> Run:
        result, calls = problem.solve(solver)
        solved = result is not None and problem.is_solved(result.x)
        claimed = result is not None and result.success
        least = min(seconds(solver) for _ in range(5))
        return Run(calls if solved else np.inf, claimed and not solved, least)

    with warnings.catch_warnings(action="ignore"):
        return [run(solver) for solver in SOLVERS.values()]
