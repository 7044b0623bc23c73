"""The solvers, problems and measurements that all benchmarks share."""

from __future__ import annotations

import os
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize
from scipy.linalg import blas

import qnfast as qn

SMALL = os.environ.get("QNFAST_BENCH_SMALL") == "1"
Solver = Callable[..., Any]


def sizes(*full: int, small: int = 12) -> list[int]:
    return [small] if SMALL else list(full)


def has_constraints() -> bool:
    """asv runs this suite on older commits too."""
    return hasattr(qn.Reason, "INFEASIBLE")


def require(available: bool) -> None:
    """In a `setup`, makes asv skip the benchmark on a commit that lacks its subject."""
    if not available:
        raise NotImplementedError


def calls_ratio(own: Any, baseline: Any) -> float:
    """The geometric mean, where both are finite."""
    both = np.isfinite(own + baseline)
    return float(np.exp(np.mean(np.log(own[both] / baseline[both]))))


def ours(**keywords: Any) -> Solver:
    return partial(qn.minimize, jac=True, gtol=1e-5, **keywords)


def scipys(method: str) -> Solver:
    """Stops on the gradient alone, at 1e-5, as ours does."""
    options = {"ftol": 0, "maxfun": 10**7} if method == "L-BFGS-B" else {}

    def solve(fun: Any, x0: Any, maxiter: int = 10**7, bounds: Any = None, **more: Any) -> Any:
        return optimize.minimize(
            fun,
            x0,
            jac=True,
            method=method,
            bounds=bounds,
            options=options | {"maxiter": maxiter} | more,
        )

    return solve


SOLVERS = {
    "default": ours(),
    **{
        f"{form}, {kernel}": ours(method="bfgs", form=form, kernel=kernel)
        for form in ("inverse", "direct")
        for kernel in ("auto", "blas")
    },
    **{form: ours(method="bfgs", form=form) for form in ("cholesky", "compact", "limited")},
    "SciPy BFGS": scipys("BFGS"),
    "SciPy L-BFGS-B": scipys("L-BFGS-B"),
}


def race(*calls: Callable[[], Any], seconds: float = 1.0) -> list[float]:
    """The best time of each call. They take turns, so that noise reaches them all alike."""
    best, spent = [np.inf] * len(calls), [0.0] * len(calls)
    while min(spent) < (1e-9 if SMALL else seconds):
        k = int(np.argmin(spent))
        start = time.perf_counter()
        calls[k]()
        took = time.perf_counter() - start
        best[k], spent[k] = min(best[k], took), spent[k] + took
    return best


def own_time(solver: Solver, fun: Any, x0: Any, **keywords: Any) -> float:
    """Seconds per iteration spent between evaluations, over the last two thirds of a run."""
    stamps = []

    def stamped(x: Any) -> Any:
        start = time.perf_counter()
        value = fun(x)
        stamps.append((start, time.perf_counter()))
        return value

    result = solver(stamped, x0, **keywords)
    starts, ends = np.transpose(stamps)
    gaps = starts[1:] - ends[:-1]
    return float(gaps[len(gaps) // 3 :].mean() * len(gaps) / result.nit)


def peak_memory(call: Callable[[], Any]) -> int:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def blas_calls(n: int) -> tuple[Callable[[], Any], Callable[[], Any]]:
    """One dsymv, and a dsymv followed by a dsyr2."""
    A, x = np.asfortranarray(np.eye(n)), np.ones(n)
    return (
        lambda: blas.dsymv(1.0, A, x, lower=1),
        lambda: blas.dsyr2(1e-12, blas.dsymv(1.0, A, x, lower=1), x, a=A, lower=1, overwrite_a=1),
    )


def diagonal_problem(n: int) -> tuple[Any, Any, Any]:
    """A cheap, slowly converging quadratic, its start, and bounds that hold a third of x."""
    curvature = np.geomspace(1, 1e5, n)

    def fun(x: Any) -> Any:
        g = curvature * x
        return 0.5 * np.einsum("i,i", x, g), g

    lower = np.where(np.arange(n) % 3 == 0, 1.0, -np.inf)
    return fun, np.ones(n), optimize.Bounds(lower, np.full(n, np.inf))
