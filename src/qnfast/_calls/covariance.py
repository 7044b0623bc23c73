"""`covariance`: the inverse of a Hessian by differences."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._calls.stencils import Scalar, extrapolated, functions_of, slope, trusted_step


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
    f, gradient = functions_of(fun, args, jac, len(x))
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
    steps = {i: (x[i] + trusted_step(f, x, f0, i, 2)) - x[i] for i in free}

    def from_gradients(t: float) -> Array:
        rows = np.array([slope(gradient, x, i, t * h)[free] for i, h in steps.items()])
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

    return extrapolated(from_gradients if gradient else from_values)
