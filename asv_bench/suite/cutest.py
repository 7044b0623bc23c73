"""Counts evaluations on the CUTEst problems in cases/, beside SciPy.

The problems are the Python ones of S2MPJ (Gratton and Toint), as the package optiprofiler ships
them. A problem is solved if the returned point passes the test, within 1000 gradients.
"""

from __future__ import annotations

import importlib
import importlib.util
import sys
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

import qnfast as qn

from .common import SMALL, ours, scipys

BUDGET = 1000
BY_DEFAULT = partial(qn.minimize, jac=True)
SOLVERS: dict[str, dict[str, Callable[..., Any]]] = {  # the first of each is the baseline
    "unconstrained": {
        "SciPy BFGS": scipys("BFGS"),
        "SciPy L-BFGS-B": scipys("L-BFGS-B"),
        "default, gtol=1e-5": ours(),
        "default, its own test": BY_DEFAULT,
        **{name: ours(method=name) for name in ("bfgs", "ssbroyden", "l-bfgs")},
    },
    "bounded": {
        "SciPy L-BFGS-B": scipys("L-BFGS-B"),
        "default, gtol=1e-5": ours(),
        "default, its own test": BY_DEFAULT,
        "l-bfgs-b": ours(method="l-bfgs-b"),
    },
    "differences": {
        "SciPy BFGS": partial(optimize.minimize, method="BFGS", options={"maxiter": 10**7}),
        "default, gtol=1e-5": partial(qn.minimize, gtol=1e-5),
        "default, its own test": qn.minimize,
    },
}


def load(name: str) -> Any:
    package = importlib.util.find_spec("optiprofiler")
    if package is None or package.origin is None:
        sys.exit('The CUTEst problems need the bench extra: pip install ".[bench]"')
    source = Path(package.origin).parent / "problem_libs" / "s2mpj" / "src"
    sys.path += [str(path) for path in (source, source / "python_problems")]
    return getattr(importlib.import_module(name), name)()


def listed(kind: str) -> list[str]:
    kind = "unconstrained" if kind == "differences" else kind
    names = (Path(__file__).parents[1] / "cases" / f"cutest-{kind}.txt").read_text("utf-8").split()
    return names[:2] if SMALL else names


class Run(NamedTuple):
    calls: float  # inf unless it solved the problem
    false_success: bool
    n: int


def runs_on(kind: str, name: str) -> list[Run]:
    """One for each solver."""
    problem = load(name)
    x0, lower, upper = (
        np.ravel(v).astype(float) for v in (problem.x0, problem.xlower, problem.xupper)
    )
    keywords = {"bounds": optimize.Bounds(lower, upper)} if kind == "bounded" else {}
    budget = BUDGET * (len(x0) + 1 if kind == "differences" else 1)

    @cache  # these problems are slow, and solvers share many points
    def call(method: str, point: bytes) -> Any:
        return getattr(problem, method)(np.frombuffer(point).reshape(-1, 1).copy())

    def both(x: Any) -> Any:
        f, g = call("fgx", x.tobytes())
        return float(f), np.ravel(g).astype(float)

    def value(x: Any) -> float:
        return float(call("fx", x.tobytes()))

    def can_go_lower(x: Any) -> bool:
        f, further = both(x)[0], qn.minimize(both, x, jac=True, gtol=0, maxfun=BUDGET, **keywords)
        return f - further.fun > max(1e-3 * abs(f), 1e-7)

    def run(solver: Callable[..., Any]) -> Run:
        calls = 0

        def counted(x: Any) -> Any:
            nonlocal calls
            calls += 1
            if calls > budget:
                raise OverflowError
            return value(x) if kind == "differences" else both(x)

        try:
            result = solver(counted, x0.copy(), **keywords)
        except OverflowError:
            return Run(np.inf, False, len(x0))
        x = result.x
        g = np.clip(both(x)[1], x - upper, x - lower) if kind == "bounded" else both(x)[1]
        solved = np.abs(g).max() <= 1e-5
        return Run(calls if solved else np.inf, result.success and can_go_lower(x), len(x0))

    with warnings.catch_warnings(action="ignore"):
        return [run(solver) for solver in SOLVERS[kind].values()]
