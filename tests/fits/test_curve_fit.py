"""curve_fit against oracles in NumPy, and with data in the forms that people hold them in."""

import inspect
import pickle

import numpy as np
import pytest
from models import CASES, Case, decay, peak, two_decays
from scipy.optimize import Bounds, OptimizeWarning
from support import over_seeds

import qnfast as qn

X = np.linspace(0, 5, 40)
Y = decay(X, 6, 1.1, 0.5) + np.random.default_rng(0).normal(0, 0.05, 40)
P0 = [5, 1, 0]


def line(x, a, b):
    return a + b * x


def saturation(x, top, half):
    return top * x / (half + x)


def linear_fit(A, y, W=None):
    """Generalized least squares, with the inverse covariance W."""
    W = np.eye(len(y)) if W is None else W
    inverse = np.linalg.inv(A.T @ W @ A)
    p = inverse @ A.T @ W @ y
    return p, inverse, (y - A @ p) @ W @ (y - A @ p)


def assert_same(fit, expected, rtol=1e-4):
    assert fit[0] == pytest.approx(expected[0], rel=rtol, abs=0)
    assert fit[1] == pytest.approx(expected[1], rel=10 * rtol, abs=0)


@pytest.mark.parametrize("jac", [None, "3-point", "cs", "exact"])
@pytest.mark.parametrize("name", CASES)
@over_seeds(5)
def test_parameters_and_errors(name, jac, seed):
    case = CASES[name]
    rng = np.random.default_rng(seed)
    y, p0 = case.data(rng), case.start(rng, 0.2)
    with np.errstate(all="ignore"):
        popt, pcov = qn.curve_fit(case.f, case.x, y, p0, jac=case.jac if jac == "exact" else jac)
    p, covariance = case.refined(y, np.array(case.truth, float))
    assert np.all(np.abs(popt - p) <= 0.01 * np.sqrt(covariance.diagonal()))
    assert pcov.diagonal() == pytest.approx(covariance.diagonal(), rel=0.02, abs=0)


@pytest.mark.parametrize("decades", [6, 30, 60])
@over_seeds(10)
def test_other_units(decades, seed):
    expected = qn.curve_fit(decay, X, Y, P0)
    x_unit, y_unit = 10 ** np.random.default_rng(seed).uniform(-decades, decades, 2)
    units = np.array([y_unit, 1 / x_unit, y_unit])
    popt, pcov = qn.curve_fit(decay, X * x_unit, Y * y_unit, [5, 1, 1] * units)
    assert_same((popt / units, pcov / np.outer(units, units)), expected)


@pytest.mark.parametrize("given", [False, True])
@over_seeds(100)
def test_data_far_below_the_rounding_of_the_start(given, seed):
    rng = np.random.default_rng(seed)
    x, unit = rng.uniform(0, 5, 40), 10 ** rng.uniform(-60, -25)
    A, y = np.c_[np.ones(40), x], line(x, 3, 2) + rng.normal(size=40)
    fit = qn.curve_fit(line, x, unit * y, jac=(lambda *_: A) if given else None)
    assert fit[0] == pytest.approx(unit * linear_fit(A, y)[0], rel=1e-4, abs=0)


@over_seeds(20)
def test_a_solution_at_zero_is_not_followed_to_underflow(seed):
    A = np.random.default_rng(seed).uniform(0, 0.2, (40, 2))
    result = qn.least_squares(lambda p: np.sin(A @ p), [1, 1])
    assert result.success and np.abs(result.x).max() < 1e-15 and result.nfev < 40


@pytest.mark.parametrize("slope", [1e-30, 1e-19, 1e-9, 1e9, 1e19])
@pytest.mark.parametrize("p0", [None, [0, 0], [1e-12, 1e-12]])
def test_a_line_in_any_units_from_a_start_that_says_nothing(slope, p0):
    y = line(X, 3, 2) + Y - Y.mean()
    p, inverse, squares = linear_fit(np.c_[np.ones(40), X], y)
    assert_same(
        qn.curve_fit(line, X, slope * y, p0), (slope * p, slope**2 * inverse * squares / 38)
    )


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("kind", ["number", "vector", "matrix"])
def test_sigma(kind, absolute, exact):
    spread = np.full(40, 0.3) if kind == "number" else np.linspace(0.1, 0.5, 40)
    correlation = (0.6 if kind == "matrix" else 0) ** np.abs(np.subtract.outer(*[range(40)] * 2))
    C, A = correlation * np.outer(spread, spread), np.c_[np.ones(40), X]
    p, inverse, squares = linear_fit(A, Y, np.linalg.inv(C))
    sigma = {"number": 0.3, "vector": spread, "matrix": C}[kind]
    fit = qn.curve_fit(line, X, Y, None, sigma, absolute, jac=(lambda *_: A) if exact else None)
    assert_same(fit, (p, inverse * (1 if absolute else squares / 38)), 1e-6)
    assert fit.chi2 == pytest.approx(squares) and fit.reduced_chi2 == pytest.approx(squares / 38)


def test_forms_of_data():
    pandas = pytest.importorskip("pandas")
    x, y = np.arange(0, 4000, 100), np.rint(1000 * Y).astype(int)
    expected = qn.curve_fit(decay, x.astype(float), y.astype(float), [5e3, 1e-3, 0])
    index = np.arange(40)[::-1]
    for convert in (
        list,
        tuple,
        np.int16,
        np.float32,
        np.ma.array,
        lambda v: pandas.Series(v, index),
        lambda v: pandas.Series(v, dtype="Int64"),
        pandas.Index,
    ):
        assert_same(qn.curve_fit(decay, convert(x), convert(y), [5e3, 1e-3, 0]), expected, 1e-7)
    for column in (y[:, None], pandas.DataFrame({"y": y})):
        assert_same(qn.curve_fit(decay, x, column, [5e3, 1e-3, 0]), expected, 1e-7)
    assert_same(qn.curve_fit(decay, x[:, None], y, [5e3, 1e-3, 0]), expected, 1e-7)


@pytest.mark.parametrize("where", ["x", "y", "sigma"])
@pytest.mark.parametrize("how", ["nan", "mask", "pandas"])
def test_missing_points_are_left_out(how, where):
    data, gone = {"x": X, "y": Y, "sigma": 0.1 + X / 10}, np.arange(40) % 7 == 3
    expected = qn.curve_fit(decay, X[~gone], Y[~gone], P0, data["sigma"][~gone])
    if how == "mask":
        data[where] = np.ma.array(np.where(gone, -999, data[where]), mask=gone)
    else:
        data[where] = np.where(gone, np.nan, data[where])
    if how == "pandas":
        data[where] = pytest.importorskip("pandas").Series(data[where], dtype="Float64")
    policy = None if how == "mask" else "omit"
    fit = qn.curve_fit(decay, data["x"], data["y"], P0, data["sigma"], nan_policy=policy)
    assert_same(fit, expected, 1e-9)
    assert fit.dof == 31
    if how != "mask":
        with pytest.raises(ValueError, match=f"{where}.* nan"):
            qn.curve_fit(decay, data["x"], data["y"], P0, data["sigma"])


def test_an_image_with_dead_pixels():
    def plane(grid, a, b, c):
        return a + b * grid[0] + c * grid[1]

    grid = np.meshgrid(np.arange(8), np.arange(5))
    image = plane(grid, 1, 2, 3) + Y.reshape(5, 8)
    A, alive = np.c_[np.ones(40), grid[0].ravel(), grid[1].ravel()], np.arange(40) % 9 != 0
    p, inverse, squares = linear_fit(A[alive], image.ravel()[alive])
    fit = qn.curve_fit(plane, grid, np.ma.array(image, mask=~alive.reshape(5, 8)))
    assert_same(fit, (p, inverse * squares / 32), 1e-6)


@pytest.mark.parametrize("digits", ["float32", "hidden", 5, 7, 9, 11])
@over_seeds(8)
def test_a_model_with_few_digits(digits, seed):
    def rough(x, *p):
        if isinstance(digits, int):
            return np.array([float(f"{v:.{digits}g}") for v in peak(x, *p)])
        return peak(np.float32(x), *np.float32(p)) + (
            0 if digits == "float32" else np.full(50, 1e-9)
        )

    case = CASES["peak"]
    y = case.data(rng := np.random.default_rng(seed))
    fit = qn.curve_fit(rough, case.x, y, case.start(rng, 0.3))
    p, covariance = case.refined(y, np.array(case.truth, float))
    assert np.all(np.abs(fit.popt - p) < 0.1 * fit.errors)
    assert fit.errors == pytest.approx(np.sqrt(covariance.diagonal()), rel=0.03)


def test_a_symmetric_start_is_left():
    case = CASES["two decays"]
    y = case.data(np.random.default_rng(0))
    best = case.refined(y, np.array(case.truth))[0]
    for jac in (None, case.jac):
        popt = qn.curve_fit(two_decays, case.x, y, jac=jac).popt
        assert sorted(popt[1::2]) == pytest.approx(sorted(best[1::2]), rel=1e-4)


def test_bounds():
    fit = qn.curve_fit(decay, X, Y, bounds=Bounds([0, 0, 0.7], [10, 10, 0.7]))
    expected = qn.curve_fit(lambda x, a, k: decay(x, a, k, 0.7), X, Y)
    assert_same((fit.popt[:2], fit.pcov[:2, :2]), expected)
    assert fit.popt[2] == 0.7 and not fit.pcov[2].any() and fit.dof == 38 and "held" in repr(fit)
    fit = qn.curve_fit(decay, X, Y, bounds=([0, 0, 0.7], 10))
    assert fit.popt == pytest.approx([*expected.popt, 0.7], rel=1e-4) and "at a bound" in repr(fit)


@pytest.mark.parametrize("jac", [None, "cs"])
@pytest.mark.parametrize(
    ("model", "said"),
    [
        (lambda x, a, b, c: a + c * x, "does not depend on b "),
        (lambda x, a, b, c: a + b + c * x, "do not determine a, b;"),
        (lambda x, a, b, c: a * b + c * x, "do not determine a, b;"),
        (lambda x, a, b, c: a * np.exp(b) + c * x, "do not determine a, b;"),
        (lambda x, a, b, c: a + np.exp(-((x - 90 - b) ** 2)) + c * x, "does not depend on b "),
    ],
)
def test_an_undetermined_parameter_is_named_and_spoils_no_other(model, said, jac):
    p, inverse, squares = linear_fit(np.c_[np.ones(40), X], Y)
    with pytest.warns(OptimizeWarning, match=said) as caught:
        fit = qn.curve_fit(model, X, Y, jac=jac)
    assert caught[0].filename == __file__ and fit.errors[1] == np.inf
    assert fit.popt[2] == pytest.approx(p[1]) and "undetermined" in repr(fit)
    assert fit.pcov[2, 2] == pytest.approx(inverse[1, 1] * squares / 38, rel=1e-4)


def test_a_model_that_no_parameter_moves():
    with pytest.warns(OptimizeWarning, match="does not depend on a, b here.*give p0"):
        qn.curve_fit(lambda x, a, b: a * np.exp(-((x - 90 - b) ** 2)), X, Y)


@over_seeds(30)
def test_a_break_between_two_lines(seed):
    """The best break is often at a point, where the model has a kink."""

    def broken(x, a, b, c, at):
        return a + b * x + c * np.maximum(x - at, 0)

    y = broken(X, 1, 2, -3, 2.3) + np.random.default_rng(seed).normal(0, 0.3, 40)
    fit = qn.curve_fit(broken, X, y, [0, 1, -1, 2])
    for at in fit.popt[3] + np.array([-1e-3, 0, 1e-3]):
        squares = linear_fit(np.c_[np.ones(40), X, np.maximum(X - at, 0)], y)[2]
        assert fit.chi2 <= squares * (1 + 1e-6)


def test_failures_are_raised_with_the_best_point():
    with pytest.raises(RuntimeError, match="not found.*evaluation limit") as caught:
        qn.curve_fit(decay, X, Y, P0, maxfev=6)
    assert caught.value.qnfast_result.nfev == 6 and caught.value.qnfast_result.x[0] != P0[0]
    with pytest.raises(RuntimeError, match="jac disagrees"):
        qn.curve_fit(decay, X, Y, P0, jac=lambda *given: CASES["decay"].jac(*given) * [1, -1, 1])
    with pytest.raises(ValueError, match="NaN or inf at the start"), np.errstate(all="ignore"):
        qn.curve_fit(decay, X, Y, [1, -1000, 0])


def test_a_jacobian_that_would_give_wrong_errors_is_refused():
    for factor in (2, 0.5, 1.05):
        with pytest.raises(RuntimeError, match="jac disagrees"):
            qn.curve_fit(
                decay, X, Y, P0, jac=lambda *a, k=factor: CASES["decay"].jac(*a) * [1, k, 1]
            )


@pytest.mark.parametrize(
    ("given", "error", "said"),
    [
        ({"ydata": Y[:-1]}, ValueError, r"f returns the shape \(40,\), but ydata has the shape"),
        ({"ydata": []}, ValueError, "ydata is empty"),
        ({"ydata": Y + 0j}, TypeError, "ydata is complex"),
        ({"ydata": Y.astype(str)}, TypeError, "ydata must hold real numbers"),
        ({"sigma": X}, ValueError, "sigma must not be 0"),
        ({"sigma": X[1:]}, ValueError, "sigma has shape"),
        ({"sigma": np.ones((40, 40)) - np.eye(40)}, ValueError, "sigma must be positive definite"),
        ({"sigma": np.ones((40, 40))}, ValueError, "sigma must be positive definite"),
        ({"bounds": (2, 9)}, ValueError, r"p0\[1\] is 1.0, which is outside its bounds"),
        ({"bounds": [(0, 9)] * 3}, ValueError, r"bounds must be a pair \(lower, upper\)"),
        ({"bounds": ([[0], [0, 0], 0], 9)}, ValueError, "bounds must be an array"),
        ({"p0": [1, 1]}, TypeError, "p0 has 2 values, but the parameters of f are"),
        ({"p0": [1] * 4}, TypeError, "p0 has 4 values"),
        ({"verbose": "yes"}, ValueError, "verbose must be"),
        ({"jac": np.eye(3)}, TypeError, "jac must be one of"),
        ({"p0": [1, np.nan, 1]}, ValueError, "p0 must be finite"),
        ({"p0": None, "f": lambda x, *p: x}, ValueError, "give p0"),
        ({"xdata": X[:2], "ydata": Y[:2]}, TypeError, "3 parameters, but there are only 2 points"),
        ({"nan_policy": "propagate"}, ValueError, "nan_policy"),
        ({"args": (1,)}, ValueError, "args does not apply"),
        ({"los": "huber"}, TypeError, "did you mean 'loss'"),
        ({"f": lambda x, a, b, c: None}, TypeError, "the value of f is None"),
    ],
)
def test_bad_input_is_named(given, error, said):
    with pytest.raises(error, match=said):
        qn.curve_fit(**{"f": decay, "xdata": X, "ydata": Y, "p0": P0} | given)


@pytest.mark.parametrize("sigma", [None, 1 + X, np.eye(40) + 0.3], ids=["none", "vector", "matrix"])
def test_a_callback_gets_the_weighted_residuals(sigma):
    seen = []
    qn.curve_fit(
        decay,
        X,
        Y,
        P0,
        sigma,
        callback=lambda intermediate_result: seen.append(intermediate_result),
    )
    factor = (
        np.linalg.cholesky(sigma)
        if np.ndim(sigma) == 2
        else np.eye(40) * (1 if sigma is None else sigma)
    )
    assert seen
    for now in seen:
        assert factor @ now.fun == pytest.approx(decay(X, *now.x) - Y, abs=1e-12)


def test_a_start_of_any_shape_and_a_declared_signature():
    def model(x, *p):
        return p[0] + p[1] * x + p[2] * x**2 + p[3] * x**3

    expected = np.polyfit(X, Y, 3)[::-1]
    assert qn.curve_fit(model, X, Y, np.ones((2, 2))).popt == pytest.approx(expected)
    model.__signature__ = inspect.signature(lambda x, a, b, c, d: None)
    fit = qn.curve_fit(model, X, Y)
    assert fit.popt == pytest.approx(expected) and fit.names == list("abcd")


def test_the_table():
    fit = qn.curve_fit(
        lambda x, offset, *c: offset + c[0] * x, [0, 1, 2], [1.0e-9, 2.1e-9, 2.9e-9], [0, 0]
    )
    assert fit.names == ["offset", "c[0]"] and isinstance(fit, tuple) and len(fit) == 2
    assert [row.split() for row in repr(fit).splitlines()[:3]] == [
        ["parameter", "value", "error"],
        ["offset", "1.05e-09", "1.1e-10"],
        ["c[0]", "9.50e-10", "8.7e-11"],
    ]
    assert "<td>offset</td><td>1.05e-09</td>" in fit._repr_html_()


def test_a_pickle_needs_no_model():
    fit = qn.curve_fit(lambda x, a, k, c: decay(x, a, k, c), X, Y, P0)
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)


@pytest.mark.parametrize("tied", [False, True])
def test_the_plot(tied):
    axes = pytest.importorskip("matplotlib.figure").Figure().subplots(2)
    fit = qn.curve_fit(lambda x, *p: decay(X if tied else x, *p), X, Y, P0, sigma=0.05)
    top, bottom = fit.plot(axes)
    x, curve = top.lines[-1].get_data()
    assert curve == pytest.approx(decay(x, *fit.popt)) and (len(x) == 40) == tied
    assert bottom.lines[-1].get_ydata() == pytest.approx((Y - decay(X, *fit.popt)) / 0.05)


def test_full_output_and_leastsq():
    fit = qn.curve_fit(decay, X, Y, P0, sigma=2, absolute_sigma=True)
    outputs = (
        qn.curve_fit(decay, X, Y, P0, sigma=2, absolute_sigma=True, full_output=True),
        qn.leastsq(lambda p: (decay(X, *p) - Y) / 2, P0, full_output=True),
        qn.leastsq(
            lambda p: (decay(X, *p) - Y) / 2,
            P0,
            Dfun=lambda p: CASES["decay"].jac(X, *p).T / 2,
            col_deriv=True,
            full_output=True,
        ),
    )
    for popt, pcov, details, _, ier in outputs:
        R, order = np.triu(details["fjac"].T[:3]), details["ipvt"]
        assert_same((popt, pcov), fit)
        assert ier in (1, 2, 3, 4) and details["fvec"] == pytest.approx((decay(X, *popt) - Y) / 2)
        assert np.linalg.inv(R.T @ R) == pytest.approx(pcov[np.ix_(order, order)], rel=1e-6)


def test_a_poor_local_minimum_is_flagged_but_a_poor_line_is_not():
    wave = np.sin(3 * X) + (Y - decay(X, 6, 1.1, 0.5))
    with pytest.warns(OptimizeWarning, match="local minimum; try another p0"):
        qn.curve_fit(lambda x, a, w: a * np.sin(w * x), X, wave, [1, 7])
    assert qn.curve_fit(line, X, wave).chi2 > 0.9 * np.sum((wave - wave.mean()) ** 2)


@pytest.mark.parametrize("unit", [1e-3, 1e-5, 1e-6, 1e-7])
@over_seeds(20)
def test_a_parameter_that_ends_far_below_its_start(unit, seed):
    case = Case(saturation, np.linspace(0.1, 10, 12) * unit, [3e-9, 2 * unit], 0.01)
    y = case.data(np.random.default_rng(seed))
    assert_same(qn.curve_fit(case.f, case.x, y), case.refined(y, np.array(case.truth)), 1e-3)


@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e-5, 1e3), (1e-5, 1e8), (1e-3, 1e8)])
def test_a_parameter_whose_effect_is_at_first_lost_in_rounding(x_unit, y_unit):
    def lifetime(x, a, t, c):
        return decay(x, a, 1 / t, c)

    data = X * x_unit, Y * y_unit
    with np.errstate(all="ignore"):
        fit = qn.curve_fit(lifetime, *data)
    assert_same(fit, qn.curve_fit(lifetime, *data, [6 * y_unit, x_unit, 0], jac="cs"), 1e-3)


def test_a_mask_leaves_the_model_its_whole_grid():
    def running(x, a, k, c):
        return np.cumsum(decay(x - x[0], a, k, c))

    y = np.ma.array(running(X, 6, 1.1, 0.5), mask=np.arange(40) % 3 == 0)
    assert qn.curve_fit(running, X, y, P0).popt == pytest.approx([6, 1.1, 0.5])


def test_a_table_with_narrow_integers_and_gaps():
    n = np.arange(0, 400, 10)
    table = pytest.importorskip("pandas").DataFrame({"n": np.int16(n), "t": X, "unused": np.nan})
    table.loc[3, "t"] = np.nan
    fit = qn.curve_fit(lambda d, a, b: a * d.n**2 + b * d.t, table, 2 * n**2 + X, nan_policy="omit")
    assert fit.popt == pytest.approx([2, 1]) and fit.dof == 37


def test_a_robust_loss_in_raw_units_is_flagged():
    y = 1e4 * (Y - decay(X, 6, 1.1, 0.5) + X)
    with pytest.warns(OptimizeWarning, match="set f_scale"):
        qn.curve_fit(line, X, y, loss="huber")
    with pytest.warns(OptimizeWarning, match="2 of the 2 fits.*set f_scale"):
        qn.curve_fit_many(line, X, [y, y], loss="soft_l1")
    robust = qn.curve_fit(line, X, y, loss="huber", f_scale=1e3)
    assert robust.errors == pytest.approx(qn.curve_fit(line, X, y).errors, rel=0.1)


@pytest.mark.parametrize(
    ("f", "truth", "amplitudes"), [(saturation, [1, 0.7], [0]), (decay, [3, 1.3, 0.5], [0, 2])]
)
def test_the_default_start_serves_data_in_any_large_units(f, truth, amplitudes):
    y = f(X, *truth) + np.random.default_rng(0).normal(0, 0.02, len(X))
    expected = qn.curve_fit(f, X, y, truth)[0]
    for unit in np.outer([1, -1], np.geomspace(30, 1e12, 12)).flat:
        popt = qn.curve_fit(f, X, unit * y)[0]
        popt[amplitudes] /= unit
        assert popt == pytest.approx(expected, rel=1e-4), unit


@pytest.mark.parametrize("loss", ["soft_l1", "huber"])
@over_seeds(10)
def test_a_robust_line_against_epoch_seconds(loss, seed):
    t = np.arange(60.0)
    y = 0.1 * t + np.random.default_rng(seed).normal(0, 0.1, len(t))
    centred = qn.curve_fit(line, t, y, [0, 0.1], loss=loss, f_scale=0.2)
    raw = qn.curve_fit(line, 1.7e9 + t, y, [-1.9e8, 0.09], loss=loss, f_scale=0.2)
    assert abs(raw[0][1] - centred[0][1]) < 0.05 * centred.errors[1]
    assert raw.errors[1] == pytest.approx(centred.errors[1], rel=0.05)


@over_seeds(5)
def test_errors_of_a_quintic_started_far_above_its_data(seed):
    wavelength, t = np.linspace(400, 800, 60), np.linspace(-1, 1, 60)
    rng = np.random.default_rng(seed)
    y = np.polyval(rng.normal(size=6), t) + rng.normal(0, 0.05, len(t))
    fit = qn.curve_fit(lambda x, *p: np.polyval(p, x), wavelength, y, np.ones(6))
    assert_same(fit, np.polyfit(wavelength, y, 5, cov=True), rtol=1e-3)


@pytest.mark.parametrize("offset", [1e-9, 1e-12, 1e-15])
@over_seeds(10)
def test_a_start_near_zero_in_a_noisy_model(offset, seed):
    exact, rng = qn.curve_fit(decay, X, Y, P0), np.random.default_rng(seed)
    fit = qn.curve_fit(
        lambda x, *p: decay(x, *p) + rng.normal(0, 1e-6, len(x)), X, Y, [5, 1, offset]
    )
    assert np.all(np.abs(fit[0] - exact[0]) < 0.1 * exact.errors)
    assert fit.errors == pytest.approx(exact.errors, rel=0.05)
