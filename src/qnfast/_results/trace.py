"""The trace: a row for the start, and one for each iteration."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

COLUMNS = ("nit", "fun", "gnorm", "alpha", "step", "nfev", "njev")
CONSTRAINED_COLUMNS = (*COLUMNS, "maxcv")


def trace_columns(
    rows: Sequence[Sequence[float]], names: Sequence[str] = COLUMNS
) -> dict[str, Any]:
    table = np.reshape(np.array(rows, dtype=float), (len(rows), len(names)))
    return {
        name: column.astype(np.int64 if name.startswith("n") else np.float64)
        for name, column in zip(names, table.T)
    }
