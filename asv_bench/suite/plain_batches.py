"""Batches in plain NumPy with no derivatives, each beside a loop of SciPy."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

import qnfast as qn

from .common import SMALL, race, require
from .fits import peak

ROWS = 40 if SMALL else 20_000
LOOPED = 2 if SMALL else 40  # enough for a rate

Workload = tuple[Callable[..., Any], Callable[[], Any]]  # the batch, and the loop


def curves(
    model: Any, x: Any, low: Any, high: Any, noise: float, rows: int, **given: Any
) -> Workload:
    """All start midway between the parameters' limits."""
    rng, start = np.random.default_rng(0), np.mean([low, high], axis=0)
    Y = rng.normal(model(x, *rng.uniform(low, high, (rows, len(low))).T[:, :, None]), noise)
    return (
        partial(qn.curve_fit_many, model, x, Y, start, **given),
        lambda: [optimize.curve_fit(model, x, y, start, **given) for y in Y[:LOOPED]],
    )


def likelihoods(f: Any, Y: Any, start: Any, **given: Any) -> Workload:
    return (
        partial(qn.minimize_many, f, np.tile(start, (len(Y), 1)), batch_args=Y, **given),
        lambda: [optimize.minimize(f, start, (y,), "L-BFGS-B", **given) for y in Y[:LOOPED]],
    )


def peaks(points: int, rows: int, model: Any = peak) -> Workload:
    return curves(model, np.linspace(-6, 6, points), [5, -1, 0.7, 0.5], [15, 1, 1.5, 2], 0.2, rows)


def converting_peak(x: Any, height: Any, *others: Any) -> Any:
    return peak(x, np.asarray(height, float), *others)


def decays() -> Workload:
    def echoes(t: Any, signal: Any, t2: Any) -> Any:
        return signal * np.exp(-t / t2)

    t, bounds = np.linspace(12, 96, 8), ([0, 1], [1e4, 2000])
    return curves(echoes, t, [500, 30], [1500, 150], 10, ROWS, bounds=bounds)


def spots() -> Workload:
    rng, (down, across) = np.random.default_rng(0), np.indices((7, 7), float).reshape(2, -1)

    def image(height: Any, row: Any, column: Any, width: Any, background: Any) -> Any:
        squares = (down - row) ** 2 + (across - column) ** 2
        return height * np.exp(-squares / (2 * width**2)) + background

    def f(p: Any, counts: Any) -> Any:
        return np.sum((mean := image(*p)) - counts * np.log(mean))

    truth = rng.uniform([40, 2.4, 2.4, 1, 2], [120, 3.6, 3.6, 1.5, 6], (ROWS // 5, 5))
    Y = rng.poisson(image(*truth.T[:, :, None])).astype(float)
    return likelihoods(f, Y, [80, 3, 3, 1.3, 4], bounds=[(1e-3, None)] * 5)


def lifetimes(rows: int = ROWS // 5) -> Workload:
    def f(logarithms: Any, hours: Any) -> Any:
        shape, scale = np.exp(logarithms)
        z = hours / scale
        return np.sum(z**shape - (shape - 1) * np.log(z) - np.log(shape / scale))

    rng = np.random.default_rng(0)
    shapes, scales = rng.uniform([1, 2000], [3, 9000], (rows, 2)).T[:, :, None]
    return likelihoods(f, scales * rng.weibull(shapes, (rows, 50)), [0.3, 8.5])


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "peaks of 50 points": partial(peaks, 50, ROWS),
    "peaks of 500 points": partial(peaks, 500, ROWS // 5),
    "bounded decays of 8 echoes": decays,
    "spots by a Poisson likelihood": spots,
    "Weibull lifetimes": lifetimes,
    "peaks that cannot be recorded": partial(peaks, 50, ROWS, converting_peak),
    "ten peaks": partial(peaks, 50, 10),
}


def workload_race(name: str) -> tuple[float, float, float]:
    """Our seconds for a row, the loop's, and the share of our rows that succeed."""
    ours, theirs = WORKLOADS[name]()
    with warnings.catch_warnings(action="ignore"):
        (own, other), batch = race(ours, theirs), ours()
        return own / len(batch), other / len(theirs()), batch.success.mean()


def gain_of_two_threads(workload: Workload) -> float:
    one, two = race(workload[0], partial(workload[0], workers=2), seconds=2)
    return one / two


class AgainstALoop:
    params = list(WORKLOADS)
    param_names = ["batch"]
    unit = "of SciPy's time"

    def setup(self, name: str) -> None:
        require(hasattr(qn, "curve_fit_many"))

    def track_share(self, name: str) -> float:
        ours, theirs, _ = workload_race(name)
        return ours / theirs
