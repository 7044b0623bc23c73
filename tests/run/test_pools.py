"""`workers=k` falls back on threads wherever `fun` cannot reach another process."""

import concurrent.futures
import ctypes
import subprocess
import sys

import numpy as np
import pytest

import qnfast as qn

INTERACTIVE = """
import multiprocessing
import qnfast as qn
multiprocessing.set_start_method("spawn")
def fun(x):
    return (x[0] - 3) ** 2 + x[1] ** 2
print(qn.minimize(fun, [0.0, 1.0], workers=2).x[0])
"""


def test_an_interactive_function_under_spawn():
    done = subprocess.run([sys.executable, "-c", INTERACTIVE], capture_output=True, check=True)
    assert float(done.stdout) == pytest.approx(3, abs=1e-5)


def distance(x, centre):
    return np.sum((x - centre[0]) ** 2)


def test_a_pointer_among_args():
    result = qn.minimize(distance, [0.0, 1.0], (ctypes.pointer(ctypes.c_double(3)),), workers=2)
    assert result.x == pytest.approx([3, 3], abs=1e-5)


def test_windows_gets_no_more_processes_than_it_allows(monkeypatch):
    counts = []

    def pool(count):
        counts.append(count)
        return concurrent.futures.ThreadPoolExecutor(1)

    monkeypatch.setattr(concurrent.futures, "ProcessPoolExecutor", pool)
    monkeypatch.setattr(sys, "platform", "win32")
    result = qn.minimize(distance, [0.0], ([3],), workers=64)
    assert result.x == pytest.approx([3], abs=1e-5) and counts == [61]


class PairError(Exception):
    def __init__(self, a, b):
        super().__init__(f"{a} and {b}")


def fails_off_the_start(x):
    if x.any():
        raise PairError(1, 2)
    return 1.0


def test_an_exception_that_pickle_cannot_rebuild():
    with pytest.raises(PairError, match="1 and 2"):
        qn.minimize(fails_off_the_start, [0.0, 0.0], workers=2)


def test_a_native_objective_is_asked_for_no_gradient():
    vector = ctypes.POINTER(ctypes.c_double)

    @ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int, vector, vector, ctypes.c_void_p)
    def value(n, x, grad, data):
        return np.nan if grad else (x[0] - 3) ** 2

    assert qn.minimize(value, [0.0], jac="2-point", workers=2).x == pytest.approx([3], abs=1e-5)
