"""Counts evaluations on CUTEst problems, beside SciPy. docs/performance.md sums up the tables."""

from __future__ import annotations

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from asv_bench.report import figure, run_sections, table
from asv_bench.suite import cutest_constrained, cutest_equations, cutest_fits
from asv_bench.suite.common import SMALL, calls_ratio
from asv_bench.suite.cutest import BUDGET, SOLVERS, listed, runs_on

FEW = 6  # variables, as in most fits that come without a gradient


def compare(kind: str) -> None:
    names = listed(kind)
    with ProcessPoolExecutor() as pool:
        calls, false, n = np.array(list(pool.map(partial(runs_on, kind), names))).T

    def ratio(own: Any, among: Any = True) -> str:
        return f"{calls_ratio(np.where(among, own, np.inf), calls[0]):.2f}"

    def unsolved(own: Any) -> str:
        missed = [name for name, count in zip(names, own) if count == np.inf]
        return ", ".join(missed) if len(missed) <= 7 else ""

    columns = {
        "solver": list(SOLVERS[kind]),
        f"solved of {len(names)}": np.isfinite(calls).sum(axis=1),
        "calls": [ratio(own) for own in calls],
    }
    if kind == "differences":
        columns[f"calls, n ≤ {FEW}"] = [ratio(own, n[0] <= FEW) for own in calls]
    columns["false successes"] = np.count_nonzero(false, axis=1)
    if kind != "differences":
        columns["unsolved"] = [unsolved(own) for own in calls]
    table(" | ".join(columns), zip(*columns.values()))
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


def differences() -> None:
    """The unconstrained problems without their gradients. Solved means the same."""
    compare("differences")


def equations() -> None:
    """Means over ten starts, moved by up to a tenth of max(|x0|, 1).

    Solved means a residual of at most 1e-6 in the given units, within 1000 calls. A success above
    that is false. "Rescaled" multiplies each equation by 1e-8 to 1e8."""
    names, starts = listed("equations"), cutest_equations.STARTS
    with ProcessPoolExecutor() as pool:
        runs = pool.map(cutest_equations.runs_on, *cutest_equations.listed_starts())
        calls, false, further = np.array(list(runs)).T

    def missed(own: Any) -> str:
        lost = np.isinf(own).reshape(len(names), starts).mean(axis=1) > 0.5
        return ", ".join(np.array(names)[lost]) if lost.sum() <= 5 else ""

    table(
        f"solver | solved of {len(names)} | from a further start | calls | false successes "
        "| mostly unsolved",
        zip(
            cutest_equations.SOLVERS,
            np.isfinite(calls).sum(axis=1) / starts,
            further.sum(axis=1) / starts,
            (f"{calls_ratio(own, calls[0]):.2f}" for own in calls),
            np.count_nonzero(false, axis=1),
            map(missed, calls),
        ),
    )


def constrained() -> None:
    """Calls and own time are geometric means against the first row, where both solve."""
    names = listed("constrained")
    with ProcessPoolExecutor() as pool:
        calls, false, seconds = np.array(list(pool.map(cutest_constrained.runs_on, names))).T

    def row(k: int, solver: str) -> list[Any]:
        timed = np.where(np.isfinite(calls), seconds, np.inf)
        means = [calls_ratio(own[k], own[0]) for own in (calls, timed)]
        missed = [name for name, count in zip(names, calls[k]) if count == np.inf]
        return [
            solver,
            len(names) - len(missed),
            *(f"{mean:.2f}" for mean in means),
            np.count_nonzero(false[k]),
            ", ".join(missed) if len(missed) <= 7 else "",
        ]

    table(
        f"solver | solved of {len(names)} | calls | own time | false successes | unsolved",
        (row(k, solver) for k, solver in enumerate(cutest_constrained.SOLVERS)),
    )


def least_squares() -> None:
    """Calls are a geometric mean against lm, where both solve.

    Solved means a success from which a run with no tolerances lowers the cost by under 1e-5 of
    itself. Any other success is false."""
    names = listed("least-squares")

    def rows(exact: bool) -> Any:
        with ProcessPoolExecutor() as pool:
            runs = pool.map(partial(cutest_fits.runs_on, exact=exact), names)
            calls, false, _ = np.array(list(runs)).T
        for solver, own, wrong in zip(cutest_fits.SOLVERS, calls, false):
            counts = np.isfinite(own).sum(), f"{calls_ratio(own, calls[0]):.2f}", int(wrong.sum())
            yield solver, "given" if exact else "differences", *counts

    table(
        f"solver | Jacobian | solved of {len(names)} | calls | false successes",
        [*rows(True), *rows(False)],
    )


if __name__ == "__main__":
    run_sections(
        __doc__, unconstrained, bounded, differences, equations, constrained, least_squares
    )
