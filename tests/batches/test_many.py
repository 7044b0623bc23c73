"""`minimize_many`: in turn and on threads, and what all its ways share."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from batches.rows import PROBLEM, STARTS, assert_same, rowwise
from support import FORMS

import qnfast as qn


@pytest.mark.parametrize(
    "keywords",
    [
        *({"form": form} for form in FORMS),
        {"method": "rbfgs"},
        {"jac": "2-point"},
        {"bounds": [(-1, 0.8)] * 5},
        {"method": qn.updates.Pearson(2)},
        {"scaling": "each"},
        {"gtol": 0, "norm": 2},
        {"x_scale": 2},
        {"hess_inv0": np.eye(5) / 99, "form": "cholesky"},
    ],
    ids=str,
)
@pytest.mark.parametrize("workers", [1, 3])
def test_a_reused_workspace_gives_the_single_solves(keywords, workers):
    batch = qn.minimize_many(PROBLEM.native, STARTS, workers=workers, **keywords)
    assert_same(batch, [qn.minimize(PROBLEM.native, x0, **keywords) for x0 in STARTS])


def test_python_and_vectorized_objectives():
    singles = [qn.minimize(PROBLEM.fun_and_grad, x0, jac=True) for x0 in STARTS]
    sizes = []
    assert_same(qn.minimize_many(PROBLEM.fun_and_grad, STARTS, jac=True, workers=2), singles)
    batch = qn.minimize_many(lambda X: sizes.append(len(X)) or rowwise(X), STARTS, vectorized=True)
    assert_same(batch, singles)
    assert sizes == [np.sum(batch.nfev > k) for k in range(batch.nfev.max())]
    assert batch.best.fun == batch.fun.min() and "24 of 24" in repr(batch)
    assert batch.hess_inv[3] == pytest.approx(singles[3].hess_inv)


@pytest.mark.parametrize("vectorized", [False, True])
def test_each_problem_gets_its_own_data(vectorized):
    def fun(x, power, centre):
        return np.sum((x - centre) ** power, axis=-1), power * (x - centre)

    batch = qn.minimize_many(
        fun, np.zeros((24, 5)), (2,), jac=True, batch_args=(STARTS,), vectorized=vectorized
    )
    assert batch.success.all() and batch.x == pytest.approx(STARTS)


def fragile(x, kind):
    if kind == 1:
        raise ZeroDivisionError("row")
    return (np.nan, x) if kind == 2 else PROBLEM.fun_and_grad(x)


@pytest.mark.parametrize("where", ["here", "threads", "executor"])
def test_one_failure_loses_no_other(where):
    kinds, starts = np.zeros(24), STARTS.copy()
    kinds[[3, 4]], starts[5, 0] = [1, 2], np.nan
    with ThreadPoolExecutor(2) as pool, pytest.raises(ZeroDivisionError) as caught:
        qn.minimize_many(
            fragile,
            starts,
            jac=True,
            batch_args=kinds,
            chunksize=5,
            **{"threads": {"workers": 2}, "executor": {"executor": pool}}.get(where, {}),
        )
    assert list(caught.value.qnfast_result.status) == [0, 0, 0, 99, 3, 3] + [0] * 18


def test_concurrent_and_nested_solves():
    def solve(x0):
        return qn.minimize(PROBLEM.native, x0)

    with ThreadPoolExecutor(4) as pool:
        assert_same(pool.map(solve, STARTS), map(solve, STARTS))

    def profile(a):
        return qn.minimize(lambda b: (a[0] - 2) ** 2 + (b[0] - a[0]) ** 2, [0.0]).fun

    assert qn.minimize(profile, [0.0]).x == pytest.approx([2], abs=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_solves_leave_nothing_behind(form):
    def solve(count):
        for _ in range(count):
            qn.minimize(lambda x: (x @ x, 2 * x), [1.0, 2.0], jac=True, form=form)
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    before, after = solve(300), solve(2000)
    tracemalloc.stop()
    assert after - before < 2000 * 8


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"x0s": np.ones(5)}, "x0s must have shape"),
        ({"batch_args": (np.ones(3),)}, "a row for each of the 24"),
        ({"workers": 0}, "workers"),
        ({"trace": True}, "trace does not apply"),
        ({"fun": lambda X: (X, X), "vectorized": True}, r"f of shape \(24,\)"),
    ],
)
def test_errors(keywords, message):
    with pytest.raises(ValueError, match=message):
        qn.minimize_many(**{"fun": PROBLEM.fun, "x0s": STARTS} | keywords)
