"""The measurement of a covariance, as a problem that a batch can run."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np

from qnfast._base.inputs import Array
from qnfast._problems.minimization import Minimization
from qnfast._problems.options import Options
from qnfast._problems.shapes import Shape
from qnfast._protocol.driver import Driver
from qnfast._results.batch import Columns, empty_columns
from qnfast._solvers.covariance.driver import CovarianceDriver


class Curvature(Minimization):
    def __init__(
        self, fun: Any, jac: Any, args: tuple[Any, ...], source: str, n: int, shape: Shape | None
    ) -> None:
        """The `source` "separate" with no `jac` stands for values alone."""
        plan = SimpleNamespace(n=n, shape=shape, lower=None)
        super().__init__(fun, jac, args, source, plan, Options({}))

    def driver(self) -> Driver:
        skips_values = self.source == "separate" and self.jac is not None
        return CovarianceDriver(
            self.plan.n, self.source == "together" or skips_values, skips_values
        )

    def empty_columns(self, x0s: Array) -> Columns:
        m, n = x0s.shape
        return empty_columns(x0s) | {"hess_inv": np.full((m, n, n), np.nan)}
