"""The table of the solvers' keywords: the type of each, its check and its default.

Editors and type checkers read the types, and options.py reads the `Option` beside each type. A
keyword without an `Option` defaults to None, and is checked where it is used, as one must be whose
check needs n or another keyword. The meanings are in the public functions' docstrings.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Annotated, Any, NamedTuple, TypedDict

from numpy.typing import ArrayLike

from qnfast._base import inputs
from qnfast._base.inputs import UNLIMITED, count, limit, real_number, tolerance
from qnfast._problems.forms import FORMS
from qnfast._problems.revised import Revised
from qnfast.line_searches import LineSearch
from qnfast.updates import Update

SCHEMES = ("2-point", "3-point", "cs")
FIT_TOLERANCE = 1e-8  # SciPy's default for ftol, xtol and gtol


def _as_given(value: Any, name: str) -> Any:
    return value


class Option(NamedTuple):
    check: Callable[[Any, str], Any] = _as_given  # (value, name) -> the value to use
    default: Any = None
    omitted: Any = None  # the argument that stands for the default, and is not checked


def _one_of(*choices: str, default: str | None = None) -> Option:
    return Option(partial(inputs.choice, choices=choices), default)


def _flag(value: Any, name: str) -> bool:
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


def _tolerance_or_zero(value: Any, name: str) -> float:
    return 0.0 if value is None else tolerance(value, name)


def _positive(value: Any, name: str) -> float:
    if not (number := real_number(value, name)) > 0:
        raise ValueError(f"{name} must be positive, but is {number}")
    return number


Flag = Annotated[bool | None, Option(_flag, False)]
Count = Annotated[int | None, Option(count)]
Real = Annotated[float | None, Option(real_number)]
SubOptions = Annotated[Mapping[str, Any] | None, Option(inputs.mapping)]
Tolerance = Annotated[float | None, Option(tolerance)]
ZeroByDefault = Annotated[float | None, Option(tolerance, 0.0)]
InfiniteByDefault = Annotated[float | None, Option(tolerance, math.inf)]
FitTolerance = Annotated[
    float | None, Option(_tolerance_or_zero, FIT_TOLERANCE, omitted=FIT_TOLERANCE)
]


class Counts(TypedDict, total=False):
    maxiter: Annotated[float | None, Option(partial(limit, least=0))]
    maxfun: Annotated[float | None, Option(limit, UNLIMITED)]


class Running(Counts, total=False):
    """Where the loop is the library's."""

    maxtime: InfiniteByDefault
    progress: Flag
    disp: Flag


class Tracing(TypedDict, total=False):
    trace: Flag


class Method(Counts, total=False):
    """A default of None leaves the choice to the method, or to n."""

    form: Annotated[str | None, _one_of("auto", *FORMS, default="auto")]
    line_search: str | LineSearch | None
    secant: Annotated[str | None, _one_of("gradient", "coope-price", "conic")]
    direction: Revised | None
    scaling: Annotated[
        str | None, _one_of("auto", "none", "initial", "each", "diagonal", default="auto")
    ]
    restart: Annotated[int | None, Option(count, 0)]
    kernel: Annotated[str | None, _one_of("auto", "blas", default="auto")]
    gtol: Tolerance
    norm: Annotated[float | None, Option(_norm, math.inf)]
    xrtol: ZeroByDefault
    ftol: ZeroByDefault
    feasibility_tol: Tolerance
    maxls: Annotated[int | None, Option(_small_count)]
    c1: Real
    c2: Real
    maxcor: Annotated[int | None, Option(count, 10)]
    pair_precision: Annotated[str | None, _one_of("auto", "single", "double", default="auto")]
    preconditioner: Any
    hess_inv0: Any
    x_scale: Any
    max_step: Any
    threads: Annotated[int | None, Option(_small_count, 1)]
    iprint: Any  # of L-BFGS-B and SLSQP, and ignored, as it is in SciPy


class SolverKeywords(Method, Tracing, total=False):
    pass


class MinimizeManyKeywords(Method, Running, total=False):
    finite_diff: Annotated[str | None, _one_of(*SCHEMES)]
    eps: ArrayLike | None
    finite_diff_rel_step: ArrayLike | None


class MinimizeKeywords(MinimizeManyKeywords, Tracing, total=False):
    workers: int | Callable[..., Any] | None
    return_all: Flag


class PluginKeywords(MinimizeKeywords, total=False):
    tol: float | None


class RootManyKeywords(Running, total=False):
    bounds: Any
    x_scale: ArrayLike | None
    jac0: Any
    jac_sparsity: Any
    jac_options: SubOptions
    line_search: Annotated[str | None, _one_of("griewank", "none", default="griewank")]
    restart: Annotated[bool | None, Option(_flag, True)]
    max_rank: Count
    fatol: Tolerance
    ftol: InfiniteByDefault
    xatol: InfiniteByDefault
    xtol: InfiniteByDefault


class RootKeywords(RootManyKeywords, Tracing, total=False):
    elements: Sequence[tuple[Callable[..., Any], Any, Any]] | None


class FitKeywords(Running, Tracing, total=False):
    m: Count


class FitMethod(Running, total=False):
    """What `least_squares` has as arguments of its own."""

    ftol: FitTolerance
    xtol: FitTolerance
    gtol: FitTolerance
    x_scale: Any
    loss: Annotated[str | Callable[..., Any], Option(default="linear", omitted="linear")]
    f_scale: Annotated[float, Option(_positive, 1.0, omitted=1.0)]
    diff_step: ArrayLike | None
    tr_solver: Annotated[str | None, _one_of("exact", "lsmr")]
    tr_options: SubOptions
    jac_sparsity: Any
    max_nfev: Annotated[int | None, Option(limit, UNLIMITED)]


class FitManyKeywords(FitMethod, total=False):
    method: Annotated[str | None, _one_of("trf", "dogbox", "lm")]
    m: Count


class CurveManyKeywords(FitMethod, total=False):
    """With those of `leastsq`, which `plan_curves` translates or drops."""

    maxfev: int | None
    epsfcn: float | None
    factor: float | None
    diag: ArrayLike | None
    col_deriv: bool | None


class CurveKeywords(CurveManyKeywords, Tracing, total=False):
    verbose: int
    callback: Callable[..., Any] | None
    workers: int | Callable[..., Any] | None


class Arguments(TypedDict, total=False):
    """Of `minimize`, which the front ends take as keywords."""

    bounds: Any
    tol: float | None
    options: Mapping[str, Any] | None


class TorchKeywords(SolverKeywords, Arguments, total=False):
    pass


class JaxKeywords(MinimizeKeywords, Arguments, total=False):
    method: str | Update | None
    callback: Callable[..., Any] | None


class JaxManyKeywords(MinimizeManyKeywords, Arguments, total=False):
    method: str | Update | None
    args: Any
    jac: Callable[..., Any] | bool | None
    has_aux: bool
    constraints: Any
    chunksize: int | None
    executor: Any
    workers: int | None


class JaxFitKeywords(FitMethod, Tracing, total=False):
    method: str | None
    bounds: Any
    verbose: int
    callback: Callable[..., Any] | None
