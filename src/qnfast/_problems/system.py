"""Checks the arguments of an equation solve, and resolves them into a `SystemPlan`."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from qnfast._base import inputs, machine
from qnfast._base.bounds import box
from qnfast._evaluate.evaluator import Pattern
from qnfast._models.jacobian.csr import pattern_of
from qnfast._problems.options import RootOptions

METHODS = ("broyden1", "broyden2", "psb", "schubert", "partitioned", "anderson", "hybr")
DENSE_UP_TO = 5000  # beyond this, method=None without a pattern keeps DEFAULT_RANK updates
DEFAULT_RANK = 50
ANDERSON_RANK = 5  # as in SciPy; more seldom helps
SCIPY_FATOL = float(np.finfo(float).eps ** (1 / 3))
NOT_GIVEN = (math.inf,) * 3


class SystemPlan:
    in_place = False  # a native or vectorized jac, which the evaluator writes into B

    def __init__(self, n: int, method: Any, jac: Any, tol: Any, options: RootOptions) -> None:
        if not (jac is None or jac is True or callable(jac)):
            raise TypeError(f"jac must be a callable, True, None or 'autodiff', not {jac!r}")
        if options.jac_options is not None:
            _read_jac_options(options)
        name = "hybr" if method is None else inputs.choice(method, "method", METHODS)
        rank = None if options.max_rank == inputs.UNLIMITED else options.max_rank
        self.automatic = name == "hybr"  # the name may yet follow a sparse Jacobian
        if self.automatic:
            name, rank = _default_method(n, rank, options)
        elif name == "anderson" and rank is None:
            rank = ANDERSON_RANK
        _refuse(name, n, rank, jac, options)
        self.m = self.n = n
        self.name, self.max_rank, self.options = name, rank, options
        self.pattern = _pattern(options.jac_sparsity, n, name, rank)
        if jac is True:
            self.source = "together"
        elif jac is None and name != "partitioned" and (rank is None or self.pattern is not None):
            self.source = "2-point"
        else:  # also where no Jacobian is ever asked for
            self.source = "separate"
        self.lower, self.upper = box(options.bounds, n)
        self.jac0 = _first_jacobian(name, n, jac, options)
        self.tolerances = _tolerances(tol, options)
        x_scale = options.x_scale
        self.x_scale = None if x_scale is None else inputs.positive_vector(x_scale, n, "x_scale")
        self.maxiter = 200 * (n + 10) if options.maxiter is None else options.maxiter
        self.searches = options.line_search != "none"

    @property
    def strategies(self) -> tuple[str, str]:
        """The first, and the one that takes over if that fails."""
        mixes = self.name == "anderson"
        if not self.options.restart or (mixes and not self.searches):
            return "griewank", "griewank"
        return "mixing" if mixes else "trust-region", "trust-region"


def _read_jac_options(options: RootOptions) -> None:
    for name, value in options.jac_options.items():
        if value is None or (name, value) == ("reduction_method", "restart"):
            continue
        if name == "alpha" and options.jac0 is None:
            if not inputs.real_number(value, "jac_options['alpha']"):
                raise ValueError("jac_options['alpha'] must not be 0")
            options.jac0 = -1 / value
        elif name in ("max_rank", "M") and options.max_rank is None:
            options.max_rank = inputs.count(value, name)
        else:
            warnings.warn(f"jac_options[{name!r}] is ignored", RuntimeWarning, 4)


def _default_method(n: int, rank: int | None, options: RootOptions) -> tuple[str, int | None]:
    if options.elements is not None:
        return "partitioned", rank
    if rank is not None:
        return "broyden1", rank
    if options.jac_sparsity is not None:
        return "schubert", None
    return "broyden1", DEFAULT_RANK if n > DENSE_UP_TO else None


def _refuse(name: str, n: int, rank: int | None, jac: Any, options: RootOptions) -> None:
    sparse = options.jac_sparsity is not None
    if (name == "partitioned") != (options.elements is not None):
        raise ValueError('method="partitioned" and elements go together; give both or neither')
    if name == "partitioned" and (jac is not None or sparse or options.bounds is not None):
        raise ValueError('method="partitioned" takes neither jac nor jac_sparsity nor bounds')
    if name == "schubert" and not sparse and jac is None:
        raise ValueError('method="schubert" needs jac_sparsity, or a jac that is sparse')
    if rank is not None:
        if name not in ("broyden1", "broyden2", "anderson"):
            raise ValueError(
                f'max_rank works with "broyden1", "broyden2" and "anderson", not "{name}"'
            )
        needed = 2 * rank * (n + rank * (name == "anderson"))
        machine.require_memory(needed, f"max_rank={rank} at n={n}", "lower max_rank")
    elif name in ("broyden1", "broyden2", "psb") and 3 * n * n > machine.ALWAYS_FITS:
        machine.require_memory(
            3 * n * n, f'method="{name}" at n={n}', "give jac_sparsity, or max_rank"
        )


def _pattern(given: Any, n: int, name: str, rank: int | None) -> Pattern | None:
    """A dense method checks it, but has no use for it."""
    if given is None:
        return None
    matrix = inputs.square_matrix(given, n, "jac_sparsity")
    return Pattern(pattern_of(matrix)) if name == "schubert" or rank is not None else None


def _tolerances(tol: Any, options: RootOptions) -> tuple[float, ...] | None:
    fatol, others = options.fatol, (options.ftol, options.xatol, options.xtol)
    if fatol is None and tol is not None:
        fatol = inputs.tolerance(tol, "tol")
    if fatol is None and others == NOT_GIVEN:
        return None
    return SCIPY_FATOL if fatol is None else fatol, *others


def _first_jacobian(name: str, n: int, jac: Any, options: RootOptions) -> Any:
    """A float, a matrix, or None for an estimate."""
    jac0 = options.jac0
    if jac0 is None:  # for Anderson's method, the plain iteration x + fun(x)
        plain = name == "anderson" and jac is None and options.jac_sparsity is None
        return -1.0 if plain else None
    if isinstance(jac0, str):
        inputs.choice(jac0, "jac0", ["difference"])
        return None
    if not inputs.is_sparse(jac0) and inputs.any_array(jac0, "jac0").ndim == 0:
        return inputs.real_number(jac0, "jac0")
    if name == "partitioned":
        raise ValueError('with elements, jac0 must be a scalar or "difference"')
    return inputs.finite_matrix(inputs.square_matrix(jac0, n, "jac0"), "jac0")
