"""Takes chunks to a Dask cluster, which retries by itself and can keep data between tasks."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any
from weakref import WeakSet

from distributed import Future, KilledWorker

from qnfast._base.inputs import Array
from qnfast._batches.chunks import Solved, solve_chunk
from qnfast._batches.isolation import solve_isolated
from qnfast._batches.job import Job


class Sealed:
    """Keeps Dask from searching a value for its own keys and tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


class DaskCourier:
    """With the methods of `cluster.Courier`. `executor` is a client, or an executor of one."""

    def __init__(self, job: Job, executor: Any) -> None:
        self.client = getattr(executor, "_client", executor)
        self.keywords = getattr(executor, "_kwargs", {}) | {"pure": False}
        self.tracked: Any = getattr(executor, "_futures", WeakSet())  # for its shutdown to cancel
        self.places = [k for k, arg in enumerate(job.args) if _has_future(arg)]
        self.remote = [job.args[k] for k in self.places]
        args = tuple(None if k in self.places else arg for k, arg in enumerate(job.args))
        # The job goes once, as a task. Scattered data would be lost with the workers that held it.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self.job = self.client.submit(_unseal, Sealed(replace(job, args=args)), **self.keywords)

    def send(self, chunk: tuple[Array, tuple[Any, ...]], solve: Any = solve_chunk) -> Any:
        task = Sealed((solve, self.places, *chunk))
        future = self.client.submit(_solve, self.job, task, *self.remote, **self.keywords)
        self.tracked.add(future)
        return future

    def send_again(
        self, chunk: tuple[Array, tuple[Any, ...]], loss: Exception, attempts: int
    ) -> Any:
        """Dask has given up. If that was for dead workers, the rows are run where they can die
        alone. That also saves a chunk that only shared its workers with a deadly one."""
        if attempts == 1 and isinstance(loss, KilledWorker):
            return self.send(chunk, solve_isolated)
        return None

    def recall(self, futures: list[Any]) -> list[Any]:
        if futures:
            self.client.cancel(futures)
        return []


def _has_future(value: Any) -> bool:
    if type(value) in (list, tuple, dict):
        return any(map(_has_future, value.values() if isinstance(value, dict) else value))
    return isinstance(value, Future)


def _unseal(sealed: Sealed) -> Any:
    return sealed.value


def _solve(job: Job, task: Sealed, *remote: Any) -> Solved:
    solve, places, x0s, data = task.value
    given = dict(zip(places, remote))
    args = tuple(given.get(k, arg) for k, arg in enumerate(job.args))
    return solve(replace(job, args=args), x0s, data)
