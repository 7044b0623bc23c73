"""Preconditioned conjugate gradients (Nocedal and Wright, algorithm 5.3), which give way to a
factor once that would be cheaper than the iterations still to come.

A factor fills in on a random pattern, where conjugate gradients are quick, and stays sparse on a
chain or a grid, where they may be slow. Both costs are counted in multiplications, never timed, so
a run repeats exactly.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qnfast._base.inputs import Array
from qnfast._models.saddle_point.factor import Factor

# Measured costs, in units of one multiplication in the factorization.
ITERATION_COST = 1.5  # of one iteration, for each entry, row and column of A
CALL_COST = 30_000  # of one iteration's calls to NumPy
ORDERING_COST = 1500  # for each entry of A; tripled, since the order may show that no factor pays
QUICK_SOLVE = 100  # a factor that costs no more than 100 iterations is cheap
MAX_FORECAST = 8  # the iterations still to come are estimated as at most 8 times those done
MOST_SWEEPS = 10  # iterations allowed for each unknown. In exact arithmetic 1 would do


def dot(a: Array, b: Array) -> float:
    """Without waking the threads of BLAS."""
    return float(np.einsum("i,i", a, b))


class System(NamedTuple):
    """A positive semidefinite matrix M, and a preconditioner P that approximates it."""

    times: Callable[[Array], tuple[Array, float]]  # from d to M d and d'M d
    precondition: Callable[[Array], Array]  # inv(P) r
    rounding: float  # the rounding error of a right side r, in the norm sqrt(r' inv(P) r)
    remembered: int = 1  # each direction is made conjugate to so many earlier ones


class Solution(NamedTuple):
    z: Array
    solved: bool  # its residual has met the test
    iterations: int
    wants_factor: bool = False


class ConjugateGradients:
    def __init__(self, A: Any, watch: Callable[[], None], may_factor: bool = True) -> None:
        """For matrices M whose product with a vector takes one with A and one with A'."""
        self.watch, self.factor = watch, Factor(A, watch) if may_factor else None
        self.entries = A.nnz if may_factor else 0
        self.cost = ITERATION_COST * (self.entries + sum(A.shape)) + CALL_COST
        self.iterations = 0  # summed over all solves

    def solve(self, M: System, v: Array, rtol: float, most: int, yields: bool = False) -> Solution:
        """Iterates until |v - M z| <= rtol |v| + rounding, at most `most` times. If `yields`,
        it also stops once a factor would be cheaper."""
        z, residual, direction = np.zeros(len(v)), v.copy(), M.precondition(v)
        first = least = math.sqrt(abs(dot(v, direction)))
        goal = rtol * first + M.rounding
        earlier: deque[tuple[Array, Array, float]] = deque(maxlen=M.remembered)
        for k in range(most):
            if least <= goal:
                return Solution(z, True, k)
            if yields and self._factor_pays(k, first, least, goal):
                return Solution(z, False, k, wants_factor=True)
            for d, product, curvature in earlier:
                direction -= dot(direction, product) / curvature * d
            product, curvature = M.times(direction)
            if not 0 < curvature < math.inf:
                return Solution(z, False, k)
            alpha = dot(residual, direction) / curvature
            z += alpha * direction
            residual -= alpha * product
            earlier.append((direction, product, curvature))
            direction = M.precondition(residual)
            least = min(least, math.sqrt(abs(dot(residual, direction))))
            self.iterations += 1
            self.watch()
        return Solution(z, bool(least <= goal), most)

    def factor_is_cheap(self) -> bool:
        """Whether it costs no more than a quick solve without one."""
        return self.factor is not None and self.factor.costs_at_most(
            QUICK_SOLVE * self.cost, ORDERING_COST * self.cost
        )

    def _factor_pays(self, done: int, first: float, least: float, goal: float) -> bool:
        """Assumes that the residual goes on shrinking at its mean rate. An order of elimination
        serves all solves, so its cost is weighed against the iterations of all of them."""
        forecast = math.log(goal / least) / math.log(least / first) if least < first else math.inf
        to_come = self.cost * done * min(forecast, MAX_FORECAST)
        in_all = self.cost * self.iterations + to_come
        return (
            self.factor is not None
            and in_all >= ORDERING_COST * self.entries
            and self.factor.costs_at_most(to_come, in_all / 2)
        )
