"""Builds the parts of an equation solve, runs them and wraps the result."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from qnfast._base import inputs, machine
from qnfast._base.inputs import Array
from qnfast._calls.observers import Observer
from qnfast._objectives.watch import Watch
from qnfast._plan.options import RootOptions
from qnfast._results.reasons import MESSAGES, Reason
from qnfast._results.result import Result, attach, outcome
from qnfast._roots import linear
from qnfast._roots.dense import Factored, Inverted
from qnfast._roots.driver import RootDriver
from qnfast._roots.forms import Form, Partitioned, Schubert
from qnfast._roots.low_rank import LowRank
from qnfast._roots.systems import (
    LimitReached,
    PartitionedSystem,
    Pattern,
    System,
    as_matrix,
    is_finite,
)

METHODS = ("broyden1", "broyden2", "psb", "schubert", "partitioned")
DENSE_UP_TO = 5000  # beyond this, method=None without a pattern keeps DEFAULT_RANK updates
DEFAULT_RANK = 50
SCIPY_FATOL = float(np.finfo(float).eps ** (1 / 3))

ROOT_MESSAGES = MESSAGES | {
    Reason.NOISE_FLOOR: "Converged: the residual is as small as the rounding of x allows.",
    Reason.PRECISION: "No progress: x is as close to a root as rounding allows, but the residual "
    "is above the tolerance. Loosen tol, or scale the equations.",
    Reason.DOMAIN_EDGE: "Not finite: fun gives NaN or inf just beyond x, and no shorter step "
    "helps. Start elsewhere, or change variables so that fun is defined everywhere.",
}


def solve(
    fun: Any,
    x0: Array,
    args: tuple[Any, ...],
    method: Any,
    jac: Any,
    tol: Any,
    callback: Any,
    options: RootOptions,
) -> Result:
    n = len(x0)
    _read_jac_options(options)
    name = _method(method, n, jac, options)
    system = _system(fun, x0, args, name, jac, options)
    observer = None
    if callback is not None or options.trace or options.progress:
        observer = Observer(callback, options, positional=("x", "fun"))
    forms = _Forms(name, method is None, system, options.max_rank)
    driver = RootDriver(
        system,
        forms,
        x0,
        options.restart,
        options.line_search != "none",
        _tolerances(tol, options),
        observer and partial(_notify, observer),
    )
    first = _first_jacobian(options.jac0, system)

    def result(reason: int) -> Result:
        done = outcome(reason, ROOT_MESSAGES)
        x, g = driver.iterate() if done["success"] else driver.best[1:]
        done.update(
            fun=g,
            x=x,
            jac=driver.form and driver.form.matrix(),
            nit=driver.nit,
            nfev=system.nfev,
            njev=system.njev,
            nreset=driver.nreset,
            method=forms.name,
        )
        if observer is not None:
            observer.close(done)
        return done

    maxiter = 200 * (n + 10) if options.maxiter is None else options.maxiter
    system.watch = Watch(options.maxtime)
    try:
        done = result(driver.run(first, maxiter))
    except BaseException as error:
        if not (isinstance(error, LimitReached) and system.limit):
            attach(error, result(Reason.EXCEPTION))
            raise
        done = result(system.limit)
    if options.disp:
        print(done)
    return done


def _notify(observer: Observer, row: tuple[Any, ...], x: Array, g: Array) -> bool:
    return observer(row, lambda: Result(x=x, fun=g, nit=row[0], nfev=row[5]))


def _read_jac_options(options: RootOptions) -> None:
    if not isinstance(options.jac_options, Mapping):
        raise TypeError(f"jac_options must be a dict, not {type(options.jac_options).__name__}")
    for name, value in options.jac_options.items():
        if value is None or (name, value) == ("reduction_method", "restart"):
            continue
        if name == "alpha" and options.jac0 is None:
            if not inputs.real_number(value, "jac_options['alpha']"):
                raise ValueError("jac_options['alpha'] must not be 0")
            options.jac0 = -1 / value
        elif name == "max_rank" and options.max_rank is None:
            options.max_rank = inputs.count(value, "max_rank")
        else:
            warnings.warn(f"jac_options[{name!r}] is ignored", RuntimeWarning, 4)
    if options.max_rank == inputs.UNLIMITED:
        options.max_rank = None


def _method(method: Any, n: int, jac: Any, options: RootOptions) -> str:
    sparse_given, rank = options.jac_sparsity is not None, options.max_rank
    if method is not None:
        name = inputs.choice(method, "method", METHODS)
    elif options.elements is not None:
        name = "partitioned"
    else:
        name = "schubert" if sparse_given and rank is None else "broyden1"
        if name == "broyden1" and rank is None and n > DENSE_UP_TO:
            options.max_rank = rank = DEFAULT_RANK
    if (name == "partitioned") != (options.elements is not None):
        raise ValueError('method="partitioned" and elements go together; give both or neither')
    if name == "partitioned" and (jac is not None or sparse_given):
        raise ValueError('method="partitioned" takes neither jac nor jac_sparsity')
    if name == "schubert" and not sparse_given and jac is None:
        raise ValueError('method="schubert" needs jac_sparsity, or a jac that is sparse')
    if rank is not None:
        if name not in ("broyden1", "broyden2"):
            raise ValueError(f'max_rank works with "broyden1" and "broyden2", not "{name}"')
        machine.require_memory(2 * rank * n, f"max_rank={rank} at n={n}", "lower max_rank")
    elif name in ("broyden1", "broyden2", "psb"):
        machine.require_memory(
            6 * n * n, f'method="{name}" at n={n}', "give jac_sparsity, or max_rank"
        )
    return name


def _system(
    fun: Any, x0: Array, args: tuple[Any, ...], name: str, jac: Any, options: RootOptions
) -> System:
    if name == "partitioned":
        return PartitionedSystem(fun, options.elements, args, x0, options.maxfun)
    if not (jac is None or jac is True or callable(jac)):
        raise TypeError(f"jac must be a callable, True or None, not {jac!r}")
    system = System(inputs.function(fun, "fun"), jac, args, x0, options.maxfun)
    system.scalar_only = options.max_rank is not None
    if options.jac_sparsity is not None:
        system.pattern = Pattern(as_matrix(options.jac_sparsity, len(x0), "jac_sparsity") != 0)
    return system


def _tolerances(tol: Any, options: RootOptions) -> tuple[float, ...]:
    fatol = options.fatol
    if fatol is None and tol is not None:
        fatol = inputs.tolerance(tol, "tol")
    others = options.ftol, options.xatol, options.xtol
    if fatol is None:
        fatol = -1.0 if min(others) == math.inf else SCIPY_FATOL
    return fatol, *others


def _first_jacobian(jac0: Any, system: System) -> Any:
    if jac0 is None or (isinstance(jac0, str) and inputs.choice(jac0, "jac0", ["difference"])):
        return None
    if not sparse.issparse(jac0) and np.ndim(jac0) == 0:
        scalar = inputs.real_number(jac0, "jac0")
        if isinstance(system, PartitionedSystem):
            return system.multiple_of_identity(scalar)
        return scalar
    if isinstance(system, PartitionedSystem):
        raise ValueError('with elements, jac0 must be a scalar or "difference"')
    matrix = as_matrix(jac0, system.n, "jac0")
    if not is_finite(matrix):
        raise ValueError("jac0 must be finite")
    return matrix


class _Forms:
    """Makes the method's form from a Jacobian that is a scalar, an array or sparse."""

    def __init__(self, name: str, automatic: bool, system: System, max_rank: int | None) -> None:
        self.name, self.automatic, self.system, self.max_rank = name, automatic, system, max_rank

    def __call__(self, J: Any) -> Form:
        system, n = self.system, self.system.n
        if self.name == "partitioned":
            return Partitioned(J, system)
        if self.automatic and system.jac is not None and sparse.issparse(J):
            self.name = "schubert"
        if self.name == "schubert":
            if system.pattern is not None:
                return Schubert(system.pattern.restrict(J))
            return Schubert(J * linear.identity(n) if np.ndim(J) == 0 else sparse.csr_array(J))
        if self.max_rank is not None:
            return LowRank(n, linear.regular_solver(J), self.max_rank, self.name == "broyden1")
        J = J.toarray() if sparse.issparse(J) else J * np.eye(n) if np.ndim(J) == 0 else J
        if self.name == "broyden2":
            return Inverted(linear.regular_inverse(J))
        return Factored(J, self.name == "psb")
