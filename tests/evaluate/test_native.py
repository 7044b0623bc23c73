"""Native objectives from each source."""

import ctypes
import pickle
import signal
import sys
import threading

import numpy as np
import pytest
from scipy import LowLevelCallable
from support import ROSENBROCK

import qnfast as qn
from qnfast.problems import _compiled

VECTOR = ctypes.POINTER(ctypes.c_double)
PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int, VECTOR, VECTOR, ctypes.c_void_p)
SIGNATURE = "float64(intc, CPointer(float64), CPointer(float64), voidptr)"
CENTRE = np.array([1.0, -2.0, 3.0])


def distance(n, x, grad, centre):
    for i in range(n if grad else 0):
        grad[i] = 2 * (x[i] - centre[i])
    return sum((x[i] - centre[i]) ** 2 for i in range(n))


from_ctypes = PROTOTYPE(lambda n, x, grad, data: distance(n, x, grad, ctypes.cast(data, VECTOR)))


def numba_distance():
    numba = pytest.importorskip("numba")
    vector = numba.types.CPointer(numba.float64)

    @numba.cfunc(numba.float64(numba.intc, vector, vector, numba.types.voidptr))
    def function(n, x, grad, data):
        centre, f = numba.carray(data, n, np.float64), 0.0
        for i in range(n):
            grad[i] = 2 * (x[i] - centre[i])
            f += (x[i] - centre[i]) ** 2
        return f

    return function


def assert_finds_the_centre(objective):
    result = qn.minimize(objective, np.zeros(3))
    assert result.success and result.x == pytest.approx(CENTRE)


@pytest.mark.parametrize(
    "data",
    [
        CENTRE,
        CENTRE.ctypes.data,
        CENTRE.ctypes.data_as(ctypes.c_void_p),
        np.ctypeslib.as_ctypes(CENTRE),
    ],
    ids=lambda data: type(data).__name__,
)
def test_ctypes_with_each_kind_of_data(data):
    assert_finds_the_centre(qn.NativeObjective(from_ctypes, data))


def test_low_level_callable():
    assert_finds_the_centre(LowLevelCallable(from_ctypes, CENTRE.ctypes.data_as(ctypes.c_void_p)))


def test_cffi():
    ffi = pytest.importorskip("cffi").FFI()

    @ffi.callback("double(int, const double *, double *, void *)")
    def function(n, x, grad, data):
        return distance(n, x, grad, ffi.cast("double *", data))

    assert_finds_the_centre(qn.NativeObjective(function, ffi.new("double[]", list(CENTRE))))
    with pytest.raises(TypeError, match="const double"):
        qn.NativeObjective(ffi.callback("double(double)", abs))


def test_numba_also_after_pickling():
    objective = qn.NativeObjective(numba_distance(), CENTRE)
    assert_finds_the_centre(objective)
    assert_finds_the_centre(pickle.loads(pickle.dumps(objective)))


def test_numba_with_data_for_each_problem():
    centres = np.random.default_rng(0).normal(size=(50, 3))
    batch = qn.minimize_many(numba_distance(), np.zeros((50, 3)), batch_args=centres, workers=2)
    assert batch.x == pytest.approx(centres)


@pytest.mark.parametrize("jac", [None, "3-point"])
def test_a_cython_capsule(jac):
    result = qn.minimize(_compiled.rosenbrock(), ROSENBROCK.x0, jac=jac)
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-4)


def test_refusals():
    from scipy.linalg import cython_blas

    wrong = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(abs)
    for function in (wrong, LowLevelCallable(wrong), cython_blas.__pyx_capi__["ddot"], len):
        with pytest.raises(TypeError, match=r"double \(int n, const double \*x"):
            qn.NativeObjective(function)
    with pytest.raises(ValueError, match="NULL"):
        qn.NativeObjective(PROTOTYPE())
    with pytest.raises(ValueError, match="contiguous"):
        qn.NativeObjective(from_ctypes, CENTRE[::2])
    with pytest.raises(ValueError, match="user_data"):
        qn.minimize(ROSENBROCK.native, [0, 0], args=(1,))
    with pytest.raises(TypeError, match="from_factory"):
        pickle.dumps(qn.NativeObjective(from_ctypes))


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("workers", [None, 1, 2])
def test_ctrl_c_reaches_a_solve_that_has_released_the_gil(workers):
    problem = qn.problems.rosenbrock(20_000)  # it would take minutes
    native, previous = problem.native, signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.3, signal.raise_signal, [signal.SIGINT])  # which needs the GIL
    timer.start()
    with pytest.raises(KeyboardInterrupt) as caught:
        if workers is None:
            qn.minimize(native, problem.x0)
        else:
            qn.minimize_many(native, [problem.x0] * 40, workers=workers)
    timer.join()
    signal.signal(signal.SIGINT, previous)
    result = caught.value.qnfast_result
    assert (result if workers is None else result.best).fun < problem.fun(problem.x0)


def test_a_pickled_cfunc_keeps_its_options():
    numba = pytest.importorskip("numba")

    @numba.cfunc(SIGNATURE, error_model="numpy", locals={"third": numba.float32})
    def function(n, x, grad, data):
        third = 1 / 3
        grad[0] = third
        return 1 / x[0]

    f, g = pickle.loads(pickle.dumps(qn.NativeObjective(function)))([0.0])
    assert f == np.inf and g == [float(np.float32(1 / 3))]


def test_a_cfunc_pickled_by_the_first_release():
    from qnfast._pickled import _compile_cfunc

    function = numba_distance()
    stored = pytest.importorskip("numba.core.serialize").dumps(
        (function.__wrapped__, function._sig)
    )
    assert_finds_the_centre(_compile_cfunc(stored, CENTRE))


def bowl(n, x, grad, data):
    grad[0] = 2 * (x[0] - 3)
    return (x[0] - 3) ** 2


BOWL_TYPES = ctypes.c_double, ctypes.c_int, *[ctypes.POINTER(ctypes.c_double)] * 2, ctypes.c_void_p


def test_the_signature_of_a_low_level_callable_is_the_one_that_counts():
    typed = ctypes.CFUNCTYPE(*BOWL_TYPES)(bowl)
    untyped = ctypes.cast(typed, ctypes.CFUNCTYPE(ctypes.c_int))
    named = "double (int n, const double *x, double *grad, void *user_data)"
    assert qn.minimize(LowLevelCallable(untyped, signature=named), [0.0]).x == pytest.approx([3])
    with pytest.raises(TypeError, match="not float"):
        qn.minimize(LowLevelCallable(typed, signature=named.replace("double", "float")), [0.0])


@pytest.mark.parametrize("workers", [1, 2])
def test_a_function_of_a_python_dll_gets_the_gil(workers):
    numba = pytest.importorskip("numba")
    address = ctypes.cast(ctypes.pythonapi.PyGILState_Check, ctypes.c_void_p).value
    holds_gil = ctypes.CFUNCTYPE(ctypes.c_int)(address)

    @numba.cfunc("float64(intc, CPointer(float64), CPointer(float64), voidptr)")
    def one_if_held(n, x, grad, data):
        grad[0] = 2 * x[0]
        return x[0] ** 2 + holds_gil()

    for kind, held in ((ctypes.PYFUNCTYPE, 1), (ctypes.CFUNCTYPE, 0)):
        native = kind(*BOWL_TYPES)(one_if_held.address)
        assert qn.minimize_many(native, np.ones((4, 1)), workers=workers).fun == pytest.approx(held)


def test_whole_numbers_as_batch_args_warn():
    with pytest.warns(RuntimeWarning, match="batch_args holds int") as caught:
        qn.minimize_many(ctypes.CFUNCTYPE(*BOWL_TYPES)(bowl), [[0.0]], batch_args=np.arange(1))
    assert caught[0].filename == __file__


def test_user_data_is_not_dropped_for_batch_args():
    pointer = ctypes.POINTER(ctypes.c_double)
    kind = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int, pointer, pointer, ctypes.c_void_p)
    objective = qn.NativeObjective(kind(lambda *_: 0.0), np.ones(1))
    with pytest.raises(ValueError, match="both user_data and batch_args"):
        qn.minimize_many(objective, [[0.0]], batch_args=np.ones((1, 1)))
