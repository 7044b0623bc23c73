"""The data of a curve fit: checked, and without the points that are missing."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._problems.conversion import gaps, is_array, numbers, predictors, without_points
from qnfast._problems.shapes import Shape


@dataclass(slots=True)
class Observations:
    x: Any  # as the model gets it
    y: Array
    sigma: Array | None  # of y's shape, or the Cholesky factor of its covariance
    correlated: bool
    kept: Any  # a mask on the model's flattened values, where points could not be taken out of x


def omits_nan(nan_policy: Any) -> bool:
    if nan_policy == "propagate":
        raise ValueError('nan_policy="propagate" would give a fit of NaN; use "omit" or "raise"')
    return nan_policy is not None and (
        inputs.choice(nan_policy, "nan_policy", ("raise", "omit")) == "omit"
    )


def read_observations(
    xdata: Any, ydata: Any, sigma: Any, check_finite: Any, nan_policy: Any, f: Any, start: Array
) -> Observations:
    """The model `f` is called only to see whether it needs integers, and which columns of a table
    with gaps it reads."""
    x, y = predictors(xdata, f, start), ydata
    are_plain = inputs.is_finite_vector(y) and inputs.is_finite_vector(x)
    if are_plain and sigma is None and nan_policy is None:
        return Observations(x, y, None, False, None)
    omits, y = omits_nan(nan_policy), numbers(ydata, "ydata")
    if y.size == 0:
        raise ValueError("ydata is empty")
    spread, correlated = None if sigma is None else numbers(sigma, "sigma"), False
    if spread is not None:
        spread = spread.reshape(y.shape) if spread.shape == (y.size,) else spread
        correlated = sigma_kind(spread, y.shape) == "covariance"
        if not correlated:
            spread = spread if spread.size > 1 else np.full(y.shape, spread.item())
    missing = np.zeros(y.size, bool)
    for original, values in [(ydata, y), (x, x)] + ([] if correlated else [(sigma, spread)]):
        if values is not None and (omits or inputs.has_masked(original)):
            flags = _by_point(gaps(values), y) if omits else False
            if original is x and hasattr(x, "columns") and np.any(flags):
                flags &= _by_point(np.isnan(numbers(f(x, *start), "the value of f")), y)
            if inputs.has_masked(original):
                flags |= _by_point(original.mask, y)
            missing |= flags
    data = Observations(
        np.ma.getdata(x) if np.ma.isMaskedArray(x) else x, y, spread, correlated, None
    )
    if missing.any():
        _omit(data, ~missing, omits or inputs.has_masked(x) or gaps(x).any())
    if check_finite is None or check_finite or nan_policy == "raise":
        check_data(data.y, "ydata")
        if data.kept is None:
            check_data(data.x, "xdata")
    if data.sigma is not None:
        data.sigma = covariance_factor(data.sigma) if correlated else positive_sigma(data.sigma)
    return data


def sigma_kind(sigma: Any, curve: Shape, batch: Shape = ()) -> str:
    """Whether it is "shared" by the rows of a batch, is each row's "own", or is a "covariance"."""
    m = math.prod(curve)
    square, each = m > 1 and sigma.shape == (m, m), []
    if batch:
        each = [(*batch, 1), batch + curve] if curve else [(*batch, 1)]
    if square and sigma.shape in each and np.allclose(sigma, sigma.T) and np.ptp(sigma):
        raise ValueError(
            "with as many fits as points, a symmetric sigma may be a covariance matrix or have a "
            "row for each fit; fit the rows in two batches"
        )
    if sigma.shape in each:
        return "own"
    if sigma.size == 1 or sigma.shape == curve:
        return "shared"
    if square:
        return "covariance"
    others = f"{curve}, or be a covariance matrix of order {m}" if curve else "be a list like Y"
    raise ValueError(
        f"sigma has shape {sigma.shape}, but must be a number, have the shape "
        + " or ".join([*map(str, each), others])
    )


def refuse_sigma(sigma: Any, loss: Any) -> None:
    if sigma is not None and loss == "poisson":
        raise ValueError('loss="poisson" takes no sigma, since the model gives the variances')


def negative_count(place: str, value: float) -> ValueError:
    return ValueError(
        f'loss="poisson" needs counts, but {place} is negative: {value}. If a background was '
        "subtracted, add it to the model instead; if the value marks a gap, mask it"
    )


def count_errors(y: Array) -> Array:
    """The scale of a count's residual. The Poisson likelihood does not depend on it."""
    errors: Array = np.sqrt(np.maximum(y, 1))
    return errors


def _by_point(flags: Any, y: Array) -> Any:
    """Whether any entry of each point is flagged. Points lie along the last axes, or the first."""
    flags = np.asarray(flags)
    if flags.size == y.size or flags.shape[-y.ndim :] == y.shape:
        return flags.reshape(-1, y.size).any(axis=0)
    if flags.shape[:1] == (y.size,):
        return flags.reshape(y.size, -1).any(axis=1)
    return np.zeros(y.size, bool)


def _omit(data: Observations, kept: Any, shortens: bool) -> None:
    """Unless it `shortens` x, as SciPy does for NaN, the model sees all of it."""
    if not kept.any():
        raise ValueError("every point of xdata and ydata is NaN or masked")
    x = data.x
    if shortens and is_array(x) and data.y.ndim == 1 and len(kept) in x.shape:
        data.x = without_points(x, kept)
    else:
        data.kept = kept
    data.y = data.y.reshape(-1)[kept]
    if data.sigma is not None:
        spread = data.sigma
        data.sigma = spread[np.ix_(kept, kept)] if data.correlated else spread.reshape(-1)[kept]


def check_data(values: Any, name: str) -> None:
    """A table passes, since the model may not use all its columns."""
    if hasattr(values, "columns") or not is_array(values):
        return
    try:
        if (array := np.asarray(values)).dtype.kind == "f":
            inputs.finite_array(array, name)
        elif (flags := gaps(array)).any():
            first = ", ".join(map(str, np.argwhere(flags)[0]))
            raise ValueError(f"{name}[{first}] is missing, as NaN or NaT marks it")
    except ValueError as error:
        raise ValueError(f'{error}; nan_policy="omit" leaves out the points with NaN') from None


def positive_sigma(sigma: Array) -> Array:
    """inf is allowed, and gives a point no weight."""
    wrong = np.flatnonzero(~(np.abs(sigma) > 0))
    if len(wrong):
        raise ValueError(
            f"sigma must not be 0 or NaN, but is {sigma.flat[wrong[0]]} at {len(wrong)} points, "
            f'first at {wrong[0]}; for counts, give loss="poisson" in its place'
        )
    return np.abs(sigma)


def covariance_factor(sigma: Array) -> Array:
    from scipy.linalg import cholesky

    if not (np.array_equal(sigma, sigma.T) and np.isfinite(sigma).all()):
        sigma = inputs.definite(sigma, "sigma", strict=False)
    try:
        return np.asarray(cholesky(sigma, lower=True, check_finite=False))
    except np.linalg.LinAlgError:
        raise np.linalg.LinAlgError("sigma must be positive definite") from None
