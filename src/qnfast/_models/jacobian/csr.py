"""What a sparse Jacobian leaves to scipy.sparse: patterns, and solves that are not banded."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from qnfast._base.inputs import Array

# Inverse iteration adds SHIFT max |B| to the diagonal: above rounding, yet null vectors stand out.
SHIFT = 1e-12


def diagonal(entries: Array) -> Any:
    from scipy import sparse

    return sparse.dia_array(([entries], [0]), shape=2 * entries.shape).tocsr()


def identity(n: int) -> Any:
    return diagonal(np.ones(n))


def compressed(matrix: Any) -> Any:
    from scipy import sparse

    return sparse.csr_array(matrix, copy=True)


def pattern_of(matrix: Any) -> Any:
    """The nonzero entries of an array, or of a canonical CSR matrix, which is changed in place."""
    from scipy import sparse

    pattern = sparse.csr_array(matrix)
    if not pattern.data.all():
        pattern.eliminate_zeros()
    return pattern


def zeros_like(pattern: Any) -> Any:
    from scipy import sparse

    parts = np.zeros(pattern.nnz), pattern.indices, pattern.indptr
    return sparse.csr_array(parts, shape=pattern.shape)


def rows_of(matrix: Any) -> Any:
    """The row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def entries(matrix: Any, pattern: Any) -> Any:
    """The entries of `matrix` where `pattern` stores its own."""
    return np.asarray(matrix[rows_of(pattern), pattern.indices]).ravel() if pattern.nnz else 0


def solver(matrix: Any, weight: Array) -> Callable[[Array], Array] | None:
    """Factors a CSR matrix with its rows weighted. None if it is singular."""
    from scipy.sparse.linalg import splu

    weighted = matrix.copy()
    weighted.data *= weight[rows_of(matrix)]
    if not np.isfinite(weighted.data).all():
        return None
    by_column = weighted.tocsc()
    by_column.indices = by_column.indices.astype(np.intc)
    by_column.indptr = by_column.indptr.astype(np.intc)
    try:
        return splu(by_column).solve
    except RuntimeError:
        return None


def null_vector(matrix: Any, g: Array) -> Array:
    """By inverse iteration, from a vector that no null space is likely to miss."""
    n = len(g)
    start = g / (np.abs(g).max() or 1) + 1e-3 * np.cos(np.arange(n))
    shift = SHIFT * np.abs(matrix.data).max(initial=0) or 1
    for factor in (1.0, -0.7, 0.37):  # in case a shift meets an eigenvalue
        solve = solver(matrix + factor * shift * identity(n), np.ones(n))
        if solve is not None:
            return -solve(start)
    return -start
