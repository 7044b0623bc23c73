"""The forms of the Jacobian that an equation solve uses."""

from __future__ import annotations

from typing import Any

from qnfast._base import inputs
from qnfast._models.jacobians import Anderson, Dense, Jacobian, LowRank, Partitioned, Sparse
from qnfast._problems.system import SystemPlan


class Jacobians:
    """Makes the method's form of the Jacobian, which may depend on how the user's is stored."""

    def __init__(self, plan: SystemPlan, supplied: bool, elements: Any = None) -> None:
        self.plan, self.supplied, self.elements, self.name = plan, supplied, elements, plan.name
        self.made: dict[str, Jacobian] = {}

    def first(self) -> Jacobian | None:
        """The form for a scalar `jac0` and for differences; None if neither will be needed."""
        plan = self.plan
        if self.supplied and not isinstance(plan.jac0, float):
            return None
        if plan.max_rank is None:
            return self._form("dense")
        return self._form("scalar" if plan.pattern is None else "sparse")

    def __call__(self, matrix: Any) -> Jacobian:
        sparse = inputs.is_sparse(matrix)
        if sparse and self.plan.automatic and self.supplied and self.elements is None:
            self.name = "schubert"
        form = self._form("sparse" if sparse else "dense")
        form.load(matrix)
        return form

    def keep(self) -> None:
        """The last point that was evaluated has become the iterate."""
        if self.elements is not None:
            self.elements.keep()

    def _form(self, storage: str) -> Jacobian:
        limited = self.plan.max_rank is not None and self.name != "schubert"
        key = storage if limited else self.name
        if key not in self.made:
            self.made[key] = self._limited(storage) if limited else self._whole()
        return self.made[key]

    def _whole(self) -> Jacobian:
        if self.name == "partitioned":
            return Partitioned(self.plan.n, self.elements)
        return self._sparse() if self.name == "schubert" else Dense(self.plan.n, self.name)

    def _sparse(self) -> Jacobian:
        n, pattern = self.plan.n, self.plan.pattern
        return Sparse(n) if pattern is None else Sparse(n, pattern.csr, pattern.groups)

    def _limited(self, storage: str) -> Jacobian:
        n, rank = self.plan.n, self.plan.max_rank or 0
        if storage == "sparse":
            first = self._sparse()
        else:
            first = Dense(n) if storage == "dense" else Jacobian(n)
        if self.name == "anderson":
            return Anderson(first, rank)
        return LowRank(first, rank, self.name == "broyden1")
