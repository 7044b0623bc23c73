"""Careful finite differences, to check a gradient and to estimate a covariance."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._objectives.native import NativeObjective, objective_function

EPS = float(np.finfo(float).eps)

Scalar = Callable[[Array], float]


def _functions(fun: Any, args: Any, jac: Any, n: int) -> tuple[Scalar, Any]:
    """f, and its gradient or None."""
    fun, args = objective_function(fun), inputs.extra_arguments(args)
    if jac is True or isinstance(fun, NativeObjective):
        both = fun

        def fun(x: Array, *args: Any) -> Any:
            return inputs.returned_pair(both(x, *args))[0]

        def jac(x: Array, *args: Any) -> Any:
            return inputs.returned_pair(both(x, *args))[1]

    def value(x: Array) -> float:
        return inputs.returned_value(fun(x.copy(), *args), "fun")

    def gradient(x: Array) -> Array:
        return inputs.returned_vector(jac(x.copy(), *args), n, "the gradient").copy()

    return value, gradient if callable(jac) else None


def _moved(x: Array, i: int, h: float) -> Array:
    moved = x.copy()
    moved[i] += h
    return moved


def _step(f: Scalar, x: Array, f0: float, i: int, order: int) -> float:
    """A step along x[i] at which the derivative of that order can be trusted.

    Steps grow from a tiny one, so that none goes further from x than it must. The best is
    where the estimate agrees most closely with those from a quarter and a sixteenth of it.
    """
    h, limit = 1e-10 * (abs(x[i]) or 1e-3), 0.3 * max(abs(x[i]), 1.0)
    best, least, before, last = 16 * h, np.inf, np.nan, np.inf
    while h < limit:
        ahead, behind = f(_moved(x, i, h)) - f0, f(_moved(x, i, -h)) - f0
        if not np.isfinite(ahead + behind):
            break
        part = ahead - behind if order == 1 else ahead + behind
        signal = abs(ahead) + abs(behind) if order == 1 else abs(part)
        error = (abs(part - 4**order * before) + 4 * EPS * abs(f0)) / signal if signal else np.nan
        error = np.inf if np.isnan(error) else error
        if max(error, last) < least:
            best, least = h, max(error, last)
        if least < 1e-6 or (least < 1e-2 and error > 10 * least):
            break
        h, before, last = 4 * h, part, error
    return best if least < np.inf else h / 4


def _extrapolated(estimate: Callable[[float], Any]) -> Any:
    """Richardson's rule, for an estimate at a multiple of the step with an error of O(h^2)."""
    return (4 * estimate(0.5) - estimate(1.0)) / 3


def _slope(function: Callable[[Array], Any], x: Array, i: int, h: float) -> Any:
    ahead, behind = _moved(x, i, h), _moved(x, i, -h)
    return (function(ahead) - function(behind)) / (ahead[i] - behind[i])


@dataclass(frozen=True, repr=False)
class GradientCheck:
    """What `check_gradient` found. It is true when the gradient is right."""

    __module__ = "qnfast._pickled"

    ok: bool
    worst: int
    errors: Array
    analytic: Array
    numeric: Array

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        i = self.worst
        return (
            f"The gradient {'agrees' if self.ok else 'disagrees'} with differences of f. The worst "
            f"is component {i}: {self.analytic[i]:.9g} against {self.numeric[i]:.9g}."
        )


def check_gradient(fun: Any, x: ArrayLike, args: Any = (), jac: Any = None) -> GradientCheck:
    """Compare a gradient with finite differences of its function.

    Parameters
    ----------
    fun : callable or NativeObjective
        The objective.
    x : array_like, shape (n,)
        Where to compare. At a minimum, a wrong factor would not show.
    args : tuple
        Further arguments of `fun` and `jac`.
    jac : callable, optional
        The gradient. Without it, `fun` must return ``(f, gradient)``.

    Returns
    -------
    check
        It is true if they agree, and prints its verdict. `ok` is that verdict, `analytic` and
        `numeric` are the two gradients, `errors` their relative disagreement beyond what
        differences can resolve, and `worst` the index of the largest.
    """
    point = inputs.start_point(x, "x")
    f, gradient = _functions(fun, args, jac if callable(jac) else True, len(point))
    f0, analytic = f(point), gradient(point)
    if not np.isfinite(f0):
        raise ValueError(f"fun is {f0} at x, so its gradient cannot be checked there")
    numeric, doubt = np.empty((2, len(point)))
    for i in range(len(point)):
        h = _step(f, point, f0, i, 1)
        wide, narrow = _slope(f, point, i, h), _slope(f, point, i, h / 2)
        numeric[i], doubt[i] = (
            (4 * narrow - wide) / 3,
            3 * abs(wide - narrow) + 20 * EPS * abs(f0) / h,
        )
    with np.errstate(invalid="ignore"):
        excess = np.maximum(np.abs(analytic - numeric) - doubt, 0)
        errors = excess / np.maximum(np.maximum(np.abs(analytic), np.abs(numeric)), 1e-300)
    worst = int(errors.argmax())  # which is a NaN, if there is one
    return GradientCheck(bool(errors[worst] <= 1e-5), worst, errors, analytic, numeric)


def covariance(fun: Any, result: Mapping[str, Any], args: Any = (), jac: Any = None) -> Array:
    """Invert a fresh finite-difference Hessian at a solution.

    If `fun` is a negative log-likelihood, this is the asymptotic covariance of the estimate.
    Unlike ``result.hess_inv``, it does not depend on the path that the solver took.

    Parameters
    ----------
    fun : callable or NativeObjective
        The objective that was minimized.
    result : Result
        Its minimum.
    args : tuple
        Further arguments of `fun` and `jac`.
    jac : callable or True, optional
        As in `minimize`. A gradient takes the cost from O(n^2) evaluations to O(n).

    Returns
    -------
    ndarray, shape (n, n)

    Warns
    -----
    RuntimeWarning
        If the run failed. If a bound is active: that variable's row and column are NaN, and
        the rest holds it fixed. If the Hessian is not positive definite: all is NaN.
    """
    if not isinstance(result, Mapping) or "x" not in result:
        raise TypeError(f"result must be what minimize returned, not {type(result).__name__}")
    x = inputs.start_point(result["x"], "result.x")
    f, gradient = _functions(fun, args, jac, len(x))
    if not result.get("success", True):
        _flag("the run did not converge, so the covariance may mean little")
    active = np.asarray(result.get("active_mask", np.zeros(len(x)))) != 0
    if active.any():
        _flag(
            f"variables {np.flatnonzero(active).tolist()} are at an active bound, where a "
            "covariance is not defined; their entries are NaN"
        )
    free, matrix = np.flatnonzero(~active), np.full((len(x), len(x)), np.nan)
    if len(free):
        hessian = _hessian(f, gradient, x, free)
        with np.errstate(all="ignore"):
            units = np.outer(*[np.sqrt(hessian.diagonal())] * 2)
            scaled = hessian / units
        if np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > (
            1e-11 if gradient else 1e-8
        ):
            inverse = np.linalg.inv(scaled) / units
            matrix[np.ix_(free, free)] = 0.5 * (inverse + inverse.T)
        else:
            _flag(
                "the Hessian is indefinite or singular, not positive definite, so x is no strict "
                "minimum or a parameter is not identified; the covariance is NaN"
            )
    return matrix


def _flag(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)


def _hessian(f: Scalar, gradient: Any, x: Array, free: Any) -> Array:
    f0 = f(x)
    steps = {i: (x[i] + _step(f, x, f0, i, 2)) - x[i] for i in free}

    def from_gradients(t: float) -> Array:
        rows = np.array([_slope(gradient, x, i, t * h)[free] for i, h in steps.items()])
        return 0.5 * (rows + rows.T)

    def from_values(t: float) -> Array:
        def bend(*along: int) -> float:
            move = np.zeros(len(x))
            move[list(along)] = [t * steps[i] for i in along]
            return f(x + move) + f(x - move) - 2 * f0

        bends = np.diag([bend(i) for i in free])
        for a, b in zip(*np.tril_indices(len(free), -1)):
            bends[a, b] = bends[b, a] = (bend(free[a], free[b]) - bends[a, a] - bends[b, b]) / 2
        return bends / np.outer(*[t * np.array(list(steps.values()))] * 2)

    return _extrapolated(from_gradients if gradient else from_values)
