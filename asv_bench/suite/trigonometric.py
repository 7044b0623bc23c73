"""Whole solves of the trigonometric problem, for each form, kernel and family."""

from __future__ import annotations

import qnfast as qn
from qnfast import updates

from .common import SOLVERS, ours, own_time, peak_memory, sizes


class Trigonometric:
    params = [sizes(45, 100, 200, 500, 1000), list(SOLVERS)]
    param_names = ["n", "solver"]
    repeat, number, warmup_time, rounds = (1, 5, 5.0), 1, 0, 1

    def setup(self, n: int, solver: str) -> None:
        problem = qn.problems.trigonometric(n)
        self.solver, self.problem = SOLVERS[solver], (problem.fun_and_grad, problem.x0)

    def time_solve(self, n: int, solver: str) -> None:
        self.solver(*self.problem)

    def track_evaluations(self, n: int, solver: str) -> int:
        return self.solver(*self.problem).nfev

    def track_time_per_iteration(self, n: int, solver: str) -> float:
        return own_time(self.solver, *self.problem, maxiter=min(n, 100))

    def track_peak_memory(self, n: int, solver: str) -> int:
        return peak_memory(lambda: self.solver(*self.problem, maxiter=min(n, 300)))

    track_evaluations.unit = "evaluations"
    track_time_per_iteration.unit = "seconds"
    track_peak_memory.unit = "bytes"


FAMILIES = {
    **{
        name: name
        for name in (
            "bfgs",
            "dfp",
            "sr1",
            "ssbfgs",
            "ssbroyden",
            "fletcher-switch",
            "coope-price",
            "rbfgs",
            "rdfp",
            "conic",
        )
    },
    **{
        repr(update): update
        for update in (
            updates.Broyden(1.0),
            updates.Shanno(2.0),
            updates.Goldfarb(0.1),
            updates.Fletcher(0.5),
            updates.ConvexClass(0.5),
            updates.Greenstadt(),
            updates.Pearson(2),
            updates.Pearson(3),
        )
    },
    "Huang": updates.Huang(1, 1, 1, 1, 1),
    "Adachi": updates.Adachi((1, 0), (1, 0), (0, 1), (0, 1), reduced=True),
}


class Families:
    params = [sizes(45, 500), list(FAMILIES)]
    param_names = ["n", "method"]

    def setup(self, n: int, method: str) -> None:
        problem = qn.problems.trigonometric(n)
        self.solver = ours(method=FAMILIES[method], form="inverse")
        self.problem = problem.fun_and_grad, problem.x0

    def track_evaluations(self, n: int, method: str) -> int:
        return self.solver(*self.problem).nfev

    def track_time_per_iteration(self, n: int, method: str) -> float:
        return own_time(self.solver, *self.problem, maxiter=96)

    track_evaluations.unit = "evaluations"
    track_time_per_iteration.unit = "seconds"
