"""An exception that compiled code swallows is never a value."""

import ctypes
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import qnfast as qn

VECTOR = ctypes.POINTER(ctypes.c_double)
STARTS = np.random.default_rng(0).uniform(0.5, 20, (40, 3))
POSITIVE = [(0, None)]


@pytest.fixture(autouse=True)
def reports(monkeypatch):
    """What reaches the user's own hook, which must be back in place afterwards."""
    seen = []

    def hook(report):
        seen.append(report.exc_type)

    monkeypatch.setattr(sys, "unraisablehook", hook)
    yield seen
    assert sys.unraisablehook is hook


def compiled(library, function, result="double"):
    if library == "numba":
        signature = "(intc, CPointer(float64), CPointer(float64), voidptr)"
        kind = "float64" if result == "double" else "intc"
        return pytest.importorskip("numba").cfunc(kind + signature)(function)
    if library == "cffi":
        ffi = pytest.importorskip("cffi").FFI()
        return ffi.callback(f"{result}(int, const double *, double *, void *)", function)
    kind = getattr(ctypes, f"c_{result}")
    return ctypes.CFUNCTYPE(kind, ctypes.c_int, VECTOR, VECTOR, ctypes.c_void_p)(function)


def clears_then_divides(n, x, grad, data):
    """Its minimum is 16, and it raises on the bounds."""
    for i in range(n):
        grad[i] = 0.0
    f = 10.0
    for i in range(n):
        f += x[i] + 1 / x[i]
        grad[i] += 1 - 1 / x[i] ** 2
    return f


def divides(n, x, grad, data):
    return 10 + x[0] + 1 / x[0] + x[1] + 1 / x[1] + x[2] + 1 / x[2]


libraries = pytest.mark.parametrize("library", ["numba", "ctypes", "cffi"])


@libraries
@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize(("function", "jac"), [(clears_then_divides, None), (divides, "2-point")])
def test_it_counts_as_outside_the_domain(library, function, jac, workers, reports):
    native = compiled(library, function)
    batch = qn.minimize_many(native, STARTS, jac=jac, bounds=POSITIVE, workers=workers)
    assert batch.success.all() and batch.fun == pytest.approx(16)
    assert set(reports) == {ZeroDivisionError}


@libraries
def test_single_solves_and_calls(library):
    native = qn.NativeObjective(compiled(library, clears_then_divides))
    assert qn.minimize(native, np.zeros(3)).reason == qn.Reason.BAD_START
    assert np.isnan(native(np.zeros(3))[0]) and native(np.ones(3))[0] == 16
    with ThreadPoolExecutor(4) as pool:  # their guards come and go in any order
        results = pool.map(lambda x0: qn.minimize(native, x0, bounds=POSITIVE).fun, STARTS)
        assert list(results) == pytest.approx([16] * 40)


@libraries
def test_a_residual(library):
    def residual(n, x, out, data):
        out[0] = 0.0
        out[0] = 1 / x[0] - 2
        return 0

    assert qn.root(compiled(library, residual, "int"), [0.0]).reason == qn.Reason.BAD_START


@pytest.mark.parametrize("library", ["ctypes", "cffi"])
@pytest.mark.parametrize("jac", [None, "2-point"])
@pytest.mark.parametrize("workers", [None, 1, 2])
def test_ctrl_c_inside_a_callback(library, jac, workers, reports):
    calls = iter(range(10**9))

    def interrupted(n, x, grad, data):
        if next(calls) == 7:
            raise KeyboardInterrupt
        return clears_then_divides(n, x, grad or [0] * n, data)

    native = compiled(library, interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        if workers is None:
            qn.minimize(native, STARTS[0], jac=jac)
        else:
            qn.minimize_many(native, STARTS, jac=jac, workers=workers)
    assert np.any(caught.value.qnfast_result.status == 99) and not reports


def test_an_inner_solves_exception_is_not_the_outer_ones():
    inner = compiled("ctypes", clears_then_divides)

    def outer(n, x, grad, data):
        assert not qn.minimize(inner, np.zeros(3)).success
        grad[0] = 2 * (x[0] - 1)
        return (x[0] - 1) ** 2

    assert qn.minimize(compiled("ctypes", outer), [3.0]).x == pytest.approx([1])


def test_a_finalizers_exception_is_not_the_objectives(reports):
    def untidy(n, x, grad, data):
        weakref.finalize(np.zeros(1), lambda: 1 / 0)
        return clears_then_divides(n, x, grad, data)

    assert qn.minimize(compiled("ctypes", untidy), [2.0] * 3).fun == pytest.approx(16) and reports


def test_an_exception_that_is_left_set_as_cython_leaves_it():
    """Given None, PyFloat_AsDouble sets a TypeError and returns -1."""
    numba = pytest.importorskip("numba")
    api = ctypes.pythonapi
    ensure, release, as_double = (
        ctypes.CFUNCTYPE(*types)(ctypes.cast(function, ctypes.c_void_p).value)
        for function, types in (
            (api.PyGILState_Ensure, [ctypes.c_int]),
            (api.PyGILState_Release, [None, ctypes.c_int]),
            (api.PyFloat_AsDouble, [ctypes.c_double, ctypes.c_void_p]),
        )
    )

    @numba.cfunc("float64(intc, CPointer(float64), CPointer(float64), voidptr)")
    def function(n, x, grad, data):
        state = ensure()
        f = as_double(data)
        release(state)
        return f

    with pytest.raises(TypeError, match="real number") as caught:
        qn.minimize_many(qn.NativeObjective(function, id(None)), STARTS, jac="2-point")
    assert np.isnan(caught.value.qnfast_result.fun).all()


@libraries
@pytest.mark.parametrize("workers", [None, 1, 3])
def test_all_exceptions_are_reported_as_one(library, workers, monkeypatch):
    native, messages = compiled(library, clears_then_divides), []
    with monkeypatch.context() as patch:
        patch.setattr(sys, "unraisablehook", lambda report: messages.append(report.err_msg))
        if workers is None:
            qn.minimize(native, np.zeros(3), bounds=[(0, 0)])
        else:
            qn.minimize_many(native, np.zeros((40, 3)), workers=workers)
    # In a batch, the lanes try each start before the driver does.
    assert len(messages) == 1 and f"took {80 if workers else 1} exception" in messages[0]


@libraries
@pytest.mark.parametrize("chains", [False, True])
def test_a_hook_that_is_set_in_mid_solve(library, chains, monkeypatch):
    def set_hook(_):
        old = sys.unraisablehook
        patch.setattr(sys, "unraisablehook", lambda report: chains and old(report))

    native = compiled(library, clears_then_divides)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "unraisablehook", sys.unraisablehook)
        for x0 in STARTS[:10]:
            result = qn.minimize(native, x0, bounds=POSITIVE, callback=set_hook)
            assert result.fun == pytest.approx(16)


def test_a_hook_that_is_set_by_another_thread(monkeypatch):
    """The objective itself stands in for that thread, by way of a callback at its third call."""
    numba, calls = pytest.importorskip("numba"), []

    @ctypes.CFUNCTYPE(None)
    def meddle():
        calls.append(None)
        if len(calls) == 3:
            sys.unraisablehook = lambda report: None

    inner = numba.njit(clears_then_divides)
    native = compiled("numba", lambda n, x, grad, data: (meddle(), inner(n, x, grad, data))[1])
    for solve, x0 in [*((qn.minimize, x0) for x0 in STARTS[:10]), (qn.minimize_many, STARTS)]:
        with monkeypatch.context() as patch:
            patch.setattr(sys, "unraisablehook", sys.unraisablehook)
            calls.clear()
            assert solve(native, x0, bounds=POSITIVE).fun == pytest.approx(16)
