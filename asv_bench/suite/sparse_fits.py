"""Sparse least squares beside SciPy's default, on patterns that do and do not fill in."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import optimize, sparse

import qnfast as qn

from .common import SMALL, race, require
from .matrices import eye
from .sparse_problems import difference

SIZE = 400 if SMALL else 40_000


def stack(*blocks: Any) -> Any:
    matrix = sparse.csr_array(sparse.vstack([sparse.csr_array(block) for block in blocks]))
    matrix.eliminate_zeros()
    return matrix


def grid(side: int, dimensions: int) -> Any:
    """The differences between neighbours."""
    factors = [eye(side)] * (dimensions - 1) + [difference(side)]
    return stack(*(reduce(sparse.kron, factors[k:] + factors[:k]) for k in range(dimensions)))


def smoothing(n: int, dimensions: int, weight: float) -> Any:
    side = round(n ** (1 / dimensions))
    return stack(eye(side**dimensions), weight * grid(side, dimensions))


def edges(first: Any, second: Any, n: int) -> Any:
    rows, signs = np.tile(np.arange(len(first)), 2), np.repeat([1.0, -1.0], len(first))
    return stack(sparse.csr_array((signs, (rows, np.r_[first, second])), (len(first), n)))


PATTERNS: dict[str, Callable[[int], Any]] = {
    "chain": partial(smoothing, dimensions=1, weight=100),
    "image, light smoothing": partial(smoothing, dimensions=2, weight=1),
    "image, heavy smoothing": partial(smoothing, dimensions=2, weight=20),
    "surface from its slopes": lambda n: grid(round(n**0.5), 2),
    "volume": partial(smoothing, dimensions=3, weight=3),
    "tree": lambda n: edges(np.arange(1, n), np.arange(n - 1) // 2, n),
    "random pairs": lambda n: edges(*np.random.default_rng(0).integers(n, size=(2, 5 * n)), n),
    "parts and their total": lambda n: stack(eye(n), np.ones((1, n))),
    "six full rows": lambda n: stack(np.random.default_rng(0).random((6, n))),
}


def problem(A: Any, cubic: float, seed: int = 0) -> tuple[Any, Any, Any]:
    """The residuals A (x + cubic x^3) - b, a start and the Jacobian."""
    rng = np.random.default_rng(seed)
    b = A @ rng.normal(size=A.shape[1]) + 0.1 * rng.normal(size=A.shape[0])

    def jacobian(x: Any) -> Any:
        entries = A.data * (1 + 3 * cubic * x * x)[A.indices]
        return sparse.csr_array((entries, A.indices, A.indptr), A.shape)

    return lambda x: A @ (x + cubic * x * x * x) - b, np.zeros(A.shape[1]), jacobian


def seconds(name: str, cubic: float) -> list[float]:
    """Ours and SciPy's."""
    given = problem(PATTERNS[name](SIZE), cubic)
    return race(*(partial(each.least_squares, *given) for each in (qn, optimize)), seconds=0.5)


class SparseFits:
    params = list(PATTERNS)
    param_names = ["pattern"]
    unit = "of SciPy's time"

    def setup(self, name: str) -> None:
        require(hasattr(qn, "least_squares"))

    def track_share(self, name: str) -> float:
        ours, theirs = seconds(name, 0.1)
        return ours / theirs
