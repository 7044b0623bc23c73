"""The second-order check, on functions whose curvature is known."""

import numpy as np
import pytest
from support import spd

from qnfast._verify.second_order import Plain

seeds = pytest.mark.parametrize("seed", range(10))


def quadratic(A, b):
    return lambda x: (1 + b @ x + x @ A @ x / 2, b + A @ x)


def with_eigenvalues(values, seed):
    Q = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(values),) * 2))[0]
    return Q * values @ Q.T


@seeds
def test_the_products_give_the_newton_step(seed):
    A, b = spd(4, seed, 1000), 1e-3 * np.random.default_rng(seed).normal(size=4)
    state, newton, lower = Plain().run(quadratic(A, b), np.zeros(4), 1e-8)
    assert state["complete"] and lower is None
    assert newton == pytest.approx(-np.linalg.solve(A, b), rel=1e-5)
    assert state["decrease"] == pytest.approx(b @ np.linalg.solve(A, b) / 2, rel=1e-5)


@seeds
def test_a_saddle_is_left(seed):
    fun = quadratic(with_eigenvalues([-0.1, 1, 3, 10], seed), np.zeros(4))
    _, _, lower = Plain().run(fun, np.zeros(4), 1e-8)
    assert fun(lower)[0] < 1 - 1e-8


@pytest.mark.parametrize("sign", [1, -1])
def test_an_inflection_is_left_on_its_lower_side(sign):
    _, _, lower = Plain().run(
        lambda x: (1 + sign * x[0] ** 3, 3 * sign * x**2), np.zeros(1), 1e-8, 1e-5
    )
    assert sign * lower[0] < 0


def test_a_level_direction_hides_what_the_error_allows():
    fun = quadratic(np.zeros((1, 1)), np.zeros(1))
    for error in 0, 1e-6:
        state, _, lower = Plain().run(fun, np.zeros(1), 1e-8, error)
        assert lower is None and state["partial"] and state["hidden"] == pytest.approx(error)
