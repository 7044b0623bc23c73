"""`Solver`: the driver, with the loop in the user's hands."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, BinaryIO, Unpack

from numpy.typing import ArrayLike

from qnfast import _checkpoint
from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._problems.choose import minimization
from qnfast._problems.initial_matrices import make_initial_matrix
from qnfast._problems.keywords import Arguments, SolverKeywords
from qnfast._problems.minimization import Minimization
from qnfast._problems.options import Options
from qnfast._problems.plan import SCALINGS
from qnfast._problems.presets import find_preset
from qnfast._problems.problem import Problem
from qnfast._problems.read_constraints import listed
from qnfast._problems.shapes import flat_start
from qnfast._results.reasons import Reason
from qnfast._results.result import Result, attach, outcome
from qnfast._results.trace import trace_columns
from qnfast.updates import Update

_NOT_HERE = sorted(Options.CHECKS.keys() - SolverKeywords.__annotations__.keys())


def check_keywords(method: Any, keywords: Mapping[str, Any]) -> None:
    """Raises those errors of `Solver` that do not depend on x0."""
    find_preset(method)
    rest = {name: keywords[name] for name in keywords if name not in Arguments.__annotations__}
    _settings(rest, keywords.get("options"))


def _settings(keywords: Mapping[str, Any], options: Mapping[str, Any] | None) -> Options:
    settings = Options(keywords, options)
    settings.refuse(_NOT_HERE, "Solver, where the loop and the gradient are yours")
    return settings


class Solver:
    """A minimization in which you evaluate the objective: ask for a point, and tell f and g.

    The points are those that `minimize` would evaluate with ``jac=True``. One solver is for
    one thread at a time. It can be pickled and copied, and each copy runs on by itself.

    Parameters
    ----------
    x0, method, bounds, constraints, tol, options, **keywords
        As in `minimize`, less those for finite differences, time and display. The solver calls
        the constraints itself, during `tell`.

    Examples
    --------
    >>> import qnfast as qn
    >>> problem = qn.problems.rosenbrock()
    >>> solver = qn.Solver(problem.x0)
    >>> while not solver.done:
    ...     solver.tell(*problem.fun_and_grad(solver.ask()))
    >>> solver.result().success
    True
    """

    __module__ = "qnfast"

    def __init__(
        self,
        x0: ArrayLike,
        method: str | Update | None = None,
        bounds: Any = None,
        *,
        constraints: Any = (),
        tol: float | None = None,
        options: Mapping[str, Any] | None = None,
        **keywords: Unpack[SolverKeywords],
    ) -> None:
        settings = _settings(keywords, options)
        x, shape = flat_start(x0)
        problem = minimization(
            None, x, (), method, True, bounds, constraints, tol, settings, shape=shape
        )
        plan = getattr(problem.plan, "base", problem.plan)
        if plan.lower is not None:  # they may be the user's arrays
            plan.lower, plan.upper = plan.lower.copy(), plan.upper.copy()
        self._begin(problem, x, settings.trace)

    def _begin(self, problem: Problem, x: Array, traced: bool) -> None:
        self._run = _checkpoint.Run(problem, [] if traced else None)
        self._run.evaluator.begin(self._run.driver, x)

    def _again(self, x: Array, hess_inv: Any, **changes: Any) -> Solver:
        """A new run under the same plan but for `changes`. It begins with `hess_inv` if it can."""
        plan, solver = replace(self._run.problem.plan, **changes), Solver.__new__(Solver)
        if hess_inv is not None and plan.preconditioner is None:
            unstaged = plan.scaling
            if unstaged.staged:
                unstaged = SCALINGS["diagonal" if plan.form.forgets else "grow"]
            try:
                plan = replace(plan, scaling=unstaged, initial=make_initial_matrix(hess_inv, plan))
            except ValueError:  # rounding has made it indefinite
                plan = replace(plan, initial=None)
        problem = Minimization(None, True, (), "together", plan, self._run.problem.options)
        solver._begin(problem, inputs.start_point(x), self._run.trace is not None)
        return solver

    def __copy__(self) -> Solver:
        return copy.deepcopy(self)

    @property
    def done(self) -> bool:
        """Whether the run has ended, in success or not."""
        return self._run.driver.reason != Reason.RUNNING

    @property
    def _reason(self) -> int:
        return self._run.driver.reason

    @property
    def _bounds(self) -> Any:
        """The pair (lower, upper), or None."""
        plan = self._run.problem.plan
        return None if plan.lower is None else (plan.lower, plan.upper)

    def _progress(self) -> Sequence[Any]:
        return self._run.driver.progress()

    def _best(self) -> tuple[Array, float, Array]:
        """x, fun and jac of `result`, without its copy of the matrix. Not with constraints."""
        driver: Any = self._run.driver
        return driver.best()

    def _has(self, fields: Mapping[str, Any]) -> bool:
        return all(getattr(self._run.problem.plan, name) == fields[name] for name in fields)

    def ask(self) -> Array:
        """Return the point to evaluate. Until `tell`, it is the same point each time."""
        if self.done:
            raise RuntimeError("the solver is done, so there is no point to ask for; see result()")
        self._run.asked = True
        return self._run.driver.awaited().reshape(self._run.problem.plan.shape or -1)

    def tell(self, f: float, g: ArrayLike | None) -> None:
        """Give the value and the gradient at the point that `ask` returned.

        Parameters
        ----------
        f : float
            NaN or inf if the point cannot be evaluated.
        g : array_like
            In the shape of x. It may be None where `f` is not finite.
        """
        run = self._run
        with run.lock:
            if self.done:
                raise RuntimeError("the solver is done, so there is nothing to tell; see result()")
            if not run.asked:
                raise RuntimeError("tell must follow ask, once for each point")
            before = run.driver.milestones
            try:
                run.evaluator.reply(run.driver, f, g)
            except BaseException as error:
                if self.done:  # a constraint or an update's callable raised, during a step
                    attach(error, self.result())
                raise
            run.asked = False
            if run.trace is not None and run.driver.milestones > before:
                run.trace.append(run.driver.progress())

    def result(self) -> Result:
        """Return the result, or before the end the best point so far. The run is unaffected."""
        twin = self._run.twin()
        twin.stop(Reason.MAXITER)
        result = self._run.problem.result(twin)
        if not self.done:
            result.update(outcome(Reason.RUNNING))
        if self._run.trace is not None:
            result["trace"] = trace_columns(self._run.trace, self._run.problem.TRACE)
        return result

    def save(self, path: str | os.PathLike[str] | BinaryIO) -> None:
        """Write the state to a path or a binary file object. Every later release reads it.

        A regular file is replaced atomically, and keeps its mode.
        """
        _checkpoint.write(path, self._run)

    @classmethod
    def load(cls, path: str | os.PathLike[str] | BinaryIO, constraints: Any = ()) -> Solver:
        """Read a saved solver from a path or a binary file object.

        On the same machine and release it continues bit for bit. A file holds no code, so a
        solver that has `constraints` must be given them again.

        Raises
        ------
        ValueError
            If the file is damaged, is not a checkpoint, or comes from a newer version; or if the
            constraints are not those of the saved solver.
        """
        solver = cls.__new__(cls)
        solver._run = _checkpoint.read(path, listed(constraints))
        return solver
