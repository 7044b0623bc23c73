"""A vectorized batch gives the single solves, from a bounded block of rows."""

import time

import numpy as np
import pytest
from batches.rows import PROBLEM, STARTS, assert_same, rowwise

import qnfast as qn

BOX = [(-1, 0.8)] * 5


@pytest.mark.parametrize("block", [1, 5, None])
@pytest.mark.parametrize(
    "keywords",
    [
        {"jac": True},
        {"jac": True, "bounds": BOX, "maxfun": 15},
        {"jac": "2-point"},
        {"jac": "2-point", "maxfun": 100},
        {"jac": "3-point", "bounds": BOX},
        {"finite_diff": "2-point", "bounds": [(0.5, 0.5), *BOX[1:]], "eps": 1e-7, "gtol": 1e-3},
    ],
    ids=str,
)
def test_any_block_gives_the_single_solves(keywords, block):
    paired = keywords.get("jac") is True
    rows, single = (rowwise, PROBLEM.fun_and_grad) if paired else (values, PROBLEM.fun)
    batch = qn.minimize_many(rows, STARTS, vectorized=True, chunksize=block, **keywords)
    assert_same(batch, [qn.minimize(single, x0, **keywords) for x0 in STARTS])


def values(X):
    return rowwise(X)[0]


def test_each_point_of_a_difference_gets_its_rows_data():
    def distances(X, centres):
        assert np.all(np.abs(X) <= 1)
        return np.sum((X - centres) ** 2, axis=1)

    batch = qn.minimize_many(
        distances,
        np.zeros((24, 5)),
        jac="2-point",
        bounds=[(-1, 1)],
        batch_args=STARTS,
        vectorized=True,
        chunksize=7,
    )
    assert batch.success.all() and batch.x == pytest.approx(STARTS.clip(-1, 1), abs=1e-5)


def test_the_block_is_bounded_and_kept_full():
    sizes, starts = [], np.random.default_rng(0).normal(size=(6000, 1))
    starts[::7] = np.nan

    def fun(X):
        sizes.append(len(X))
        return np.cosh(X), np.sinh(X)

    batch = qn.minimize_many(fun, starts, vectorized=True)
    assert np.array_equal(batch.success, np.isfinite(starts[:, 0]))
    assert np.abs(batch.x[batch.success]).max() < 1e-4
    assert sizes == sorted(sizes, reverse=True) and sizes[0] == sizes[20] < 2000
    assert sum(sizes) == batch.nfev.sum()


def test_the_time_limit_is_each_rows_own():
    def slow(X):
        time.sleep(0.002)  # at least: so the limit has passed after five calls, on any machine
        return rowwise(X)

    batch = qn.minimize_many(slow, STARTS, vectorized=True, chunksize=4, maxtime=0.01)
    assert np.all(batch.reason == qn.Reason.MAXTIME) and np.all(np.isin(batch.nfev, range(1, 7)))


def test_an_exception_keeps_the_rows_that_have_ended():
    def fun(X, row):
        return rowwise(X) if row.max() < 10 else 1 / 0

    with pytest.raises(ZeroDivisionError) as caught:
        qn.minimize_many(fun, STARTS, batch_args=np.arange(24), vectorized=True, chunksize=3)
    batch = caught.value.qnfast_result
    assert batch.success[:11].sum() == 8 == 11 - np.sum(batch.reason == qn.Reason.EXCEPTION)
    assert np.all(batch.reason[11:] == qn.Reason.RUNNING) and np.all(batch.x[11:] == STARTS[11:])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({}, '"2-point" for differences'), ({"jac": "cs"}, 'not "cs"'), ({"jac": "x"}, "jac must")],
)
def test_errors(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qn.minimize_many(values, STARTS, vectorized=True, **keywords)
