"""Times the PyTorch and JAX front ends beside their peers. It needs those packages."""

from __future__ import annotations

from typing import Any

import numpy as np

from asv_bench.report import run_sections, table
from asv_bench.suite import jax_solves, torch_networks
from asv_bench.suite.common import SMALL


def networks() -> None:
    """To the loss that LBFGS has after 2000 calls. Geometric means over three seeds."""

    def row(width: int) -> list[Any]:
        runs = [torch_networks.shares(width, seed) for seed in range(1 if SMALL else 3)]
        ratios = *np.exp(np.log(runs).mean(axis=0)), *torch_networks.short_steps(width)
        return [f"{width * (width + 5) + 1:,}", *(f"{ratio:.2f}" for ratio in ratios)]

    table(
        "weights | calls ÷ LBFGS's | time ÷ LBFGS's | max_iter=1 ÷ one long step | for each call",
        map(row, torch_networks.WIDTHS),
    )


def regressions() -> None:
    """Milliseconds for logistic regressions, once compiled. Install optimistix and optax."""
    names = "qnfast", "function jitted", "under jit", "optimistix", "optax"
    table(
        " | ".join(["n", "observations", "problems", *names]),
        (
            [*case, *(f"{1e3 * found.get(name, np.nan):.3g}" for name in names)]
            for case in jax_solves.CASES
            for found in [jax_solves.seconds(*case)]
        ),
    )


if __name__ == "__main__":
    run_sections(__doc__, networks, regressions)
