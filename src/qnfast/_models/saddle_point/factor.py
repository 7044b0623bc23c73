"""A sparse factorization whose cost is known before it is paid.

For a sparse A and positive diagonals P and N, the matrix

    K = [ P    A' ]
        [ A   -N  ]

is quasi-definite, so it has a factorization L D L' in any order (Vanderbei, "Symmetric
quasidefinite matrices"). Unlike A'A, it stays sparse beside a full row or column.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from qnfast._base import machine
from qnfast._base.inputs import Array
from qnfast._models.saddle_point.compiled import LDL, MinimumDegree

WATCH_INTERVAL = 1e7  # multiplications between two checks of the run's limits
DENSE_DEGREE = 10  # a node with more than 10 sqrt(size) neighbours is eliminated last


class Factor(LDL):
    def __init__(self, A: Any, watch: Callable[[], None]) -> None:
        """Takes the pattern of a CSR matrix. Nothing is computed yet."""
        super().__init__(sum(A.shape))
        ones = np.ones(A.nnz, bool)
        self.pattern = sparse.csr_array((ones, A.indices, A.indptr), A.shape, copy=True)
        self.watch, self.is_ordered = watch, False
        self.ordering: MinimumDegree | None = None  # while it is under way

    def fits(self, A: Any) -> bool:
        return (
            A.shape == self.pattern.shape
            and np.array_equal(A.indptr, self.pattern.indptr)
            and np.array_equal(A.indices, self.pattern.indices)
        )

    def costs_at_most(self, work: float, effort: float) -> bool:
        """Whether a factorization fits in memory, and takes no more multiplications than `work`.
        False also if finding an order takes more than `effort`, summed over all calls."""
        if not self.is_ordered and not self._find_order(work, effort):
            return False
        while self.counted < self.size and self.work <= work:
            self.count_rows(min(work, self.work + 10 * WATCH_INTERVAL))
            self.watch()
        return self.counted == self.size and self.work <= work and machine.fits(1.5 * self.fill)

    def factor(self, entries: Array, diagonal: Array) -> None:
        """Factors K, from A's entries and K's diagonal, once `costs_at_most` has agreed."""
        if not (self.counted == len(diagonal) == self.size and len(entries) == self.pattern.nnz):
            raise ValueError("the matrix does not fit a pattern whose cost is known")
        row = 0
        while row < self.size:
            self.watch()
            row = self.factor_rows(row, entries, diagonal, WATCH_INTERVAL)

    def _find_order(self, work: float, effort: float) -> bool:
        """Returns False if it has paused at one of the two limits."""
        A = self.pattern
        ordering = self.ordering = self.ordering or _begin_ordering(A)
        while ordering.remaining and ordering.work <= work and ordering.effort <= effort:
            ordering.advance(work, min(effort, ordering.effort + WATCH_INTERVAL))
            self.watch()
        if ordering.remaining:
            return False
        order, self.ordering = _elimination_order(ordering.records), None
        places = np.empty(self.size, np.intc)
        places[order] = np.arange(self.size)
        ends = places[A.indices], np.repeat(places[A.shape[1] :], np.diff(A.indptr))
        lower = sparse.csr_array(
            (np.arange(A.nnz), (np.maximum(*ends), np.minimum(*ends))), (self.size, self.size)
        )
        columns = lower.indices.astype(np.intc, copy=False)
        self.set_pattern(order, lower.indptr.astype(np.intp), columns, lower.data)
        self.is_ordered = True
        return True


def _begin_ordering(A: Any) -> MinimumDegree:
    """The graph of K has a node for each column of A, and then one for each row."""
    columns = A.T.tocsr()
    starts = np.concatenate([columns.indptr, A.nnz + A.indptr[1:].astype(np.intp)])
    neighbours = np.concatenate([columns.indices + A.shape[1], A.indices])
    return MinimumDegree(starts, neighbours, DENSE_DEGREE * np.sqrt(sum(A.shape)))


def _elimination_order(nodes: Any) -> Any:
    """The pivots in their turn, each followed by the nodes that were merged into it."""
    leaders = nodes["leader"]
    while not np.array_equal(higher := leaders[leaders], leaders):
        leaders = higher
    follows = leaders != np.arange(len(leaders))
    return np.argsort(2 * nodes["turn"][leaders].astype(np.int64) + follows, kind="stable")
