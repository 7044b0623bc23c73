"""Batches on a Dask cluster, on loopback."""

import asyncio
import os
import runpy
import threading
import time
import traceback
from concurrent.futures import CancelledError
from pathlib import Path
from queue import SimpleQueue
from types import SimpleNamespace

import numpy as np
import pytest
from batches.rows import PROBLEM, STARTS, assert_same, with_a_death

import qnfast as qn

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            local_directory=tmp_path_factory.mktemp("dask"),
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "allowed_failures": 1},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_a_native_objective(client):
    batch = qn.minimize_many(PROBLEM.native, STARTS, executor=client, chunksize=6)
    assert_same(batch, qn.minimize_many(PROBLEM.native, STARTS))


def test_a_recording_with_data_that_only_the_workers_hold(client):
    def fun(x, centre):
        return np.sum((x - centre) ** 2 + x**4)

    batch = qn.minimize_many(fun, STARTS, (client.scatter(np.arange(5.0)),), executor=client)
    assert batch.derivatives == "autodiff"
    assert_same(batch, qn.minimize_many(fun, STARTS, (np.arange(5.0),)))


def test_the_labelled_cube_is_fitted_on_the_workers(client):
    """The example ends by checking its fits against the truth."""
    pytest.importorskip("xarray")
    with distributed.get_task_stream(client) as stream:
        example = Path(__file__).parents[2] / "examples" / "labelled_cube.py"
        maps = runpy.run_path(str(example), run_name="__main__")["maps"]
    assert maps.value.dims == ("lat", "lon", "parameter") and len(stream.data) >= 12


class Counted:
    """Data that leaves a mark each time that this process pickles it."""

    def __init__(self, marks):
        self.marks, self.home = marks, os.getpid()

    def __getstate__(self):
        if os.getpid() == self.home:
            self.marks.append(1)
        return {"marks": [], "home": self.home}


def test_shared_data_is_not_sent_with_each_chunk(client):
    def pickles(chunksize):
        marks = []
        qn.minimize_many(
            lambda x, data: PROBLEM.fun_and_grad(x),
            STARTS,
            (Counted(marks),),
            jac=True,
            executor=client,
            chunksize=chunksize,
        )
        return len(marks)

    assert pickles(1) == pickles(24) > 0


def test_futures_among_args(client):
    def fun(x, call, centre, more):
        assert call == (len, "a tuple that looks like a task")
        return np.sum((x - centre - more.shift) ** 2)

    args = (
        (len, "a tuple that looks like a task"),
        client.scatter(np.arange(5.0)),
        SimpleNamespace(shift=client.submit(np.ones, 5)),
    )
    batch = qn.minimize_many(fun, STARTS, args, executor=client)
    assert batch.x == pytest.approx(np.tile(np.arange(1, 6), (24, 1)), abs=1e-5)


def test_a_local_exception_keeps_its_class_and_traceback(client):
    class LocalError(Exception):
        def __init__(self, name, level):
            super().__init__(f"{name} is {level}")

    def local_model(x, bad):
        if bad:
            raise LocalError("pressure", 3)
        return x @ x

    with pytest.raises(LocalError, match="pressure is 3") as caught:
        qn.minimize_many(local_model, STARTS, batch_args=np.arange(24) == 5, executor=client)
    assert "in local_model" in "".join(traceback.format_exception(caught.value))
    assert caught.value.qnfast_result.success.sum() == 23


def test_cancelled_chunks_stay_cancelled(client, tmp_path):
    def waits(x):
        (tmp_path / "begun").touch()
        while not (tmp_path / "cancelled").exists():
            time.sleep(0.01)
        return x @ x

    def cancel():
        while not (tmp_path / "begun").exists() or len(set(client.futures) - earlier) < 25:
            time.sleep(0.01)
        client.cancel([distributed.Future(key, client) for key in list(client.futures)], force=True)
        (tmp_path / "cancelled").touch()

    earlier = set(client.futures)
    threading.Thread(target=cancel, daemon=True).start()
    with pytest.raises(CancelledError) as caught:
        qn.minimize_many(waits, STARTS, executor=client)
    assert not caught.value.qnfast_result.success.all()


def test_an_executor_that_is_shut_down(client):
    executor = client.get_executor()
    executor.shutdown()
    with pytest.raises(RuntimeError, match="shut down"):
        qn.minimize_many(PROBLEM.fun, STARTS, executor=executor)


def test_a_worker_dies_and_no_result_is_lost(client, tmp_path):
    batch = with_a_death(client.get_executor(), tmp_path / "died")
    assert (tmp_path / "died").exists()
    assert_same(batch, qn.minimize_many(PROBLEM.fun_and_grad, STARTS, jac=True))


def always_dies(x, deadly, folder):
    if deadly:
        Path(folder, str(os.getpid())).touch()
        os._exit(1)
    return PROBLEM.fun_and_grad(x)


def test_a_deadly_row_fails_alone(client, tmp_path):
    deadly = np.arange(24) == 13
    with pytest.raises(ChildProcessError, match="kills its process") as caught:
        qn.minimize_many(
            always_dies,
            STARTS,
            jac=True,
            executor=client,
            chunksize=12,
            batch_args=(deadly, [str(tmp_path)] * 24),
        )
    batch = caught.value.qnfast_result
    assert np.array_equal(batch.success, ~deadly) and batch.reason[13] == qn.Reason.EXCEPTION
    assert len(list(tmp_path.iterdir())) == 3  # Dask's two attempts, and the one in isolation


def test_a_batch_from_a_done_callback(client):
    batches = SimpleQueue()
    future = client.submit(abs, -1)
    future.add_done_callback(
        lambda _: batches.put(qn.minimize_many(PROBLEM.native, STARTS, executor=client))
    )
    assert_same(batches.get(timeout=60), qn.minimize_many(PROBLEM.native, STARTS))


def test_an_asynchronous_client_is_refused(client):
    async def main():
        async with distributed.Client(client.scheduler.address, asynchronous=True) as other:
            for executor in (other, other.get_executor()):
                with pytest.raises(ValueError, match="asynchronous"):
                    qn.minimize_many(PROBLEM.native, STARTS, executor=executor)

    asyncio.run(main())


def test_an_executor_takes_futures_and_equal_chunks(client):
    def fun(x, centre):
        return np.sum((x - centre) ** 2)

    args, executor = (client.scatter(np.arange(5.0)),), client.get_executor()
    batch = qn.minimize_many(fun, np.ones((6, 5)), args, executor=executor, chunksize=1)
    assert batch.x == pytest.approx(np.tile(np.arange(5), (6, 1)), abs=1e-5)
