"""Batches of small problems, against a bare BFGS in numba with its objective inlined."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import qnfast as qn

from .batches import rosenbrock_rows
from .common import SMALL, peak_memory, race, sizes
from .plain_bfgs import native, plain

SIZES = sizes(2, 4, 10, 30, small=2)
VECTORIZED_SIZES = sizes(2, 10, small=2)
ROWS = 20 if SMALL else 20_000


def random_starts(rows: int, n: int) -> Any:
    return np.random.default_rng(1).uniform(-2, 2, (rows, n))


def small_race(n: int) -> tuple[float, float]:
    """Our nanoseconds an evaluation on one thread, and our time over the bare method's."""
    starts = random_starts(ROWS, n)
    ours = partial(qn.minimize_many, native, starts, gtol=1e-5)
    plain(starts[:1])
    own, bare = race(ours, partial(plain, starts), seconds=2)
    return 1e9 * own / ours().nfev.sum(), own / bare


def recorded_race(n: int) -> float:
    """Our time from the plain function, with the measurement of each minimum, over the bare one."""

    def valley(x: Any) -> Any:
        return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    plain((starts := random_starts(ROWS, n))[:1])
    own, bare = race(partial(qn.minimize_many, valley, starts), partial(plain, starts), seconds=2)
    return own / bare


def vectorized(starts: Any, fun: Any = rosenbrock_rows) -> Any:
    return qn.minimize_many(fun, starts, gtol=1e-5, vectorized=True)


def vectorized_race(n: int) -> tuple[float, float]:
    """Our own time, and our whole time with a NumPy objective, over the bare method's whole."""
    starts, inside, own = random_starts(ROWS, n), [], []

    def timed(X: Any) -> Any:
        start = time.perf_counter()
        value = rosenbrock_rows(X)
        inside.append(time.perf_counter() - start)
        return value

    def ours() -> None:
        inside.clear()
        start = time.perf_counter()
        vectorized(starts, timed)
        own.append(time.perf_counter() - start - sum(inside))

    plain(starts[:1])
    whole, bare = race(ours, partial(plain, starts), seconds=3)
    return min(own) / bare, whole / bare


def working_memory(rows: int) -> int:
    """Bytes at the peak of a vectorized batch at n = 2, beyond those that its result keeps."""
    starts, kept = random_starts(rows, 2), []
    peak = peak_memory(lambda: kept.append(vectorized(starts)))
    batch = kept[0]
    columns = batch.x, batch.jac, batch.fun, batch.hess_inv, batch.nfev.base
    return peak - sum(column.nbytes for column in columns)


def optimistix_solver() -> Callable[[Any], Any] | None:
    """Its BFGS under jax.vmap, in double precision, from starts to minima; if it is installed.
    It has no gradient test. Its tolerance is such that nearly all rows meet ours at n = 2."""
    try:
        import jax
        import optimistix
    except ImportError:
        return None
    jax.config.update("jax_enable_x64", True)

    def rosenbrock(x: Any, args: None) -> Any:
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    def solve(x0: Any) -> Any:
        method = optimistix.BFGS(rtol=1e-6, atol=1e-6)
        return optimistix.minimise(rosenbrock, method, x0, max_steps=2000, throw=False).value

    compiled = jax.jit(jax.vmap(solve))
    return lambda starts: np.asarray(compiled(starts))


def optimistix_race(n: int) -> tuple[float, float]:
    """Its time over our whole vectorized time, and the share of its rows within our tolerance."""
    solve, starts = optimistix_solver(), random_starts(ROWS, n)
    if solve is None:
        return np.nan, np.nan
    gradients = rosenbrock_rows(solve(starts))[1]  # and it is compiled
    ours, theirs = race(partial(vectorized, starts), partial(solve, starts), seconds=3)
    return theirs / ours, np.mean(np.abs(gradients).max(axis=1) <= 1e-5)


class Vectorized:
    params = VECTORIZED_SIZES
    param_names = ["n"]

    def track_own_time(self, n: int) -> float:
        return vectorized_race(n)[0]

    def track_time_over_optimistix(self, n: int) -> float:
        return 1 / optimistix_race(n)[0]

    track_own_time.unit = "times a bare BFGS"
    track_time_over_optimistix.unit = "ratio"


class VectorizedMemory:
    params = sizes(10_000, 1_000_000)
    param_names = ["rows"]
    unit = "bytes"

    def track_working_memory(self, rows: int) -> int:
        return working_memory(rows)


class SmallProblems:
    params = SIZES
    param_names = ["n"]
    unit = "times a bare BFGS"

    def track_time(self, n: int) -> float:
        return small_race(n)[1]
