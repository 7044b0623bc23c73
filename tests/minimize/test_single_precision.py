"""A function in single precision ends in success at its minimum, and soon."""

import numpy as np
import pytest
from scipy import optimize, special
from support import NOT_FINITE_IN_PLACES

import qnfast as qn

single = np.float32
pytestmark = pytest.mark.parametrize("seed", range(20))


def test_an_exact_fit(seed):
    rng = np.random.default_rng(seed)
    A, truth = rng.normal(size=(50, 4)).astype(single), 10 * rng.normal(size=4)
    y = (A @ truth).astype(single)

    def fun(x):
        r = A @ x.astype(single) - y
        return r @ r, 2 * A.T @ r

    result = qn.minimize(fun, np.zeros(4), jac=True)
    assert result.success and result.nfev <= 30 and result.x == pytest.approx(truth, abs=1e-4)
    strict = qn.minimize(fun, np.zeros(4), jac=True, gtol=1e-12)
    assert strict.reason == qn.Reason.PRECISION or not strict.jac.any()


@pytest.mark.parametrize("weight", [1 / 500, 1], ids=["mean", "sum"])
def test_a_logistic_loss(weight, seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((500, 8))
    y = rng.random(500) < special.expit(X @ rng.standard_normal(8))

    def fun(w, kind):
        z = X.astype(kind) @ w.astype(kind)
        f = np.sum(np.logaddexp(kind(0), z) - y * z)
        return kind(weight) * f, kind(weight) * X.T.astype(kind) @ (special.expit(z) - y)

    result = qn.minimize(fun, np.zeros(8), (single,), jac=True)
    exact = qn.minimize(fun, np.zeros(8), (np.float64,), jac=True, gtol=1e-9)
    assert result.success and result.nfev <= 30 and result.x == pytest.approx(exact.x, abs=1e-3)


@NOT_FINITE_IN_PLACES
def test_rounding_x_does_not_make_a_gradient_wrong(seed):
    rng = np.random.default_rng(seed)
    c = rng.uniform(-3000, 3000, 2)

    def fun(x, slip=0):
        return np.cosh(x.astype(single) - c).sum() - 2, np.sinh(x.astype(single) - c) + [0, slip]

    result = qn.minimize(fun, c + [3, -1], jac=True)
    assert result.success and result.x == pytest.approx(c, abs=1e-3)
    assert qn.minimize(fun, c + [3, -1], (0.5,), jac=True).reason == qn.Reason.WRONG_GRADIENT


@pytest.mark.parametrize("constant", [1e5, 1e6])
def test_the_gradient_leads_on_where_a_constant_hides_the_gains(constant, seed):
    def fun(x):
        x = x.astype(single)
        return single(optimize.rosen(x) + constant), optimize.rosen_der(x)

    x0 = np.random.default_rng(seed).uniform(0, 0.2, 10)
    result = qn.minimize(fun, x0, jac=True)
    assert result.success and result.x == pytest.approx(1, abs=5e-3)
