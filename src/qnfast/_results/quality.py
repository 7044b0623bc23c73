"""Signs that a fit, though a minimum, should not be believed. Points lie along the last axis."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from qnfast._base.inputs import Array

MAX_UNEXPLAINED = 0.5  # a fit is poor if chi2 exceeds this fraction of the data's variance
# Residuals are not random if neighbours correlate by more than MAX_CORRELATION. With MIN_RESIDUALS
# of them, chance gives that once in a hundred.
MAX_CORRELATION, MIN_RESIDUALS = 0.6, 15
MAX_BEND = 1e-6  # a model is linear if its second difference is within this fraction of its change
# Where the median residual is so many times f_scale, too few points give a robust loss curvature.
OUTLIER_RATIO = 3


def doubtful_rows(
    f_scale: float | None,
    tables: Mapping[str, Any],
    chi2: Any,
    covariance: Array,
    fitted: Callable[[Any], Array],
    model: Callable[[Any, Array], Array],
    path: tuple[Array, Array],
) -> Any:
    """Of one fit or of rows of them, with `f_scale` if their loss is robust. `fitted(rows)` gives
    the model's values at the end of the `path` from the starts, and `model(rows, X)` anywhere. They
    are called only for the rows that chi2 leaves in doubt."""
    y, weights = tables["y"], tables.get("weights")
    rows = np.flatnonzero(chi2 > 0 if f_scale else _leaves_much(chi2, y, weights))
    if not len(rows):
        return rows
    y, starts, ends = np.atleast_2d(y, *path)
    r = (fitted(rows) - y[rows]) * (1 if weights is None else np.atleast_2d(weights)[rows])
    if f_scale:
        return rows[_are_outlying(r, f_scale)]
    rows = rows[_are_alike(r) & np.isfinite(covariance).reshape(len(y), -1)[rows].all(axis=1)]
    return rows[~_is_linear(partial(model, rows), starts[rows], ends[rows])] if len(rows) else rows


def doubt(f_scale: float | None, advice: str = "try another p0") -> str:
    """What is wrong with such a fit."""
    if f_scale:
        return (
            "most residuals are far beyond f_scale, so the errors are not reliable; set f_scale to "
            "about the scatter of the good points"
        )
    return (
        "the fit explains under half of the data's variance, and its residuals are not random. It "
        f"may be a local minimum; {advice}"
    )


def _leaves_much(chi2: Any, y: Array, weights: Array | None) -> Any:
    """Whether the fit is hardly better than a constant."""
    spread = y - y[..., :1]
    if weights is None:
        variance = _sum(spread, spread) - _sum(spread) ** 2 / y.shape[-1]
    else:
        squares = weights * weights
        total = squares * spread
        variance = _sum(total, spread) - _sum(total) ** 2 / _sum(squares)
    return (chi2 > MAX_UNEXPLAINED * variance) & (variance > 0)


def _sum(*factors: Array) -> Any:
    """Of their product, over the points. For short rows it is several times as fast as `sum`."""
    return np.einsum(",".join(["...i"] * len(factors)) + "->...", *factors)


def _are_alike(r: Array) -> Any:
    """Whether residuals follow their neighbours."""
    enough = np.count_nonzero(r, axis=-1) > MIN_RESIDUALS
    return enough & ((r[..., 1:] * r[..., :-1]).sum(-1) > MAX_CORRELATION * (r * r).sum(-1))


def _is_linear(model: Callable[[Array], Any], start: Array, end: Array) -> Any:
    """Such a model has no other minimum. It takes three calls."""
    first, middle, last = (np.array(model(p), float) for p in np.linspace(start, end, 3))
    return np.abs(first + last - 2 * middle).max(-1) <= MAX_BEND * np.abs(last - first).max(-1)


def _are_outlying(r: Array, f_scale: float) -> Any:
    return 2 * (np.abs(r) > OUTLIER_RATIO * f_scale).sum(-1) > np.count_nonzero(r, axis=-1)
