"""Each row of a batch is the fit that a single call gives."""

import math
import pickle
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from models import CASES, decay
from scipy.optimize import OptimizeWarning

import qnfast as qn

RNG = np.random.default_rng(0)
X, P0 = np.linspace(0, 5, 30), np.array([5.0, 1, 0.3])
TRUTH = RNG.uniform([4, 0.8, 0.2], [7, 1.5, 0.8], (12, 3))
Y = decay(X, *TRUTH.T[:, :, None]) + RNG.normal(0, 0.05, (12, 30))


def assert_rows(fits, single, rows=range(12)):
    for i in rows:
        popt, pcov = single(i)
        assert fits.success[i] and fits.x[i] == pytest.approx(popt, rel=1e-5), i
        rounding = 1e-8 * pcov.diagonal().min()  # of differences, where an entry is 0
        assert fits.covariance[i] == pytest.approx(pcov, rel=1e-3, abs=rounding), i


def counting(f):
    def counted(x, a, k, c):
        counted.calls += 1
        return f(x, a, k, c)

    counted.calls = 0
    return counted


def test_a_model_that_broadcasts_takes_a_block_in_one_call():
    fits = qn.curve_fit_many(model := counting(decay), X, Y, P0, jac="2-point")
    assert_rows(fits, lambda i: qn.curve_fit(decay, X, Y[i], P0))
    assert model.calls < 35 < fits.nfev.sum() / 5 and isinstance(fits, qn.BatchResult)
    assert fits.errors[3] == pytest.approx(qn.curve_fit(decay, X, Y[3], P0).errors, rel=1e-4)
    assert fits.best.cost == fits.cost.min() and "12 of 12" in repr(
        pickle.loads(pickle.dumps(fits))
    )


@pytest.mark.parametrize(
    "model",
    [
        lambda x, a, k, c: [a * math.exp(-k * v) + c for v in x],
        lambda x, a, k, c: decay(x, a, k if k > 0 else 0, c),
        lambda x, a, k, c: a * np.exp(-k * x) / np.exp(-k * x).sum() + c,
        lambda x, a, k, c: np.cumsum(a * np.exp(-k * x)).reshape(np.shape(k * x))[..., ::-1] + c,
    ],
    ids=["scalar", "branch", "sum over all", "running sum"],
)
def test_a_model_that_does_not_is_called_row_by_row(model):
    data = np.array([model(X, *p) for p in TRUTH]) + 0.1 * (Y - decay(X, *TRUTH.T[:, :, None]))
    assert_rows(
        qn.curve_fit_many(model, X, data, P0), lambda i: qn.curve_fit(model, X, data[i], P0)
    )


@pytest.mark.parametrize("jac", [None, "3-point", "cs", CASES["decay"].jac])
@pytest.mark.parametrize("own", ["xdata", "p0", "sigma", "bounds"])
def test_an_argument_with_a_row_for_each_fit(own, jac):
    rows = {
        "xdata": X * np.linspace(1, 2, 12)[:, None],
        "p0": TRUTH,
        "sigma": np.random.default_rng(1).uniform(0.5, 2, Y.shape),
        "bounds": np.minimum(TRUTH * [0, 0, 1.3], 0.6),
    }[own]

    def arguments(index):
        value = (rows[index], 10) if own == "bounds" else rows[index]
        return {"xdata": X, "p0": [5, 1, 0.7], "jac": jac} | {own: value}

    fits = qn.curve_fit_many(decay, Y=Y, **arguments(...))
    assert_rows(fits, lambda i: qn.curve_fit(decay, ydata=Y[i], **arguments(i)))


@pytest.mark.parametrize(
    "given",
    [
        {"sigma": 0.1 + X},
        {"sigma": np.eye(30) + 0.3},
        {"sigma": 2, "absolute_sigma": True},
        {"loss": "soft_l1", "f_scale": 0.05},
    ],
)
def test_shared_arguments(given):
    fits = qn.curve_fit_many(decay, X, Y, P0, **given)
    assert_rows(fits, lambda i: qn.curve_fit(decay, X, Y[i], P0, **given))


def test_predictors_and_images():
    def plane(grid, a, b, c):
        return a + b * grid[0] + c * grid[1]

    grid = np.array(np.meshgrid(np.arange(6.0), np.arange(5.0)))
    flat, images = grid.reshape(2, 30), Y.reshape(12, 5, 6)
    for fits in (qn.curve_fit_many(plane, grid, images), qn.curve_fit_many(plane, flat, Y)):
        assert_rows(fits, lambda i: qn.curve_fit(plane, flat, Y[i]))
    assert_rows(
        qn.curve_fit_many(plane, flat, Y[:2]), lambda i: qn.curve_fit(plane, flat, Y[i]), [0, 1]
    )
    own = flat * np.arange(1, 13)[:, None, None]
    assert_rows(qn.curve_fit_many(plane, own, Y), lambda i: qn.curve_fit(plane, own[i], Y[i]))


def test_bad_rows_spoil_no_other():
    def touchy(x, a, k, c):
        if np.any(a > 50):
            raise ValueError("too high")
        return decay(x, a, k, c)

    data, sigma, p0 = Y.copy(), np.ones(Y.shape), np.tile(P0, (12, 1))
    data[0, 3], data[2, 0], sigma[4, 5], p0[6], p0[8, 1], p0[9, 0] = (
        np.nan,
        np.inf,
        0,
        np.nan,
        -900,
        99,
    )
    fits, bad = qn.curve_fit_many(touchy, X, data, p0, sigma), [0, 2, 4, 6, 8, 9]
    assert_rows(fits, lambda i: qn.curve_fit(decay, X, Y[i], P0), sorted({*range(12)} - {*bad}))
    assert np.all(fits.reason[bad] == qn.Reason.BAD_START) and "NaN" in fits.message[0]
    assert all(np.isnan(column[bad]).all() for column in (fits.x, fits.cost, fits.covariance))


@pytest.mark.parametrize("how", ["nan", "mask", "shared x", "own x"])
def test_missing_points(how):
    gone = np.random.default_rng(2).random(Y.shape) < 0.2
    gone[11] = True
    x, data, policy = X, np.where(gone, np.nan, Y), "omit"
    if how == "mask":
        data, policy = np.ma.array(Y, mask=gone), None
    elif how == "own x":
        x, data = np.where(gone, np.nan, X), Y
    elif how == "shared x":
        x, gone = np.where(gone[0], np.nan, X), gone | gone[0]
    fits = qn.curve_fit_many(decay, x, data, P0, nan_policy=policy)
    assert_rows(fits, lambda i: qn.curve_fit(decay, X[~gone[i]], Y[i, ~gone[i]], P0), range(11))
    assert not fits.success[11] and np.isnan(fits.x[11]).all()


def test_rows_that_do_not_determine_a_parameter_get_one_warning():
    data = np.r_[Y, np.zeros((2, 30))]
    with pytest.warns(OptimizeWarning, match="In 2 of the 14 fits, first in row 12.* determine k"):
        fits = qn.curve_fit_many(decay, X, data, P0, bounds=([0, 0, 0], 10))
    assert np.isinf(fits.errors[12:, 1]).all() and np.isfinite(fits.errors[:12]).all()


def test_threads_and_processes_change_nothing(capsys):
    data, lower = np.tile(Y, (30, 1)), np.tile(TRUTH / 2, (30, 1))
    given = decay, X, data, P0, 0.1 + data**2
    expected = qn.curve_fit_many(*given, bounds=(lower, 10))
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        for way in ({"workers": 2}, {"chunksize": 3}, {"executor": pool}):
            fits = qn.curve_fit_many(*given, bounds=(lower, 10), **way)
            assert np.array_equal(fits.covariance, expected.covariance)
    pytest.importorskip("tqdm")
    qn.curve_fit_many(*given, progress=True)
    assert "360/360" in capsys.readouterr().err


def test_on_dask():
    distributed = pytest.importorskip("distributed")
    settings = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with distributed.Client(**settings) as client:
        fits = qn.curve_fit_many(lambda *given: decay(*given), X, Y, P0, executor=client)
    assert np.array_equal(fits.x, qn.curve_fit_many(decay, X, Y, P0).x)


def test_the_data_are_not_copied_whole():
    data = np.tile(np.float32(Y), (200, 10))
    tracemalloc.start()
    fits = qn.curve_fit_many(decay, np.tile(X, 10), data, P0, data, chunksize=4, nan_policy="omit")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fits.success.all() and peak < data.nbytes
    expected = qn.curve_fit(decay, X, data[-1, :30], P0, data[-1, :30])
    assert fits.x[-1] == pytest.approx(expected.popt, rel=1e-4)


@pytest.mark.parametrize("vectorized", [False, True])
def test_least_squares_many(vectorized):
    def residuals(p, y):
        return decay(X, *np.moveaxis(p, -1, 0)[..., None]) - y

    fits = qn.least_squares_many(
        residuals, np.tile(P0, (12, 1)), batch_args=Y, vectorized=vectorized
    )
    assert_rows(fits, lambda i: qn.curve_fit(decay, X, Y[i], P0))
    assert fits.fun == pytest.approx(residuals(fits.x, Y)) and fits[1].status == 2


def test_no_rows():
    assert qn.curve_fit_many(decay, X, Y[:0]).covariance.shape == (0, 3, 3)
    assert len(qn.least_squares_many(np.sin, np.empty((0, 2)))) == 0


@pytest.mark.parametrize(
    ("given", "error", "said"),
    [
        ({"Y": Y[0]}, ValueError, "Y must have a row of data for each fit"),
        (
            {"Y": Y.T},
            ValueError,
            r"f returns the shape \(30,\), but a row of Y has the shape \(12,\)",
        ),
        ({"p0": TRUTH[:5]}, ValueError, "p0 has shape"),
        ({"sigma": np.ones(12)}, ValueError, "sigma has shape"),
        ({"bounds": (TRUTH[:5], 9)}, ValueError, "bounds have shapes"),
        ({"bounds": [(0, 9, 0), (1, 50, 1)]}, ValueError, r"p0\[0\] is 5.0, which is outside"),
        ({"bounds": ([[0], [0, 0], 0], 9)}, ValueError, "bounds must be an array"),
        ({"p0": [1, 1]}, TypeError, "p0 has 2 values"),
        ({"xdata": X * np.nan}, ValueError, "xdata must be finite"),
        ({"Y": Y * np.nan, "nan_policy": "raise"}, ValueError, "Y must be finite"),
        ({"f": lambda x, a, k, c: x.missing}, AttributeError, "missing"),
    ],
)
def test_bad_input_is_named(given, error, said):
    with pytest.raises(error, match=said):
        qn.curve_fit_many(**{"f": decay, "xdata": X, "Y": Y, "p0": P0} | given)


def shifted_in_place(t, a, k, c):
    t -= t[0]
    return decay(t, a, k, c)


@pytest.mark.parametrize(
    "f",
    [
        lambda t, a, k, c: decay(t - t.min(), a, k, c),
        lambda t, a, k, c: decay(t, a, k, c) * (1 + 0.01 * np.max(a > 6)),
        shifted_in_place,
    ],
)
def test_a_model_that_mixes_rows_goes_row_by_row(f):
    T = X + 0.1 * (np.arange(12) > 9)[:, None]
    fits = qn.curve_fit_many(f, given := T.copy(), Y, P0)
    assert_rows(fits, lambda i: qn.curve_fit(f, T[i].copy(), Y[i], P0))
    assert np.array_equal(given, T)


def test_bounds_that_admit_nothing_fail_their_row_alone():
    lower = np.zeros((12, 3))
    lower[2, 0], lower[5, 1] = np.nan, 11
    fits = qn.curve_fit_many(decay, X, Y, P0, bounds=(lower, 10))
    assert list(np.flatnonzero(~fits.success)) == [2, 5] and np.isnan(fits.x[[2, 5]]).all()


def test_batch_args_keep_their_masks():
    data = np.ma.masked_equal([[1.0, 2, 3, -999]], -999)
    fits = qn.least_squares_many(lambda p, y: np.ma.filled(p - y, 0), [[0.0]], batch_args=data)
    assert fits.x[0] == pytest.approx([2])


def test_a_batch_warns_as_one_fit_does():
    waves = np.sin([[7.1], [3], [7]] * X)
    with pytest.warns(OptimizeWarning, match="1 of the 3 fits, first in row 1.*local minimum"):
        qn.curve_fit_many(lambda x, a, w: a * np.sin(w * x), X, waves, [1, 7])
    lines = qn.curve_fit_many(lambda x, a, b: a * x + b, X, waves)
    assert lines.success.all() and lines.x == pytest.approx(np.polyfit(X, waves.T, 1).T, abs=1e-6)
    with pytest.warns(OptimizeWarning, match="do not depend on a variable"):
        qn.least_squares_many(lambda p, y: p[0] - y, [[0.0, 7]], batch_args=[[1, 2, 3]])


@pytest.mark.parametrize("way", ["together", "singly", "jac"])
def test_the_model_need_not_be_defined_at_an_omitted_point(way):
    def f(x, a, b):
        return (float(a) if way == "singly" else a) * np.log(x) + b

    def jac(x, a, b):
        return np.c_[np.log(x), np.ones(len(x))]

    data = np.where(X > 0, Y, np.nan)
    with np.errstate(divide="ignore"):
        fits = qn.curve_fit_many(f, X, data, nan_policy="omit", jac=jac if way == "jac" else None)
    assert_rows(fits, lambda i: qn.curve_fit(f, X[1:], Y[i, 1:]))


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, np.inf)], ids=["free", "bounded"])
@pytest.mark.parametrize("jac", [None, "cs"])
@pytest.mark.parametrize("level", [0, 7, 1000])
def test_a_flat_row_measures_no_rate(level, jac, bounds):
    starts = np.random.default_rng(0).uniform(0.7, 1.3, (100, 3)) * [1000, 1, 10]
    with pytest.warns(OptimizeWarning, match="do not determine"):
        fits = qn.curve_fit_many(
            decay, X, np.full((100, len(X)), level), starts, jac=jac, bounds=bounds
        )
    assert fits.success.all() and np.all(fits.errors[:, 1] > 0.1 * fits.x[:, 1])
    assert decay(X, *fits.x.T[..., None]) == pytest.approx(level, abs=1e-6)
