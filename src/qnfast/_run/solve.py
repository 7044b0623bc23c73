"""One solve of any problem."""

from __future__ import annotations

from typing import Any

from qnfast._base.inputs import Array
from qnfast._problems.options import is_autodiff
from qnfast._problems.problem import Problem
from qnfast._results.reasons import Reason
from qnfast._results.result import Result, attach
from qnfast._run.observers import Observer


def with_autodiff(
    fun: Any, jac: Any, args: tuple[Any, ...], objective: bool = False
) -> tuple[Any, Any, tuple[Any, ...], Any]:
    """fun, jac and args as a problem is to have them, and the `recorded` that `solve` takes."""
    if not is_autodiff(jac):
        return fun, jac, args, None
    from qnfast._run.autodiff import Recorded

    recorded = Recorded(fun, args, objective)
    return recorded, True if objective else recorded.jacobian, (), recorded


def solve(
    problem: Problem,
    x0: Array,
    callback: Any,
    workers: Any = None,
    first: Array | None = None,
    recorded: Any = None,
) -> Result:
    """`first` holds the values at x0, if they are known. An exception carries the result so far."""
    if workers is None:
        result = _run(problem, x0, callback, None, first)
    else:
        from qnfast._run.pools import parallel_map

        m = None if problem.IS_OBJECTIVE else problem.plan.m
        with parallel_map(workers, problem.fun, problem.args, m) as mapper:
            result = _run(problem, x0, callback, mapper, first)
    return result if recorded is None else recorded.confirmed(result)


def _run(problem: Problem, x0: Array, callback: Any, mapper: Any, first: Array | None) -> Result:
    options, evaluator, driver = problem.options, problem.evaluator(mapper=mapper), problem.driver()
    observer = close = None
    if callback is not None or options.trace or options.progress or options.return_all:
        observer = Observer(problem, driver, callback)
        close = observer.close
    evaluator.begin(driver, x0)
    if first is not None:
        evaluator.prime(driver, first)
    try:
        evaluator.run(driver, observer)
    except BaseException as error:
        driver.stop(Reason.EXCEPTION)
        attach(error, problem.result(driver, close))
        raise
    del evaluator  # whose differences can be as large as the result
    result = problem.result(driver, close)
    if options.disp:
        print(result)
    return result
