"""Counts evaluations on large problems, networks and clients' fits."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from asv_bench.report import run_sections, table
from asv_bench.suite import clients, networks
from asv_bench.suite.common import SMALL
from asv_bench.suite.large_calls import NAMES, SOLVERS, WORK_NAMES, calls_at_work, calls_on


def large() -> None:
    """Calls until f is within 1e-8 of its whole fall from the lowest that any solver finds."""
    _against_the_first(NAMES, SOLVERS, [calls_on(name) for name in NAMES])


def work() -> None:
    """With default settings on both sides."""
    columns = "L-BFGS-B", "ours, to its f", "ours, to the end"
    _against_the_first(WORK_NAMES, columns, [calls_at_work(name) for name in WORK_NAMES])


def _against_the_first(names: list[str], columns: Iterable[str], counts: list[list[float]]) -> None:
    calls = np.array(counts, float)
    means = np.exp(np.log(calls / calls[:, :1]).mean(axis=0))
    rows = [[name, *(f"{count:.0f}" for count in row)] for name, row in zip(names, calls)]
    table(
        " | ".join(["problem", *columns]),
        [*rows, ["geometric mean of the ratios", *(f"{mean:.2f}" for mean in means)]],
    )


def small_networks() -> None:
    """The default's calls to reach the loss that each peer has after 600, as a share of those."""
    table(
        " | ".join(["loss", "n", *networks.PEERS]),
        (
            [name, len(kind(width, 0).x0), *networks.mean_shares(name, width).round(2)]
            for name, kind in networks.KINDS.items()
            for width in networks.WIDTHS
        ),
    )


def client_fits() -> None:
    """Whole fits of statsmodels and scikit-learn. The gain is SciPy's f less ours, over |f|."""
    runs = {name: clients.runs_on(name) for name in list(clients.FITS)[:: 9 if SMALL else 1]}
    mean = np.exp(np.mean([np.log(ours.calls / theirs.calls) for ours, theirs in runs.values()]))
    rows = [
        [name, f"{ours.calls} / {theirs.calls}", f"{(theirs.f - ours.f) / abs(ours.f):.0e}"]
        for name, (ours, theirs) in runs.items()
    ]
    table("fit | calls, ours / SciPy | gain", [*rows, ["geometric mean", f"{mean:.2f}", ""]])


if __name__ == "__main__":
    run_sections(__doc__, large, work, small_networks, client_fits)
