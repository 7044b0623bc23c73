"""`covariance` and `check_gradient`."""

import copy
import math
import pickle

import numpy as np
import pytest
from scipy.optimize import Bounds
from scipy.special import expit
from support import ROSENBROCK, Recorder

import qnfast as qn

fun, grad, X0 = ROSENBROCK.fun, ROSENBROCK.grad, ROSENBROCK.x0


def loss(b, X, y):
    return np.sum(np.logaddexp(0, X @ b) - y * (X @ b))


def score(b, X, y):
    return X.T @ (expit(X @ b) - y)


@pytest.mark.parametrize("jac", [score, None])
def test_covariance_gives_the_analytic_standard_errors(logistic, jac):
    X, _ = logistic
    result = qn.minimize(loss, np.zeros(3), logistic, jac=jac)
    p = expit(X @ result.x)
    expected = np.linalg.inv(X.T * (p * (1 - p)) @ X)
    assert qn.covariance(loss, result, logistic, jac) == pytest.approx(expected, rel=1e-4, abs=0)


def test_covariance_is_flagged_at_a_bound_and_at_a_saddle():
    recorder = Recorder(fun)
    result = qn.minimize(fun, X0, bounds=[(None, 0.5), (None, None)])
    with pytest.warns(RuntimeWarning, match=r"\[0\] are at an active bound"):
        matrix = qn.covariance(recorder, result)
    assert np.isnan(matrix[0]).all() and matrix[1, 1] == pytest.approx(1 / 200)
    assert max(x[0] for x in recorder.points) == 0.5
    for saddle in (lambda x: x[0] ** 2 - x[1] ** 2, lambda x: x @ x + 3 * x[0] * x[1]):
        with pytest.warns(RuntimeWarning, match="indefinite, not positive definite"):
            assert np.isnan(qn.covariance(saddle, qn.Result(x=np.zeros(2)))).all()
    with pytest.warns(RuntimeWarning, match="singular, not positive definite"):
        assert np.isinf(qn.covariance(lambda x: (x[0] + x[1]) ** 2, qn.Result(x=np.zeros(2)))).all()


def test_check_gradient(logistic):
    assert qn.check_gradient(loss, [0.1, 1e-4, 3], logistic, score)
    assert qn.check_gradient(ROSENBROCK.fun_and_grad, [1, 1])
    assert qn.check_gradient(ROSENBROCK.native, X0)
    check = qn.check_gradient(fun, X0, jac=lambda x: grad(x) * [1, 1.001])
    assert not check and check.worst == 1 and "component 1" in str(check)


@pytest.mark.parametrize(
    ("f", "jac", "x", "right"),
    [
        (lambda x: np.sin(x[0]), np.cos, [0], True),
        (lambda x: x[0] ** 3 + x[0], lambda x: [1.01], [0], False),
        (lambda x: fun(x.astype("f4")), grad, [0.3, 0.7], True),
        (lambda x: math.log(x[0]), lambda x: 1 / x, [1e-9], True),
        (lambda x: x[0] ** 2, lambda x: [2 * x[0], 0], [1, 2], True),
        (lambda x: x[0] ** 2, lambda x: [2 * x[0], 1e-3], [1, 2], False),
    ],
)
def test_check_gradient_at_awkward_points(f, jac, x, right):
    assert qn.check_gradient(f, x, jac=jac).ok == right


@pytest.mark.parametrize("hits", [3, 9997])
def test_covariance_stays_close_to_an_estimate_near_an_edge(hits):
    def binomial(p):
        return -hits * math.log(p[0]) - (10_000 - hits) * math.log(1 - p[0])

    result = qn.minimize(binomial, [0.5], bounds=[(1e-9, 1 - 1e-9)])
    assert qn.covariance(binomial, result)[0, 0] == pytest.approx(3 * 9997 / 1e12, rel=1e-3)


@pytest.mark.parametrize("noise", [0, 1e-5])
def test_covariance_of_an_ill_conditioned_fit_without_a_gradient(noise):
    t, truth = np.linspace(0, 1.2, 25), np.array([0.12, 1.1, 0.8, 2.9, 1.6, 5.2])
    shapes = np.exp(-np.outer(t, truth[1::2]))
    J = np.stack([shapes, -truth[::2] * t[:, None] * shapes], axis=2).reshape(len(t), 6)
    # Residuals orthogonal to J and to its derivatives leave the Hessian at J'J.
    Q = np.linalg.qr(np.c_[J, t[:, None] ** 2 * shapes], mode="complete")[0]
    y = shapes @ truth[::2] + noise * Q[:, -1]

    def half_squares(b):
        return np.sum((np.exp(-np.outer(t, b[1::2])) @ b[::2] - y) ** 2) / 2

    inverse = np.linalg.pinv(J)
    assert qn.covariance(half_squares, qn.Result(x=truth)) == pytest.approx(
        inverse @ inverse.T, rel=1e-2
    )


def test_covariance_is_flagged_where_only_a_product_is_identified():
    def f(x):
        return np.sum((x[0] * x[1] - np.arange(5)) ** 2)

    with pytest.warns(RuntimeWarning, match="not positive definite"):
        assert np.isinf(qn.covariance(f, qn.Result(x=np.array([0.5, 4])))).all()


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("gap", [1e-2, 1e-5, 1e-9])
@pytest.mark.parametrize("correlation", [0.5, 0.99999])
def test_covariance_stays_inside_bounds_that_are_near(correlation, gap, exact):
    centre, G = np.array([1.0, 2]), np.array([[1, correlation], [correlation, 1]])
    bounds = [(1 - gap, None), (None, 2 + gap)]

    def f(x):
        assert x[0] >= 1 - gap and x[1] <= 2 + gap
        return (x - centre) @ G @ (x - centre) / 2 + np.sum((x - centre) ** 4)

    def g(x):
        assert x[0] >= 1 - gap and x[1] <= 2 + gap
        return G @ (x - centre) + 4 * (x - centre) ** 3

    for result in (
        qn.minimize(f, centre, jac=g, bounds=bounds),
        qn.minimize_many(f, [centre], jac=g, bounds=bounds)[0],
    ):
        matrix = qn.covariance(f, result, jac=g if exact else None)
        assert matrix == pytest.approx(np.linalg.inv(G), rel=1e-3)


@pytest.mark.parametrize(
    "passed_on", [lambda r: r, copy.copy, lambda r: pickle.loads(pickle.dumps(r))]
)
def test_a_result_remembers_its_bounds_outside_its_fields(passed_on):
    lower, upper = np.array([0.9999, -5.0]), np.array([5.0, 5.0])

    def fun(x):
        assert x[0] >= 0.9999
        return np.sum(np.cosh(x - 1))

    result = qn.minimize(fun, [2.0, 2.0], bounds=Bounds(lower, upper))
    assert set(result) - set(qn.minimize(fun, [1.0, 1.0], jac=lambda x: np.sinh(x - 1))) == {
        "active_mask"
    }
    lower[:], upper[:], result["bounds"] = 7, 8, "the user's own note"
    assert qn.covariance(fun, passed_on(result)) == pytest.approx(np.eye(2), abs=1e-3)


def test_covariance_at_a_point_that_was_moved_out_of_the_bounds():
    result = qn.minimize(lambda x: x @ x, [1.0], bounds=[(-2, 2)])
    result.x = np.array([5.0])
    assert qn.covariance(lambda x: (x[0] - 5) ** 2, result) == pytest.approx(0.5)


def test_a_small_eigenvalue_is_measured_again_in_single_precision():
    """An Arrhenius law through its own data, whose Hessian is 2 J'J."""
    k, x = -1 / 8.314 / np.linspace(300, 400, 20), np.array([1e7, 5e4])
    y = x[0] * np.exp(x[1] * k)
    J = np.c_[y / x[0], y * k]
    for level in np.linspace(0.01, 0.1, 10):

        def f(p, level=level):
            p = p.astype(np.float32).astype(float)
            return np.float32(level + np.sum((p[0] * np.exp(p[1] * k) - y) ** 2))

        found = qn.covariance(f, {"x": x}).diagonal()
        assert found == pytest.approx(np.linalg.inv(2 * J.T @ J).diagonal(), rel=0.05)


@pytest.mark.parametrize("unit", [1e4, 1e6])
@pytest.mark.parametrize("factor", [1, 1.01])
def test_a_term_that_short_steps_lose_to_rounding(unit, factor):
    rng = np.random.default_rng(0)
    A, c = rng.normal(size=(20, 5)) / unit, 100 * rng.normal(size=5) / unit
    check = qn.check_gradient(
        lambda x: c @ x - np.log(1 - A @ x).sum(),
        np.zeros(5),
        jac=lambda x: factor * (c + A.T @ (1 / (1 - A @ x))),
    )
    assert check.ok == (factor == 1)
