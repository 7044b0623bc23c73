"""Curves as people have them: in volumes, under masks, of unequal length, with known constants."""

import math
import pickle
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

import qnfast as qn

RNG = np.random.default_rng(0)
T, P0 = 12.0 * np.arange(1, 9), [1000, 80]
TRUTH = RNG.uniform([500, 30], [1500, 150], (3, 4, 5, 2))
MASK = RNG.random((3, 4, 5)) < 0.6


def decay(t, signal, t2):
    return signal * np.exp(-t / t2)


VOLUME = decay(T, TRUTH[..., :1], TRUTH[..., 1:]) + RNG.normal(0, 5, (3, 4, 5, 8))
FLAT = qn.curve_fit_many(decay, T, VOLUME.reshape(-1, 8), P0)
EXPECTED = FLAT.x.reshape(3, 4, 5, 2)


def test_a_volume_keeps_its_shape():
    fits = qn.curve_fit_many(decay, T, VOLUME, P0)
    assert np.array_equal(fits.x, EXPECTED) and fits.errors.shape == (3, 4, 5, 2)
    assert fits[1, 2, 3].x == pytest.approx(qn.curve_fit(decay, T, VOLUME[1, 2, 3], P0)[0])
    assert np.array_equal(fits[..., 2].x, EXPECTED[:, :, 2]) and fits[1].cost.shape == (4, 5)
    assert np.array_equal(fits[MASK].covariance, FLAT.covariance[MASK.ravel()])
    assert fits.best.cost == fits.cost.min() and np.shape(fits.message) == (3, 4, 5)
    assert "60 of 60" in repr(pickle.loads(pickle.dumps(fits)))
    assert qn.curve_fit_many(decay, T, VOLUME[:, :1, :1], P0).x.shape == (3, 1, 1, 2)


def test_the_model_says_which_axes_are_one_curve():
    def plane(grid, a, b):
        return a * grid[0] + b * grid[1]

    grid = np.mgrid[:5, :8]
    fits = qn.curve_fit_many(plane, grid, VOLUME)
    design = grid.reshape(2, -1).T
    assert fits.x.shape == (3, 4, 2)
    assert fits.x[2, 1] == pytest.approx(np.linalg.lstsq(design, VOLUME[2, 1].ravel(), None)[0])
    means = qn.curve_fit_many(lambda t, level: level, T, VOLUME).x
    assert means == pytest.approx(VOLUME.mean(axis=-1, keepdims=True))


@pytest.mark.parametrize("how", ["mask", "0 and 1", "masked array", "nan"])
def test_rows_that_are_left_out_get_nan_and_no_error(how):
    garbage = np.where(MASK[..., None], VOLUME, np.nan)
    given = {
        "mask": {"Y": garbage, "mask": MASK, "nan_policy": "raise"},
        "0 and 1": {"Y": VOLUME, "mask": MASK.astype("f4")},
        "masked array": {"Y": np.ma.masked_invalid(garbage)},
        "nan": {"Y": garbage, "nan_policy": "omit"},
    }[how]
    fits = qn.curve_fit_many(decay, T, p0=P0, **given)
    assert np.array_equal(fits.x[MASK], EXPECTED[MASK]) and np.array_equal(fits.success, MASK)
    assert np.all(fits.reason[~MASK] == qn.Reason.MASKED) and not fits.nfev[~MASK].any()
    assert np.isnan(fits.errors[~MASK]).all() and "Skipped" in fits[~MASK][0].message


def test_a_mask_may_leave_nothing():
    for given in ({"mask": np.zeros((3, 4, 5), bool)}, {"nan_policy": "omit"}):
        for p0 in (P0, (VOLUME[..., 0] * np.nan, 80)):
            fits = qn.curve_fit_many(decay, T, VOLUME * np.nan, p0, **given)
            assert fits.x.shape == (3, 4, 5, 2) and np.all(fits.reason == qn.Reason.MASKED)


def test_each_argument_may_have_the_shape_of_the_volume():
    def model(t, signal, t2, gain):
        return decay(gain * t, signal, t2)

    gain, noise = RNG.uniform(0.8, 1.2, (2, 3, 4, 5))
    t, longest = T + RNG.uniform(0, 1, (3, 4, 5, 1)), TRUTH[..., 1] * 0.9
    given = {"absolute_sigma": True, "batch_args": gain, "bounds": (0, (np.inf, longest))}
    fits = qn.curve_fit_many(model, t, VOLUME, (VOLUME[..., 0], 20), noise[..., None], **given)
    assert fits.evaluation == "recorded"
    for i in [(0, 0, 0), (2, 1, 4), (1, 3, 2)]:
        bounds = (0, [np.inf, longest[i]])
        one = qn.curve_fit(
            decay, gain[i] * t[i], VOLUME[i], [900, 20], noise[i], True, None, bounds
        )
        assert fits.x[i] == pytest.approx(one[0], rel=1e-5)
        assert fits.errors[i] == pytest.approx(one.errors, rel=1e-4)


@pytest.mark.parametrize(
    ("f", "constant", "vectorized"),
    [
        (lambda t, a, c: a * t + c[0] * c[1], np.arange(40.0).reshape(20, 2), True),
        (lambda t, a, c: a * t + c, np.arange(160).reshape(20, 8), True),
        (lambda t, a, c: a * t + c[0], 1.0 * (np.arange(20) == 7)[:, None], False),
        (lambda t, a, c: a * t + np.max(c), np.arange(20) == 7, False),
        (lambda t, a, c: a * t + {"a": 1, "b": 2}[c], ["a", "b"] * 10, False),
    ],
)
def test_known_constants_stay_with_their_rows(f, constant, vectorized):
    fits = qn.curve_fit_many(f, T, [f(T, 3, c) for c in constant], batch_args=constant)
    assert fits.x == pytest.approx(np.full((20, 1), 3))
    fits = qn.curve_fit_many(
        f, T, [f(T, 3, c) for c in constant], jac="2-point", batch_args=constant
    )
    assert fits.x == pytest.approx(np.full((20, 1), 3))
    assert (fits.evaluation == "vectorized") == vectorized


def test_an_exception_in_one_row_loses_no_other():
    def f(t, a, key):
        return a * t + {"a": 1}[key]

    with pytest.raises(KeyError) as caught:
        qn.curve_fit_many(f, T, np.tile(T + 1, (2, 2, 1)), batch_args=[["a", "a"], ["?", "a"]])
    assert caught.value.qnfast_result.success.tolist() == [[True, True], [False, True]]


@pytest.mark.parametrize("order", "CF")
def test_a_mapped_volume_is_not_copied(order, tmp_path):
    t, path = np.linspace(10, 100, 400), tmp_path / "volume.npy"
    curve = decay(t, 900, 70) + RNG.normal(0, 5, 400)
    np.save(path, np.broadcast_to(curve, (20, 20, 20, 400)).astype("i2", order))
    volume, mask = np.load(path, "r"), np.ones((20, 20, 20), bool)
    mask[0] = False
    tracemalloc.start()
    fits = qn.curve_fit_many(decay, t, volume, P0, mask=mask, loss="poisson", chunksize=4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(fits.success, mask) and peak < 0.7 * volume.nbytes
    expected = qn.curve_fit(decay, t, volume[1, 0, 0], P0, loss="poisson").popt
    assert np.abs(fits.x[mask] / expected - 1).max() < 1e-4


def share(t, total, t2):
    """It looks at all of its points, so padding would change it."""
    return total * np.exp(-t / t2) / np.exp(-t / t2).sum(axis=-1, keepdims=True)


def test_curves_of_unequal_length():
    lengths = [9, 30, 4, 9, 0, 1, 30, 12]
    t = [np.sort(RNG.uniform(0, 100, m)) for m in lengths]
    Y = [share(x, 900, 70) + RNG.normal(0, 1, len(x)) for x in t]
    sigma = [RNG.uniform(1, 2, m).tolist() for m in lengths]
    Y[1] = np.ma.array(Y[1], mask=np.arange(30) == 3)
    fits = qn.curve_fit_many(share, t, Y, P0, sigma)
    assert list(fits.reason[4:6]) == [qn.Reason.MASKED, qn.Reason.BAD_START]
    for i in (0, 1, 2, 3, 6, 7):
        popt, pcov = qn.curve_fit(share, t[i], Y[i], P0, sigma[i])
        assert fits.x[i] == pytest.approx(popt, rel=1e-5)
        assert fits.covariance[i] == pytest.approx(pcov, rel=1e-3)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        for way in ({"workers": 2}, {"executor": pool, "chunksize": 3}):
            again = qn.curve_fit_many(share, t, Y, P0, sigma, **way)
            assert np.array_equal(again.x, fits.x, equal_nan=True)


def test_groups_of_a_table():
    pd = pytest.importorskip("pandas")
    table = pd.DataFrame({"group": np.repeat([5, 3, 9], [4, 6, 5]), "t": np.arange(15)})
    table["y"] = table.group * table.t
    t, y = ([part[name] for _, part in table.groupby("group")] for name in "ty")
    assert qn.curve_fit_many(lambda t, a: a * t, t, y).x.ravel() == pytest.approx([3, 5, 9])
    lists = table.groupby("group").agg(list)
    fits = qn.curve_fit_many(lambda t, a, g: a * g * t, lists.t, lists.y, batch_args=lists.index)
    assert fits.x.ravel() == pytest.approx([1, 1, 1])
    equal = table.groupby("group").head(4).groupby("group").agg(list)
    assert qn.curve_fit_many(np.multiply, equal.t, equal.y, [1]).x.ravel() == pytest.approx(
        [3, 5, 9]
    )
    assert qn.curve_fit_many(decay, pd.Series(T), VOLUME, P0).evaluation == "recorded"
    assert (
        qn.curve_fit_many(decay, pd.Series(T), VOLUME, P0, jac="2-point").evaluation == "vectorized"
    )


def filled_in(t, signal, t2):
    J = np.empty((len(t), 2))
    J[:, 0] = np.exp(-t / t2)
    J[:, 1] = signal * J[:, 0] * t / t2**2
    return J


def columns(t, signal, t2):
    return [np.exp(-t / t2), signal * np.exp(-t / t2) * t / t2**2]


@pytest.mark.parametrize("sigma", [None, np.eye(8) + 0.3], ids=["plain", "correlated"])
@pytest.mark.parametrize(
    "given",
    [
        {"jac": lambda *p: np.stack(columns(*p), axis=-1)},
        {"jac": lambda *p: np.column_stack(columns(*p))},
        {"jac": lambda *p: np.array(columns(*p)).T},
        {"jac": columns, "col_deriv": True},
        {"jac": filled_in},
        {"jac": "cs"},
    ],
    ids=["stack", "column_stack", "transposed", "col_deriv", "filled in", "cs"],
)
def test_a_jacobian_as_it_is_written_for_one_fit_is_vectorized(given, sigma):
    fits = qn.curve_fit_many(decay, T, VOLUME, P0, sigma, **given)
    expected = qn.curve_fit_many(decay, T, VOLUME, P0, sigma, jac="2-point")
    assert fits.evaluation == "vectorized" and fits.nfev.sum() < expected.nfev.sum() / 2
    assert fits.x == pytest.approx(expected.x, rel=1e-5)
    assert fits.errors == pytest.approx(expected.errors, rel=1e-3)


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"f": lambda t, a, b: decay(t, a, math.fabs(b))}, "f does not broadcast: it raises Type"),
        ({"f": lambda t, a, b: decay(t, np.max(a), b)}, "depend on the other rows"),
        ({"jac": lambda t, a, b: filled_in(t, a, math.fabs(b))}, "jac row by row"),
    ],
)
def test_a_slow_batch_says_why(given, said):
    fits = qn.curve_fit_many(
        **{"f": decay, "xdata": T, "Y": VOLUME, "p0": P0, "jac": "2-point"} | given
    )
    assert said in fits.evaluation and "row by row" in repr(fits)
    assert fits.x == pytest.approx(EXPECTED, rel=1e-5)


@pytest.mark.parametrize(
    ("given", "said"),
    [
        (
            {"xdata": T + 0 * VOLUME},
            r"could be \(3,\) fits .*, or \(3, 4, 5\) fits of the shape \(8,",
        ),
        ({"mask": MASK[0]}, r"mask has shape \(4, 5\), but needs \(3, 4, 5\)"),
        ({"mask": 2 * MASK}, "give mask > 0"),
        ({"p0": (MASK[0], 1)}, r"column of shape \(3, 4, 5\)"),
        ({"sigma": np.ones((3, 4, 5))}, r"\(3, 4, 5, 1\)"),
        ({"batch_args": np.ones(60)}, "a row for each of the 3 x 4 x 5"),
        ({"Y": np.moveaxis(VOLUME, -1, 0)}, r"f returns the shape \(8,\)"),
        ({"Y": [T, T[1:]]}, "xdata must be a list of 2 arrays"),
        ({"Y": [T, T[1:]], "xdata": [T, T]}, r"xdata\[1\] has shape \(8,\), but Y\[1\] has 7"),
        ({"jac": lambda t, a, b: np.ones((3, 3))}, "the value of jac has shape"),
        ({"jac": lambda t, a, b: int("?")}, "invalid literal"),
    ],
)
def test_bad_input_is_named(given, said):
    with pytest.raises(ValueError, match=said):
        qn.curve_fit_many(**{"f": decay, "xdata": T, "Y": VOLUME, "p0": P0} | given)


@pytest.mark.parametrize("jac", [None, filled_in, "cs"])
def test_a_guard_on_any_row_does_not_answer_for_the_block(jac):
    def guarded(t, signal, t2, gain):
        return t * signal * np.nan if np.any(gain < 0) else decay(t, signal, t2)

    gain, given = np.where(np.arange(60) == 22, -1.0, 1), jac
    if callable(jac):
        given = lambda t, signal, t2, gain: jac(t, signal, t2)  # noqa: E731
    fits = qn.curve_fit_many(guarded, T, VOLUME.reshape(-1, 8), P0, jac=given, batch_args=gain)
    assert fits.x[gain > 0] == pytest.approx(FLAT.x[gain > 0], rel=1e-5) and not fits.success[22]
    assert "slower around some rows" in fits.evaluation


@pytest.mark.parametrize("missing", [np.nan, np.ma.masked])
def test_bad_rows_where_the_model_is_tried_decide_nothing(missing):
    def jac(t, signal, t2, gain):
        if np.ma.is_masked(gain) or np.isnan(gain).any():
            raise ValueError("no gain")
        return filled_in(t, signal, t2)

    gain = np.ma.ones(60)
    gain[[0, 29, 59]] = missing
    Y, good = VOLUME.reshape(-1, 8), gain.filled(0) == 1
    fits = qn.curve_fit_many(
        lambda t, a, b, c: c * decay(t, a, b), T, Y, P0, jac="2-point", batch_args=gain
    )
    assert fits.evaluation == "vectorized" and np.array_equal(fits.success, good)
    fits = qn.curve_fit_many(
        lambda t, a, b, c: c * decay(t, a, b), T, Y, P0, jac=jac, batch_args=gain
    )
    assert fits.x[good] == pytest.approx(FLAT.x[good], rel=1e-5)


def test_a_jacobian_may_use_what_the_model_has_left():
    kept = {}

    def f(t, signal, t2):
        kept["shape"] = np.exp(-t / t2)
        return signal * kept["shape"]

    def jac(t, signal, t2):
        return np.column_stack([kept["shape"], signal * kept["shape"] * t / t2**2])

    fits = qn.curve_fit_many(f, T, VOLUME, P0, jac=jac)
    assert fits.errors.reshape(-1, 2) == pytest.approx(FLAT.errors, rel=1e-3)


def test_a_column_of_x_is_shared_even_with_as_many_rows_as_points():
    fits = qn.curve_fit_many(decay, T[:, None], VOLUME.reshape(-1, 8)[:8], P0)
    assert fits.x == pytest.approx(FLAT.x[:8])


def test_points_for_each_slice_and_axes_by_name():
    xr = pytest.importorskip("xarray")
    t, mask = T * [[[1]], [[2]], [[3]]], np.array(MASK[0, :3, :3])
    cube = xr.DataArray(VOLUME[0, :3, :3], dims=["y", "x", "t"])
    with pytest.raises(ValueError, match="could be"):
        qn.curve_fit_many(decay, t, cube, P0)
    fits = qn.curve_fit_many(decay, t, cube, P0, mask=xr.DataArray(mask.T, dims=["x", "y"]))
    assert np.array_equal(fits.success, mask) and not np.array_equal(mask, mask.T)
    expected = EXPECTED[0, :3, :3, 1] * [[1], [2], [3]]
    assert fits.x[mask, 1] == pytest.approx(expected[mask], rel=1e-5)
