"""`covariance`: the inverse of a Hessian by differences. One solve is a batch of one."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from qnfast._base import inputs, machine
from qnfast._base.inputs import Array
from qnfast._batches.arguments import batch_data, check_rows, native_data
from qnfast._batches.first_calls import first_that_works, sampled_rows
from qnfast._batches.solve import solve_batch
from qnfast._evaluate.native import NativeObjective, objective_function
from qnfast._problems.curvature import Curvature
from qnfast._problems.curve_rows import UNDEFINED
from qnfast._problems.minimization import gradient_source
from qnfast._problems.options import SCHEMES, Options
from qnfast._problems.rows import Box, Rows
from qnfast._problems.shapes import flat_start, shaped
from qnfast._results.batch import BatchResult, Columns, some_rows
from qnfast._results.reasons import Reason

CONSTRAINED = "there are active constraints, which covariance cannot allow for"


def covariance(
    fun: Any,
    result: Mapping[str, Any] | BatchResult,
    args: Any = (),
    jac: Any = None,
    *,
    batch_args: Any = None,
    vectorized: bool = False,
    workers: int | None = None,
    executor: Any = None,
    chunksize: int | None = None,
) -> Array:
    """Invert a fresh finite-difference Hessian at a solution, or at each one of a batch.

    If `fun` is a negative log-likelihood, this is the asymptotic covariance of the estimate.
    Unlike ``result.hess_inv``, it does not depend on the path that the solver took.

    Parameters
    ----------
    fun : callable or NativeObjective
        The objective that was minimized.
    result : Result or BatchResult
        Its minimum. `fun` is never evaluated outside the bounds of that run, which the result
        remembers; a plain dict of its fields does not.
    args : tuple
        Further arguments of `fun` and `jac`.
    jac : callable, True or "autodiff", optional
        As in `minimize`, or for a batch as in `minimize_many`. A gradient takes the cost from
        O(n^2) evaluations to O(n).
    batch_args, vectorized, workers, executor, chunksize
        As in `minimize_many`. A vectorized `fun` may return f alone, or ``(f, G)``.

    Returns
    -------
    ndarray, shape (n, n) or (m, n, n)
        A parameter that `fun` does not determine has a row and a column of inf, and the others keep
        their entries. One on a bound has NaN, and the rest holds it fixed. All is NaN where x is no
        minimum, and in a row of a batch whose constraints are active.

    Warns
    -----
    RuntimeWarning
        Of each of those cases, and of a run that failed; once for all the rows of a batch.

    Examples
    --------
    >>> import qnfast as qn
    >>> import numpy as np
    >>> def minus_log_likelihood(p):  # of a Poisson rate, after a count of 9
    ...     return p[0] - 9 * np.log(p[0])
    >>> result = qn.minimize(minus_log_likelihood, [5.0])
    >>> qn.covariance(minus_log_likelihood, result).round(2)
    array([[9.]])
    """
    fun, args = objective_function(fun), inputs.extra_arguments(args)
    data, shape = batch_data(batch_args), None
    if single := isinstance(result, Mapping) and "x" in result:
        if np.any(result.get("multipliers", 0)):
            raise ValueError(f"In result, {CONSTRAINED}; eliminate them by a change of variables")
        x, shape = flat_start(result["x"], "result.x")
        X, fields = x[None], result
    elif isinstance(result, BatchResult) and np.ndim(result.x) == 2:
        X, fields = result.x, vars(result)
    else:
        raise TypeError(
            f"result must be what minimize or minimize_many returned, not {type(result).__name__}"
        )
    m, n = X.shape
    machine.require_memory((m + 2) * n * n, f"a covariance at n={n}", "fix some variables")
    check_rows(data, (m,))
    constrained = np.broadcast_to(np.any(fields.get("multipliers", [0]), axis=-1), m)
    box = _box(X, getattr(result, "_bounds", None), fields.get("active_mask"))
    data = native_data(fun, data) if isinstance(fun, NativeObjective) else data
    rows = Rows(np.where(constrained[:, None], np.nan, np.ascontiguousarray(X)), box, data)
    fun, jac = shaped(fun, shape), shaped(jac, shape)
    source = _source(fun, jac, args, bool(vectorized), rows)
    asked, jac = source if single and jac is None else jac, jac if callable(jac) else None
    if not (vectorized or isinstance(fun, NativeObjective)):
        fun = partial(_if_defined, fun, (np.nan, None) if source == "together" else np.nan)
        jac = jac and partial(_if_defined, jac, np.full(n, np.nan))
    problem = Curvature(fun, jac, args, source, n, shape)
    with np.errstate(all="ignore"):
        matrices, columns = solve_batch(
            problem, rows, asked, vectorized, workers, executor, chunksize, itemgetter("hess_inv")
        )
    _flag(columns, np.logical_not(fields.get("success", True)), constrained, single)
    return matrices[0] if single else matrices


def _box(X: Array, bounds: Box | None, active: Any) -> Box:
    """The run's bounds, unless x has since been changed to lie outside them. Equal ones hold the
    variables that were active."""
    if bounds is None or bounds[0].shape[-1] != X.shape[-1]:
        if active is None:
            return ()
        bounds = np.array(-np.inf), np.array(np.inf)
    inside = np.all((bounds[0] <= X) & (bounds[1] >= X), axis=1, keepdims=True)
    held = np.zeros(X.shape, bool) if active is None else np.reshape(active, X.shape) != 0
    lower, upper = np.where(inside, bounds[0], -np.inf), np.where(inside, bounds[1], np.inf)
    return tuple(np.ascontiguousarray(np.where(held, X, side)) for side in (lower, upper))


def _source(fun: Any, jac: Any, args: tuple[Any, ...], vectorized: bool, rows: Rows) -> str:
    """A first call raises any fault of the functions, which would later pass for the edge of their
    domain. Without `jac`, it also shows whether a vectorized `fun` gives its gradient."""
    jac = "2-point" if isinstance(jac, str) and jac.lower() in SCHEMES else jac
    source = gradient_source(fun, jac, args, Options({}), vectorized)

    def call(row: int) -> Any:
        index = [row] if vectorized else row
        own = (array[index] for array in some.args)
        return (jac if callable(jac) else fun)(some.starts[index].copy(), *args, *own)

    if len(some := rows[sampled_rows(rows.starts)]) and not isinstance(fun, NativeObjective):
        is_pair = isinstance(first_that_works(call, len(some)), tuple | list)
        source = "2-point" if vectorized and jac is None and not is_pair else source
    return "separate" if source in SCHEMES else source


def _if_defined(function: Any, otherwise: Any, *arguments: Any) -> Any:
    """A step may cross an edge that no bound marks, where the solve never went."""
    try:
        return function(*arguments)
    except UNDEFINED:
        return otherwise


def _flag(columns: Columns, failed: Any, constrained: Any, single: bool) -> None:
    reason, variances = columns["counts"]["reason"], columns["hess_inv"].diagonal(0, 1, 2)
    on_bound = np.isnan(variances) & (reason == Reason.GRADIENT)[:, None]
    cases = {
        "the run did not converge, so the covariance may mean little": failed,
        f"{CONSTRAINED}; the matrix is NaN": constrained,
        "variables {} are at an active bound, where a covariance is not defined; their entries are "
        "NaN": on_bound,
        "the Hessian is singular, not positive definite: variables {} are not determined, and "
        "their entries are inf": np.isinf(variances),
        "the Hessian is indefinite, not positive definite, so x is no minimum; the covariance is "
        "NaN": reason == Reason.NO_PROGRESS,
        "fun or its gradient is not finite at x or beside it; the covariance is NaN": (
            (reason == Reason.BAD_START) & ~failed & ~constrained
        ),
    }
    for message, flags in cases.items():
        if np.any(flags):
            flags = np.reshape(flags, (len(reason), -1))
            where = "" if single else f"{some_rows(flags.any(axis=1), 'problems')}, "
            message = message.format(np.flatnonzero(flags.any(axis=0)).tolist())
            warnings.warn(where + message, RuntimeWarning, stacklevel=3)
