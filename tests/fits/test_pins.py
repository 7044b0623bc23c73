"""A point with a tiny sigma, against the fit in which that point is an exact constraint."""

import numpy as np
import pytest
from scipy import sparse

import qnfast as qn
from asv_bench.suite.matrices import eye

# Each has a constant added, which the constraint eliminates.
SHAPES = {
    "line": (lambda t, a: a * t, [2]),
    "decay": (lambda t, a, k: a * np.exp(-k * t), [2, 1.3]),
    "peak": (lambda t, a, centre, w: a * np.exp(-(((t - centre) / w) ** 2)), [3, 1.5, 0.5]),
}


def pinned(name, seed, sigma):
    """The arguments of a fit; and the fit with the constant eliminated."""
    (shape, truth), rng, m = SHAPES[name], np.random.default_rng(seed), 30 * 3 ** (seed % 3)
    t, i = np.linspace(0, 3, m), rng.integers(m) if seed else 0
    y = shape(t, *truth) + 1 + rng.normal(0, 0.02, m)
    exact = qn.curve_fit(lambda s, *q: shape(s, *q) - shape(t[i], *q) + y[i], t, y, truth)
    p0, sigmas = np.r_[truth, 1] * rng.uniform(0.8, 1.2), np.where(np.arange(m) == i, sigma, 1)
    return (lambda s, *p: shape(s, *p[:-1]) + p[-1], t, y, p0, sigmas), exact


@pytest.mark.parametrize("sigma", [1e-5, 1e-8, 1e-10, 1e-12, 1e-15, 1e-30])
@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("seed", range(5))
def test_the_fit_and_its_errors(seed, name, sigma):
    (f, t, y, p0, sigmas), exact = pinned(name, seed, sigma)
    fit, batch = qn.curve_fit(f, t, y, p0, sigmas), qn.curve_fit_many(f, t, [y, y], p0, sigmas)
    for popt, errors in (fit.popt, fit.errors), (batch.x[1], batch.errors[1]):
        assert np.all(np.abs(popt[:-1] - exact.popt) < 0.01 * exact.errors)
        assert errors[:-1] == pytest.approx(exact.errors, rel=0.05)
        assert f(t, *popt)[sigmas < 1] == pytest.approx(y[sigmas < 1], abs=max(sigma, 1e-14))


@pytest.mark.parametrize("maxfun", [None, *range(10, 50, 3)])
def test_weighted_residuals_have_their_own_cost_however_the_run_ends(maxfun):
    (f, t, y, p0, sigmas), exact = pinned("decay", 1, 1e-11)
    result = qn.least_squares(lambda p: (f(t, *p) - y) / sigmas, p0, maxfun=maxfun)
    assert result.cost == pytest.approx(result.fun @ result.fun / 2)
    assert result.success or maxfun
    assert not result.success or result.x[:-1] == pytest.approx(exact.popt, rel=1e-4)


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


T = np.linspace(0, 3, 31)
NOISE = np.r_[0, np.random.default_rng(0).normal(0, 0.02, 30)]


@pytest.mark.parametrize(
    ("p0", "loss"),
    [([2, 1.6, 8500], "linear"), ([2, 1, 11000], "linear")]
    + [([2, 1, 10001], loss) for loss in ("soft_l1", "huber", "cauchy")],
)
def test_a_pin_on_data_with_a_large_offset(p0, loss):
    y = decay(T, 2, 1.3, 1e4) + NOISE
    exact = qn.curve_fit(lambda t, a, k: decay(t, a, k, y[0] - a), T, y, [2, 1.3])
    fit = qn.curve_fit(decay, T, y, p0, np.r_[1e-10, np.ones(30)], loss=loss)
    assert fit.popt[:2] == pytest.approx(exact.popt, rel=1e-3)


def test_pins_that_cannot_be_met():
    """Their misses are then all of the scatter, so only absolute errors mean anything."""
    y, sigma = decay(T, 2, 1.3, 0.5) + NOISE, np.r_[1e-10, np.ones(30)]
    fit = qn.curve_fit(decay, T, y, [1.5, 3, 0.3], sigma, True, bounds=(0, [1.9, 5, 0.5]))
    rate = qn.curve_fit(lambda t, k: decay(t, 1.9, k, 0.5), T, y).popt[0]
    assert fit.popt == pytest.approx([1.9, rate, 0.5], rel=1e-4)
    twice = np.r_[0, T], np.r_[2.52, y], [1.5, 1, 0.3], np.r_[1e-10, sigma], True
    exact = qn.curve_fit(lambda t, a, k: decay(t, a, k, 2.51 - a), T, y, [2, 1.3])
    assert qn.curve_fit(decay, *twice).popt[:2] == pytest.approx(exact.popt, rel=1e-2)


def test_two_pins_of_unlike_weights():
    t = np.linspace(0, 3, 31)
    y, sigma = np.cos(t), np.r_[1e-14, np.ones(29), 1e-8]
    chord, bow = y[0] + (y[-1] - y[0]) * t / 3, t * (t - 3)
    fit = qn.curve_fit(lambda t, a, b, c: a + b * t + c * t * t, t, y, sigma=sigma)
    assert fit.popt[2] == pytest.approx(bow @ (y - chord) / (bow @ bow), rel=1e-5)


@pytest.mark.parametrize("weight", [1e6, 1e10, 1e13])
def test_a_pinned_total_in_a_sparse_fit(weight):
    readings = np.random.default_rng(0).random(500)
    A, b = (
        sparse.vstack([eye(500), np.full((1, 500), weight)]),
        np.r_[readings, 200 * weight],
    )
    result = qn.least_squares(lambda x: A @ x - b, np.ones(500), lambda x: A)
    assert result.success and result.x == pytest.approx(readings - readings.mean() + 0.4, abs=1e-4)
