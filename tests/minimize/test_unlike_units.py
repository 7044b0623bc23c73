"""Variables whose start says nothing of their units, which differ by twelve orders of magnitude."""

import numpy as np
import pytest
from scipy import special
from support import WITH_AND_WITHOUT, over_seeds

import qnfast as qn


@WITH_AND_WITHOUT
@pytest.mark.parametrize("precision", [np.float64, np.float32])
@pytest.mark.parametrize("start", [0, 0.1])
@over_seeds(20)
def test_a_variable_that_has_hardly_moved_is_not_taken_for_converged(start, precision, exact, seed):
    n = 20 if exact else 10
    rng = np.random.default_rng(seed)
    size, centre = 10 ** rng.uniform(-6, 6, n), rng.normal(size=n)
    Q = np.linalg.qr(rng.normal(size=(n, n)))[0].astype(precision)

    def fun(x):
        u = Q @ (x / size - centre).astype(precision)
        f = np.hypot(1, u)
        return (f.sum(), Q.T @ (u / f) / size) if exact else f.sum()

    result = qn.minimize(fun, start * np.minimum(size, 1), jac=exact)
    error = np.abs(result.x / size - centre).max()
    assert result.success and error < (3e-3 if precision is np.float64 else 3e-2)


@pytest.mark.parametrize("exact", [True, False])
def test_a_slope_that_is_only_rounding_is_not_followed_far(exact):
    """The first variable of this maximum-entropy dual cancels, and would overflow beyond 700."""
    features = np.array([[1, 1, 1], [1, 1, 0], [1, 0, 1], [1, 0, 0], [1, 0, 0]])
    means = np.array([1, 0.3, 0.5])

    def fun(x):
        assert abs(x[0]) < 700
        log_total = np.log(np.exp(features @ x).sum())
        both = log_total - means @ x, np.exp(features @ x - log_total) @ features - means
        return both if exact else both[0]

    result = qn.minimize(fun, np.zeros(3), jac=exact, method="l-bfgs-b")
    assert result.success
    assert special.softmax(features @ result.x) @ features == pytest.approx(means, abs=1e-4)
