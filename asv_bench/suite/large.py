"""The limited form and the equation solver at large n."""

from __future__ import annotations

import numpy as np
from scipy import optimize

import qnfast as qn

from .common import (
    SOLVERS,
    diagonal_problem,
    own_time,
    peak_memory,
    sizes,
    tridiagonal,
    tridiagonal_pattern,
)


class Limited:
    params = [sizes(10_000, 1_000_000, small=100), [False, True], ["limited", "SciPy L-BFGS-B"]]
    param_names = ["n", "bounded", "solver"]

    def setup(self, n: int, bounded: bool, solver: str) -> None:
        self.fun, self.x0, bounds = diagonal_problem(n)
        self.keywords = {"bounds": bounds if bounded else None, "maxiter": 30}

    def track_time_per_iteration(self, n: int, bounded: bool, solver: str) -> float:
        return own_time(SOLVERS[solver], self.fun, self.x0, **self.keywords)

    def track_peak_memory(self, n: int, bounded: bool, solver: str) -> int:
        return peak_memory(lambda: SOLVERS[solver](self.fun, self.x0, **self.keywords))

    track_time_per_iteration.unit = "seconds"
    track_peak_memory.unit = "bytes"


class DenseSystem:
    params = [sizes(1000), ["qnfast", "SciPy hybr"]]
    param_names = ["n", "solver"]

    def time_solve(self, n: int, solver: str) -> None:
        (qn if solver == "qnfast" else optimize).root(tridiagonal, -np.ones(n))


class SparseSystem:
    params = sizes(10_000, 100_000)
    param_names = ["n"]

    def time_solve(self, n: int) -> None:
        qn.root(tridiagonal, -np.ones(n), jac_sparsity=tridiagonal_pattern(n))

    def track_peak_memory(self, n: int) -> int:
        return peak_memory(lambda: self.time_solve(n))

    track_peak_memory.unit = "bytes"
