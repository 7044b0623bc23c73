"""Scales the quadratic subproblem, solves it by the interior-point method, and unscales the result.

B is the limited-memory Hessian approximation, and `B.lengths` holds a scale for each variable. The
subproblem's step d is solved for in the scaled form p = d / B.lengths. In these variables, the
initial matrix of B is the identity. The rows of the Jacobian A are scaled to unit length.

If most variables seem to have an active bound, they are fixed at that bound and left out. A
variable is "wrongly fixed" if the multiplier of its bound then has the wrong sign.

The "regularization" is the 1e-11 that interior.pyx adds to the diagonal of its Newton matrix.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qnfast._base.inputs import Array
from qnfast._models.saddle_point.iterative import dot
from qnfast._solvers.constrained.sparse.interior import Program
from qnfast._solvers.constrained.sparse.matrices import stacked
from qnfast._solvers.constrained.sparse.pairs import Pairs
from qnfast._solvers.constrained.sparse.system import SaddlePointSystem

# A variable is fixed at a bound if the magnitude of its reduced cost exceeds FIXING_RATIO times its
# distance to that bound. The reduced cost is its entry in the gradient of the Lagrangian.
FIXING_RATIO = 10
# Wrongly fixed variables are tolerated if the sum of their squared multipliers is at most
# MAX_LOST_FRACTION * p'Bp.
MAX_LOST_FRACTION = 0.1
# Variables are left out only if more than this fraction of them are fixed. Otherwise the smaller
# system does not repay the cost of a new fill-reducing ordering.
MIN_FIXED_FRACTION = 0.75
# The maximum number of solves with variables left out. After each solve, the wrongly fixed
# variables are freed. If no solve succeeds, the subproblem is solved with all its variables.
MAX_ROUNDS = 3
# STEP_TOLERANCE is the relative constraint violation allowed in the main SQP step. ASIDE_TOLERANCE
# applies to auxiliary directions, such as a second-order correction. That tolerance is looser,
# because these directions are later shortened, and their feasible set often has no interior.
STEP_TOLERANCE, ASIDE_TOLERANCE = 1e-10, 1e-6
SNAP_DISTANCE = 1e-12  # a variable within this relative distance of an active bound is put on it
# A constraint that may be violated has the penalty violation^2 / (2 * softness). This lower limit
# on the softness keeps the penalty finite. The limit is well above the regularization.
MIN_SOFTNESS = 1e-9
# If the constraints seem to conflict, Jacobian columns with a norm below MIN_COLUMN_NORM are scaled
# up to that norm. Its square is far above the regularization.
MIN_COLUMN_NORM = 1e-3

# Four arrays, each with one entry for every constraint and then one for every variable's bounds.
# They hold the lower limits, the upper limits, the caps on |multiplier|, and the typical
# magnitudes.
Limits = tuple[Array, Array, Array, Array]


class Solution(NamedTuple):
    d: Array
    u: Array
    side: Any
    curvature: float  # d'Bd


class SparseSolver:
    """Solves a sequence of subproblems. The fill-reducing ordering is reused for as long as the
    Jacobian keeps its sparsity pattern."""

    def __init__(self, watch: Callable[[], None]) -> None:
        self.watch = watch
        self.system: SaddlePointSystem | None = None
        self.tolerance = STEP_TOLERANCE

    def solve(
        self, B: Pairs, A: Any, g: Array, given: Limits, warm: Array | None, aside: bool
    ) -> Solution | None:
        """Solves one subproblem, or returns None if its constraints conflict. `warm` is a guess of
        the multipliers. `aside` is true for an auxiliary direction, and false for the main SQP
        step."""
        self.tolerance = ASIDE_TOLERANCE if aside else STEP_TOLERANCE
        with np.errstate(all="ignore"):
            try:
                found = self._solve(B, A, g, given, warm)
                return found or self._solve_equilibrated(B, A, g, given)
            except np.linalg.LinAlgError:
                return None

    def _solve_equilibrated(self, B: Pairs, A: Any, g: Array, given: Limits) -> Solution | None:
        """Solves again with the Jacobian's tiny columns scaled up. If that succeeds, B keeps the
        new scaling. The regularization swamps tiny columns, which can make consistent constraints
        seem to conflict."""
        scaled = A.multiply(B.lengths).tocsr()
        squares = scaled.multiply(scaled)
        rows = np.ravel(squares.sum(axis=1))  # In SciPy 1.11, the sum is a column matrix.
        columns = np.sqrt(np.nan_to_num(1 / rows, posinf=0) @ squares)
        factors = np.where(columns > 0, np.maximum(MIN_COLUMN_NORM / columns, 1), 1)
        if factors.max() == 1:
            return None
        B.rescale(factors)
        found = self._solve(B, A, g, given, None)
        if found is None:
            B.rescale(1 / factors)
        return found

    def _solve(
        self, B: Pairs, A: Any, g: Array, given: Limits, warm: Array | None
    ) -> Solution | None:
        low, high, cap, scale = given
        m, rows = A.shape[0], np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
        entries = A.data * B.lengths[A.indices]
        norms = np.concatenate([np.sqrt(np.bincount(rows, entries**2, m)), B.lengths])
        if np.any((norms == 0) & (cap == np.inf) & ((low > 0) | (high < 0))):
            return None
        kept = (cap > 0) & (norms > 0)
        norms[norms == 0] = 1
        limits = np.array([low, high, np.zeros(len(cap)), scale]) / norms
        limits[:2, ~kept] = [[-np.inf], [np.inf]]
        # `cap` limits the multiplier of a constraint. If `cap` is finite, the constraint may be
        # violated at a quadratic penalty. The slope of that penalty at d = 0 is set to `cap`.
        if (elastic := kept & (cap < np.inf)).any():
            violation = np.maximum(limits[0], -limits[1])
            limits[2, elastic] = np.maximum(violation / (cap * norms), MIN_SOFTNESS)[elastic]
        scaled = sparse.csr_array((entries / norms[rows], A.indices, A.indptr), shape=A.shape)
        warm = warm * norms if warm is not None and warm.any() else None
        found = self._solve_reduced(B, scaled, g * B.lengths, limits, warm)
        if found is None:
            return None
        p, u, side = found
        d, bound = p * B.lengths, np.where(side[m:] > 0, low[m:], high[m:])
        # alone[j] is true if variable j appears in no constraint, apart from ignored ones.
        alone = np.bincount(A.indices, kept[rows], len(d)) == 0
        snaps = (side[m:] != 0) & (alone | (np.abs(d - bound) <= SNAP_DISTANCE * scale[m:]))
        d = np.clip(np.where(snaps, bound, d), low[m:], high[m:])
        return Solution(d, u / norms, side, dot(p, B.times(p)))

    def _solve_reduced(
        self, B: Pairs, A: Any, g: Array, limits: Array, warm: Array | None
    ) -> tuple[Array, Array, Any] | None:
        (m, n), (U, values) = A.shape, B.terms()
        cost = g if warm is None else g - warm[:m] @ A
        bound = np.where(cost > 0, limits[0, m:], limits[1, m:])
        pinned = limits[0, m:] == limits[1, m:]
        fixed = pinned if warm is None else pinned | (np.abs(cost) > FIXING_RATIO * np.abs(bound))
        for _ in range(MAX_ROUNDS):
            if not MIN_FIXED_FRACTION * n < np.count_nonzero(fixed) < n:
                break
            p, free = np.where(fixed, bound, 0), np.flatnonzero(~fixed)
            kept, Bp = np.concatenate([np.arange(m), m + free]), B.times(p)
            rest = np.ascontiguousarray(limits[:, kept])
            rest[:2, :m] -= A @ p
            parts = stacked([A[:, free]], len(free)), U.take(free, 1), values, (g + Bp)[free], rest
            program = self._program(*parts, np.abs(cost * p).sum())
            found = program.solve(None if warm is None else warm[kept], self.tolerance)
            if found is None:
                break
            p[free] = found[0]
            Bp, side = B.times(p), np.concatenate([found[2][:m], np.where(cost > 0, 1, -1)])
            u = np.concatenate([found[1][:m], g + Bp - found[1][:m] @ A])
            wrong = fixed & ~pinned & (u[m:] * cost < 0)
            if dot(u[m:][wrong], u[m:][wrong]) <= MAX_LOST_FRACTION * dot(p, Bp):
                u[m:][wrong] = side[m:][wrong] = 0
                u[kept], side[kept] = found[1:]
                return p, u, side.astype(np.int8)
            fixed = fixed & ~wrong
        program = self._program(A, U, values, g, limits, 0)
        found = program.solve(warm, self.tolerance)
        return found if found or warm is None else program.solve(None, self.tolerance)

    def _program(self, A: Any, *parts: Any) -> Program:
        if self.system is None or not self.system.factor.fits(A):
            self.system = SaddlePointSystem(A, self.watch)
        return Program(self.system, A, *parts)
