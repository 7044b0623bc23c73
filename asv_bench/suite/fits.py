"""Curve fits, one and many, and the trigonometric problem as residuals, each beside SciPy."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import optimize

import qnfast as qn

from .common import SMALL, race, require, sizes

FITS = 20 if SMALL else 5000
SCIPY_FITS = 5 if SMALL else 50  # enough for a rate
STARTS = 4 if SMALL else 200
X, P0 = np.linspace(-5, 5, 50), np.array([2.0, 0.0, 1.0, 0.5])
BOUNDS = [0, -5, 0.01, -5], [10, 5, 10, 5]


def peak(x: Any, height: Any, centre: Any, width: Any, base: Any) -> Any:
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2) + base


def peak_jacobian(x: Any, height: Any, centre: Any, width: Any, base: Any) -> Any:
    z = (x - centre) / width
    bell = np.exp(-0.5 * z**2)
    return np.stack([bell, height * bell * z / width, height * bell * z**2 / width, z**0], axis=-1)


@cache
def peaks() -> Any:
    """A row of data for each fit, with 2% noise."""
    rng = np.random.default_rng(0)
    truth = rng.uniform([1.5, -0.5, 0.7, 0.2], [3, 0.5, 1.4, 0.8], (FITS, 4))
    return peak(X, *truth.T[:, :, None]) + rng.normal(0, 0.05, (FITS, len(X)))


def loop(library: Any, count: int, **keywords: Any) -> Callable[[], Any]:
    return lambda: [library.curve_fit(peak, X, y, P0, **keywords) for y in peaks()[:count]]


def compiled_peak() -> Any:
    """Its user data are a row of `peaks`."""
    import numba

    x = X.copy()

    @numba.cfunc("intc(intc, intc, CPointer(float64), CPointer(float64), voidptr)")
    def residuals(n: int, m: int, p: Any, out: Any, data: Any) -> int:
        y = numba.carray(data, m, np.float64)
        for i in range(m):
            out[i] = p[0] * np.exp(-0.5 * ((x[i] - p[1]) / p[2]) ** 2) + p[3] - y[i]
        return 0

    return residuals


def native_batch(residuals: Any) -> Any:
    return qn.least_squares_many(residuals, np.tile(P0, (FITS, 1)), m=len(X), batch_args=peaks())


def curve_race(name: str) -> tuple[float, float]:
    """Our seconds for a fit, and SciPy's."""
    keywords: dict[str, Any] = {"bounds": BOUNDS} if "bounds" in name else {}
    keywords |= {"jac": peak_jacobian} if "jac" in name else {}
    ours, theirs = (loop(library, SCIPY_FITS, **keywords) for library in (qn, optimize))
    if "batch" in name:
        ours = partial(qn.curve_fit_many, peak, X, peaks(), P0, **keywords)
    own, other = race(ours, theirs, seconds=2)
    return own / len(ours()), other / SCIPY_FITS


def trigonometric(n: int, seed: int = 0) -> tuple[Any, Any, Any]:
    """Fletcher and Powell's residuals, a start and the Jacobian, as in `qn.problems`."""
    rng = np.random.default_rng(seed)
    A, B = rng.integers(-100, 101, (2, n, n)).astype(float)
    solution = rng.uniform(-np.pi, np.pi, n)
    sides = A @ np.sin(solution) + B @ np.cos(solution)
    return (
        lambda x: A @ np.sin(x) + B @ np.cos(x) - sides,
        solution + 0.1 * rng.uniform(-np.pi, np.pi, n),
        lambda x: A * np.cos(x) - B * np.sin(x),
    )


def trigonometric_race(n: int, exact: bool, seed: int = 0) -> list[float]:
    """Our time, lm's and trf's."""
    given = trigonometric(n, seed)[: 3 if exact else 2]
    theirs = (partial(optimize.least_squares, *given, method=name) for name in ("lm", "trf"))
    return race(partial(qn.least_squares, *given), *theirs, seconds=0.3)


def circuit_is_right(library: Any, rng: np.random.Generator) -> bool:
    """A Randles circuit within bounds, from a diffusion time that is far too short."""

    def impedance(omega: Any, *p: float) -> Any:
        series, transfer, diffusion, time, capacity, exponent = p
        root = np.sqrt(1j * omega * time)
        branch = transfer + diffusion / root / np.tanh(root)
        z = series + 1 / (capacity * (1j * omega) ** exponent + 1 / branch)
        return np.concatenate([z.real, z.imag])

    omega, truth = np.geomspace(0.05, 5e4, 45), np.array([10, 3, 5, 25, 4e-3, 0.75])
    noise = rng.normal(0, 0.02, 2 * len(omega))
    y = impedance(omega, *truth) + noise
    start = truth * [1, 1, 1, 0.03, 2, 0.7] * rng.lognormal(0, 0.12, 6)
    p = library.curve_fit(impedance, omega, y, start, bounds=(0, [np.inf] * 5 + [1]))[0]
    return bool(np.linalg.norm(impedance(omega, *p) - y) <= np.linalg.norm(noise))


def sine_is_right(library: Any, rng: np.random.Generator) -> bool:
    """From a wrong frequency. MINUIT's change of variables keeps it and the amplitude positive."""

    def wave(z: Any) -> Any:
        amplitude, frequency = np.hypot(z[:2], 1) - 1
        return amplitude * np.sin(frequency * t + z[2]) + z[3]

    def inner(amplitude: float, frequency: float, *others: float) -> Any:
        return np.array([*np.sqrt(np.square([amplitude + 1, frequency + 1]) - 1), *others])

    t, frequency = np.linspace(-5, 5, 150), rng.uniform(2, 5)
    noise = rng.normal(0, 0.05, len(t))
    y = wave(inner(4, frequency, rng.uniform(0, 1.5), 6)) + noise
    start = inner(10, frequency + rng.uniform(-0.8, 0.8), 0.5, 9)
    z = library.leastsq(lambda z: wave(z) - y, start, full_output=True)[0]
    return bool(np.linalg.norm(wave(z) - y) <= np.linalg.norm(noise))


class NearbyStarts:
    """A fit is right if it is as close to the data as the true parameters are."""

    fits = {"a circuit with bounds": circuit_is_right, "a sine, transformed": sine_is_right}
    params = list(fits), ["qnfast", "SciPy"]
    param_names = ["fit", "library"]
    unit = "share of wrong fits"

    def setup(self, name: str, library: str) -> None:
        require(hasattr(qn, "leastsq"))

    def track_wrong(self, name: str, library: str) -> float:
        rng, module = np.random.default_rng(0), qn if library == "qnfast" else optimize
        return sum(not self.fits[name](module, rng) for _ in range(STARTS)) / STARTS


class CurveFits:
    params = ["one fit", "one fit with bounds", "a batch with jac"]
    param_names = ["fits"]
    unit = "of curve_fit's time"

    def setup(self, name: str) -> None:
        require(hasattr(qn, "curve_fit_many"))

    def track_share(self, name: str) -> float:
        ours, theirs = curve_race(name)
        return ours / theirs


class Residuals:
    params = sizes(45, 200, 500)
    param_names = ["n"]
    unit = "of the time of SciPy's faster method"

    def setup(self, n: int) -> None:
        require(hasattr(qn, "least_squares"))

    def track_share(self, n: int) -> float:
        ours, *theirs = trigonometric_race(n, True)
        return ours / min(theirs)
