"""The equation solver, beside MINPACK's hybrid method and SciPy's Newton-Krylov."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, ndimage, optimize

import qnfast as qn

from .common import SMALL, peak_memory, race, require, sizes
from .matrices import bands

SOLVES = 50 if SMALL else 100_000
SCIPY_SOLVES = 5 if SMALL else 1000  # enough for a rate
LIBRARIES = {"qnfast": qn, "SciPy hybr": optimize}
MATRIX_FREE = {"qnfast": qn.root, "SciPy krylov": partial(optimize.root, method="krylov")}
GRIDS = [(6, 6)] if SMALL else [(100, 100), (224, 224), (24, 24, 24), (37, 37, 37)]
SOURCES = {"ignition": lambda u: 4 * np.exp(u), "radiation": lambda u: 41 - (1 + u) ** 4}


def tridiagonal(x: Any) -> Any:
    """Broyden's tridiagonal system."""
    g = (3 - 2 * x) * x + 1
    g[1:] -= x[:-1]
    g[:-1] -= 2 * x[1:]
    return g


def full(x: Any) -> Any:
    """The same with a term that leaves no entry of the Jacobian zero."""
    return tridiagonal(x) + 0.1 * np.tanh(x).mean()


def dense_solves(n: int, system: Any = tridiagonal) -> list[Callable[[], Any]]:
    return [partial(library.root, system, -np.ones(n)) for library in LIBRARIES.values()]


def sparse_solve(n: int) -> partial[Any]:
    pattern = bands([1.0, 1.0, 1.0], [-1, 0, 1], (n, n))
    return partial(qn.root, tridiagonal, -np.ones(n), jac_sparsity=pattern)


def sparse_iteration(n: int) -> tuple[float, float]:
    """Over one solve_banded: the solver's own time in a steady iteration, and the whole solve's
    time for each iteration, with the set-up and the residuals."""
    solve, band = sparse_solve(n), np.repeat([[-2.0], [6.0], [-1.0]], n, axis=1)
    whole, theirs = race(solve, partial(linalg.solve_banded, (1, 1), band, np.ones(n)), seconds=3)
    gaps = []
    for _ in range(1 if SMALL else 9):
        stamps: list[float] = []
        qn.root(partial(stamped, stamps), solve.args[1], **solve.keywords)
        gaps.append(np.median(np.diff(stamps)[1::2][4:]))  # after the differences
    return min(gaps) / theirs, whole / solve().nit / theirs


def stamped(stamps: list[float], x: Any) -> Any:
    stamps.append(time.perf_counter())
    g = tridiagonal(x)
    stamps.append(time.perf_counter())
    return g


def grid_calls(solver: str, shape: tuple[int, ...], source: str) -> float:
    """For the steady heat equation on a square or a cube with cold walls; inf if it fails."""
    calls = 0

    def balance(x: Any) -> Any:
        nonlocal calls
        calls += 1
        u = x.reshape(shape)
        inflow = ndimage.laplace(u, mode="constant") * (len(u) + 1) ** 2
        return np.ravel(inflow + SOURCES[source](u))

    solved = MATRIX_FREE[solver](balance, np.zeros(np.prod(shape))).success
    return calls if solved else np.inf


def batch_seconds() -> dict[str, float]:
    """For one solve of three variables. SciPy gets the same code, compiled and in NumPy."""
    import numba

    @numba.njit(inline="always")
    def fill(x: Any, g: Any) -> int:
        g[0] = (3 - 2 * x[0]) * x[0] + 1 - 2 * x[1]
        g[1] = (3 - 2 * x[1]) * x[1] + 1 - 2 * x[2] - x[0]
        g[2] = (3 - 2 * x[2]) * x[2] + 1 - x[1]
        return 0

    @numba.njit
    def compiled(x: Any) -> Any:
        g = np.empty(3)
        fill(x, g)
        return g

    signature = "intc(intc, CPointer(float64), CPointer(float64), voidptr)"
    native = numba.cfunc(signature)(lambda n, x, g, data: fill(x, g))
    starts = np.random.default_rng(0).uniform(-1.5, -0.5, (SOLVES, 3))
    few = starts[:SCIPY_SOLVES]
    runs = {
        "hybr loop, NumPy": (lambda: [optimize.root(tridiagonal, x0) for x0 in few], len(few)),
        "hybr loop, numba": (lambda: [optimize.root(compiled, x0) for x0 in few], len(few)),
        "numba, 1 thread": (lambda: qn.root_many(native, starts), SOLVES),
        "numba, 2 threads": (lambda: qn.root_many(native, starts, workers=2), SOLVES),
    }
    times = race(*(run for run, _ in runs.values()))
    return {name: took / runs[name][1] for name, took in zip(runs, times)}


class DenseSystem:
    params = [list(LIBRARIES), sizes(2, 10, 50, 1000)]
    param_names = ["solver", "n"]

    def time_solve(self, solver: str, n: int) -> None:
        LIBRARIES[solver].root(tridiagonal, -np.ones(n))


class SparseSystem:
    params = sizes(10_000, 100_000)
    param_names = ["n"]

    def time_solve(self, n: int) -> None:
        sparse_solve(n)()

    def track_iteration_over_solve_banded(self, n: int) -> float:
        return sparse_iteration(n)[1]

    def track_peak_memory(self, n: int) -> int:
        return peak_memory(sparse_solve(n))

    track_iteration_over_solve_banded.unit = "ratio"
    track_peak_memory.unit = "bytes"


class GridWithoutPattern:
    params = [list(MATRIX_FREE), GRIDS, list(SOURCES)]
    param_names = ["solver", "shape", "source"]

    def track_calls(self, solver: str, shape: tuple[int, ...], source: str) -> float:
        return grid_calls(solver, shape, source)

    track_calls.unit = "calls"


class SystemBatch:
    def setup(self) -> None:
        require(hasattr(qn, "root_many"))

    def track_time_over_hybr(self) -> float:
        seconds = batch_seconds()
        return seconds["numba, 1 thread"] / seconds["hybr loop, numba"]

    track_time_over_hybr.unit = "ratio"
