"""A limited-memory BFGS approximation B of the Lagrangian's Hessian, with a learned initial matrix.

The initial matrix is diag(1 / lengths^2). Its entry j is sqrt(sum of y[j]^2 / sum of s[j]^2) over
recent pairs (s, y), which is exact for a separable quadratic; sparse problems are often separable.
In the variables x / lengths, B = I + U' diag(values) U, where U has orthonormal rows.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from qnfast._base.inputs import Array
from qnfast._models.saddle_point.compiled import combinations, inner_products
from qnfast._models.saddle_point.iterative import dot

DAMPING = 0.2  # Powell's damping keeps s'y >= 0.2 s'Bs
WEAK_DAMPING = 1e-6  # replaces DAMPING if s and y are aligned, or if s is only a test step
MIN_COSINE = 0.1  # s and y are aligned if s'y > 0.1 |s| |y|
DECAY = 0.9  # each step multiplies the header's sums by this, so they fade about as the pairs do
PRIOR_WEIGHT = 1e-2  # diagonal entry j changes little if its sum of s[j]^2 < this * the mean sum
MAX_CHANGE = 10  # the largest factor by which `_grow` changes the diagonal
MIN_VALUE = 0.1  # a row of U is dropped if its |value| is at most this, since it barely changes B
RANK_TOLERANCE = 1e-12  # a squared singular value below 1e-12 of the largest is rounding error


class Pairs:
    """Keeps all its state in the arrays passed in, so that the caller can save and restore it."""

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
        """The slots of the stored pairs, oldest first."""
        count = int(np.clip(np.nan_to_num(self.counts[0]), 0, 2**53))
        return [k % len(self.pairs) for k in range(max(count - len(self.pairs), 0), count)]

    def terms(self) -> tuple[Array, Array]:
        """Returns U and `values`, as in B = I + U' diag(values) U."""
        if self._terms is None:
            self._terms = self._compact()
        return self._terms

    def _compact(self) -> tuple[Array, Array]:
        """Computes U and `values` by BFGS updates in an orthonormal basis of all the s and y."""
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
        """B v."""
        U, values = self.terms()
        product: Array = v + combinations(values * inner_products(v[None], U), U)[0]
        return product

    def learn(self, s: Array, y: Array, guessed: bool, moved: bool) -> bool:
        """Adds a pair, or returns False. `guessed` means that B has had no update yet. `moved` is
        false for a test step of the second-order optimality check. Unless `guessed`, such a step
        leaves the initial matrix alone, so that the check's directions stay conjugate."""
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
        """Updates `lengths` from a pair with s'y = 1, then rescales it so that |s| = |y|."""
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
        """Multiplies lengths^2 by sqrt(squared), clipped to [1 / MAX_CHANGE, MAX_CHANGE]."""
        self.lengths *= np.sqrt(np.clip(np.sqrt(squared), 1 / MAX_CHANGE, MAX_CHANGE))
