"""Linear solves with a Jacobian that is a scalar, an array or a sparse matrix, through SciPy."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from qnfast._base.inputs import Array

Solve = Callable[[Array], Array]


def rows_of(matrix: Any) -> Any:
    """The row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def identity(n: int) -> Any:
    return sparse.csr_array(sparse.identity(n))


def sparse_solver(matrix: Any) -> Solve | None:
    """Factors a CSR matrix, as a band if that is nearly as small. None if it is singular."""
    offsets = rows_of(matrix) - matrix.indices
    below, above = int(offsets.max(initial=0)), -int(offsets.min(initial=0))
    if (2 * below + above + 1) * matrix.shape[0] > 8 * matrix.nnz:
        try:
            by_column = matrix.tocsc()
            by_column.indices = by_column.indices.astype(np.intc)
            by_column.indptr = by_column.indptr.astype(np.intc)
            return splu(by_column).solve
        except RuntimeError:
            return None
    band = np.zeros((2 * below + above + 1, matrix.shape[0]), order="F")
    band[below + above + offsets, matrix.indices] = matrix.data
    lu, pivots, singular = lapack.dgbtrf(band, below, above, overwrite_ab=True)
    return None if singular else lambda g: lapack.dgbtrs(lu, below, above, g, pivots)[0]


def shifted_solver(matrix: Any, shift: float) -> Solve:
    """Solves with a singular CSR matrix plus `shift` times its largest entry on the diagonal."""
    size = np.abs(matrix.data).max(initial=0) or 1 / shift
    for factor in (1.0, -0.7, 0.37):
        solve = sparse_solver(matrix + factor * shift * size * identity(matrix.shape[0]))
        if solve is not None:
            return solve
    return lambda g: g


def regular_inverse(matrix: Array) -> Array:
    """The inverse, after lifting any singular values that are zero to the largest, or to 1."""
    U, values, Vt = np.linalg.svd(matrix)
    values[values <= 1e-15 * values[0]] = values[0] or 1
    return Vt.T / values @ U.T


def regular_solver(matrix: Any) -> Solve:
    """For the forms that hold an inverse, and so cannot follow a null vector."""
    if sparse.issparse(matrix):
        return sparse_solver(matrix) or shifted_solver(matrix, 1.0)
    if np.ndim(matrix) == 0:
        return lambda g: g / (matrix or 1)
    return regular_inverse(matrix).dot


class Damped:
    """Levenberg-Marquardt steps, -inv(J'J + mu I) J'g, with J scaled to a largest entry of 1."""

    def __init__(self, J: Any, g: Array) -> None:
        scale = abs(J).max() or 1
        self.J, self.g = J / scale, g / scale
        self.gradient = self.J.T @ self.g
        self.svd = None if sparse.issparse(J) else np.linalg.svd(self.J)

    def step(self, mu: float) -> Array:
        if self.svd is not None:
            U, values, Vt = self.svd
            return -(values / (values**2 + mu) * (self.g @ U)) @ Vt
        n = len(self.g)  # the augmented system stays sparse where J'J would not
        root = np.sqrt(mu) * identity(n)
        solve = sparse_solver(sparse.csr_array(sparse.bmat([[root, self.J], [self.J.T, -root]])))
        return -self.gradient if solve is None else solve(np.r_[-self.g, np.zeros(n)])[n:]

    def predicted(self, step: Array) -> float:
        """The fraction of the squared residual that the linear model expects `step` to remove."""
        change = self.J @ step
        return float(-(2 * self.g + change) @ change / (self.g @ self.g))
