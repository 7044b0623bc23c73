"""`minimize_many`: a batch of minimizations."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._batches.job import Job
from qnfast._batches.result import BatchResult, Columns, empty_columns
from qnfast._batches.solve import solve_batch, start_rows
from qnfast._driving.driver import Driver
from qnfast._objectives.base import Objective
from qnfast._objectives.native import NativeObjective, objective_function
from qnfast._plan import objective as objectives
from qnfast._plan.assemble import build_driver
from qnfast._plan.options import Options
from qnfast._plan.plan import Plan
from qnfast._plan.resolve import make_plan
from qnfast.updates import Update

# Stacked matrices would soon outweigh everything else, so larger problems return none.
HESS_INV_UP_TO = 32


def minimize_many(
    fun: Any,
    x0s: ArrayLike,
    args: Any = (),
    method: str | Update | None = None,
    jac: Callable[..., Any] | bool | str | None = None,
    *,
    bounds: Any = None,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
    batch_args: Any = (),
    workers: int | None = None,
    vectorized: bool = False,
    executor: Any = None,
    chunksize: int | None = None,
    **keywords: Any,
) -> BatchResult:
    """Minimize from many starts, or solve many problems that differ in their data.

    Parameters
    ----------
    fun : callable or NativeObjective
        The objective, ``fun(x, *args, *data)``, where `data` is the problem's own row of each
        of `batch_args`.
    x0s : array_like, shape (m, n)
        One starting point for each problem.
    args, method, jac, bounds, tol, options, **keywords
        As in `minimize`, shared by all problems. Limits apply to each problem.
    batch_args : tuple of array_like
        Data with one row for each problem. A native objective takes one such array, and gets
        a pointer to the problem's row as its user data.
    workers : int, optional
        Threads, or -1 for one on each core. They help where `fun` releases the GIL, as a
        native objective does. The results do not depend on their number.
    vectorized : bool
        `fun` takes all the rows still running, as an array of shape (k, n), with `batch_args`
        sliced to them. It returns ``(f, G)`` of shapes (k,) and (k, n), or f alone if `jac`
        is a callable that returns G.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Runs the problems in chunks.
    chunksize : int, optional
        Problems in a chunk. By default there are about 64 chunks.

    Returns
    -------
    BatchResult
        If `fun` raises for a problem, the others are still solved. The exception is then
        raised, with the results as its attribute ``qnfast_result``.
    """
    settings = Options(keywords, options)
    settings.refuse(("trace", "return_all", "workers"), "the options of minimize_many")
    starts = start_rows(x0s)
    job = Minimizations(
        objective_function(fun),
        jac,
        inputs.extra_arguments(args),
        make_plan(starts.shape[1], method, bounds, tol, settings),
        settings,
        bool(vectorized),
        objectives.worker_count(workers),
    )
    job.check()
    return solve_batch(job, starts, batch_args, executor, chunksize)


class Minimizations(Job):
    plan: Plan
    options: Options

    def check(self) -> None:
        if not self.vectorized:
            self._objectives(())  # for its checks
        elif isinstance(self.fun, NativeObjective):
            raise ValueError("vectorized=True is for Python objectives, not native ones")
        elif self.options.finite_diff or not (self.jac in (None, True) or callable(self.jac)):
            raise ValueError("vectorized=True needs gradients, from fun or from a callable jac")

    def _objectives(self, data: tuple[Any, ...]) -> tuple[Any, Objective]:
        scheme = objectives.scheme_of(self.fun, self.jac, self.options)
        inner = objectives.plain_objective(self.fun, self.jac, self.args + data)
        return inner, objectives.with_differences(inner, scheme, self.plan.n, self.options)

    def empty_columns(self, x0s: Array) -> Columns:
        m, n = x0s.shape
        keeps = n <= HESS_INV_UP_TO and self.plan.form.exports(self.plan)
        return empty_columns(x0s) | {"hess_inv": np.full((m, n, n), np.nan) if keeps else None}

    def result(self, columns: Columns) -> BatchResult:
        return BatchResult(columns, self.plan)

    def _driver(self) -> Driver:
        return build_driver(self.plan)

    def _evaluate_rows(self, X: Array, args: tuple[Any, ...]) -> tuple[Array, Array]:
        shape = k, _ = X.shape
        if callable(self.jac):
            f, G = self.fun(X.copy(), *args), self.jac(X, *args)
        else:
            f, G = inputs.returned_pair(self.fun(X, *args))
        f, G = inputs.real_array(f, "f"), inputs.real_array(G, "the gradient G")
        if f.shape not in ((k,), (k, 1)) or G.shape != shape:
            raise ValueError(
                f"a vectorized fun given {k} rows must return f of shape ({k},) and G of shape "
                f"{shape}, not {f.shape} and {G.shape}"
            )
        return f.reshape(k), G
