"""Prints the evaluations on large problems, for docs/performance.md."""

from __future__ import annotations

import numpy as np

from asv_bench.report import run_sections, table
from asv_bench.suite.large_calls import NAMES, SOLVERS, calls_on


def large() -> None:
    """Calls until f is within 1e-8 of its whole fall from the lowest that any solver finds."""
    calls = np.array([calls_on(name) for name in NAMES], float)
    means = np.exp(np.log(calls / calls[:, :1]).mean(axis=0))
    rows = [[name, *(f"{count:.0f}" for count in row)] for name, row in zip(NAMES, calls)]
    table(
        " | ".join(["problem", *SOLVERS]),
        [*rows, ["geometric mean of the ratios", *(f"{mean:.2f}" for mean in means)]],
    )


if __name__ == "__main__":
    run_sections(__doc__, large)
