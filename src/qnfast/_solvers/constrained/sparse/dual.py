"""A saddle-point system whose factor would fill in. With M = P + U' diag(values) U:

    [ M    A' ] [x]   [a]            (N + A inv(M) A') y = A inv(M) a - b
    [ A   -N  ] [y] = [b]                              x = inv(M) (a - A'y)

Conjugate gradients solve for y, and inv(M) follows from the formula of Sherman, Morrison and
Woodbury.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from qnfast._base.inputs import Array
from qnfast._models.saddle_point.iterative import ConjugateGradients, System, dot

RESIDUAL = 1e-8  # of the right side. The interior-point method measures what is left, and refines
ROUNDING = 1e-15  # of its terms
MOST_SWEEPS = 10  # iterations for each row


class DualSystem:
    def __init__(self, A: Any, diagonal: Array, U: Array, values: Array) -> None:
        """`diagonal` holds P and -N."""
        n = A.shape[1]
        self.A, self.transposed = A, A.T
        self.inverse_P, self.N = 1 / diagonal[:n], -diagonal[n:]
        self.W = U * self.inverse_P
        self.core = np.linalg.inv(np.diag(1 / values) + self.W @ U.T)
        self.weights = 1 / (self.N + A.power(2) @ self.inverse_P)

    def solve(self, solver: ConjugateGradients, v: Array) -> bool:
        """In place, from (a, b) to (x, y). False, with v unchanged, if a factor pays after all."""
        a, b = np.split(v, [self.A.shape[1]])
        moved = self.A @ self._inverse(a)
        terms = np.abs(moved) + np.abs(b)
        rounding = ROUNDING * np.sqrt(dot(terms, self.weights * terms))
        system = System(self._times, lambda r: self.weights * r, rounding)
        found = solver.solve(system, moved - b, RESIDUAL, MOST_SWEEPS * len(b), yields=True)
        if not found.wants_factor:
            a[:], b[:] = self._inverse(a - self.transposed @ found.z), found.z
        return not found.wants_factor

    def _inverse(self, a: Array) -> Array:
        x: Array = self.inverse_P * a - (self.core @ (self.W @ a)) @ self.W
        return x

    def _times(self, d: Array) -> tuple[Array, float]:
        product = self.A @ self._inverse(self.transposed @ d) + self.N * d
        return product, dot(d, product)
