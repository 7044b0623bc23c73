"""The limited form at large n."""

from __future__ import annotations

from .common import SOLVERS, diagonal_problem, own_time, peak_memory, sizes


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
