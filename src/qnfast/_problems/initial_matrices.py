"""Turns any `hess_inv0` into the first matrix of any storage form."""

from __future__ import annotations

from typing import Any

import numpy as np

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._problems.plan import InitialMatrix, Plan
from qnfast._results.operators import LowRank, Pairs


def make_initial_matrix(value: Any, plan: Plan) -> InitialMatrix:
    n, form, maxcor = plan.n, plan.form, plan.maxcor
    takes_pairs, takes_terms = "pairs" in form.initial_kinds, "terms" in form.initial_kinds
    if not isinstance(value, Pairs) and hasattr(value, "sk"):  # from SciPy's L-BFGS-B
        value = Pairs(value.shape[0], 1.0, value.sk, value.yk)
    if hasattr(value, "shape"):
        inputs.check_size(np.broadcast_to(0, value.shape), n, "hess_inv0")
    if isinstance(value, Pairs) and value._preconditioner is not None:
        raise ValueError("hess_inv0 comes from a preconditioned run; give preconditioner instead")
    if isinstance(value, Pairs) and takes_pairs:
        return _from_pairs(value, maxcor)
    if isinstance(value, Pairs) and takes_terms:
        value = value.as_low_rank()
    if isinstance(value, LowRank) and takes_terms:
        return _from_terms(value)
    if isinstance(value, LowRank) and takes_pairs:
        return _from_pairs(_approximate_terms(_from_terms(value), n, maxcor), maxcor)
    if hasattr(value, "todense"):
        value = value.todense()
    if plan.formula.symmetric:
        matrix = inputs.definite(value, "hess_inv0", strict=plan.definite)
    else:
        matrix = inputs.finite_array(value, "hess_inv0").copy()
    inputs.check_size(matrix, n, "hess_inv0")
    if matrix.ndim < 2 and np.all(matrix > 0):
        return _from_diagonal("diagonal", matrix)
    if matrix.ndim != 2:
        matrix = np.diag(inputs.returned_vector(np.broadcast_to(matrix, n), n, "hess_inv0"))
    if takes_pairs:
        return _from_pairs(_approximate_matrix(matrix, maxcor), maxcor)
    if form.holds_b:
        try:
            inverse: Any = np.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            raise ValueError(
                f'hess_inv0 is singular, which form="{form.name}" cannot hold'
            ) from None
        matrix = 0.5 * (inverse + inverse.T)
    return InitialMatrix("matrix", rows=np.ascontiguousarray(matrix))


def _from_diagonal(kind: str, diagonal: Any) -> InitialMatrix:
    if np.ndim(diagonal) == 0:
        return InitialMatrix(kind, scale=float(diagonal))
    return InitialMatrix(kind, diagonal=np.array(diagonal))


def _from_pairs(operator: Pairs, maxcor: int) -> InitialMatrix:
    initial = _from_diagonal("pairs", operator._diagonal)
    pairs = operator._doubles(slice(-maxcor, None))
    rows = [row for s, y in pairs if s @ y > 0 for row in (s / initial.scale, y)]
    initial.rows = np.reshape(rows, (len(rows), operator.shape[0]))
    return initial


def _from_terms(operator: LowRank) -> InitialMatrix:
    initial = _from_diagonal("terms", operator._diagonal)
    rows = np.concatenate([np.empty((0, operator.shape[0])), *operator._blocks])
    weights = operator._weights[: len(rows)]
    rows *= np.sqrt(np.abs(weights) / initial.scale)[:, None]
    initial.rows, initial.signs = rows, np.where(weights < 0, -1.0, 1.0)
    return initial


def _furthest(values: Array, level: float, most: int) -> Any:
    """The indices of the eigenvalues that differ most from `level`, by ratio."""
    return np.argsort(np.abs(np.log(np.where(values > 0, values / level, 1))))[-most:]


def _approximate_matrix(matrix: Array, most: int) -> Pairs:
    """The limited form keeps `most` eigenvectors of H, and one value for all the others."""
    values, vectors = np.linalg.eigh(matrix)
    level = float(np.median(np.abs(values)))
    keep = _furthest(values, level, most)
    y = vectors.T[keep]
    return Pairs(len(matrix), level, list(values[keep, None] * y), list(y))


def _approximate_terms(initial: InitialMatrix, n: int, most: int) -> Pairs:
    """As `_approximate_matrix`, within the span of the terms and in the diagonal's units."""
    assert initial.rows is not None and initial.signs is not None
    diagonal = 1.0 if initial.diagonal is None else initial.diagonal
    root = np.sqrt(diagonal)
    basis, triangle = np.linalg.qr((initial.rows / root).T)
    values, vectors = np.linalg.eigh(np.eye(len(triangle)) + triangle * initial.signs @ triangle.T)
    keep = _furthest(values, 1.0, most)
    directions = (basis @ vectors[:, keep]).T
    s = initial.scale * values[keep, None] * directions * root
    return Pairs(n, initial.scale * diagonal, list(s), list(directions / root))
