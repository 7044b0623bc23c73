"""One update of a given matrix, through the same compiled code as a run."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._kernels.symmetric import Symmetric
from qnfast._metrics.inverse import Inverse
from qnfast._metrics.rules import Rule
from qnfast._plan.assemble import general_metric
from qnfast.updates import Update


def apply_update(update: Update, H: ArrayLike, s: ArrayLike, y: ArrayLike) -> Array:
    kind, parameter = update._rule()
    if kind == "adachi":
        raise TypeError("Adachi's algorithm carries matrices besides H, so it has no `apply`")
    s, y = inputs.start_point(s, "s"), inputs.start_point(y, "y")
    H, n = inputs.finite_array(H, "H"), len(s)
    if H.shape != (n, n) or len(y) != n:
        raise ValueError(f"the shapes of H, s and y do not agree: {H.shape}, {s.shape}, {y.shape}")
    sBs = math.nan
    if kind == "huang":
        metric = general_metric(n, kind, parameter, None)
    else:
        H = inputs.definite(H, "H", strict=False)
        if kind == "weighted":
            inputs.check_size(parameter, n, "weight")
        elif uses_sbs(kind, parameter):
            sBs = curvature(H, s)
        metric = Inverse(Rule(n, kind, parameter, False, False), Symmetric(n))
    metric.set_seed("matrix", H)
    metric.restart()
    if not metric.absorb(s, y, sBs) or not np.isfinite(result := metric.take_inverse()).all():
        raise ValueError(f"{update!r} is undefined for this s and y: a denominator is zero")
    return np.ascontiguousarray(result)


def uses_sbs(kind: str, parameter: Any) -> bool:
    """Whether the rule, or its safeguard, may need s'Bs, which takes a solve with H."""
    return kind not in ("sr1", "switch") and not (kind == "fletcher" and parameter in (0, 1))


def curvature(H: Array, s: Array) -> float:
    try:
        return float(s @ np.linalg.solve(H, s))
    except np.linalg.LinAlgError:
        return math.nan
