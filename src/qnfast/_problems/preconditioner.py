"""The user's approximate inverse Hessian, as a checked function of a vector."""

from __future__ import annotations

from typing import Any

import numpy as np

from qnfast._base import inputs
from qnfast._base.inputs import Array


class Preconditioner:
    __module__ = "qnfast._pickled"

    def __init__(self, given: Any, n: int) -> None:
        if not (hasattr(given, "shape") or callable(given)):
            raise TypeError(
                "preconditioner must be a callable, a matrix or a LinearOperator, not "
                f"{type(given).__name__}"
            )
        if getattr(given, "shape", (n, n)) != (n, n):
            raise ValueError(f"preconditioner has shape {given.shape}, but x0 has {n} variables")
        self.n = n
        self.given = (
            inputs.sparse_matrix(given, "preconditioner") if inputs.is_sparse(given) else given
        )

    def __call__(self, vector: Array) -> Array:
        own = vector.copy()
        product = self.given @ own if hasattr(self.given, "shape") else self.given(own)
        product = inputs.returned_vector(product, self.n, "the value of preconditioner")
        top, other = np.abs(vector).max(), np.abs(product).max()
        if 0 < top < np.inf and not (other > 0 and np.sum(vector / top * (product / other)) > 0):
            raise ValueError("preconditioner must be finite and positive definite, but v'Mv <= 0")
        return product
