"""Times qnfast beside SciPy. docs/performance.md sums up the tables."""

from __future__ import annotations

import importlib.util
import subprocess
import sys
import time
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import optimize
from threadpoolctl import threadpool_limits

import qnfast as qn
from asv_bench.report import figure, run_sections, table
from asv_bench.suite import (
    batches,
    common,
    constrained,
    fits,
    large,
    plain_batches,
    small,
    sparse_constraints,
    sparse_fits,
    volatility,
)
from asv_bench.suite import equations as systems
from asv_bench.suite.common import SMALL, SOLVERS, own_time, race, sizes

NAMES = "default", "SciPy BFGS", "SciPy L-BFGS-B"
PATIENCE = 30  # a SciPy solve is cut short at this multiple of our time, after 10 s at least


def best_own_time(*arguments: Any, **keywords: Any) -> float:
    return min(own_time(*arguments, **keywords) for _ in range(1 if SMALL else 3))


def timed_solve(name: str, problem: Any, limit: float) -> tuple[float, float]:
    """The best time of a second's worth of solves, and the evaluations; NaN if cut short."""

    def fun(x: Any) -> Any:
        if time.perf_counter() > deadline:
            raise TimeoutError
        return problem.fun_and_grad(x)

    deadline = time.perf_counter() + max(limit, 10)
    try:
        start, result = time.perf_counter(), SOLVERS[name](fun, problem.x0)
    except TimeoutError:
        return max(limit, 10), np.nan
    took = time.perf_counter() - start
    if np.abs(result.jac).max() > 1e-5:
        print(f"({name} gave up at a gradient of {np.abs(result.jac).max():.0e} on {problem})")
    if took < 1:
        (took,) = race(partial(SOLVERS[name], problem.fun_and_grad, problem.x0))
    return took, result.nfev


@cache
def trigonometric_race(n: int, blas_threads: int | None) -> tuple[Any, Any]:
    """Geometric means over the seeds of each solver's time and evaluations."""
    runs = []
    for seed in range(3 if n <= 200 else 2 if n <= 500 else 1):
        problem = qn.problems.trigonometric(n, seed)
        with threadpool_limits(blas_threads):
            ours = timed_solve(NAMES[0], problem, np.inf)
            theirs = [timed_solve(name, problem, PATIENCE * ours[0]) for name in NAMES[1:]]
        runs.append([ours, *theirs])
    return tuple(np.exp(np.log(runs).mean(0)).T)


def trigonometric() -> None:
    """Whole solves with a NumPy objective: ours, SciPy's BFGS, and SciPy's L-BFGS-B.

    Geometric means over three seeds, two at n = 500 and one at n = 1000. A SciPy run is cut short
    at 30 times our time, or at 10 s if that is longer."""

    def row(n: int, blas_threads: int | None) -> list[Any]:
        times, calls = trigonometric_race(n, blas_threads)
        marks, faster = np.where(np.isnan(calls), ">", ""), 1 + np.argmin(times[1:])
        return [
            n,
            blas_threads or "default",
            " / ".join(f"{mark}{1e3 * t:,.1f}" for mark, t in zip(marks, times)),
            " / ".join(f"{c:.0f}" for c in calls),
            f"{marks[faster]}{times[faster] / times[0]:.0f}x",
        ]

    table(
        "n | BLAS threads | time, ms | evaluations | against the faster",
        [row(n, k) for k in (None, 1) for n in sizes(45, 200, 500, 1000)],
    )


def iteration() -> None:
    """Own time of a dense iteration on one thread, against dsymv and against dsymv + dsyr2."""

    def row(n: int) -> list[Any]:
        fun, x0, _ = common.diagonal_problem(n)
        own: Any = np.inf
        blas: Any = np.inf
        for _ in range(1 if SMALL else 60 if n <= 1000 else 4):
            blas = np.minimum(blas, race(*common.blas_calls(n), seconds=0.05))
            own = np.minimum(
                own,
                [
                    own_time(SOLVERS[name], fun, x0, maxiter=96 if n <= 2000 else 36)
                    for name in ("inverse, auto", "cholesky", "inverse, blas")
                ],
            )
        return [
            n,
            f"{1e6 * own[0]:,.0f}",
            *(f"{r:.2f}" for r in (own[0] / blas[0], *own / blas[1])),
        ]

    with threadpool_limits(1):
        table(
            'n | inverse, µs | ÷ dsymv | ÷ pair | Cholesky ÷ pair | kernel="blas" ÷ pair',
            map(row, sizes(200, 500, 1000, 2000, 4000, 8000)),
        )


def forms() -> None:
    """Own time per iteration in µs, and peak memory in n x n arrays, over 48 and 20 steps."""

    def cells(name: str, n: int) -> str:
        problem = qn.problems.trigonometric(n)
        given = SOLVERS[name], problem.fun_and_grad, problem.x0
        memory = common.peak_memory(partial(*given, maxiter=20)) / (8 * n * n)
        return f"{1e6 * best_own_time(*given, maxiter=48):,.0f} | {memory:.2f}"

    ns = sizes(45, 1000)
    table(
        "solver | " + " | ".join(f"µs, n = {n} | memory" for n in ns),
        ([name, *(cells(name, n) for n in ns)] for name in SOLVERS),
    )


def threads() -> None:
    """Time of 100 iterations with threads=2, against threads=1."""

    def ratio(fun: Any, x0: Any, form: str) -> str:
        one, two = race(
            *(partial(common.ours(form=form, threads=k, maxiter=100), fun, x0) for k in (1, 2)),
            seconds=3,
        )
        return f"{two / one:.2f}"

    (n,), (huge,) = sizes(3000), sizes(1_000_000)
    problem = qn.problems.trigonometric(n)
    table(
        "form and objective | ratio",
        [
            (
                f"inverse, n = {n}, threaded NumPy",
                ratio(problem.fun_and_grad, problem.x0, "inverse"),
            ),
            (f"inverse, n = {n}, one thread", ratio(*common.diagonal_problem(n)[:2], "inverse")),
            (
                f"limited, n = {huge}, one thread",
                ratio(*common.diagonal_problem(huge)[:2], "limited"),
            ),
        ],
    )


@cache
def limited_race(n: int, bounded: bool) -> tuple[float, float, float]:
    fun, x0, bounds = common.diagonal_problem(n)
    keywords = {"bounds": bounds if bounded else None, "maxiter": 30}
    measure = best_own_time if n <= 1_000_000 else own_time
    return (
        measure(SOLVERS["limited"], fun, x0, **keywords),
        measure(SOLVERS["SciPy L-BFGS-B"], fun, x0, **keywords) if n <= 1_000_000 else np.nan,
        common.peak_memory(partial(SOLVERS["limited"], fun, x0, **keywords)) / (8 * n),
    )


def limited() -> None:
    """Own time per iteration with maxcor=10, and peak memory with the objective's included."""
    table(
        "n | bounds active | ms | SciPy L-BFGS-B, ms | ratio | memory, vectors",
        (
            (
                f"{n:,}",
                "a third" if bounded else "none",
                f"{1e3 * ours:.2f}",
                f"{1e3 * theirs:.2f}",
                f"{ours / theirs:.2f}",
                f"{memory:.1f}",
            )
            for n in sizes(10**4, 10**6, 10**7, small=100)
            for bounded in (False, True)
            for ours, theirs, memory in [limited_race(n, bounded)]
        ),
    )
    (n,), peers = large.Streaming.params
    table(
        f"solver, n = {n:,} | own time ÷ two passes",
        ((name, f"{large.Streaming().track_time(n, name):.2f}") for name in peers),
    )


@cache
def batch_rates() -> dict[str, float]:
    runs = batches.batch_runs()
    times = race(*(run for run, _ in runs.values()), seconds=5)
    return {name: runs[name][1] / seconds for name, seconds in zip(runs, times)}


def numpy_batches() -> None:
    """Plain NumPy functions with no derivatives, on one core, with covariances for fits."""

    def row(name: str) -> list[str]:
        ours, theirs, share = plain_batches.workload_race(name)
        return [name, f"{1e6 * ours:.1f}", f"{theirs / ours:,.0f}x", f"{share:.2%}"]

    table("batch | µs a row | against a loop of SciPy | succeed", map(row, plain_batches.WORKLOADS))
    rows = 5 * plain_batches.ROWS
    workloads = {
        "peaks": plain_batches.peaks(50, rows),
        "lifetimes": plain_batches.lifetimes(rows // 5),
    }
    table(
        "batch | two threads over one",
        (
            (name, f"{plain_batches.gain_of_two_threads(each):.2f}")
            for name, each in workloads.items()
        ),
    )


def throughput() -> None:
    """Ten-variable Rosenbrock solves from random starts, and fixed costs."""
    rates = batch_rates()
    table(
        "how | solves a second | against SciPy",
        (
            (name, f"{rate:,.0f}", f"{rate / rates['SciPy loop']:.0f}x")
            for name, rate in rates.items()
        ),
    )
    table(
        "n | covariances over the solve, from values | with a gradient",
        (
            (n, *(f"{batches.covariance_share(n, exact):.2f}" for exact in (False, True)))
            for n in batches.Covariances.params[0]
        ),
    )
    calls, confirmed = (
        race(batches.empty_call(qn, tol), batches.empty_call(optimize, tol), seconds=3)
        for tol in (1e-5, None)
    )
    imports = race(
        *(
            partial(subprocess.run, [sys.executable, "-c", f"import {name}"], check=True)
            for name in ("qnfast", "scipy.linalg.cython_blas")
        ),
        seconds=3,
    )
    table(
        "cost | qnfast | SciPy | ratio",
        (
            (name, f"{unit * ours:.0f}", f"{unit * theirs:.0f}", f"{ours / theirs:.2f}")
            for name, unit, (ours, theirs) in (
                ("a call with tol=1e-5 that starts at its minimum, µs", 1e6, calls),
                ("the same with no tol, where we confirm the minimum, µs", 1e6, confirmed),
                ("Python and the import (SciPy's is scipy.linalg.cython_blas), ms", 1e3, imports),
            )
        ),
    )


def small_problems() -> None:
    """Rosenbrock batches on one thread, native and vectorized, against a bare BFGS in numba.

    That has no safeguards, and its objective inlined. The plain NumPy function has no gradient, and
    its minima are measured. The others stop at gtol=1e-5."""
    table(
        "n | ns an evaluation | time ÷ bare BFGS | plain NumPy, with no gradient or tolerance",
        (
            (n, f"{ns:.0f}", f"{ratio:.2f}", f"{small.recorded_race(n):.2f}")
            for n in small.SIZES
            for ns, ratio in [small.small_race(n)]
        ),
    )

    def row(n: int) -> list[Any]:
        (own, whole), (peer, met) = small.vectorized_race(n), small.optimistix_race(n)
        return [n, f"{own:.1f}", f"{whole:.1f}", f"{peer:.2f}", f"{100 * met:.0f}"]

    table(
        "n | own time ÷ bare BFGS | with the objective | optimistix's time ÷ ours | its % solved",
        map(row, small.VECTORIZED_SIZES),
    )
    table(
        "rows | working memory, MiB",
        ((f"{m:,}", f"{small.working_memory(m) / 2**20:.1f}") for m in sizes(10**4, 10**6)),
    )


@cache
def root_race(n: int, system: Any = systems.tridiagonal) -> list[float]:
    return race(*systems.dense_solves(n, system), seconds=4)


def equations() -> None:
    """Broyden's tridiagonal system from x = -1, with each library's defaults.

    Neither is told of the zeros, but our factorization skips them, so "full" leaves none."""

    def dense(n: int, name: str = "tridiagonal") -> list[Any]:
        system = getattr(systems, name)
        ours, theirs = root_race(n, system)
        counts = " / ".join(str(solve().nfev) for solve in systems.dense_solves(n, system))
        return [n, name, counts, f"{1e3 * ours:.3g}", f"{ours / theirs:.2f}"]

    def banded(n: int) -> list[Any]:
        solve = systems.sparse_solve(n)
        return [
            f"{n:,}",
            solve().nfev,
            f"{1e3 * race(solve)[0]:.0f}",
            *(f"{ratio:.1f}" for ratio in systems.sparse_iteration(n)),
            f"{common.peak_memory(solve) / 2**20:.0f}",
        ]

    table(
        "n | Jacobian | evaluations, ours / hybr | ms | of hybr's time",
        [*map(dense, sizes(2, 10, 50, 1000)), *(dense(n, "full") for n in sizes(1000))],
    )
    table(
        "n, with a pattern | evaluations | ms | an iteration: own time | all told | MiB",
        map(banded, sizes(10**5, 10**6)),
    )
    seconds = systems.batch_seconds()
    loops = [took for name, took in seconds.items() if "hybr" in name]
    table(
        "a batch, n = 3 | µs a solve | against the NumPy loop | against the numba loop",
        [
            [name, f"{1e6 * took:.3g}", *(f"{loop / took:.1f}x" for loop in loops)]
            for name, took in seconds.items()
        ],
    )


def portfolios() -> None:
    """Whole solves, against SLSQP's time to the same value."""
    table(
        "n | ms, ours / SLSQP | evaluations | against SLSQP",
        (
            (
                n,
                f"{1e3 * ours:,.0f} / {1e3 * theirs:,.0f}",
                f"{calls} / {more}",
                f"{theirs / ours:.0f}x",
            )
            for n in constrained.PortfolioAgainstSLSQP.params
            for ours, calls, theirs, more in [constrained.portfolio_race(n)]
        ),
    )
    (n,) = sizes(100_000)
    solve = constrained.our_solve(n)
    vectors = common.peak_memory(solve) / (8 * n)
    table(
        "n | ms | evaluations | memory, vectors",
        [(f"{n:,}", f"{1e3 * race(solve)[0]:,.0f}", solve().nfev, f"{vectors:.0f}")],
    )


def sparse_problems() -> None:
    """Calls and seconds. A dash is a failure, or a run of over 30 s. Ipopt needs cyipopt."""
    solvers = sparse_constraints.SOLVERS

    def cells(name: str, n: int) -> str:
        runs = (sparse_constraints.measure(solve, name, n) for solve in solvers.values())
        return " | ".join(f"{calls:.0f} | {seconds:.2f}" for calls, seconds in runs)

    table(
        "problem | n | " + " | ".join(f"{name}'s calls | s" for name in solvers),
        (
            (name, f"{n:,}", cells(name, n).replace("nan", "-"))
            for name in sparse_constraints.PROBLEMS
            for n in sparse_constraints.SIZES
        ),
    )


def without_derivatives() -> None:
    """Calls against SLSQP's where both are right: arch's fits, and weights on a simplex."""
    rows = {f"simplex, n = {n}": constrained.simplex_calls(n) for n in sizes(10, 30)}
    if importlib.util.find_spec("arch"):
        rows["arch"] = volatility.calls_where_right()
    table(
        "problems | right, ours / SLSQP | calls",
        (
            (
                name,
                "{} / {} of {}".format(*np.isfinite(calls).sum(axis=1), calls.shape[1]),
                f"{common.calls_ratio(*calls):.2f}",
            )
            for name, calls in rows.items()
        ),
    )


def curve_fits() -> None:
    """A Gaussian peak with four parameters on 50 points, by differences and with covariances."""

    def row(name: str) -> list[str]:
        ours, theirs = fits.curve_race(name)
        return [name, f"{1e6 * ours:.1f} / {1e6 * theirs:.0f}", f"{theirs / ours:.1f}x"]

    table("fits | µs a fit, ours / SciPy | against SciPy", map(row, fits.CurveFits.params))


def residuals() -> None:
    """The trigonometric problem as least squares. Geometric means over three seeds."""

    def row(n: int, exact: bool) -> list[Any]:
        runs = [fits.trigonometric_race(n, exact, seed) for seed in range(3)]
        times = np.exp(np.log(runs).mean(axis=0))
        shown = " / ".join(f"{1e3 * time:,.1f}" for time in times)
        return [n, "given" if exact else "differences", shown, f"{min(times[1:]) / times[0]:.1f}x"]

    table(
        "n | Jacobian | ms, ours / lm / trf | against the faster",
        (row(n, exact) for exact in (True, False) for n in sizes(45, 200, 500)),
    )


def sparse_residuals() -> None:
    """Sparse Jacobians of 40,000 columns, with each library's defaults."""

    def cells(name: str) -> list[str]:
        runs = (sparse_fits.seconds(name, cubic) for cubic in (0, 0.1))
        return [name, *(f"{1e3 * ours:,.0f} / {1e3 * theirs:,.0f}" for ours, theirs in runs)]

    table("pattern | linear: ms, ours / SciPy | nonlinear", map(cells, sparse_fits.PATTERNS))


def chart() -> None:
    """Draws the README's chart, docs/headline.svg. Of two thread settings, it takes our worse."""
    if SMALL:
        return
    bars = {
        f"trigonometric solve, n = {n}": min(
            min(times[1:]) / times[0] for k in (None, 1) for times in [trigonometric_race(n, k)[0]]
        )
        for n in (45, 500, 1000)
    }
    ours, theirs, _ = limited_race(10**6, False)
    bars["L-BFGS iteration, n = 1,000,000"] = theirs / ours
    ours, theirs = root_race(1000, systems.full)
    bars["dense equations, n = 1000"] = theirs / ours
    for label, name in ("curve fits", "peaks of 50 points"), ("likelihoods", "Weibull lifetimes"):
        ours, theirs, _ = plain_batches.workload_race(name)
        bars[f"a batch of {label} in NumPy"] = theirs / ours
    bars["a batch of numba solves"] = batch_rates()["numba, 1 thread"] / batch_rates()["SciPy loop"]

    def draw(page: Any) -> None:
        ax = page.subplots()
        drawn = ax.barh(list(bars), np.array(list(bars.values())) - 1, left=1, color="#2a6fb0")
        ax.bar_label(drawn, [f"{ratio:.0f}x" for ratio in bars.values()], padding=3)
        ax.set(
            xscale="log",
            xlim=(1, 1.5 * max(bars.values())),
            xlabel="times faster than SciPy's fastest method",
        )
        ax.xaxis.set_major_formatter("{x:.0f}")
        ax.invert_yaxis()
        ax.spines[["top", "right"]].set_visible(False)

    figure("headline.svg", draw, (7, 2.9))


if __name__ == "__main__":
    run_sections(
        __doc__,
        trigonometric,
        iteration,
        forms,
        threads,
        limited,
        numpy_batches,
        throughput,
        small_problems,
        equations,
        portfolios,
        sparse_problems,
        without_derivatives,
        curve_fits,
        residuals,
        sparse_residuals,
        chart,
    )
