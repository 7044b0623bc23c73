"""The result of a solve."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from functools import cache
from typing import Any

from qnfast._results import display
from qnfast._results.constrained import Names, row_name
from qnfast._results.reasons import (
    CONSTRAINED_MESSAGES,
    FIT_MESSAGES,
    FIT_STATUS,
    FROM_FURTHER_START,
    MESSAGES,
    ROOT_MESSAGES,
    SAFEGUARDED,
    STATUS,
    STILL_FALLING,
    WITHOUT_EFFECT,
    Reason,
)

KEEPS_BOUNDS_UP_TO = 2**17  # beyond this n, a covariance would need a terabyte


class Result(dict[str, Any]):
    """The outcome of a solve: a dict whose entries are also attributes, like SciPy's.

    `isinstance` takes it for a `scipy.optimize.OptimizeResult`.

    Attributes
    ----------
    x : ndarray
        The solution, or after a failure the best finite point seen; with constraints, the last.
    fun : float or ndarray
        The objective at `x`; for `root`, the residual vector.
    jac : ndarray
        The gradient at `x`. It is NaN if the run ended before that was evaluated.
    hess_inv : ndarray or operator
        The inverse Hessian approximation. For standard errors use `covariance` instead. In the
        compact and limited forms it is an operator: ``H @ v`` forms no matrix, and ``todense()``,
        ``diagonal()``, indexing and the elementwise ``*`` do. The limited one has SciPy's `sk`,
        `yk`, `rho` and `n_corrs`; the default method's pairs are combinations of its steps. With
        bounds, only the block of the free variables means anything. It is None if an exception,
        such as Ctrl-C, came while it was being formed.
    success : bool
        Whether a convergence test holds at `x`.
    status : int
        0 converged, 1 a limit, 2 no progress, 3 not finite, 99 stopped.
    reason : Reason
        The cause, in more detail.
    message : str
        What happened, and what to try.
    nit, nfev, njev : int
        Iterations, and evaluations of the function and of its derivative.
    nskip, nsafeguard, nreset : int
        Updates that were skipped, updates that a safeguard replaced, and resets of the matrix.
    method, form : str
        What was chosen.
    maxcv : float
        With constraints: their largest violation. Such a result has no `hess_inv`.
    multipliers : ndarray
        With constraints, as in SciPy's SLSQP: the equations' first, and then one for each finite
        limit of an inequality, a constraint's lower limits before its upper ones. The inequalities
        of a constraint that also has equations come last. With each written as c = 0 or c >= 0,
        the gradient of f is the sum of the multipliers times the gradients of c.
    active_mask : ndarray of int
        With bounds: -1 on a lower bound, 1 on an upper bound, and 0 elsewhere.
    trace : dict of ndarray
        With ``trace=True``: one row for the start and one for each iteration.
    allvecs : list of ndarray
        With ``return_all=True``: the iterates.

    Examples
    --------
    >>> import qnfast as qn
    >>> result = qn.minimize(lambda x: (x[0] - 3) ** 2 + 1, [0.0])
    >>> result.success, round(result["fun"], 6)
    (True, 1.0)
    """

    # For `covariance`. It is no field, since programs store and convert all of those.
    __slots__ = ("_bounds",)
    __module__ = "qnfast"

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # isinstance asks for this where the type does not match. To inherit from SciPy's class
        # would triple the time of our import, and whoever can name that class has imported it.
        scipys = getattr(sys.modules.get("scipy.optimize"), "OptimizeResult", None)
        return type(self) if scipys is None else _joined(type(self), scipys)

    def __reduce__(self) -> tuple[Any, ...]:  # pickle's own way refuses such a __class__
        kind = vars(type(self)).get("_plain", type(self))
        state = {"bounds": self._bounds} if hasattr(self, "_bounds") else None
        return kind, (), state, None, iter(self.items())

    def __setstate__(self, state: dict[str, Any]) -> None:
        object.__setattr__(self, "_bounds", state["bounds"])

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"the result has no field {name!r}") from None

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value

    def __delattr__(self, name: str) -> None:
        self.__getattr__(name)
        del self[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self]

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def _repr_html_(self) -> str:
        return display.as_html(self)


@cache
def _joined(plain: type, scipys: type) -> type:
    if issubclass(plain, scipys):
        return plain
    return type(plain.__name__, (plain, scipys), {"__module__": plain.__module__, "_plain": plain})


# For each kind of solve: its messages, its statuses, and the counts that it reports.
KINDS = {
    "minimize": (MESSAGES, STATUS, ("nit", "nfev", "njev", "nskip", "nsafeguard", "nreset")),
    "constrained": (CONSTRAINED_MESSAGES, STATUS, ("nit", "nfev", "njev", "nskip", "nreset")),
    "root": (ROOT_MESSAGES, STATUS, ("nit", "nfev", "njev", "nreset")),
    "fit": (FIT_MESSAGES, FIT_STATUS, ("nit", "nfev", "njev")),
}


@cache
def outcome(code: int, kind: str = "minimize") -> Mapping[str, Any]:
    """The first four fields of a result."""
    reason, (messages, statuses, _) = Reason(code), KINDS[kind]
    return {
        "message": messages[reason],
        "success": STATUS[reason] == 0,
        "status": statuses[reason],
        "reason": reason,
    }


def make_result(
    kind: str,
    counts: Mapping[str, int],
    fields: Mapping[str, Any],
    names: Names = (),
    **chosen: str,
) -> Result:
    """`counts` are a driver's, `names` those of any constraints, and `chosen` the method and the
    form."""
    result = Result(outcome(counts["reason"], kind), **fields)
    for name in KINDS[kind][2]:
        result[name] = counts[name]
    result.update(chosen)
    if not result["success"] or counts["detail"]:
        result["message"] = _detailed(kind, result, counts["detail"], names)
    if counts["nsafeguard"]:
        result["message"] += SAFEGUARDED.format(counts["nsafeguard"])
    return result


def _detailed(kind: str, result: Result, detail: int, names: Names) -> str:
    message: str = result["message"]
    if kind == "root":
        return message + FROM_FURTHER_START if detail else message
    if kind == "fit":
        return message + WITHOUT_EFFECT.format(detail) if result["success"] else message
    if kind == "constrained":
        funs_fault = result["reason"] == Reason.BAD_START and not math.isfinite(result["fun"])
        return message.format(culprit="fun" if funs_fault else row_name(names, detail))
    if detail and Reason.MAXITER <= result["reason"] <= Reason.MAXTIME:
        return message + STILL_FALLING
    return message.format(culprit=detail)


def active_mask(x: Any, bounds: tuple[Any, Any]) -> Any:
    mask = (x == bounds[1]).astype("int8")
    mask[x == bounds[0]] = -1
    return mask


def add_bounds(result: Result, bounds: tuple[Any, Any]) -> None:
    result["active_mask"] = active_mask(result["x"], bounds)
    if len(result["x"]) <= KEEPS_BOUNDS_UP_TO:
        result.__setstate__({"bounds": (bounds[0].copy(), bounds[1].copy())})


def attach(error: BaseException, result: Any) -> None:
    """Lets an exception carry the result so far, even if its class forbids new attributes."""
    vars(error)["qnfast_result"] = result
