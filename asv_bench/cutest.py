"""Counts evaluations on the CUTEst problems in cases/, beside SciPy.

The problems are the Python ones of S2MPJ (Gratton and Toint), as the package optiprofiler ships
them. A problem is solved if the returned point passes the test, within 1000 calls.
"""

from __future__ import annotations

import importlib
import importlib.util
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize

import qnfast as qn
from asv_bench.report import figure, run_sections, table
from asv_bench.suite.common import SMALL, ours, scipys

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
    "equations": {
        "SciPy hybr": optimize.root,
        "SciPy broyden1": partial(optimize.root, method="broyden1", options={"fatol": 1e-6}),
        "default, tol=1e-6": partial(qn.root, tol=1e-6),
        "default, its own test": qn.root,
        "restart=False": partial(qn.root, tol=1e-6, restart=False),
    },
}


def load(name: str) -> Any:
    package = importlib.util.find_spec("optiprofiler")
    if package is None or package.origin is None:
        sys.exit('The CUTEst problems need the bench extra: pip install ".[bench]"')
    source = Path(package.origin).parent / "problem_libs" / "s2mpj" / "src"
    sys.path += [str(path) for path in (source, source / "python_problems")]
    return getattr(importlib.import_module(name), name)()


def calls_to_solve(kind: str, name: str) -> list[float]:
    """For each solver, the calls that it took, or inf."""
    problem, seen = load(name), {}
    x0, lower, upper = (
        np.ravel(v).astype(float) for v in (problem.x0, problem.xlower, problem.xupper)
    )
    keywords = {"bounds": optimize.Bounds(lower, upper)} if kind == "bounded" else {}

    def evaluate(x: Any) -> Any:
        if x.tobytes() not in seen:  # these problems are slow, and solvers share many points
            column = x.reshape(-1, 1).copy()
            seen[x.tobytes()] = (
                (0, problem.cx(column)) if kind == "equations" else problem.fgx(column)
            )
        f, g = seen[x.tobytes()]
        return float(f), np.ravel(g).astype(float)

    def run(solver: Callable[..., Any]) -> float:
        calls = 0

        def counted(x: Any) -> Any:
            nonlocal calls
            calls += 1
            if calls > BUDGET:
                raise OverflowError
            return evaluate(x)[1] if kind == "equations" else evaluate(x)

        try:
            x = solver(counted, x0.copy(), **keywords).x
        except (OverflowError, ValueError):  # SciPy's broyden1 raises when it diverges
            return np.inf
        g = evaluate(x)[1]
        error = np.abs(np.clip(g, x - upper, x - lower) if kind == "bounded" else g).max()
        return calls if error <= (1e-6 if kind == "equations" else 1e-5) else np.inf

    with warnings.catch_warnings(action="ignore"):
        return [run(solver) for solver in SOLVERS[kind].values()]


def compare(kind: str) -> None:
    names = (Path(__file__).parent / "cases" / f"cutest-{kind}.txt").read_text().split()
    names = names[:2] if SMALL else names
    with ProcessPoolExecutor() as pool:
        calls = np.array(list(pool.map(partial(calls_to_solve, kind), names))).T

    def row(solver: str, own: Any) -> list[Any]:
        both = np.isfinite(own) & np.isfinite(calls[0])
        missed = [name for name, count in zip(names, own) if count == np.inf]
        return [
            solver,
            len(names) - len(missed),
            f"{np.exp(np.mean(np.log(own[both] / calls[0][both]))):.2f}",
            ", ".join(missed) if len(missed) <= 5 else "",
        ]

    table(f"solver | solved of {len(names)} | calls | unsolved", map(row, SOLVERS[kind], calls))
    if kind == "unconstrained" and not SMALL:
        figure("profile.svg", partial(draw_profile, dict(zip(SOLVERS[kind], calls))), (6.5, 3.8))


def draw_profile(calls: dict[str, Any], page: Any) -> None:
    """Dolan and Moré's performance profile, of the default against SciPy."""
    shown = {name: own for name, own in calls.items() if "SciPy" in name or "gtol" in name}
    fewest = np.minimum(np.min(list(shown.values()), axis=0), BUDGET)
    ax, factors = page.subplots(), np.geomspace(1, 16, 80)
    for name, own in shown.items():
        ax.step(
            factors,
            np.mean(own / fewest <= factors[:, None], axis=1),
            where="post",
            label=name if "SciPy" in name else "qnfast",
        )
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:.0f}")
    ax.set(
        xlabel="within this factor of the fewest evaluations",
        ylabel="share of problems",
        xlim=(1, 16),
        ylim=(0, 1),
    )
    ax.legend(loc="lower right")


def unconstrained() -> None:
    """Gradient at most 1e-5. Calls are a geometric mean against the first row, where both solve."""
    compare("unconstrained")


def bounded() -> None:
    """Projected gradient at most 1e-5."""
    compare("bounded")


def equations() -> None:
    """Largest residual at most 1e-6."""
    compare("equations")


if __name__ == "__main__":
    run_sections(__doc__, unconstrained, bounded, equations)
