"""The user's equations: their residual, and estimates of their Jacobian."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._objectives.watch import Watch
from qnfast._results.reasons import Reason
from qnfast._roots import linear
from qnfast._roots.colouring import colour_columns

STEP = float(np.sqrt(np.finfo(float).eps))


class LimitReached(Exception):
    """Unwinds a solve whose system has set its `limit`."""


def as_matrix(value: Any, n: int, name: str) -> Any:
    """A copy of an n x n array or sparse matrix, the latter as CSR."""
    if sparse.issparse(value):
        matrix = sparse.csr_array(value, copy=True)
        matrix.data = inputs.real_array(matrix.data, name)
        matrix.check_format()
        matrix.sum_duplicates()
    else:
        matrix = np.array(inputs.real_array(value, name), ndmin=2)
    if matrix.shape != (n, n):
        raise ValueError(f"{name} has shape {matrix.shape}, but x0 has {n} variables")
    return matrix


def is_finite(matrix: Any) -> bool:
    return bool(np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all())


class Pattern:
    """Where a Jacobian may be nonzero."""

    def __init__(self, matrix: Any) -> None:
        self.csr = sparse.csr_array(matrix, dtype=float)
        self.rows, self.columns = linear.rows_of(self.csr), self.csr.indices
        self.colours: Any = None

    def filled(self, values: Any) -> Any:
        matrix = self.csr.copy()
        matrix.data[:] = values
        return matrix

    def restrict(self, matrix: Any) -> Any:
        """A scalar (times the identity) or a matrix, with only the pattern's entries."""
        if np.ndim(matrix) == 0:
            return self.filled(matrix * (self.rows == self.columns))
        if not len(self.rows):
            return self.filled(0)
        return self.filled(np.asarray(matrix[self.rows, self.columns]).ravel())

    def differences(
        self, function: Callable[[Array], Array], x: Array, value: Array, sizes: Array
    ) -> Any:
        if self.colours is None:
            self.colours = colour_columns(self.csr)
        entry_colours = self.colours[self.columns]
        values = np.zeros(len(self.rows))
        for colour in range(self.colours.max() + 1):
            step, change = difference(function, x, value, sizes * (self.colours == colour))
            entries = entry_colours == colour
            values[entries] = change[self.rows[entries]] / step[self.columns[entries]]
        return self.filled(values)


def difference(
    function: Callable[[Array], Array], x: Array, value: Array, along: Array
) -> tuple[Array, Array]:
    """A small step along a vector and the change that it brings.

    The step turns round if it leaves the domain, and grows if rounding swallows the change.
    """
    factor = STEP
    for _ in range(4):
        moved = x + factor * along
        change = function(moved) - value
        top = np.abs(change).max()
        if not top < np.inf:
            factor *= -0.7
        elif top <= 1e-14 * np.abs(value).max() and abs(factor) < 1e-3:
            factor *= 1e3
        else:
            break
    return moved - x, change


class System:
    """g(x) = fun(x). `evaluate` also returns what later estimates and updates need there."""

    def __init__(self, fun: Any, jac: Any, args: tuple[Any, ...], x0: Array, maxfun: int) -> None:
        self.fun, self.jac, self.args, self.maxfun = fun, jac, args, maxfun
        self.n, self.nfev, self.njev = len(x0), 0, 0
        self.watch = Watch(np.inf)
        self.limit = 0  # the reason, once one has been reached
        self.typical = np.where(np.abs(x0) > 1e-100, np.minimum(np.abs(x0), 1), 1)
        self.recent: dict[bytes, tuple[Array, Any]] = {}
        self.pattern: Pattern | None = None
        self.scalar_only = False  # a dense difference Jacobian would be too large

    def count(self) -> None:
        if self.nfev >= self.maxfun:
            self.limit = Reason.MAXFUN
        elif self.nfev:
            self.limit = self.watch.reason_to_stop()
        if self.limit:
            raise LimitReached
        self.nfev += 1

    def evaluate(self, x: Array) -> tuple[Array, Any]:
        """Near a stall the driver meets points again, so a small system remembers the last few."""
        if self.n > 100:
            return self._evaluate(x)
        key = x.tobytes()
        if key not in self.recent:
            self.recent[key] = self._evaluate(x)
            if len(self.recent) > 256:
                del self.recent[next(iter(self.recent))]
        return self.recent[key]

    def _evaluate(self, x: Array) -> tuple[Array, Any]:
        self.count()
        value, kept = self.fun(x.copy(), *self.args), None
        if self.jac is True:
            value, kept = inputs.returned_pair(value)
            kept = as_matrix(kept, self.n, "the Jacobian from fun")
            self.njev += 1
        g = inputs.real_array(value, "the value of fun")
        if g.size != self.n:
            raise ValueError(
                f"the system must be square, but fun returns {g.size} equations for the "
                f"{self.n} variables of x0; minimize a sum of squares instead"
            )
        return g.flatten(), kept

    def residual(self, x: Array) -> Array:
        return self.evaluate(x)[0]

    def estimate(self, x: Array, g: Array, kept: Any) -> Any:
        """The Jacobian at x: an array, a CSR matrix, or a scalar that fits along g."""
        if self.jac is True:
            return kept
        self.njev += 1
        if self.jac is not None:
            return as_matrix(self.jac(x.copy(), *self.args), self.n, "the Jacobian from jac")
        sizes = np.maximum(np.abs(x), self.typical)
        if self.pattern is not None:
            return self.pattern.differences(self.residual, x, g, sizes)
        if self.scalar_only:
            step, change = difference(self.residual, x, g, g / np.abs(g).max() * sizes.max())
            return float(np.copysign(np.sqrt(change @ change / (step @ step)), step @ change))
        transpose, along = np.empty((self.n, self.n)), np.zeros(self.n)
        for j in range(self.n):
            along[j] = sizes[j]
            step, change = difference(self.residual, x, g, along)
            transpose[j], along[j] = change / step[j], 0
        return transpose.T

    def assemble(self, estimate: Any) -> Any:
        """The whole Jacobian that an estimate stands for."""
        return estimate


class PartitionedSystem(System):
    """g(x) = Ax + R e(Sx), where e stacks the element functions and S their variables."""

    def __init__(
        self, A: Any, elements: Any, args: tuple[Any, ...], x0: Array, maxfun: int
    ) -> None:
        super().__init__(None, None, args, x0, maxfun)
        n = self.n
        if callable(A):
            raise TypeError(
                "with elements, the first argument is the matrix A of the linear part, or None"
            )
        self.A = sparse.csr_array((n, n) if A is None else as_matrix(A, n, "the linear part"))
        parts = [_element(element, k, n) for k, element in enumerate(elements)]
        if not parts:
            raise ValueError("elements is empty")
        self.functions, selections, equations = zip(*parts)
        self.S = sparse.csr_array(sparse.vstack(selections))
        rows = np.concatenate(equations)
        self.R = sparse.csr_array(
            (np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(n, len(rows))
        )
        self.shapes = [(len(e), S.shape[0]) for e, S in zip(equations, selections)]
        self.blocks = Pattern(sparse.block_diag([np.ones(shape) for shape in self.shapes]))

    def elements(self, z: Array) -> Array:
        self.count()
        values, first = [], 0
        for k, (function, (height, width)) in enumerate(zip(self.functions, self.shapes)):
            value = inputs.real_array(
                function(z[first : first + width].copy(), *self.args), f"the value of element {k}"
            )
            if value.size != height:
                raise ValueError(f"element {k} returns {value.size} values for {height} equations")
            values.append(value.flatten())
            first += width
        return np.concatenate(values)

    def _evaluate(self, x: Array) -> tuple[Array, Any]:
        values = self.elements(self.S @ x)
        return self.A @ x + self.R @ values, values

    def estimate(self, x: Array, g: Array, kept: Any) -> Any:
        self.njev += 1
        sizes = abs(self.S) @ np.maximum(np.abs(x), self.typical)
        return self.blocks.differences(self.elements, self.S @ x, kept, sizes + (sizes == 0))

    def multiple_of_identity(self, scalar: float) -> Any:
        values = np.concatenate([np.eye(*shape).ravel() for shape in self.shapes])
        return self.blocks.filled(scalar * values)

    def assemble(self, estimate: Any) -> Any:
        return sparse.csr_array(self.A + self.R @ estimate @ self.S)


def _element(element: Any, k: int, n: int) -> tuple[Any, Any, Any]:
    name = f"elements[{k}]"
    if not (isinstance(element, tuple | list) and len(element) == 3):
        raise TypeError(f"{name} must be a triple (function, variables, equations)")
    function, variables, equations = element
    if sparse.issparse(variables) or np.ndim(variables) == 2:
        S = sparse.csr_array(variables, dtype=float)
        if S.shape[1] != n or S.shape[0] == 0 or not is_finite(S):
            raise ValueError(f"the variables of {name} must be a finite matrix with {n} columns")
    else:
        columns = _indices(variables, n, f"the variables of {name}")
        S = sparse.csr_array(
            (np.ones(len(columns)), columns, np.arange(len(columns) + 1)), shape=(len(columns), n)
        )
    return inputs.function(function, name), S, _indices(equations, n, f"the equations of {name}")


def _indices(value: Any, n: int, name: str) -> Any:
    indices = np.atleast_1d(value)
    if (
        indices.ndim != 1
        or indices.dtype.kind not in "iu"
        or not np.all((indices >= 0) & (indices < n))
    ):
        raise ValueError(f"{name} must be indices from 0 to {n - 1}, not {value!r}")
    return indices
