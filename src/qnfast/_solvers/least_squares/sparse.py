"""A Jacobian that is sparse, or only an operator, with its columns scaled to length 1.

The system (J'J + diag(shift)) z = v is solved by conjugate gradients. `shift` is the
Levenberg-Marquardt damping. The preconditioner is diagonal at first. If factoring would be faster,
the preconditioner becomes a sparse factorization of

    [ diag(shift)   J' ]
    [ J            -I  ]

With that factorization, one or two iterations are usually enough.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from qnfast._base.inputs import Array, is_operator
from qnfast._models.saddle_point.compiled import normal_product
from qnfast._models.saddle_point.iterative import (
    MOST_SWEEPS,
    ConjugateGradients,
    Solution,
    System,
    dot,
)

EPSILON = float(np.finfo(float).eps)
# Before factoring, REGULARIZATION * `row_sums` is added to `shift`. The factorization then keeps 3
# correct digits, whatever the order of its pivots.
REGULARIZATION = 1e-13
# Conjugate gradients stop at these values of |residual| / |v|. The tight limit applies when `shift`
# is 0, because the convergence tests of the fit rely on that step.
TIGHT_RESIDUAL, LOOSE_RESIDUAL = 1e-8, 1e-3
# The limit on iterations that use the factorization as a preconditioner. Each iteration corrects
# about one direction that REGULARIZATION has distorted.
MAX_REFINEMENTS = 100
# An operator's column norms are estimated from this many random products, with an error near 1/6.
SAMPLES = 16


class SparseJacobian:
    J: Any
    transposed: Any
    solver: Any = None
    step_iterations = 1
    undamped: Solution
    rounding: float  # the rounding error of an entry of J'r, where |r| = 1
    # The row sums of abs(J)' abs(J), with a floor of 1. The largest sum is a bound on norm(J'J).
    row_sums: Array

    def __init__(self, may_factor: bool, watch: Callable[[], None]) -> None:
        self.may_factor, self.watch = may_factor, watch
        # The result of `_to_factor` at the last factorization: the entries of J, and the diagonal.
        self.factored: tuple[Array, ...] = ()
        # `undamped` caches the last solution for shift = 0. `undamped_for` holds its v and `free`.
        self.undamped_for: tuple[Array, ...] = ()

    def load(self, matrix: Any, slopes: Array | None) -> Array:
        """Sets J to diag(slopes) @ matrix, and scales the columns of J to length 1. Returns their
        lengths before the scaling."""
        slopes = np.ones(matrix.shape[0]) if slopes is None else slopes.copy()
        load = self._load_operator if is_operator(matrix) else self._load_matrix
        with np.errstate(all="ignore"):
            norms = load(matrix, slopes)
        self.may_factor &= not is_operator(matrix)
        if not (self.may_factor and self.solver and self.solver.factor.fits(self.J)):
            self.solver = ConjugateGradients(self.J, self.watch, self.may_factor)
            self.factored = ()
        self.undamped_for = ()
        return norms

    def _load_matrix(self, matrix: Any, slopes: Array) -> Array:
        J, n = sparse.csr_array(matrix), matrix.shape[1]
        entries = J.data * np.repeat(slopes, np.diff(J.indptr))
        unit = np.abs(entries).max(initial=0) or 1
        norms: Array = unit * np.sqrt(np.bincount(J.indices, (entries / unit) ** 2, n))
        entries /= np.where(norms > 0, norms, 1)[J.indices]
        self.J = sparse.csr_array((entries, J.indices, J.indptr), shape=J.shape)
        self.transposed = self.J.T
        sums, _ = normal_product(self.J, np.abs(entries), np.ones(n))
        self.row_sums = np.maximum(sums, 1)
        self.rounding = EPSILON * np.sqrt(np.bincount(J.indices, minlength=n).max())
        return norms

    def _load_operator(self, operator: Any, slopes: Array) -> Array:
        random, squares = np.random.default_rng(0), np.zeros(operator.shape[1])
        for _ in range(SAMPLES):
            squares += operator.rmatvec(slopes * random.uniform(-1, 1, len(slopes))) ** 2
        norms: Array = np.sqrt(3 * squares / SAMPLES)  # uniform(-1, 1) has the variance 1 / 3
        units = np.where(norms > 0, 1 / norms, 0)
        self.J = LinearOperator(
            operator.shape,
            lambda z: slopes * operator.matvec(units * z),
            lambda r: units * operator.rmatvec(slopes * r),
            dtype=float,
        )
        self.transposed, self.row_sums = self.J.H, np.ones(len(norms))
        self.rounding = EPSILON * np.sqrt(sum(operator.shape))  # as for a dense matrix
        return norms

    def set_system(self, shift: Array, free: Any) -> None:
        self.shift, self.damped, self.free = shift.copy(), shift.any(), np.array(free, float)

    def solve_step(self, v: Array) -> bool:
        """Overwrites v with the solution z, and returns whether conjugate gradients converged. Even
        without convergence, z is a descent direction."""
        if self.damped:
            found = self._solve(v, LOOSE_RESIDUAL)
        elif _are_equal(self.undamped_for, (v, self.free)):
            found = self.undamped
        else:
            found = self.undamped = self._solve(v, TIGHT_RESIDUAL)
            self.undamped_for = v.copy(), self.free
        v[:], self.step_iterations = found.z, max(found.iterations, 1)
        return found.solved

    def solve_roughly(self, v: Array) -> None:
        """Overwrites v with an approximate solution, using no more iterations than the last
        `solve_step` did. The limit is needed because the system may be singular, with no
        solution."""
        system = self._by_factor() if self._has_factor() else self._by_diagonal()
        v[:] = self.solver.solve(system, v, LOOSE_RESIDUAL, self.step_iterations).z

    def _solve(self, v: Array, rtol: float) -> Solution:
        if not self._has_factor():
            most = MOST_SWEEPS * len(v)
            found = self.solver.solve(self._by_diagonal(), v, rtol, most, yields=True)
            if not found.wants_factor:
                return found
            self.factored, parts = (), self._to_factor()
            self.solver.factor.factor(*parts)
            self.factored = parts
        return self.solver.solve(self._by_factor(), v, rtol, MAX_REFINEMENTS)

    def _to_factor(self) -> tuple[Array, Array]:
        shift = self.shift + REGULARIZATION * self.row_sums
        entries = self.J.data * self.free[self.J.indices]
        return entries, np.concatenate([shift, np.full(self.J.shape[0], -1.0)])

    def _has_factor(self) -> bool:
        return bool(self.factored) and _are_equal(self.factored, self._to_factor())

    def _by_diagonal(self) -> System:
        weights = self.free / (1 + self.shift)
        rounding = self.rounding * np.sqrt((self.row_sums * weights).max())
        return System(self._times, lambda r: weights * r, rounding)

    def _by_factor(self) -> System:
        """Returns the system with the sparse factorization as its preconditioner. This
        preconditioner magnifies rounding errors in the null space of J, so `rounding` is larger."""
        rounding = self.rounding / np.sqrt(REGULARIZATION + (self.shift / self.row_sums).min())
        solve = self.solver.factor.solve
        return System(self._times, lambda r: solve(self.free * r), rounding, MAX_REFINEMENTS)

    def _times(self, d: Array) -> tuple[Array, float]:
        J = self.J
        if is_operator(J):
            image = J @ d
            product, curvature = self.transposed @ image, dot(image, image)
        else:
            product, curvature = normal_product(J, J.data, d)
        if self.damped:
            shifted = self.shift * d
            product, curvature = product + shifted, curvature + dot(d, shifted)
        return product, curvature


def _are_equal(these: tuple[Array, ...], those: tuple[Array, ...]) -> bool:
    return len(these) == len(those) and all(map(np.array_equal, these, those))
