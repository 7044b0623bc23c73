"""loss="poisson", against closed forms and the equations of the likelihood."""

import numpy as np
import pytest
from scipy.special import xlogy

import qnfast as qn

X = np.linspace(-5, 5, 41)


def peak(x, height, centre, width, background):
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2) + background


def peak_jacobian(x, height, centre, width, background):
    z = (x - centre) / width
    bell = np.exp(-0.5 * z * z)
    return np.stack([bell, height * bell * z / width, height * bell * z * z / width, x**0], -1)


def deviance(mean, y):
    return 2 * np.sum(mean - y + xlogy(y, y) - xlogy(y, mean), axis=-1)


@pytest.mark.parametrize("rate", [0.3, 5, 1e9])
def test_a_rate_is_the_counts_over_the_exposure(rate):
    exposure = np.linspace(0, 3, 30)
    y = np.random.default_rng(0).poisson(rate * exposure)
    fit = qn.curve_fit(lambda t, rate: rate * t, exposure, y, loss="poisson")
    expected = y.sum() / exposure.sum()
    assert fit.popt == pytest.approx([expected], rel=1e-5)
    assert fit.pcov[0, 0] == pytest.approx(expected / exposure.sum(), rel=1e-4)
    assert fit.chi2 == pytest.approx(deviance(expected * exposure, y), rel=1e-4)


@pytest.mark.parametrize("jac", [None, peak_jacobian])
@pytest.mark.parametrize(("height", "background"), [(20, 0.8), (300, 4), (1e7, 1e3)])
def test_the_score_vanishes_and_the_errors_are_fishers(height, background, jac):
    Y = np.random.default_rng(1).poisson(peak(X, height, 0.3, 1, background), (40, 41))
    given = {"p0": [2 * height, 0, 1.5, 2 * background], "loss": "poisson", "jac": jac}
    fits = qn.curve_fit_many(peak, X, Y, **given)
    assert fits.success.all()
    for y, fit in zip(Y, fits):
        mean, J = peak(X, *fit.x), peak_jacobian(X, *fit.x)
        expected, score = np.linalg.inv(J.T / mean @ J), J.T @ (y / mean - 1)
        assert score @ expected @ score < 1e-6
        assert fit.covariance.diagonal() == pytest.approx(expected.diagonal(), rel=1e-3)
        assert 2 * fit.cost == pytest.approx(deviance(mean, y), rel=1e-6)
    popt, pcov, details, *_ = qn.curve_fit(peak, X, Y[0], full_output=True, **given)
    assert popt == pytest.approx(fits.x[0], 1e-4) and np.all(
        np.abs(pcov - fits.covariance[0]) < 1e-3 * np.outer(fits.errors[0], fits.errors[0])
    )
    assert details["fvec"] == pytest.approx((peak(X, *popt) - Y[0]) / np.sqrt(peak(X, *popt)))


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), ([0, -5, 0.1, 0], np.inf)], ids=str)
def test_a_mean_may_be_pressed_against_zero(bounds):
    """Without a background, most counts are 0, and the likelihood is highest where the least mean
    is 0 too."""
    Y = np.random.default_rng(2).poisson(peak(X, 20, 0.3, 0.7, 0), (60, 41))
    fits = qn.curve_fit_many(peak, X, Y, [10, 0, 1, 1], loss="poisson", bounds=bounds)
    held = qn.curve_fit_many(lambda x, *p: peak(x, *p, 0), X, Y, [10, 0, 1], loss="poisson")
    means = peak(X, *fits.x.T[..., None])
    assert fits.success.all() and held.success.all() and means.min() > -1e-5
    assert np.all(deviance(means, Y) < 2 * held.cost + 1e-4)
    # The likelihood of a Gaussian on a fine grid has the moments of the counts as its maximum.
    assert held.x[:, 1] == pytest.approx(Y @ X / Y.sum(axis=1), abs=1e-4)


def test_gaps_and_rows_of_zeros():
    Y = np.ma.masked_less([[3, -1, 0, 6], [0, 0, 0, 0], [-1, -1, -1, -1]], 0)
    fits = qn.curve_fit_many(lambda x, level: level + 0 * x, np.arange(4), Y, loss="poisson")
    assert fits.x[:2, 0] == pytest.approx([3, 0], abs=1e-4) and fits.errors[0] == pytest.approx(1)
    assert fits.reason[2] == qn.Reason.MASKED
    one = qn.curve_fit(lambda x, level: level, np.arange(4), Y[0], loss="poisson")
    assert (one.popt[0], one.errors[0], one.dof) == pytest.approx((3, 1, 2), rel=1e-4)


@pytest.mark.parametrize("many", [False, True])
@pytest.mark.parametrize(
    ("y", "given", "said"),
    [([1, -2, 3], {}, "is negative: -2"), ([1, 2, 3], {"sigma": 1}, "takes no sigma")],
)
def test_errors(y, given, said, many):
    fit = qn.curve_fit_many if many else qn.curve_fit
    with pytest.raises(ValueError, match=said):
        fit(lambda x, a: a * x, [1, 2, 3], [y] if many else y, loss="poisson", **given)


def test_a_start_with_no_mean_at_a_count_and_residuals_without_counts():
    with pytest.raises(ValueError, match="must be positive"):
        qn.curve_fit(lambda x, a: a * x, [0, 1, 2], [1, 2, 3], loss="poisson")
    with pytest.raises(ValueError, match="loss must be one of"):
        qn.least_squares(np.sin, [1.0], loss="poisson")


def test_a_start_far_above_the_counts():
    t = np.arange(100.0)
    y = np.random.default_rng(0).poisson(np.exp(1 + 0.03 * t))
    fit = qn.curve_fit(lambda t, a, b: np.exp(a + b * t), t, y, loss="poisson")
    mean = np.exp(fit.popt[0] + fit.popt[1] * t)
    assert [mean.sum(), mean @ t] == pytest.approx([y.sum(), y @ t], rel=1e-5)


def test_a_mean_that_is_pressed_against_zero_keeps_an_error():
    """There the Fisher information is infinite."""
    t = np.linspace(0, 1, 20)
    Y = np.random.default_rng(0).poisson(0.3 + 4 * t, (300, 20))
    fits = qn.curve_fit_many(lambda t, a, b: a + b * t, t, Y, loss="poisson")
    pressed = fits[fits.x[:, 0] < 1e-6]
    assert len(pressed) > 30 and np.all((pressed.errors[:, 0] > 0.1) & (pressed.errors[:, 0] < 1))
