"""The user's constraints as one vector function, lower <= c(x) <= upper."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from qnfast._base import inputs
from qnfast._base.inputs import Array, is_sparse
from qnfast._evaluate.evaluator import Function
from qnfast._evaluate.python import wrap
from qnfast._problems.options import SCHEMES


def _entries(matrix: Any) -> int:
    return int(matrix.nnz if is_sparse(matrix) else np.count_nonzero(matrix))


class Block:
    """The rows that one of the user's constraints gives."""

    name: str
    # Once a first value has shown their number:
    rows: slice  # among those of all constraints
    m: int
    n: int

    def checked_values(self, value: Any) -> Array:
        array = inputs.real_array(value, f"the value of {self.name}")
        if array.size != self.m:
            raise ValueError(
                f"{self.name} returned {array.size} values, but at x0 it gave {self.m}"
            )
        return array.ravel()


@dataclass
class Linear(Block):
    """One LinearConstraint."""

    name: str
    matrix: Any  # an array, or CSR
    args = ()

    def values(self, x: Array) -> Any:
        return self.matrix @ x

    def jac(self, x: Array) -> Any:
        return self.matrix

    def checked_derivatives(self, value: Any) -> Any:
        return value  # it was checked once, and is too large to copy each time

    def entries(self, x: Array) -> int:
        return _entries(self.matrix)

    def function(self, x0: Array, c0: Array) -> Function:
        return wrap(self, self.values, self.m, self.n, "constant")


@dataclass
class Nonlinear(Block):
    """One dict or NonlinearConstraint."""

    name: str
    fun: Any
    jac: Any  # a callable, or the name of a difference scheme
    args: tuple[Any, ...]
    steps: tuple[Array | None, Array | None]  # the user's for differences: absolute, and relative
    sparsity: Any = None  # the user's, and then its Pattern

    def values(self, x: Array) -> Any:
        return self.fun(x.copy(), *self.args)

    def checked_derivatives(self, value: Any) -> Any:
        return inputs.constraint_matrix(value, (self.m, self.n), f"the jac of {self.name}")

    def entries(self, x: Array) -> int:
        if self.sparsity is not None:
            return _entries(self.sparsity.csr)
        matrix = self.jac(x.copy(), *self.args) if callable(self.jac) else None
        # The zeros of a full array may be those of this x alone.
        return _entries(matrix) if is_sparse(matrix) else self.m * self.n

    def function(self, x0: Array, c0: Array) -> Function:
        """The values c0 at x0 spare a call if a run begins there."""

        def from_first(x: Array, *args: Any) -> Any:
            compiled.fun = self.fun
            return c0 if np.array_equal(x, x0) else self.fun(x, *args)

        source = "separate" if callable(self.jac) else self.jac
        compiled: Any = wrap(self, from_first, self.m, self.n, source)
        if source in SCHEMES:
            compiled.use_differences(False, *self.steps, self.sparsity)
        return compiled


def truths(value: Any) -> Any:
    """Where a constraint's value holds bools; None if nowhere."""
    if isinstance(value, list | tuple):
        parts = [np.asarray(item) for item in value]
        found = [np.full(part.size, part.dtype == bool) for part in parts]
        return np.concatenate(found) if any(map(np.any, found)) else None
    array = np.asarray(value)
    return np.ones(array.size, bool) if array.dtype == bool else None


@dataclass
class Predicate:
    """A constraint with bools among its values. True meets a row's limits, and False does not."""

    fun: Any
    lower: Array
    upper: Array

    def __call__(self, x: Array, *args: Any) -> Any:
        return self.as_numbers(self.fun(x, *args))

    def as_numbers(self, value: Any) -> Any:
        where = truths(value)
        if where is None or len(where) != len(self.lower):
            return value
        numbers, met = np.ravel(value), np.clip(1, self.lower, self.upper)
        unmet = np.where(self.lower > -np.inf, self.lower - 1, self.upper + 1)
        return np.where(where, np.where(numbers, met, unmet), numbers)


@dataclass
class Constraints:
    """Nothing in it changes during a run, so the rows of a batch share it."""

    blocks: list[Linear | Nonlinear]
    lower: Array
    upper: Array
    kept: Any  # for each row, whether it is an inequality that is declared keep_feasible
    first: tuple[Array, Array]  # the x that showed their sizes, and c there

    @property
    def differenced(self) -> bool:
        return any(block.jac in ("2-point", "3-point") for block in self.blocks)

    @property
    def supplied(self) -> bool:
        return any(isinstance(block, Nonlinear) and callable(block.jac) for block in self.blocks)

    def entries(self) -> int:
        """Of the Jacobian, that are not known to be 0. It calls each jac once."""
        return sum(block.entries(self.first[0]) for block in self.blocks)

    def functions(self) -> list[Function]:
        x, c = self.first
        return [block.function(x, c[block.rows]) for block in self.blocks]

    def linear_rows(self) -> Any:
        mask = np.zeros(len(self.lower), dtype=np.uint8)
        for block in self.blocks:
            mask[block.rows] = isinstance(block, Linear)
        return mask

    def sparse_linear(self, n: int) -> Any:
        """A sparse Jacobian with only the rows that never change."""
        from qnfast._solvers.constrained.sparse.matrices import stacked

        return stacked([getattr(block, "matrix", block.m) for block in self.blocks], n)

    def write_linear(self, matrix: Array) -> None:
        """Fills in the rows of a full Jacobian that never change."""
        for block in self.blocks:
            if isinstance(block, Linear):
                A = block.matrix
                matrix[block.rows] = A if type(A) is np.ndarray else A.toarray()
