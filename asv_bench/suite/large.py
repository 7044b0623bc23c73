"""The limited form at large n."""

from __future__ import annotations

import warnings
from importlib.util import find_spec
from types import SimpleNamespace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from .common import SMALL, SOLVERS, diagonal_problem, own_time, peak_memory, race, sizes


def liblbfgs(fun: Any, x0: Any, maxiter: int) -> Any:
    """Okazaki's C library with ten pairs, through the package PyLBFGS."""
    import lbfgs

    def with_gradient(x: Any, out: Any) -> float:
        f, out[:] = fun(x)
        return f

    solver = lbfgs.LBFGS()
    solver.m, solver.max_iterations = 10, maxiter
    with warnings.catch_warnings(action="ignore"):  # of the limit
        solver.minimize(with_gradient, x0)
    return SimpleNamespace(nit=maxiter)


def passes_per_evaluation(solver: Any, n: int) -> float:
    """Own time for each evaluation, over two passes of one thread through twenty vectors."""
    (fun, x0, _), calls = diagonal_problem(n), []
    pairs, weights = np.ones((20, n)), np.ones(20)
    with threadpool_limits(1):
        passes = race(lambda: (pairs @ x0, weights @ pairs))[0]
    iterations = solver(lambda x: calls.append(None) or fun(x), x0, maxiter=30).nit
    own = min(own_time(solver, fun, x0, maxiter=30) for _ in range(1 if SMALL else 3))
    return own * iterations / len(calls) / passes


class Streaming:
    params = [sizes(1_000_000, small=100), ["default", "liblbfgs"]]
    param_names = ["n", "solver"]
    unit = "times two passes"

    def track_time(self, n: int, solver: str) -> float:
        if solver == "default":
            return passes_per_evaluation(SOLVERS[solver], n)
        return passes_per_evaluation(liblbfgs, n) if find_spec("lbfgs") else np.nan


class Limited:
    params = [sizes(10_000, 1_000_000, small=100), [False, True], ["limited", "SciPy L-BFGS-B"]]
    param_names = ["n", "bounded", "solver"]

    def setup(self, n: int, bounded: bool, solver: str) -> None:
        self.fun, self.x0, bounds = diagonal_problem(n)
        self.keywords = {"bounds": bounds if bounded else None, "maxiter": 30}

    def track_time_per_iteration(self, n: int, bounded: bool, solver: str) -> float:
        return own_time(SOLVERS[solver], self.fun, self.x0, **self.keywords)

    def track_peak_memory(self, n: int, bounded: bool, solver: str) -> int:
        return peak_memory(lambda: SOLVERS[solver](self.fun, self.x0, **self.keywords))

    track_time_per_iteration.unit = "seconds"
    track_peak_memory.unit = "bytes"
