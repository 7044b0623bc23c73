"""Batches on the executors of the standard library."""

import multiprocessing
import signal
import sys
import threading
import time
import traceback
from concurrent.futures import CancelledError, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import numpy as np
import pytest
from batches.rows import PROBLEM, STARTS, assert_same, with_a_death

import qnfast as qn

SPAWN = multiprocessing.get_context("spawn")


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, SPAWN) as pool:
        yield pool


def test_a_process_pool(processes):
    batch = qn.minimize_many(PROBLEM.native, STARTS, executor=processes, chunksize=7)
    assert_same(batch, qn.minimize_many(PROBLEM.native, STARTS))


def test_a_broken_process_pool_keeps_what_was_done(tmp_path):
    with ProcessPoolExecutor(1, SPAWN) as pool, pytest.raises(BrokenProcessPool) as caught:
        with_a_death(pool, tmp_path / "died")
    assert list(caught.value.qnfast_result.success) == [True] * 12 + [False] * 12


class ModelError(Exception):
    """Neither its constructor nor its lock suits pickle."""

    def __init__(self, name, level):
        super().__init__(f"{name} is {level}")
        self.level, self.lock = level, threading.Lock()


def picky_model(x, bad):
    if bad:
        raise ModelError("pressure", 3)
    return PROBLEM.fun_and_grad(x)


def test_an_exception_keeps_its_class_and_traceback(processes):
    with pytest.raises(ModelError, match="pressure is 3") as caught:
        qn.minimize_many(
            picky_model, STARTS, jac=True, batch_args=np.arange(24) == 5, executor=processes
        )
    assert caught.value.level == 3 and caught.value.qnfast_result.success.sum() == 23
    assert "in picky_model" in "".join(traceback.format_exception(caught.value))


def test_a_shutdown_that_cancels_ends_the_batch():
    pool = ThreadPoolExecutor(1)

    def fun(x, row):
        if row == 2:
            time.sleep(0.01)  # so that all have been submitted
            pool.shutdown(wait=False, cancel_futures=True)
        return PROBLEM.fun_and_grad(x)

    with pytest.raises((CancelledError, RuntimeError)) as caught:
        qn.minimize_many(fun, STARTS, jac=True, batch_args=np.arange(24), executor=pool)
    assert list(caught.value.qnfast_result.success) == [True] * 3 + [False] * 21


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_stops_the_chunks_on_threads(workers):
    problem = qn.problems.rosenbrock(20_000)  # each row would take minutes
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.5, signal.raise_signal, [signal.SIGINT])
    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt) as caught:
        timer.start()
        qn.minimize_many(
            problem.native, [problem.x0] * 8, executor=pool, chunksize=4, workers=workers
        )
    timer.join()
    signal.signal(signal.SIGINT, previous)
    batch = caught.value.qnfast_result
    assert batch.status[0] == 99 and batch.fun[0] < problem.fun(problem.x0)
    assert not batch.nfev[workers:].any()
