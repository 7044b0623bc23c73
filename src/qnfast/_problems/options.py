"""A solve's keywords, checked against the table in keywords.py."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, get_args, get_type_hints

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._problems.keywords import SCHEMES as SCHEMES
from qnfast._problems.keywords import (
    FitKeywords,
    FitManyKeywords,
    MinimizeKeywords,
    Option,
    RootKeywords,
)


def is_autodiff(jac: Any) -> bool:
    return isinstance(jac, str) and jac.lower() == "autodiff"


class Keywords:
    """Checked keywords as attributes. Those that were not given are class attributes."""

    CHECKS: ClassVar[dict[str, Option]]
    HINTS: ClassVar[tuple[str, ...]] = ("tol", "options")  # names to offer for a misspelt one
    return_all = False  # for the solvers that lack this keyword

    def __init_subclass__(cls, tables: tuple[Any, ...]) -> None:
        """`tables` are TypedDicts. The first types the **keywords of the single solve."""
        cls.HINTS += (*tables[0].__annotations__, "method", "jac", "bounds", "callback", "args")
        cls.CHECKS = {}
        for table in tables:
            for name, hint in table.__annotations__.items():
                (cls.CHECKS[name],) = getattr(hint, "__metadata__", [Option()])
                setattr(cls, name, cls.CHECKS[name].default)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...
        def __setattr__(self, name: str, value: Any) -> None: ...

    def __init__(
        self,
        keywords: Mapping[str, Any],
        options: Mapping[str, Any] | None = None,
        owner: Any = None,
    ):
        """Hints name the keywords of the public function `owner`; by default, a single solve's."""
        if options is not None:
            keywords = self._merge(keywords, options, owner)
        for name, value in keywords.items():
            option = self.CHECKS.get(name)
            if option is None:
                raise TypeError(f"unexpected keyword argument {self._suggest(name, owner)}")
            if value is not option.omitted:
                setattr(self, name, option.check(value, name))

    def _merge(
        self, keywords: Mapping[str, Any], options: Mapping[str, Any], owner: Any
    ) -> dict[str, Any]:
        merged = dict(keywords)
        for name, value in inputs.mapping(options, "options").items():
            if name not in self.CHECKS:
                from scipy.optimize import OptimizeWarning

                unknown = self._suggest(name, owner)
                warnings.warn(f"Unknown solver option {unknown}", OptimizeWarning, 4)
            elif merged.get(name) is None:
                merged[name] = value
            elif value is not None:
                raise TypeError(f"{name} is given both as a keyword and in options")
        return merged

    def _suggest(self, name: str, owner: Any) -> str:
        from difflib import get_close_matches

        known = self.HINTS
        if owner is not None:
            *named, (_, rest), _ = get_type_hints(owner).items()  # **keywords, and the result
            known = (*dict(named), *get_args(rest)[0].__annotations__)
        near = get_close_matches(str(name).lower(), known, n=1, cutoff=0.5)
        return f"{name!r}" + (f"; did you mean {near[0]!r}?" if near and near[0] != name else "")

    def given(self, name: str) -> bool:
        return name in vars(self)

    def refuse(self, names: Iterable[str], context: str) -> None:
        for name in names:
            if vars(self).get(name, False) is not False:
                raise ValueError(f"{name} does not apply to {context}")


class Options(Keywords, tables=(MinimizeKeywords,)):
    """Of a minimization."""

    def difference_steps(self, n: int) -> tuple[Array | None, Array | None]:
        """The user's absolute and relative ones."""
        return (
            inputs.step_lengths(self.eps, n, "eps"),
            inputs.step_lengths(self.finite_diff_rel_step, n, "finite_diff_rel_step"),
        )


class RootOptions(Keywords, tables=(RootKeywords,)):
    """Of a system of equations."""


class FitOptions(Keywords, tables=(FitKeywords, FitManyKeywords)):
    """Of a least-squares problem or a curve fit."""

    HINTS = ("ftol", "xtol", "gtol", "x_scale", "loss", "f_scale", "jac_sparsity", "max_nfev")
