"""`root_many`: a batch of equation solves."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, Unpack

from qnfast._base import inputs
from qnfast._batches.arguments import box_of_pairs, read_rows, typical_row
from qnfast._batches.solve import solve_batch
from qnfast._evaluate.native import NativeObjective, jacobian_function, residual_function
from qnfast._problems.equations import Equations
from qnfast._problems.keywords import RootManyKeywords
from qnfast._problems.options import RootOptions
from qnfast._problems.system import SystemPlan
from qnfast._results.batch import BatchResult


def root_many(
    fun: Any,
    x0s: Any,
    args: Any = (),
    method: str | None = None,
    jac: Callable[..., Any] | bool | str | None = None,
    *,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    batch_args: Any = None,
    workers: int | None = None,
    vectorized: bool = False,
    executor: Any = None,
    chunksize: int | None = None,
    **keywords: Unpack[RootManyKeywords],
) -> BatchResult:
    """Solve a system from many starts, or many systems that differ in their data.

    Parameters
    ----------
    fun : callable or NativeObjective
        The residual, ``fun(x, *args, *data)``, where `data` is the problem's own row of each
        of `batch_args`.
    args, method, tol, options, **keywords
        As in `root`, shared by all problems. Limits apply to each problem.
    x0s, jac, batch_args, workers, executor, chunksize
        As in `minimize_many`, and so is the keyword `bounds`.
    vectorized : bool
        `fun` takes many points at once, as an array of shape (k, n), with `batch_args` sliced
        to match, and returns their residuals in the same shape. A `jac` returns (k, n, n).

    Returns
    -------
    BatchResult
        `fun` holds the residuals, with shape (m, n). An exception is treated as in `minimize_many`.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.root_many(lambda x, a: x**2 - a, [[1.0], [1.0]], batch_args=[4, 9]).x.round(6).ravel()
    array([2., 3.])
    """
    settings = RootOptions(keywords, options, root_many)
    settings.refuse(("trace", "elements"), "root_many")
    fun, bounds = residual_function(fun), settings.bounds
    bounds = list(bounds) if isinstance(bounds, Iterator) else bounds
    rows = read_rows(fun, x0s, batch_args, bounds, box_of_pairs)
    first, settings.bounds = typical_row(rows, bounds)
    if isinstance(asked := jac, str):
        inputs.choice(jac, "jac", ("autodiff", "2-point"))
    jac = None if jac is False or isinstance(jac, str) else jacobian_function(jac)
    if vectorized and isinstance(fun, NativeObjective):
        raise ValueError("vectorized=True is for a Python residual, not a native one")
    if vectorized and jac is True:
        fun, jac = partial(inputs.part_of_pair, fun, 0), partial(inputs.part_of_pair, fun, 1)
    plan = SystemPlan(len(first), method, jac, tol, settings)
    plan.in_place = bool(vectorized) and jac is not None
    problem = Equations(fun, jac, inputs.extra_arguments(args), plan)
    return solve_batch(problem, rows, asked, vectorized, workers, executor, chunksize)[0]
