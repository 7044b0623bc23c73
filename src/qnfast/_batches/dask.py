"""Takes chunks to a Dask cluster, which retries by itself and can keep data between tasks."""

from __future__ import annotations

import pickle
import time
import warnings
from collections.abc import Iterable
from io import BytesIO
from typing import Any
from uuid import uuid4

import cloudpickle
from distributed import Client, Future, KilledWorker

from qnfast._batches.courier import Courier, Solved, solve_chunk
from qnfast._batches.isolation import solve_isolated
from qnfast._batches.job import Job
from qnfast._problems.rows import Rows

POLL = 0.002  # seconds, well under the time that Dask takes for any task


class Sealed:
    """Keeps Dask from searching a value for its own keys and tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __dask_tokenize__(self) -> str:
        return uuid4().hex  # so that equal chunks are not taken for one task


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


class DaskCourier(Courier):
    """For a client's executor, which cannot keep the job: it goes with each chunk."""

    def __init__(self, job: Job, executor: Any) -> None:
        _refuse_event_loop(executor)
        super().__init__(job, executor)
        packer = Packer(job)
        self.packed = Sealed(packer.file.getvalue()), *packer.futures

    def send(self, chunk: Rows, solve: Any = solve_chunk) -> Any:
        task = Sealed((solve, chunk))
        try:
            return self.watched(self.executor.submit(_unpack_and_solve, task, *self.packed))
        except RuntimeError as error:
            raise RuntimeError(f"executor has been shut down: {error}") from None

    def send_again(self, chunk: Rows, loss: Exception, attempts: int) -> Any:
        """Dask has given up. If that was for dead workers, the rows are run where they can die
        alone. That also saves a chunk that only shared its workers with a deadly one. Dask's
        executor also fails a chunk whose result is lost just as it is fetched."""
        solve = solve_isolated if isinstance(loss, KilledWorker) else solve_chunk
        return self.send(chunk, solve) if attempts == 1 else None


class ClientCourier(DaskCourier):
    """The job goes once, as a task. Scattered data would be lost with the workers that held it."""

    def __init__(self, job: Job, client: Client) -> None:
        super().__init__(job, client)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self.shared = client.submit(_unpack, *self.packed, pure=False)
        self.ready: list[Future] = []

    def send(self, chunk: Rows, solve: Any = solve_chunk) -> Any:
        return self.executor.submit(_solve, self.shared, Sealed((solve, chunk)), pure=False)

    def next_ended(self, pending: Iterable[Any]) -> Any:
        """It polls, since all of Dask's done-callbacks share one thread, which may be this one."""
        while not self.ready:
            time.sleep(POLL)
            self.ready = [future for future in pending if future.done()]
        return self.ready.pop()

    def recall(self, futures: list[Any]) -> list[Any]:
        if futures:
            self.executor.cancel(futures)
        self.shared.release()
        return []


def _refuse_event_loop(executor: Any) -> None:
    """An executor does not show its client, so Dask's current client is asked in its place."""
    try:
        client = executor if isinstance(executor, Client) else Client.current()
    except ValueError:  # there is no current client
        return
    if client.asynchronous:
        raise ValueError(
            "executor is an asynchronous Dask client, or this is its event loop, as in a callback "
            "of its executor. A batch would block that loop: use a plain Client, on another thread"
        )


def _unpack(pickled: Sealed, *values: Any) -> Job:
    class Unpacker(pickle.Unpickler):
        def persistent_load(self, index: Any) -> Any:
            return values[index]

    return Unpacker(BytesIO(pickled.value)).load()


def _solve(job: Job, task: Sealed) -> Solved:
    solve, rows = task.value
    return solve(job, rows)


def _unpack_and_solve(task: Sealed, *packed: Any) -> Solved:
    return _solve(_unpack(*packed), task)
