"""`root_many` gives what `root` gives for each row, however the rows are run."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import qnfast as qn

RNG = np.random.default_rng(0)
STARTS, DATA = RNG.uniform(0.5, 3, (40, 2)), RNG.uniform(-1, 5, (40, 2))  # some have no root
FIELDS = "x", "fun", "reason", "nit", "nfev", "njev", "nreset", "message", "method"
numba = pytest.importorskip("numba")
SIGNATURE = "intc(intc, CPointer(float64), CPointer(float64), voidptr)"


def residual(x, a):
    return x * x + 0.1 * x[..., ::-1] - a


@numba.cfunc(SIGNATURE)
def native(n, x, out, data):
    a = numba.carray(data, n, np.float64)
    for i in range(n):
        out[i] = x[i] * x[i] + 0.1 * x[n - 1 - i] - a[i]
    return 0


def assert_like_root(batch, **keywords):
    assert 0 < batch.success.sum() < len(batch) and batch.fun.shape == STARTS.shape
    for row, x0, a in zip(batch, STARTS, DATA):
        alone = qn.root(residual, x0, (a,), **keywords)
        assert not row.success or np.abs(residual(row.x, a)).max() <= keywords.get("tol", 1e-8)
        np.testing.assert_equal([row[k] for k in FIELDS], [alone[k] for k in FIELDS])


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"method": "anderson"},
        {"jac0": np.eye(2), "restart": False},
        {"jac_sparsity": np.ones((2, 2)), "bounds": [(0, 9)]},
        {"maxfun": 12, "tol": 1e-6},
    ],
    ids=lambda keywords: ",".join(keywords),
)
@pytest.mark.parametrize(
    ("fun", "how"),
    [(residual, {}), (residual, {"vectorized": True}), (native, {}), (native, {"workers": 3})],
    ids=["python", "vectorized", "native", "threads"],
)
def test_each_row_is_its_own_solve(fun, how, keywords):
    assert_like_root(
        qn.root_many(fun, STARTS, jac="2-point", batch_args=DATA, **how, **keywords), **keywords
    )


def test_the_users_jacobian():
    def jac(x, a):
        return np.diag(2 * x) + 0.1 * np.eye(2)[::-1]

    assert_like_root(qn.root_many(residual, STARTS, jac=jac, batch_args=DATA), jac=jac)


@pytest.mark.parametrize("fun", [residual, native], ids=["python", "native"])
def test_an_executor(fun):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert_like_root(
            qn.root_many(fun, STARTS, jac="2-point", batch_args=DATA, executor=pool, chunksize=15)
        )


def test_the_result():
    batch = pickle.loads(pickle.dumps(qn.root_many(residual, STARTS, batch_args=DATA)))
    assert isinstance(batch, qn.BatchResult) and "LOCAL_MINIMUM" in repr(batch)
    assert np.abs(batch.best.fun).max() == np.abs(batch.fun).max(axis=1).min()


def test_a_row_fails_alone():
    def fragile(x):
        return np.log(x) * (1 / bool(x[0] != 7))

    with pytest.raises(ZeroDivisionError) as caught:
        qn.root_many(fragile, [[2.0], [7.0], [np.nan], [0.5]])
    assert list(caught.value.qnfast_result.status) == [0, 99, 3, 0]


def test_a_native_residual_says_where_it_is_undefined():
    @numba.cfunc(SIGNATURE)
    def logarithm(n, x, out, data):
        out[0] = np.log(x[0]) + 3 if x[0] > 0 else 0.0
        return x[0] <= 0

    assert qn.root(logarithm, [5.0]).x == pytest.approx([np.exp(-3)])
    assert np.isnan(qn.NativeObjective(logarithm)([-1.0])) and qn.NativeObjective(logarithm)(1) == 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qn.minimize(native, [1.0]), "objective must have the signature double"),
        (lambda: qn.root(qn.problems.rosenbrock().native, [1, 1]), "the signature int"),
        (lambda: qn.root(native, [1.0], jac=True), "neither args nor jac"),
        (lambda: qn.root_many(native, STARTS, vectorized=True), "Python residual"),
        (lambda: qn.root_many(np.sum, STARTS, vectorized=True), r"shape \(40, 2\)"),
        (lambda: qn.root_many(np.sin, STARTS, trace=True), "trace does not apply"),
    ],
)
def test_errors(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("rows, chunksize", [(1, None), (10, None), (30, 10)])
def test_a_vectorized_call_has_no_more_rows_than_the_block(rows, chunksize):
    buffer, targets = np.empty((chunksize or rows, 5)), np.linspace(1, 2, 5 * rows).reshape(-1, 5)

    def cubes(X, targets):
        return np.subtract(X**3, targets**3, out=buffer[: len(X)])

    batch = qn.root_many(
        cubes, np.ones((rows, 5)), vectorized=True, batch_args=(targets,), chunksize=chunksize
    )
    assert batch.success.all() and batch.x == pytest.approx(targets)
