"""Counts evaluations on the CUTEst systems in cases/, beside MINPACK's hybrid method."""

from __future__ import annotations

import warnings
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import optimize

import qnfast as qn

from .common import SMALL
from .cutest import BUDGET, listed, load

STARTS = 2 if SMALL else 10
SOLVERS = {  # each with the decades by which its equations are rescaled; the first is the baseline
    "SciPy hybr": (optimize.root, 0),
    "SciPy hybr, rescaled": (optimize.root, 8),
    "default": (qn.root, 0),
    "default, rescaled": (qn.root, 8),
    "default, tol=1e-6": (partial(qn.root, tol=1e-6), 0),
    "restart=False, tol=1e-6": (partial(qn.root, tol=1e-6, restart=False), 0),
}


def listed_starts() -> tuple[list[str], list[int]]:
    """The name and the seed of each run."""
    names = listed("equations")
    return [name for name in names for _ in range(STARTS)], list(range(STARTS)) * len(names)


def runs_on(name: str, seed: int) -> list[tuple[float, bool, bool]]:
    """For each solver: its calls, or inf; whether its success was false; and from further away."""
    problem, rng = load(name), np.random.default_rng(seed)
    x0 = np.ravel(problem.x0).astype(float)
    x0 += 0.1 * np.maximum(np.abs(x0), 1) * rng.uniform(-1, 1, len(x0))
    exponents = rng.uniform(-1, 1, len(x0))

    @cache  # these problems are slow, and solvers share many points
    def residual(point: bytes) -> Any:
        return np.ravel(problem.cx(np.frombuffer(point).reshape(-1, 1).copy())).astype(float)

    def run(solver: Any, decades: int) -> tuple[float, bool, bool]:
        calls = 0

        def counted(x: Any) -> Any:
            nonlocal calls
            calls += 1
            if calls > BUDGET:
                raise OverflowError
            return 10 ** (decades * exponents) * residual(x.tobytes())

        try:
            result = solver(counted, x0.copy())
        except OverflowError:
            return np.inf, False, False
        if np.abs(residual(result.x.tobytes())).max() <= 1e-6:
            return calls, False, "further start" in result.message
        return np.inf, result.success, False

    with warnings.catch_warnings(action="ignore"):
        return [run(*entry) for entry in SOLVERS.values()]
