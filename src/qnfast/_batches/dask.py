"""Takes chunks to a Dask cluster, which retries by itself and can keep data between tasks."""

from __future__ import annotations

import pickle
import warnings
from io import BytesIO
from typing import Any
from weakref import WeakSet

import cloudpickle
from distributed import Future, KilledWorker

from qnfast._base.inputs import Array
from qnfast._batches.chunks import Solved, solve_chunk
from qnfast._batches.isolation import solve_isolated
from qnfast._batches.job import Job


class Sealed:
    """Keeps Dask from searching a value for its own keys and tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


class Packer(cloudpickle.Pickler):
    """Pickles a job without the futures in it, wherever they are, and lists those for Dask."""

    def __init__(self, job: Job) -> None:
        self.file = BytesIO()
        self.futures: list[Future] = []
        super().__init__(self.file)
        self.dump(job)

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, Future):
            return None
        self.futures.append(value)
        return len(self.futures) - 1


class DaskCourier:
    """With the methods of `cluster.Courier`. `executor` is a client, or an executor of one."""

    def __init__(self, job: Job, executor: Any) -> None:
        self.client = getattr(executor, "_client", executor)
        self.keywords = getattr(executor, "_kwargs", {}) | {"pure": False}
        self.tracked: Any = getattr(executor, "_futures", WeakSet())  # for its shutdown to cancel
        if executor is not self.client and executor._shutdown:
            raise RuntimeError("executor has been shut down")
        # The job goes once, as a task. Scattered data would be lost with the workers that held it.
        packer = Packer(job)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self.job = self.client.submit(
                _unpack, Sealed(packer.file.getvalue()), *packer.futures, **self.keywords
            )

    def send(self, chunk: tuple[Array, tuple[Any, ...]], solve: Any = solve_chunk) -> Any:
        future = self.client.submit(_solve, self.job, Sealed((solve, *chunk)), **self.keywords)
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
        self.job.release()
        return []


def _unpack(pickled: Sealed, *values: Any) -> Job:
    class Unpacker(pickle.Unpickler):
        def persistent_load(self, index: Any) -> Any:
            return values[index]

    return Unpacker(BytesIO(pickled.value)).load()


def _solve(job: Job, task: Sealed) -> Solved:
    solve, x0s, data = task.value
    return solve(job, x0s, data)
