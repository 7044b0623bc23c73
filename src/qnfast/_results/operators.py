"""`hess_inv` for the forms that store no n x n array."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from qnfast._base.inputs import Array, real_array


class InverseHessian:
    """A symmetric matrix known through its products, with the interface of a LinearOperator."""

    dtype = np.dtype(np.float64)
    ndim = 2
    __array_priority__ = 100  # so that array @ operator comes here, and forms no matrix

    def __init__(self, n: int) -> None:
        self.shape = (n, n)

    def _times(self, rows: Array) -> Array:
        """The product with a vector, or with each row of a matrix."""
        raise NotImplementedError

    def _rows(self, other: ArrayLike, transpose: bool) -> Array:
        array = real_array(other, "the operand of hess_inv")
        rows = array.T if transpose else array
        if rows.ndim not in (1, 2) or rows.shape[-1] != self.shape[0]:
            raise ValueError(f"hess_inv has shape {self.shape}, and its operand {array.shape}")
        return rows

    def __matmul__(self, other: ArrayLike) -> Array:
        return self._times(self._rows(other, True)).T

    def __rmatmul__(self, other: ArrayLike) -> Array:
        return self._times(self._rows(other, False))

    dot = matvec = rmatvec = matmat = rmatmat = __call__ = __matmul__

    def transpose(self) -> InverseHessian:
        return self

    adjoint = transpose
    T = H = property(transpose)

    def todense(self) -> Array:
        """The matrix as a new array."""
        from qnfast._base.machine import require_memory

        n = self.shape[0]
        require_memory(3 * n * n, f"hess_inv as an array at n={n}", "use hess_inv @ vector")
        matrix = self._times(np.eye(n))
        return 0.5 * (matrix + matrix.T)

    # These form the matrix, so that code written for an array still runs where it fits.
    def __getitem__(self, index: Any) -> Any:
        return self.todense()[index]

    def __mul__(self, other: Any) -> Array:
        if np.shape(other) in (self.shape[:1], (self.shape[0], 1)):
            warnings.warn(
                "hess_inv * vector is elementwise, as for an array; for the product that SciPy's "
                "operator gives, write hess_inv @ vector",
                RuntimeWarning,
                2,
            )
        return self.todense() * other

    __rmul__ = __mul__

    def diagonal(self) -> Array:
        return self.todense().diagonal().copy()

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Any:
        if copy is False:
            raise ValueError("hess_inv is an operator, so an array of it is always a copy")
        return np.asarray(self.todense(), dtype)

    def __repr__(self) -> str:
        return f"<{self.shape[0]}x{self.shape[0]} inverse Hessian operator>"


class Dense(InverseHessian):
    """A compact form that has turned dense."""

    __module__ = "qnfast._pickled"

    def __init__(self, matrix: Array) -> None:
        super().__init__(len(matrix))
        self._matrix = matrix

    def _times(self, rows: Array) -> Array:
        return rows @ self._matrix

    def todense(self) -> Array:
        return self._matrix.copy()


class LowRank(InverseHessian):
    """A diagonal plus the sum of weight a a' over the rows a of some blocks."""

    __module__ = "qnfast._pickled"

    def __init__(self, n: int, diagonal: Any, blocks: Sequence[Array], weights: Array) -> None:
        super().__init__(n)
        self._diagonal, self._blocks, self._weights = diagonal, blocks, weights

    def _times(self, rows: Array) -> Array:
        product, first = rows * self._diagonal, 0
        for block in self._blocks:
            product += (rows @ block.T * self._weights[first : first + len(block)]) @ block
            first += len(block)
        return product


class Pairs(InverseHessian):
    """A diagonal, perhaps times a preconditioner, updated by BFGS with each pair, the oldest
    first. The pairs may be stored in single precision."""

    __module__ = "qnfast._pickled"
    _preconditioner: Any = None

    def __init__(
        self,
        n: int,
        diagonal: Any,
        s: Sequence[Array],
        y: Sequence[Array],
        preconditioner: Any = None,
    ) -> None:
        super().__init__(n)
        self._diagonal, self._pairs = diagonal, list(zip(s, y))
        self._preconditioner = preconditioner

    # SciPy's names for the pairs. Its operator builds on the identity, and this on the diagonal.
    @property
    def n_corrs(self) -> int:
        return len(self._pairs)

    @property
    def sk(self) -> Array:
        return np.array([s for s, _ in self._pairs], float).reshape(-1, self.shape[0])

    @property
    def yk(self) -> Array:
        return np.array([y for _, y in self._pairs], float).reshape(-1, self.shape[0])

    @property
    def rho(self) -> Array:
        return np.array([1 / (s @ y) for s, y in self._doubles()])

    def _doubles(self, which: slice = slice(None)) -> Iterator[tuple[Array, Array]]:
        return ((np.asarray(s, float), np.asarray(y, float)) for s, y in self._pairs[which])

    def _times(self, rows: Array) -> Array:
        alphas = []
        for s, y in self._doubles(slice(None, None, -1)):
            alphas.append(rows @ s / (s @ y))
            rows = rows - np.multiply.outer(alphas[-1], y)
        if self._preconditioner is not None:
            rows = np.apply_along_axis(self._preconditioner, -1, rows)
        rows = rows * self._diagonal
        for s, y in self._doubles():
            rows += np.multiply.outer(alphas.pop() - rows @ y / (s @ y), s)
        return rows

    def as_low_rank(self) -> LowRank:
        blocks: list[Array] = []
        signs = np.tile([1.0, -1.0], len(self._pairs))
        result = LowRank(self.shape[0], self._diagonal, blocks, signs)
        for s, y in self._doubles():
            u, sy = result @ y, s @ y
            root = np.sqrt(sy + y @ u)
            blocks.append(np.array([root / sy * s - u / root, u / root]))
        return result
