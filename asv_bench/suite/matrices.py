"""Banded sparse arrays. SciPy 1.11 has no eye_array or diags_array, and later ones drop eye."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse


def eye(m: int, n: int | None = None, k: int = 0) -> Any:
    return bands([1.0], [k], (m, n or m))


def diagonal(values: Any) -> Any:
    return bands([values], [0], (len(values), len(values)))


def bands(values: Any, offsets: Any, shape: tuple[int, int]) -> Any:
    """Each band is a number, or has an entry for each column."""
    data = np.array([np.broadcast_to(band, shape[1]) for band in values], float)
    return sparse.dia_array((data, offsets), shape=shape).tocsr()
