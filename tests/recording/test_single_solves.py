"""`jac="autodiff"` against derivatives that are written out."""

import numpy as np
import pytest
from scipy import optimize, special

import qnfast as qn

RNG = np.random.default_rng(0)


def test_a_logistic_regression_takes_the_steps_of_its_written_gradient():
    X = RNG.normal(size=(400, 30))
    y = RNG.random(400) < special.expit(X[:, 0])

    def f(w, X):
        return np.sum(np.logaddexp(0, X @ w) - y * (X @ w))

    written = qn.minimize(f, np.zeros(30), (X,), jac=lambda w, X: X.T @ (special.expit(X @ w) - y))
    result = qn.minimize(f, np.zeros(30), (X,), jac="autodiff")
    assert result.success and result.nfev == written.nfev
    assert result.x == pytest.approx(written.x, abs=1e-9)


def test_a_matrix_within_bounds_that_the_start_is_outside():
    def f(W):
        assert type(W) is not np.ndarray or W.min() >= 1
        return np.sum((W.T - np.arange(6).reshape(3, 2)) ** 2)

    result = qn.minimize(f, np.zeros((2, 3)), jac="autodiff", bounds=optimize.Bounds(1, 4))
    assert np.allclose(result.x.T, np.clip(np.arange(6).reshape(3, 2), 1, 4))


@pytest.mark.parametrize("n", [3, 150])
def test_residuals_and_equations(n):
    def f(x, power):
        return x**power + np.roll(x, 1) - np.arange(2, n + 2)

    fit = qn.least_squares(f, np.ones(n), "autodiff", args=(3,))
    assert fit.jac == pytest.approx(np.diag(3 * fit.x**2) + np.roll(np.eye(n), 1, 0), rel=1e-6)
    root = qn.root(f, np.ones(n), (3,), jac="autodiff")
    assert root.success and np.abs(f(root.x, 3)).max() < 1e-8 and root.x == pytest.approx(fit.x)


def test_curves_with_gaps_and_a_constant_model():
    def decay(t, a, k):
        return a * np.exp(-k * t)

    t = np.linspace(0, 4, 20)
    y = np.where(t == 0, np.nan, decay(t, 3, 1) + RNG.normal(0, 0.05, 20))
    fit = qn.curve_fit(decay, t, y, jac="autodiff", nan_policy="omit")
    popt, pcov = optimize.curve_fit(decay, t[1:], y[1:])
    assert fit.popt == pytest.approx(popt, rel=1e-5) and fit.pcov == pytest.approx(pcov, rel=1e-3)
    assert fit.names == ["a", "k"]
    assert qn.curve_fit(lambda t, c: c, t, t, jac="autodiff").popt == pytest.approx([2])


def test_a_refusal_names_the_operation_and_the_line():
    def f(x):
        return np.linalg.eigvalsh(x[0] * np.eye(2) + x[1])[0] ** 2

    line = f.__code__.co_firstlineno + 1
    with pytest.raises(ValueError, match=f"eigvalsh, in line {line} of .*test_single_solves"):
        qn.minimize(f, [1.0, 2.0], jac="autodiff")
    with pytest.raises(KeyError):
        qn.minimize(lambda x: {}["its own fault"], [1.0], jac="autodiff")


def test_a_function_that_changes_during_the_solve_is_refused():
    centre = [1.0]

    def move(x):
        centre[0] = 2.0

    with pytest.raises(ValueError, match="values that differ"):
        qn.minimize(lambda x: (x[0] - centre[0]) ** 2, [5.0], jac="autodiff", callback=move)
