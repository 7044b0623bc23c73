"""`python -m qnfast`: minimizes a trigonometric problem, beside SciPy on request."""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

import qnfast as qn


def _timed(solve: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the best time of as many runs as fit in about half a second."""
    times: list[float] = []
    while sum(times) < 0.5:
        start = time.perf_counter()
        result = solve()
        times.append(time.perf_counter() - start)
    return result, min(times)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m qnfast",
        description="Minimize a Fletcher-Powell trigonometric problem to a gradient of 1e-5.",
    )
    parser.add_argument("--n", type=int, default=200, help="number of variables (default: 200)")
    parser.add_argument("--method", help="a method's name, such as bfgs, ssbroyden or l-bfgs")
    parser.add_argument("--seed", type=int, default=0, help="of the problem (default: 0)")
    parser.add_argument("--compare", action="store_true", help="time SciPy's two methods too")
    given = parser.parse_args(argv)
    try:
        problem = qn.problems.trigonometric(given.n, given.seed)
        common: dict[str, Any] = {"fun": problem.fun_and_grad, "x0": problem.x0, "jac": True}
        ours = _timed(partial(qn.minimize, **common, method=given.method, gtol=1e-5))
    except ValueError as error:
        parser.error(str(error))

    def show(name: str, result: Any, seconds: float) -> None:
        print(
            f"{name:<24}{result.nit:>11}{result.nfev:>13}{result.fun:>10.1e}"
            f"{np.abs(result.jac).max():>10.1e}{1e3 * seconds:>12.2f}{seconds / ours[1]:>7.1f}x"
        )

    print(f"Trigonometric problem, n = {given.n}, seed {given.seed}")
    print(f"{'':<24} iterations  evaluations         f  gradient     time/ms   ratio")
    show(f"qnfast {ours[0].method}", *ours)
    if given.compare:
        from scipy.optimize import minimize

        limits = {"ftol": 0, "maxiter": 10**6, "maxfun": 10**6}
        for name, options in (("BFGS", {}), ("L-BFGS-B", limits)):
            show(
                f"SciPy {name}", *_timed(partial(minimize, **common, method=name, options=options))
            )
    print(ours[0].message)
    return 0 if ours[0].success else 1


if __name__ == "__main__":
    sys.exit(main())
