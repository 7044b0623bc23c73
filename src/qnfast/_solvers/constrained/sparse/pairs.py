"""A limited-memory BFGS approximation B of the Hessian of the Lagrangian.

The initial matrix is diag(1 / lengths^2), where the vector `lengths` holds a scale for each
variable. Diagonal entry j is estimated from recent pairs (s, y) as
sqrt(sum of y[j]^2 / sum of s[j]^2). This estimate is exact for a separable quadratic, and sparse
problems are often separable.

In the scaled variables x / lengths, B = I + U' diag(values) U. The matrix U has orthonormal rows,
and the vector `values` holds the corresponding eigenvalues of B - I.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from qnfast._base.inputs import Array
from qnfast._models.saddle_point.compiled import combinations, inner_products
from qnfast._models.saddle_point.iterative import dot

DAMPING = 0.2  # Powell's damping keeps s'y >= 0.2 s'Bs
# WEAK_DAMPING replaces DAMPING if the angle between s and y is clearly acute. It also does so if s
# is only a test step, which does not move the iterate.
WEAK_DAMPING = 1e-6
MIN_COSINE = 0.1  # The angle between s and y is clearly acute if s'y > MIN_COSINE * |s| * |y|.
# Each step multiplies the sums of s[j]^2 and of y[j]^2 by DECAY. The sums then forget old steps
# about as fast as the limited memory does.
DECAY = 0.9
# If x[j] has barely moved, diagonal entry j changes little. "Barely" means that the sum of s[j]^2
# is below PRIOR_WEIGHT times the mean of these sums over all variables.
PRIOR_WEIGHT = 1e-2
MAX_CHANGE = 10  # the largest factor by which one call of `_grow` changes a diagonal entry
# Row i of U is dropped if |values[i]| <= MIN_VALUE, since that row barely changes B.
MIN_VALUE = 0.1
# A squared singular value counts as 0 if it is below this fraction of the largest one.
RANK_TOLERANCE = 1e-12


class Pairs:
    """The matrix B, stored as pairs (s, y). All its state is in the arrays passed to the
    constructor, so that the caller can save and restore the state."""

    def __init__(self, lengths: Array, rows: Array, counts: Array) -> None:
        self.lengths, self.counts = lengths, counts
        self.squares, self.pairs = rows[:2], rows[2:].reshape(-1, 2, len(lengths))
        self._terms: tuple[Array, Array] | None = None

    def clear(self) -> None:
        self.squares[:], self.counts[0], self._terms = 0, 0, None

    def rescale(self, factors: Array) -> None:
        self.lengths *= factors
        self.pairs *= [factors, 1 / factors]
        self.squares *= [factors**2, factors**-2]
        self._terms = None

    def _order(self) -> list[int]:
        """The indices in `self.pairs` of the stored pairs, oldest first."""
        count = int(np.clip(np.nan_to_num(self.counts[0]), 0, 2**53))
        return [k % len(self.pairs) for k in range(max(count - len(self.pairs), 0), count)]

    def terms(self) -> tuple[Array, Array]:
        """Returns U and `values`, as in B = I + U' diag(values) U."""
        if self._terms is None:
            self._terms = self._compact()
        return self._terms

    def _compact(self) -> tuple[Array, Array]:
        """Computes U and `values` by applying the BFGS updates to a small matrix. That matrix
        represents B in an orthonormal basis for the span of all the stored s and y."""
        n = len(self.lengths)
        order, units = self._order(), np.array([1 / self.lengths, self.lengths])
        W = np.empty((2 * len(order), n))
        for slot, out in zip(order, W.reshape(-1, 2, n)):
            np.multiply(self.pairs[slot], units, out=out)
        gram = inner_products(W, W)
        norms = np.sqrt(gram.diagonal())
        if not (len(W) and np.isfinite(gram).all() and norms.all()):
            return np.empty((0, n)), np.empty(0)
        squares, vectors = np.linalg.eigh(gram / norms / norms[:, None])
        kept = squares > RANK_TOLERANCE * squares[-1]
        basis = (vectors[:, kept] / np.sqrt(squares[kept])).T / norms
        B = np.eye(len(basis))
        for s, y in (gram @ basis.T).reshape(-1, 2, len(basis)):
            Bs = B @ s
            if s @ y > 0:
                B += np.outer(y, y / (s @ y)) - np.outer(Bs, Bs / (s @ Bs))
        values, vectors = np.linalg.eigh(B)
        kept = np.abs(values - 1) > MIN_VALUE
        U = combinations(vectors[:, kept].T @ basis, W)
        return U, np.maximum(values[kept], RANK_TOLERANCE) - 1

    def times(self, v: Array) -> Array:
        """Returns the product B v, in the scaled variables."""
        U, values = self.terms()
        product: Array = v + combinations(values * inner_products(v[None], U), U)[0]
        return product

    def learn(self, s: Array, y: Array, guessed: bool, moved: bool) -> bool:
        """Adds the pair (s, y). Returns False instead if s is 0 or the pair is not finite.

        `guessed` is true if B has had no update yet. `moved` is false if s is only a test step of
        the second-order optimality check. A test step changes the initial matrix only if `guessed`
        is true. Later changes would spoil the conjugacy of the check's directions.
        """
        with np.errstate(all="ignore"):
            return self._learn(s / self.lengths, y * self.lengths, guessed, moved)

    def _learn(self, s: Array, y: Array, guessed: bool, moved: bool) -> bool:
        Bs = self.times(s)
        sy, sBs, yy = dot(s, y), dot(s, Bs), dot(y, y)
        if not (0 < sBs < np.inf and yy < np.inf):
            return False
        aligned = sy > MIN_COSINE * np.sqrt(dot(s, s) * yy)
        least = WEAK_DAMPING if aligned or not moved else DAMPING
        if sy < least * sBs:
            y = Bs + (1 - least) * sBs / (sBs - sy) * (y - Bs)
            sy = least * sBs
        s, y = s / np.sqrt(sy), y / np.sqrt(sy)
        slot = int(self.counts[0] % len(self.pairs)) if self._order() else 0
        self.pairs[slot] = s * self.lengths, y / self.lengths
        self.counts[0], self._terms = self.counts[0] + 1 if self._order() else 1, None
        if moved or guessed:
            self._learn_diagonal(s, self.pairs[slot], guessed)
        return True

    def _learn_diagonal(self, s: Array, pair: Array, guessed: bool) -> None:
        """Updates each entry of `lengths` from a pair with s'y = 1. Then multiplies all the entries
        by one factor, which aims to make |s| equal |y| in the scaled variables."""
        if guessed:
            self.lengths *= np.sqrt(dot(s, s))
        self.squares *= DECAY
        self.squares += pair**2
        along_s, along_y = self.squares[0] / self.lengths**2, self.squares[1] * self.lengths**2
        prior = PRIOR_WEIGHT * along_s.mean()
        self._grow(np.where(s != 0, (along_s + prior) / (along_y + prior), 1))
        s, y = pair[0] / self.lengths, (pair[1] * self.lengths)[s != 0]
        self._grow(np.divide(dot(s, s), dot(y, y)))

    def _grow(self, squared: Any) -> None:
        """Multiplies lengths^2 by the factor sqrt(`squared`). The factor is first clipped to
        [1 / MAX_CHANGE, MAX_CHANGE]."""
        self.lengths *= np.sqrt(np.clip(np.sqrt(squared), 1 / MAX_CHANGE, MAX_CHANGE))
