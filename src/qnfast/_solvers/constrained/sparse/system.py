"""Newton's equations of the interior-point method. With M = P + U' diag(values) U, for a Jacobian
A, positive diagonals P and N, and a few rows U:

    [ M    A' ] [x]   [a]            (N + A inv(M) A') y = A inv(M) a - b
    [ A   -N  ] [y] = [b]                              x = inv(M) (a - A'y)

The form on the left is solved by a sparse factor. Where that would fill in, conjugate gradients
solve the form on the right, with inv(M) from the Sherman-Morrison-Woodbury formula.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from qnfast._base.inputs import Array
from qnfast._models.saddle_point.iterative import MOST_SWEEPS, ConjugateGradients, System, dot

TOLERANCE = 1e-8  # on the relative residual. Later interior-point iterations correct the rest
RELATIVE_ROUNDING = 1e-15  # the error in A inv(M) a - b, over the magnitude of its two terms


class SaddlePointSystem:
    def __init__(self, A: Any, watch: Callable[[], None]) -> None:
        """It serves all matrices with the pattern of A."""
        self.solver = ConjugateGradients(A, watch)
        self.factor: Any = self.solver.factor
        self.always_factors = self.solver.factor_is_cheap()
        self.schur: SchurComplement | None = None  # None while the factor is up to date

    def load(self, A: Any, diagonal: Array, U: Array, values: Array) -> None:
        """`diagonal` holds P and -N."""
        if self.always_factors:
            return self._factor(A, diagonal, U, values)
        self.parts = A, diagonal.copy(), U, values
        self.schur = SchurComplement(*self.parts)

    def solve(self, v: Array) -> None:
        """Overwrites (a, b) with (x, y)."""
        if self.schur is not None:
            if self.schur.solve(self.solver, v):
                return
            self._factor(*self.parts)
        self.factor.solve_in_place(v)

    def _factor(self, A: Any, diagonal: Array, U: Array, values: Array) -> None:
        self.factor.factor(A.data, diagonal)
        self.factor.add_low_rank(U, values)
        self.schur = None


class SchurComplement:
    """N + A inv(M) A'."""

    def __init__(self, A: Any, diagonal: Array, U: Array, values: Array) -> None:
        n = A.shape[1]
        self.A, self.transposed = A, A.T
        self.inverse_P, self.N = 1 / diagonal[:n], -diagonal[n:]
        self.W = U * self.inverse_P
        self.C = np.linalg.inv(np.diag(1 / values) + self.W @ U.T)
        self.weights = 1 / (self.N + A.power(2) @ self.inverse_P)

    def solve(self, solver: ConjugateGradients, v: Array) -> bool:
        """Overwrites (a, b) with (x, y). False, with v unchanged, if a factor pays after all."""
        a, b = np.split(v, [self.A.shape[1]])
        moved = self.A @ self._solve_M(a)
        terms = np.abs(moved) + np.abs(b)
        rounding = RELATIVE_ROUNDING * np.sqrt(dot(terms, self.weights * terms))
        system = System(self._times, lambda r: self.weights * r, rounding)
        found = solver.solve(system, moved - b, TOLERANCE, MOST_SWEEPS * len(b), yields=True)
        if not found.wants_factor:
            a[:], b[:] = self._solve_M(a - self.transposed @ found.z), found.z
        return not found.wants_factor

    def _solve_M(self, a: Array) -> Array:
        x: Array = self.inverse_P * a - (self.C @ (self.W @ a)) @ self.W
        return x

    def _times(self, d: Array) -> tuple[Array, float]:
        product = self.A @ self._solve_M(self.transposed @ d) + self.N * d
        return product, dot(d, product)
