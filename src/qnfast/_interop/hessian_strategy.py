"""An update as a SciPy HessianUpdateStrategy. Importing this imports scipy.optimize."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import HessianUpdateStrategy

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._kernels.symmetric import Symmetric
from qnfast._metrics.direct import Direct
from qnfast._metrics.inverse import Inverse
from qnfast._metrics.rules import Rule
from qnfast._plan.plan import NONSYMMETRIC
from qnfast._plan.single_update import curvature, uses_sbs
from qnfast.updates import Update


class Strategy(HessianUpdateStrategy):
    __module__ = "qnfast._pickled"

    def __init__(self, update: Update) -> None:
        if not isinstance(update, Update):
            raise TypeError(f"update must be an object of qnfast.updates, not {update!r}")
        self._kind, self._parameter = update._rule()
        if self._kind in (*NONSYMMETRIC, "weighted"):
            raise ValueError(
                f"{update!r} has no symmetric formula for the Hessian; use BFGS() or SR1()"
            )

    def initialize(self, n: int, approx_type: Any) -> None:
        n = inputs.count(n, "n")
        self._direct = inputs.choice(approx_type, "approx_type", ("hess", "inv_hess")) == "hess"
        self._store = Symmetric(n)
        rule = Rule(n, self._kind, self._parameter, False, self._kind != "sr1")
        self._metric = (Direct if self._direct else Inverse)(rule, self._store)
        self._metric.restart()
        self._matrix, self._fresh = np.eye(n), True

    def update(self, delta_x: ArrayLike, delta_grad: ArrayLike) -> None:
        n = len(self._matrix)
        s = inputs.returned_vector(delta_x, n, "delta_x")
        y = inputs.returned_vector(delta_grad, n, "delta_grad")
        given, wanted = (s, y) if self._direct else (y, s)
        # The rule divides by the product of these two, so skip where they are near orthogonal.
        other = wanted - self._matrix @ given if self._kind == "sr1" else wanted
        product = abs(other @ given) if self._kind == "sr1" else other @ given
        if not product > 1e-8 * np.linalg.norm(other) * np.linalg.norm(given):
            return
        wants = not self._direct and uses_sbs(self._kind, self._parameter)
        sBs = curvature(self._matrix, s) if wants else math.nan
        self._fresh = not self._metric.absorb(s, y, sBs, self._fresh)
        if self._fresh:
            self._metric.restart()
        self._store.export_to(self._matrix)

    def dot(self, p: ArrayLike) -> Array:
        return self._matrix @ np.asarray(p)

    def get_matrix(self) -> Array:
        return self._matrix.copy()
