"""Batches in lanes, against single solves, formulas and problems that have no minimum to accept."""

import numpy as np
import pytest
from scipy import optimize

import qnfast as qn
from qnfast import Reason
from qnfast._evaluate.evaluator import Block

X, P0 = np.linspace(-6, 6, 50), [10, 0, 1.1, 1]


def rng(seed=0):
    return np.random.default_rng(seed)


def peak(x, height, centre, width, base):
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2) + base


def peak_jacobian(x, height, centre, width, base):
    z = (x - centre) / width
    bell = np.exp(-0.5 * z**2)
    return np.stack([bell, height * bell * z / width, height * bell * z**2 / width, z**0], axis=-1)


MEANS = peak(X, *rng().uniform([8, -0.5, 0.9, 1], [15, 0.5, 1.4, 2], (37, 4)).T[:, :, None])
Y = MEANS + rng(1).normal(0, 0.2, MEANS.shape)


def valley(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def valleys(X):
    return optimize.rosen(X.T), optimize.rosen_der(X.T).T


@pytest.fixture
def lanes_alone(monkeypatch):
    def fail(*arguments):
        raise AssertionError("a row was left to the driver")

    monkeypatch.setattr("qnfast._batches.job.Block", fail)


@pytest.mark.parametrize("n", [2, 3, 10, 16])
def test_they_need_the_calls_of_the_default_method(n, lanes_alone):
    starts = rng().uniform(0, 2, (60, n))
    batch = qn.minimize_many(valleys, starts, vectorized=True, gtol=1e-5)
    singles = qn.minimize_many(optimize.rosen, starts, jac=optimize.rosen_der, gtol=1e-5)
    assert np.abs(valleys(batch.x)[1]).max() <= 1e-5
    assert batch.nfev.mean() == pytest.approx(singles.nfev.mean(), rel=0.05)


@pytest.mark.parametrize("n", [2, 4])
@pytest.mark.parametrize("given", [{}, {"vectorized": True}])
def test_the_measured_curvature_is_the_hessian(n, given, lanes_alone):
    batch = qn.minimize_many(
        valleys if given else valley, rng().uniform(0.7, 1.3, (20, n)), **given
    )
    assert batch.x == pytest.approx(np.ones((20, n)), abs=1e-4)
    for one in batch:
        assert one.hess_inv == pytest.approx(np.linalg.inv(optimize.rosen_hess(one.x)), rel=1e-3)
        assert one.jac == pytest.approx(optimize.rosen_der(one.x), abs=1e-10)


def test_bounds_of_each_row_meet_the_optimality_conditions():
    A = rng().normal(size=(12, 6))
    b, (lower, upper) = (
        rng(1).normal(size=(50, 12)),
        np.sort(rng(2).normal(0, 0.4, (2, 50, 6)), axis=0),
    )
    bounds = optimize.Bounds(lower, upper)
    lowest = qn.minimize_many(
        lambda x, b: np.sum((A @ x - b) ** 2), [0] * 6, bounds=bounds, batch_args=b
    )
    fits = qn.least_squares_many(lambda x, b: A @ x - b, [0] * 6, bounds=bounds, batch_args=b)
    for k in range(50):
        expected = optimize.lsq_linear(A, b[k], (lower[k], upper[k]), "bvls").x
        assert lowest.x[k] == pytest.approx(expected, abs=1e-4)
        assert fits.x[k] == pytest.approx(expected, abs=1e-5)
        assert fits.fun[k] == pytest.approx(A @ fits.x[k] - b[k], abs=1e-13)


@pytest.mark.parametrize("jac", [None, "2-point", peak_jacobian])
@pytest.mark.parametrize("kind", ["plain", "weights", "gaps", "fixed", "bounded", "poisson"])
def test_fits_are_those_of_the_driver(kind, jac, lanes_alone):
    data, given = Y.copy(), {}
    if kind == "weights":
        given = {"sigma": 1 + X**2, "absolute_sigma": True}
    if kind == "gaps":
        data[::2, 5::7], given = np.nan, {"nan_policy": "omit"}
    if kind in ("fixed", "bounded"):
        given = {"bounds": ([0, -1, 1.1 if kind == "fixed" else 0.5, 0], [20, 1, 1.1, 3])}
    if kind == "poisson":
        data, given = rng(1).poisson(10 * MEANS), {"p0": [100, 0, 1.1, 10], "loss": "poisson"}
    given = {"p0": P0} | given
    fits = qn.curve_fit_many(peak, X, data, jac=jac, **given)
    for y, fit in zip(data, fits):
        single = qn.curve_fit(peak, X, y, jac=peak_jacobian, **given)
        assert np.all(np.abs(fit.x - single.popt) <= 1e-3 * single.errors)
        assert np.all(np.abs(fit.covariance - single.pcov) <= 1e-3 * np.outer(*[single.errors] * 2))
        assert 2 * fit.cost == pytest.approx(single.chi2, rel=1e-7)


@pytest.mark.parametrize("jac", [None, "2-point"])
def test_a_row_does_not_depend_on_the_others(jac):
    """Some are left to the driver, and one fails."""
    data = np.vstack([Y, rng().normal(size=(3, 50)), np.full(50, np.nan)])
    order = rng().permutation(len(data))

    def fit(data, **given):
        with pytest.warns(optimize.OptimizeWarning):  # of the rows that are only noise
            return qn.curve_fit_many(peak, X, data, P0, jac=jac, **given)

    first = fit(data)
    for given in {}, {"workers": 2}, {"chunksize": 1}:
        again = fit(data[order], **given)
        for name in "x", "covariance", "nfev":
            assert np.array_equal(getattr(first, name)[order], getattr(again, name), True)


def test_minimizations_do_not_depend_on_the_others():
    starts, order = rng().uniform(-2, 2, (100, 3)), rng().permutation(100)
    given = {"bounds": [(-1, 0.9)] * 3}
    first = qn.minimize_many(valley, starts, **given)
    again = qn.minimize_many(valley, starts[order], workers=2, chunksize=1, **given)
    assert np.array_equal(first.x[order], again.x) and np.array_equal(first.nfev[order], again.nfev)


NO_MINIMA = {
    "a saddle": lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2,
    "an inflection": lambda x: 1 + x[0] ** 2 + x[1] ** 3,
    "a tail": lambda x: 1 + x[0] ** 2 + np.exp(-x[1]),
    "a redundant variable": lambda x: 1 + (x[0] + x[1] - 3) ** 2,
    "a kink": lambda x: 1 + np.abs(x[0] - x[1] ** 2) + 0.01 * (x[1] - 1) ** 2,
}


@pytest.mark.parametrize("name", NO_MINIMA)
def test_what_no_measurement_shows_is_left_to_the_driver(name, monkeypatch):
    left = []

    def counted(evaluator, driver, table, size):
        left.append(size)
        return Block(evaluator, driver, table, size)

    monkeypatch.setattr("qnfast._batches.job.Block", counted)
    qn.minimize_many(NO_MINIMA[name], np.c_[rng().uniform(1, 2, 20), np.zeros(20)], jac="autodiff")
    assert left == [20]


@pytest.mark.parametrize(("bias", "level"), [(1e-3, 1), (1, 1), (1e-2, 1e5), (0.1, 1e7)])
def test_a_gradient_that_is_off_by_a_constant_is_no_success(bias, level):
    def f(X):
        return level + np.sum(X**2, axis=1), 2 * X + bias

    batch = qn.minimize_many(f, rng().uniform(-2, 2, (200, 2)), vectorized=True)
    assert not batch.success.any()


def test_a_slope_that_is_only_rounding_holds_no_variable_on_its_bound():
    def residuals(x):
        return np.array([x[0] - 0.5, np.sin(x[1]) + 2, x[1] - np.pi / 2])

    start, bounds = [[2, np.pi / 2]], optimize.Bounds([-9, np.pi / 2], 9)
    # With u = x[1] - pi / 2, the cost's slope is u - sin(u) (cos(u) + 2).
    u = optimize.brentq(lambda u: u - np.sin(u) * (np.cos(u) + 2), 1, 3)
    fits = qn.least_squares_many(residuals, start, bounds=bounds)
    assert fits.x[0] == pytest.approx([0.5, np.pi / 2 + u], abs=1e-3)
    batch = qn.minimize_many(lambda x: x[0] ** 2 + np.sin(x[1]), start, bounds=bounds)
    assert batch.fun == pytest.approx([-1])


def test_a_gap_or_a_fixed_row_leaves_no_trace_in_another():
    data = MEANS.copy()
    first = qn.curve_fit_many(peak, X, data, P0, nan_policy="omit")
    data[0, 3] = np.nan
    assert np.array_equal(
        qn.curve_fit_many(peak, X, data, P0, nan_policy="omit").x[1:], first.x[1:]
    )
    given = {"bounds": ([[0], [5]], [[9], [5]]), "vectorized": True, "chunksize": 1}
    fits = qn.least_squares_many(lambda X: X - [1, 2], [[5.0], [5.0]], "2-point", **given)
    assert fits.grad[1] == 0


def test_a_jacobian_with_a_wrong_scale_gives_no_covariance_of_its_own():
    def jac(x, *p):
        return peak_jacobian(x, *p) * [1, 1, 1.1, 1]

    with_driver = qn.curve_fit_many(peak, X, Y, P0, jac=jac, maxtime=99)
    fits = qn.curve_fit_many(peak, X, Y, P0, jac=jac)
    assert np.array_equal(fits.covariance, with_driver.covariance, equal_nan=True)


def test_maxfun_counts_the_calls_in_lanes_too():
    """Both the lanes and the driver need more than they have."""
    calls = []

    def endless(X):
        calls.append(len(X))
        return valleys(X)

    batch = qn.minimize_many(endless, [[-1e4, 1e8]], vectorized=True, maxfun=300)
    assert batch.reason[0] == Reason.MAXFUN and batch.nfev[0] == sum(calls) == 300


def test_ctrl_c_leaves_the_rows_in_flight_at_their_iterates():
    calls = []

    def interrupted(X):
        calls.append(len(X))
        if len(calls) == 40:
            raise KeyboardInterrupt
        return valleys(X)

    with pytest.raises(KeyboardInterrupt) as caught:
        qn.minimize_many(interrupted, rng().uniform(-2, 2, (50, 2)), vectorized=True, chunksize=10)
    batch = caught.value.qnfast_result
    assert max(calls) == 10 == np.sum(batch.reason == Reason.EXCEPTION) and batch.success.any()
    begun = batch[np.isfinite(batch.fun)]
    assert begun.fun == pytest.approx(valleys(begun.x)[0])


def test_the_progress_bar_counts_each_row_once(capsys):
    pytest.importorskip("tqdm")
    starts = np.vstack([rng().uniform(-2, 2, (97, 2)), np.full((3, 2), np.nan)])
    qn.minimize_many(valley, starts, progress=True)
    assert "100/100" in capsys.readouterr().err.split("\r")[-1]


@pytest.mark.parametrize("given", [{}, {"jac": "2-point"}, {"loss": "huber"}])
def test_data_that_cannot_be_written_to_are_read_in_place(given):
    data, x = np.tile(Y, (3, 1)), np.tile(X, (3 * len(Y), 1))
    data.flags.writeable = x.flags.writeable = False
    fits, expected = (qn.curve_fit_many(peak, *xy, P0, **given) for xy in ((x, data), (X, Y)))
    assert fits.success.all() and fits.x == pytest.approx(np.tile(expected.x, (3, 1)), abs=1e-4)
