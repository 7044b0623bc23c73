"""Anderson's method for fixed points."""

import numpy as np
import pytest
from support import NOT_FINITE_IN_PLACES, Recorder, assert_close

import qnfast as qn

RNG = np.random.default_rng(0)
W, B = RNG.normal(size=(12, 12)) / 6, RNG.normal(size=12)


def layer(x):
    return np.tanh(W @ x + B) - x


@pytest.mark.parametrize(("rank", "mixing"), [(1, 1), (3, 0.5), (None, 1)])
def test_the_iterates_are_the_formulas(rank, mixing):
    fun = Recorder(layer)
    keywords = {"jac_options": {"alpha": mixing, "M": rank}, "line_search": "none"}
    qn.root(fun, np.zeros(12), method="anderson", maxiter=8, **keywords)
    X, G = np.array(fun.points), np.array(fun.values)
    for k in range(8):
        S, Y = (np.diff(V[max(k - (rank or 5), 0) : k + 1], axis=0).T for V in (X, G))
        c = np.linalg.lstsq(Y, G[k], rcond=None)[0]
        assert_close(X[k + 1], X[k] + mixing * G[k] - (S + mixing * Y) @ c, 1e-7)


def test_it_solves_bellmans_equation_long_before_the_plain_iteration():
    P, reward = RNG.dirichlet(np.full(30, 0.1), (3, 30)), RNG.normal(size=(3, 30))
    result = qn.root(lambda v: (reward + 0.999 * P @ v).max(0) - v, np.zeros(30), method="anderson")
    policy = (reward + 0.999 * P @ result.x).argmax(0), np.arange(30)
    assert result.success and result.method == "anderson" and result.nfev < 300  # of 20,000
    assert_close(result.x, np.linalg.solve(np.eye(30) - 0.999 * P[policy], reward[policy]), 1e-7)


def test_more_rank_than_variables():
    result = qn.root(lambda x: np.cos(x) - x, [1.0], method="anderson", max_rank=9)
    assert result.success and result.x == pytest.approx(np.cos(result.x))


@NOT_FINITE_IN_PLACES
def test_a_map_that_repels_is_solved_all_the_same():
    result = qn.root(lambda x: np.sinh(3 * x) - 50, [4.0], method="anderson")
    assert result.success and result.x == pytest.approx([np.arcsinh(50) / 3])
