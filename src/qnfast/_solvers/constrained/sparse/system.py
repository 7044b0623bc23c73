"""Solves Newton's equations of the interior-point method.

A is the Jacobian, and P and N are positive diagonal matrices. M = P + U' diag(values) U, where U
has few rows. The unknowns are x and y, and the right side is (a, b). The equations have two forms:

    [ M    A' ] [x]   [a]            (N + A inv(M) A') y = A inv(M) a - b
    [ A   -N  ] [y] = [b]                              x = inv(M) (a - A'y)

The left form is solved by a sparse factorization. If the factor would have too much fill-in, the
right form is solved by conjugate gradients (CG) instead. Products with inv(M) then use the
Sherman-Morrison-Woodbury formula.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from qnfast._base.inputs import Array
from qnfast._models.saddle_point.iterative import MOST_SWEEPS, ConjugateGradients, System, dot

# The relative residual at which CG stops. Later interior-point iterations correct the error.
TOLERANCE = 1e-8
# The rounding error of A inv(M) a - b, as a fraction of |A inv(M) a| + |b|.
RELATIVE_ROUNDING = 1e-15


class SaddlePointSystem:
    def __init__(self, A: Any, watch: Callable[[], None]) -> None:
        """The object can be reused for any Jacobian with the sparsity pattern of A."""
        self.solver = ConjugateGradients(A, watch)
        self.factor: Any = self.solver.factor
        self.always_factors = self.solver.factor_is_cheap()
        self.schur: SchurComplement | None = None  # None if the factorization is to be used

    def load(self, A: Any, diagonal: Array, U: Array, values: Array) -> None:
        """Sets the matrix to solve with. `diagonal` is the diagonal of P followed by that of -N."""
        if self.always_factors:
            return self._factor(A, diagonal, U, values)
        self.parts = A, diagonal.copy(), U, values
        self.schur = SchurComplement(*self.parts)

    def solve(self, v: Array) -> None:
        """v holds the right side (a, b), and is overwritten with the solution (x, y)."""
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
    """The matrix N + A inv(M) A', for solves by conjugate gradients (CG)."""

    def __init__(self, A: Any, diagonal: Array, U: Array, values: Array) -> None:
        n = A.shape[1]
        self.A, self.transposed = A, A.T
        self.inverse_P, self.N = 1 / diagonal[:n], -diagonal[n:]
        self.W = U * self.inverse_P
        self.C = np.linalg.inv(np.diag(1 / values) + self.W @ U.T)
        self.weights = 1 / (self.N + A.power(2) @ self.inverse_P)

    def solve(self, solver: ConjugateGradients, v: Array) -> bool:
        """Overwrites v = (a, b) with the solution (x, y), and returns True. If a factorization
        would be cheaper than CG, leaves v unchanged and returns False."""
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
