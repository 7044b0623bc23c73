"""A partitioned system, g(x) = Ax + R e(Sx), where e stacks the element functions and S their
variables. The elements' Jacobians are the diagonal blocks of one matrix, each with its own update.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._evaluate.evaluator import Function, PartitionedFunction, Pattern, PythonFunction, Query
from qnfast._models.jacobian.csr import rows_of


class _System(PartitionedFunction):
    def checked_derivatives(self, value: Any) -> Any:
        return value


class Elements:
    def __init__(self, A: Any, elements: Any, args: tuple[Any, ...], n: int) -> None:
        if callable(A):
            raise TypeError(
                "with elements, the first argument is the matrix A of the linear part, or None"
            )
        linear = (n, n) if A is None else inputs.square_matrix(A, n, "the linear part")
        self.A, self.args = sparse.csr_array(linear), args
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
        blocks = [sparse.coo_array(np.ones(shape)) for shape in self.shapes]
        self.blocks = sparse.csr_array(sparse.block_diag(blocks))
        self.rows, self.pattern = rows_of(self.blocks), Pattern(self.blocks)
        self.latest = self.kept = np.zeros(len(rows))  # e at the last trial, and at the iterate

    def function(self) -> Function:
        n = self.A.shape[0]
        return _System(n, n, "separate", self.residual, self.jacobian, ())

    def _values(self, z: Array) -> Array:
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

    def residual(self, x: Array) -> Array:
        self.latest = self._values(self.S @ x)
        return self.A @ x + self.R @ self.latest

    def keep(self) -> None:
        self.kept = self.latest

    def reset(self, value: float) -> None:
        self.blocks.data[:] = value * np.concatenate([np.eye(*s).ravel() for s in self.shapes])

    def jacobian(self, x: Array, sizes: Array, count: Callable[[], None]) -> Any:
        """At the iterate, by differences in the elements' own variables."""

        def counted(z: Array) -> Array:
            count()
            return self._values(z)

        z, z_sizes = self.S @ x, abs(self.S) @ sizes
        function = PythonFunction(len(self.kept), len(z), "2-point", counted, None, ())
        function.use_differences(False, pattern=self.pattern)
        query = Query(function, z, x_scale=z_sizes + (z_sizes == 0))
        self.blocks.data[:] = query.jacobian(z, self.kept).data
        return self.assembled()

    def update(self, s: Array, scale: Array) -> None:
        """Broyden's update of each block, from the iterate to the last trial."""
        step, sizes = self.S @ s, abs(self.S) @ scale
        sizes[sizes == 0] = 1
        v = (step / sizes / (np.abs(step / sizes).max() or 1) / sizes)[self.blocks.indices]
        shares = np.bincount(self.rows, v * step[self.blocks.indices], minlength=len(self.kept))
        shares[shares < 1e-300] = np.inf  # a block that the step does not touch stays as it is
        miss = self.latest - self.kept - self.blocks @ step
        self.blocks.data += (miss / shares)[self.rows] * v

    def assembled(self) -> Any:
        return sparse.csr_array(self.A + self.R @ self.blocks @ self.S)


def _element(element: Any, k: int, n: int) -> tuple[Any, Any, Any]:
    name = f"elements[{k}]"
    if not (isinstance(element, tuple | list) and len(element) == 3):
        raise TypeError(f"{name} must be a triple (function, variables, equations)")
    function, variables, equations = element
    if sparse.issparse(variables) or np.ndim(variables) == 2:
        read = inputs.sparse_matrix if sparse.issparse(variables) else inputs.real_array
        S = sparse.csr_array(read(variables, f"the variables of {name}"))
        if S.shape[1] != n or S.shape[0] == 0 or not np.isfinite(S.data).all():
            raise ValueError(f"the variables of {name} must be a finite matrix with {n} columns")
    else:
        columns = _indices(variables, n, f"the variables of {name}")
        S = sparse.csr_array(
            (np.ones(len(columns)), columns, np.arange(len(columns) + 1)), shape=(len(columns), n)
        )
    return inputs.function(function, name), S, _indices(equations, n, f"the equations of {name}")


def _indices(value: Any, n: int, name: str) -> Any:
    indices = np.atleast_1d(value)
    are_integers = indices.ndim == 1 and indices.dtype.kind in "iu"
    if not (are_integers and np.all((indices >= 0) & (indices < n))):
        raise ValueError(f"{name} must be indices from 0 to {n - 1}, not {value!r}")
    return indices
