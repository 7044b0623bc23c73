"""Converts sparse Jacobians to the form that the compiled code needs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from qnfast._base.inputs import sparse_matrix


def stacked(blocks: Sequence[Any], n: int) -> Any:
    """Stacks the blocks into a CSR matrix with C int indices. A block that is an integer gives that
    many rows of zeros."""
    parts = [sparse.csr_array((each, n) if isinstance(each, int) else each) for each in blocks]
    matrix = sparse.csr_array((0, n))
    if parts:
        matrix = parts[0].copy() if len(parts) == 1 else sparse.vstack(parts, format="csr")
    if matrix.nnz + sum(matrix.shape) > np.iinfo(np.intc).max:
        raise ValueError(f"the constraints' Jacobian has {matrix.nnz:,} entries, which is too many")
    matrix.indices = matrix.indices.astype(np.intc, copy=False)
    matrix.indptr = matrix.indptr.astype(np.intc, copy=False)
    return matrix


def checked(parts: Sequence[Any], shape: tuple[int, int]) -> Any:
    """Builds and validates a CSR matrix from the (data, indices, indptr) of a checkpoint."""
    matrix = sparse_matrix(sparse.csr_array(tuple(parts), shape=shape), "its Jacobian")
    return stacked([matrix], shape[1])
