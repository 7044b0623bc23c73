"""The interface of a Jacobian's form, and the two sparse forms."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from qnfast._base.inputs import Array
from qnfast._roots import linear


class Form(Protocol):
    def direction(self, g: Array) -> tuple[Array, bool]:
        """The solution of Bd = -g and False, or a null vector of B and True."""

    def update(self, s: Array, y: Array, before: Any, after: Any) -> None:
        """Makes Bs = y. `before` and `after` are what the system kept at the two points."""

    def matrix(self) -> Any:
        """B, or None where it is not stored."""


def least_change(matrix: Any, s: Array, y: Array) -> None:
    """Schubert's update of a CSR matrix in place: Broyden's, row by row, within the pattern."""
    unit = np.abs(s).max(initial=0) or 1
    rows, parts = linear.rows_of(matrix), s[matrix.indices] / unit
    squares = np.bincount(rows, parts * parts, minlength=len(y))
    squares[squares < 1e-300] = np.inf  # a row that the step does not touch stays as it is
    matrix.data += ((y - matrix @ s) / unit / squares)[rows] * parts


class Schubert:
    def __init__(self, matrix: Any) -> None:
        self.B = matrix.copy()

    def direction(self, g: Array) -> tuple[Array, bool]:
        B = self.matrix()
        solve = linear.sparse_solver(B)
        if solve is not None:
            return -solve(g), False
        # Inverse iteration, from a vector that no null space is likely to miss.
        start = g / np.abs(g).max() + 1e-3 * np.cos(np.arange(len(g)))
        return -linear.shifted_solver(B, 1e-12)(start), True

    def update(self, s: Array, y: Array, before: Any, after: Any) -> None:
        least_change(self.B, s, y)

    def matrix(self) -> Any:
        return self.B


class Partitioned(Schubert):
    """`B` holds the elements' Jacobians as diagonal blocks, and each has its own update."""

    def __init__(self, blocks: Any, system: Any) -> None:
        super().__init__(blocks)
        self.system = system

    def update(self, s: Array, y: Array, before: Any, after: Any) -> None:
        least_change(self.B, self.system.S @ s, after - before)

    def matrix(self) -> Any:
        return self.system.assemble(self.B)
