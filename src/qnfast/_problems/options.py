"""The keywords of the solvers: their names, their defaults and their checks."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar, Self, get_args, get_type_hints

from qnfast._base.inputs import (
    UNLIMITED,
    Array,
    choice,
    count,
    limit,
    real_number,
    step_lengths,
    tolerance,
)
from qnfast._problems.forms import FORMS

Check = Callable[[Any, str], Any]

SECANTS = ("gradient", "coope-price", "conic")
SCALINGS = ("auto", "none", "initial", "each", "diagonal")
SCHEMES = ("2-point", "3-point", "cs")


def is_autodiff(jac: Any) -> bool:
    return isinstance(jac, str) and jac.lower() == "autodiff"


def as_given(value: Any, name: str) -> Any:
    return value


def flag(value: Any, name: str) -> bool:
    if isinstance(value, str) or getattr(value, "ndim", 0) > 0:
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def _small_count(value: Any, name: str) -> int:
    return min(count(value, name), 10**6)


def _norm(value: Any, name: str) -> float:
    order = real_number(value, name, infinite=True)
    if order == 0:
        raise ValueError("norm must not be 0")
    return order


class Keywords:
    """Checked keywords as attributes. A subclass gives their defaults and their CHECKS."""

    CHECKS: ClassVar[dict[str, Check]] = {
        "maxiter": partial(limit, least=0),
        "maxfun": limit,
        "maxtime": tolerance,
        "disp": flag,
        "trace": flag,
        "progress": flag,
    }
    OTHERS: ClassVar[tuple[str, ...]] = ("tol", "options")  # arguments, for a misspelling
    maxiter: int | None = None
    maxfun = UNLIMITED
    maxtime = math.inf
    disp = trace = progress = return_all = False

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
            check = self.CHECKS.get(name)
            if check is None:
                raise TypeError(f"unexpected keyword argument {self._suggest(name, owner)}")
            if value is not None:
                setattr(self, name, check(value, name))

    def _merge(
        self, keywords: Mapping[str, Any], options: Mapping[str, Any], owner: Any
    ) -> dict[str, Any]:
        if not isinstance(options, Mapping):
            raise TypeError(f"options must be a dict, not {type(options).__name__}")
        merged = dict(keywords)
        for name, value in options.items():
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

        known = [*self.CHECKS, "method", "jac", "bounds", "callback", "args", *self.OTHERS]
        if owner is not None:
            *named, (_, rest), _ = get_type_hints(owner).items()  # **keywords, and the result
            known = [*dict(named), *get_args(rest)[0].__annotations__]
        near = get_close_matches(str(name).lower(), known, n=1, cutoff=0.5)
        return f"{name!r}" + (f"; did you mean {near[0]!r}?" if near and near[0] != name else "")

    def given(self, name: str) -> bool:
        return name in vars(self)

    def without(self, name: str) -> Self:
        rest = type(self)({})
        vars(rest).update(vars(self))
        vars(rest).pop(name, None)
        return rest

    def refuse(self, names: tuple[str, ...], context: str) -> None:
        for name in names:
            if vars(self).get(name, False) is not False:
                raise ValueError(f"{name} does not apply to {context}")


class Options(Keywords):
    """The keywords of `minimize`. None stands for a choice that the method or the size makes."""

    CHECKS = Keywords.CHECKS | {
        "form": partial(choice, choices=("auto", *FORMS)),
        "secant": partial(choice, choices=SECANTS),
        "scaling": partial(choice, choices=SCALINGS),
        "kernel": partial(choice, choices=("auto", "blas")),
        "pair_precision": partial(choice, choices=("auto", "single", "double")),
        "finite_diff": partial(choice, choices=SCHEMES),
        "gtol": tolerance,
        "ftol": tolerance,
        "feasibility_tol": tolerance,
        "xrtol": tolerance,
        "norm": _norm,
        "restart": count,
        "maxcor": count,
        "maxls": _small_count,
        "threads": _small_count,
        "c1": real_number,
        "c2": real_number,
        "return_all": flag,
        # These need n, or each other, and are checked where they are used.
        "line_search": as_given,
        "direction": as_given,
        "hess_inv0": as_given,
        "preconditioner": as_given,
        "x_scale": as_given,
        "max_step": as_given,
        "eps": as_given,
        "finite_diff_rel_step": as_given,
        "workers": as_given,
        "iprint": as_given,  # of L-BFGS-B and SLSQP, and ignored, as it is in SciPy
    }
    form = scaling = kernel = pair_precision = "auto"
    secant: str | None = None
    finite_diff: str | None = None
    gtol: float | None = None
    feasibility_tol: float | None = None
    ftol = xrtol = 0.0
    norm = math.inf
    restart = 0
    maxls: int | None = None
    maxcor = 10
    threads = 1
    c1: float | None = None
    c2: float | None = None
    line_search: Any = None
    direction: Any = None
    hess_inv0: Any = None
    preconditioner: Any = None
    x_scale: Any = None
    max_step: Any = None
    eps: Any = None
    finite_diff_rel_step: Any = None
    workers: Any = None

    def difference_steps(self, n: int) -> tuple[Array | None, Array | None]:
        """The user's absolute and relative ones."""
        return (
            step_lengths(self.eps, n, "eps"),
            step_lengths(self.finite_diff_rel_step, n, "finite_diff_rel_step"),
        )


class RootOptions(Keywords):
    """The keywords of `root`."""

    CHECKS = Keywords.CHECKS | {
        "line_search": partial(choice, choices=("griewank", "none")),
        "restart": flag,
        "max_rank": count,
        "fatol": tolerance,
        "ftol": tolerance,
        "xatol": tolerance,
        "xtol": tolerance,
        "jac0": as_given,
        "jac_sparsity": as_given,
        "elements": as_given,
        "jac_options": as_given,
        "bounds": as_given,
        "x_scale": as_given,
    }
    line_search = "griewank"
    restart = True
    max_rank: int | None = None
    fatol: float | None = None
    ftol = xatol = xtol = math.inf
    jac0: Any = None
    jac_sparsity: Any = None
    elements: Any = None
    jac_options: Any = None
    bounds: Any = None
    x_scale: Any = None


class FitOptions(Keywords):
    """The keywords of `least_squares` that SciPy's lacks."""

    CHECKS = Keywords.CHECKS | {"m": count}
    OTHERS = ("ftol", "xtol", "gtol", "x_scale", "loss", "f_scale", "jac_sparsity", "max_nfev")
    m: int | None = None
