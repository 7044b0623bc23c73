"""A limited-memory BFGS matrix for the Lagrangian, over a diagonal that it learns.

In units of `lengths` the diagonal is the identity, and B = I + U' diag(values) U, with orthonormal
rows in U. The diagonal is sqrt(sum of y[j]^2 / sum of s[j]^2) over the recent pairs, which is
exact where the Lagrangian is separable, as it often is in a sparse problem.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from qnfast._base.inputs import Array
from qnfast._models.saddle_point.compiled import combinations, inner_products
from qnfast._models.saddle_point.iterative import dot

DAMPING = 0.2  # Powell's damping keeps s'y >= 0.2 s'Bs
WEAK_DAMPING = 1e-6  # replaces DAMPING for a second-order difference, or where s and y are aligned
MIN_COSINE = 0.1  # s and y are aligned if s'y > 0.1 |s| |y|
DECAY = 0.9  # the factor on the sums at each step, for about as long a memory as the pairs have
PRIOR_WEIGHT = 1e-2  # a variable whose sum of s[j]^2 is below 1e-2 of the mean keeps its diagonal
MAX_CHANGE = 10  # the largest factor by which `_grow` changes the diagonal
MIN_VALUE = 0.1  # a row of U with |value| <= 0.1 changes B too little to be worth its cost
RANK_TOLERANCE = 1e-12  # a squared singular value below 1e-12 of the largest is rounding error


class Pairs:
    """All its state is in the arrays that it is given."""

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
        """U and the values."""
        if self._terms is None:
            self._terms = self._compact()
        return self._terms

    def _compact(self) -> tuple[Array, Array]:
        """Makes the updates in an orthonormal basis of the pairs."""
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
        """`moved` is false for a difference of the second-order check, which leaves the diagonal
        alone, so that its directions stay conjugate."""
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
        """For a pair with s'y = 1. A common factor then makes s and y equally long."""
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
        """Multiplies the diagonal of H by sqrt(squared), within MAX_CHANGE."""
        self.lengths *= np.sqrt(np.clip(np.sqrt(squared), 1 / MAX_CHANGE, MAX_CHANGE))
