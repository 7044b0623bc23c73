"""Many ten-variable Rosenbrock solves, and the fixed cost of one call."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

import qnfast as qn

from .common import SMALL, race, require, scipys

SOLVES = 50 if SMALL else 20_000
SCIPY_SOLVES = 5 if SMALL else 200  # enough for a rate


def rosenbrock_rows(X: Any) -> tuple[Any, Any]:
    valley, gap = X[:, 1:] - X[:, :-1] ** 2, 1 - X[:, :-1]
    G = np.zeros_like(X)
    G[:, :-1] = -400 * valley * X[:, :-1] - 2 * gap
    G[:, 1:] += 200 * valley
    return np.sum(100 * valley**2 + gap**2, axis=1), G


def compiled_rosenbrock() -> tuple[Any, Any]:
    """The same numba code as a cfunc, and in the form that SciPy calls fastest."""
    import numba

    @numba.njit
    def fill(n: int, x: Any, g: Any) -> float:
        f = g[0] = 0.0
        for i in range(n - 1):
            valley = x[i + 1] - x[i] ** 2
            f += 100 * valley**2 + (1 - x[i]) ** 2
            g[i] -= 400 * valley * x[i] + 2 * (1 - x[i])
            g[i + 1] = 200 * valley
        return f

    @numba.njit
    def pair(x: Any) -> Any:
        g = np.empty_like(x)
        return fill(len(x), x, g), g

    pair(np.ones(2))
    signature = "float64(intc, CPointer(float64), CPointer(float64), voidptr)"
    return numba.cfunc(signature)(lambda n, x, g, data: fill(n, x, g)), pair


def batch_runs() -> dict[str, tuple[Callable[[], Any], int]]:
    """Each way to solve the batch, with the number of solves that it makes."""
    starts = np.random.default_rng(0).uniform(-2, 2, (SOLVES, 10))
    (native, pair), scipy = compiled_rosenbrock(), scipys("L-BFGS-B")
    return {
        "SciPy loop": (lambda: [scipy(pair, x0) for x0 in starts[:SCIPY_SOLVES]], SCIPY_SOLVES),
        "numba, 1 thread": (lambda: qn.minimize_many(native, starts, tol=1e-5), SOLVES),
        "numba, 2 threads": (lambda: qn.minimize_many(native, starts, tol=1e-5, workers=2), SOLVES),
        "vectorized": (
            lambda: qn.minimize_many(rosenbrock_rows, starts, tol=1e-5, vectorized=True),
            SOLVES,
        ),
    }


def covariance_share(n: int, exact: bool) -> float:
    """The time of a batch's covariances over that of its solve, for Poisson regressions."""
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(60), rng.normal(size=(60, n - 1))]
    counts = rng.poisson(np.exp(1 + rng.normal(0, 0.5 / n**0.5, (SOLVES // 10, n)) @ design.T))

    def f(P: Any, Y: Any) -> Any:
        mean = np.exp(logarithm := P @ design.T)
        value = np.sum(mean - Y * logarithm, axis=1)
        return (value, (mean - Y) @ design) if exact else value

    given = {"jac": exact or "2-point", "vectorized": True, "batch_args": counts}
    solve = partial(qn.minimize_many, f, np.zeros(n), **given)
    errors, solves = race(partial(qn.covariance, f, solve(), **given), solve)
    return errors / solves


def empty_call(library: Any, tol: float | None = 1e-5) -> Callable[[], Any]:
    x0 = np.zeros(10)
    return lambda: library.minimize(lambda x: (x.dot(x), 2 * x), x0, jac=True, tol=tol)


class Batch:
    params = ["SciPy loop", "numba, 1 thread", "numba, 2 threads", "vectorized"]
    param_names = ["how"]
    unit = "seconds"

    def track_time_per_solve(self, how: str) -> float:
        run, solves = batch_runs()[how]
        return race(run)[0] / solves


class Covariances:
    params = [3, 10, 30], [False, True]
    param_names = ["n", "gradient"]
    unit = "of the solve's time"

    def setup(self, n: int, exact: bool) -> None:
        require(hasattr(qn.Reason, "MASKED"))  # which came with the covariance of a batch

    def track_share(self, n: int, exact: bool) -> float:
        return covariance_share(n, exact)


class FixedCost:
    params = ["qnfast", "SciPy"]
    param_names = ["library"]

    def setup(self, library: str) -> None:
        self.call = empty_call(qn if library == "qnfast" else optimize)

    def time_call_at_a_minimum(self, library: str) -> None:
        self.call()


def timeraw_import() -> str:
    return "import qnfast"


def timeraw_import_after_blas() -> tuple[str, str]:
    """Our own share. asv runs the second string first, and does not time it."""
    return "import qnfast", "import numpy, scipy.linalg.cython_blas"
