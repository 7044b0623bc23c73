"""Prints Taylor's counts beside ours, and each method's cost."""

from __future__ import annotations

from typing import Any

import numpy as np

import qnfast as qn
from asv_bench.report import run_sections, table
from asv_bench.suite.common import ours, own_time, sizes
from asv_bench.suite.trigonometric import FAMILIES
from qnfast import problems

TABLE_I = [  # the problem, the tolerance, and iterations/evaluations for BFGS and DFP
    (problems.rosenbrock(), 1e-6, "19/188", "23/239"),
    (problems.helical_valley(), 1e-6, "21/167", "21/167"),
    (problems.powell(), 1e-6, "26/231", "18/182"),
    (problems.trigonometric(45), 6.71e-5, "63/480", "63/499"),
    (problems.sum_of_exponentials(), 1e-6, "33/404", "65/886"),
]
TABLE_II = [  # the problem, the start, and the same counts
    (problems.box_exponentials(), (5, 20), "8/33", "9/49"),
    (problems.rosenbrock(), (-1.2, 1), "14/56", "13/65"),
    (problems.rosenbrock(), (1.489, -2.547), "18/77", "20/134"),
    (problems.wood(), (-3, -1, -3, -1), "21/97", "22/114"),
    (problems.weibull(), (100, 3, 12.5), "28/149", "failed"),
]
COLUMNS = "thesis BFGS | thesis DFP | exact BFGS | exact DFP | default"


def counts(problem: Any, x0: Any, **stop: Any) -> list[str]:
    textbook = [{"method": m, "line_search": "exact", "scaling": "none"} for m in ("bfgs", "dfp")]
    results = [
        qn.minimize(problem.fun_and_grad, x0, jac=True, **stop, **keywords)
        for keywords in (*textbook, {})
    ]
    return [f"{r.nit}/{r.nfev}" + ("" if r.success and r.fun < 1e-6 else "*") for r in results]


def taylor() -> None:
    """Iterations/evaluations from H0 = I. A star marks a run that missed the global minimum.

    Table I stops at the thesis's gradient norms. Table II's test is illegible in the scan, so ours
    stops at a norm of 1e-8. By Dixon's theorem an exact search gives BFGS and DFP the same
    iterates, as ours does, except where rounding parts them on the Weibull fit. The thesis's
    searches were not exact: Table II's may jump past the nearest minimum. The trigonometric problem
    is random, and the thesis omits the exponentials' data, so those rows compare like problems."""
    table(
        f"table I | {COLUMNS}",
        (
            [problem.name, *theirs, *counts(problem, problem.x0, gtol=gtol, norm=2)]
            for problem, gtol, *theirs in TABLE_I
        ),
    )
    table(
        f"table II | start | {COLUMNS}",
        (
            [problem.name, x0, *theirs, *counts(problem, x0, gtol=1e-8, norm=2)]
            for problem, x0, *theirs in TABLE_II
        ),
    )


def families() -> None:
    """Values and gradients over the thesis's problems and their starts; own time at n = 500."""
    listed = [row[0] for row in TABLE_I] + [TABLE_II[k][0] for k in (0, 3, 4)]
    runs = [(problem, x0) for problem in listed for x0 in problem.starts]
    large = problems.trigonometric(*sizes(500))

    def cost(method: Any) -> float:
        """Against BFGS. They take turns, so that noise reaches both."""
        pair = [
            ours(method=each, form="inverse", line_search="wolfe", maxiter=96)
            for each in (method, "bfgs")
        ]
        rounds = [[own_time(solver, large.native, large.x0) for solver in pair] for _ in range(15)]
        return np.divide(*np.min(rounds, axis=0))

    def row(name: str, method: Any) -> list[Any]:
        results = [
            qn.minimize(problem.fun, x0, jac=problem.grad, method=method, gtol=1e-5, maxfun=5000)
            for problem, x0 in runs
        ]
        nfev, njev = np.exp(np.log([(r.nfev, r.njev) for r in results]).mean(0))
        return [
            name,
            sum(r.success for r in results),
            f"{nfev:.0f}",
            f"{njev:.0f}",
            f"{nfev + 20 * njev:.0f}",
            f"{cost(method):.2f}",
        ]

    table(
        f"method | solved of {len(runs)} | f | g | f + 20 g | time ÷ BFGS",
        [
            row("default", None),
            *(row(name, method) for name, method in FAMILIES.items()),
        ],
    )


if __name__ == "__main__":
    run_sections(__doc__, taylor, families)
