"""The workers that evaluate the points of a difference gradient."""

from __future__ import annotations

import pickle
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from qnfast._base.failures import Failure
from qnfast._base.machine import worker_count
from qnfast._evaluate.native import NativeObjective

WINDOWS_PROCESSES = 61  # the most that a ProcessPoolExecutor takes there


@contextmanager
def parallel_map(workers: Any, fun: Any, args: tuple[Any, ...], m: int | None) -> Iterator[Any]:
    """Yields a function from points to values of `fun`, or None for one worker.

    A count of workers means processes, as in SciPy, or threads if `fun` cannot reach a process.
    Native residuals need `m`.
    """
    value = partial(_value_at, fun, args, m)
    if callable(workers) or worker_count(workers) == 1:
        yield partial(workers, value) if callable(workers) else None
        return
    from concurrent.futures import ThreadPoolExecutor

    count = worker_count(workers)
    pool = None if isinstance(fun, NativeObjective) else _processes_for(value, count)
    with pool or ThreadPoolExecutor(count) as executor:
        yield lambda points: map(_raised, executor.map(partial(_caught, value), points))


def _value_at(fun: Any, args: tuple[Any, ...], m: int | None, x: Any) -> Any:
    if isinstance(fun, NativeObjective):
        return fun._compiled(len(x), "2-point", m).values_at(x)
    return fun(x, *args)


def _caught(value: Any, x: Any) -> Any:
    try:
        return value(x)
    except Exception as error:
        return Failure(error)


def _raised(outcome: Any) -> Any:
    if isinstance(outcome, Failure):
        raise outcome.error
    return outcome


def _processes_for(value: Any, count: int) -> Any:
    """A pool that has shown that it can unpickle `value`, or None. Only a trial can show that: a
    function of an interactive session pickles by a name that a spawned process does not know."""
    from concurrent.futures import ProcessPoolExecutor

    try:
        pickled = pickle.dumps(value)
    except Exception:  # which kind is up to the object; a ctypes pointer's is a ValueError
        return None
    pool = ProcessPoolExecutor(min(count, WINDOWS_PROCESSES) if sys.platform == "win32" else count)
    try:
        pool.submit(_unpickle, pickled).result()
    except BaseException as error:
        pool.shutdown()
        if isinstance(error, Exception):
            return None
        raise
    return pool


def _unpickle(pickled: bytes) -> None:
    pickle.loads(pickled)
