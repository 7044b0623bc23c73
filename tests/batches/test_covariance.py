"""The covariances of a batch, against Hessians that are written out."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import rosen_hess

import qnfast as qn

RNG = np.random.default_rng(0)
DESIGN = np.c_[np.ones(40), RNG.normal(size=(40, 2))]
COUNTS = RNG.poisson(np.exp(DESIGN @ [1, 0.3, -0.2]), (30, 40)).astype(float)
T = np.linspace(-1, 1, 20)
LEVELS = RNG.normal(3, 1, (200, 20))


def value(p, y, design=DESIGN):
    return np.sum(np.exp(p @ design.T) - y * (p @ design.T), axis=-1)


def gradient(p, y, design=DESIGN):
    return (np.exp(p @ design.T) - y) @ design


def both(p, y, design=DESIGN):
    return value(p, y, design), gradient(p, y, design)


def fisher_inverse(X, design=DESIGN):
    return np.linalg.inv(np.einsum("km,mi,mj->kij", np.exp(X @ design.T), design, design))


BATCH = qn.minimize_many(both, np.zeros(3), jac=True, batch_args=COUNTS)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(("fun", "jac"), [(value, None), (value, gradient), (both, True)])
def test_a_poisson_regression(fun, jac, vectorized):
    found = qn.covariance(fun, BATCH, jac=jac, batch_args=COUNTS, vectorized=vectorized)
    assert found == pytest.approx(fisher_inverse(BATCH.x), rel=1e-4, abs=1e-7)
    assert found[3] == pytest.approx(qn.covariance(fun, BATCH[3], (COUNTS[3],), jac), rel=1e-4)


@pytest.mark.parametrize("fun", [value, both])
def test_it_takes_fewer_points_than_the_solve(fun):
    points = []

    def counted(P, Y):
        points.append(len(P))
        return fun(P, Y)

    given = {"batch_args": COUNTS, "vectorized": True}
    batch = qn.minimize_many(counted, np.zeros(3), jac=fun is both or "2-point", **given)
    points.clear()
    qn.covariance(counted, batch, **given)
    assert sum(points) < batch.nfev.sum() and len(points) < 50


@pytest.mark.parametrize("fun", [value, both])
def test_a_covariate_in_calendar_years(fun):
    design = DESIGN * [1, 5, 1e6] + [0, 2000, 0]

    def f(P, Y):
        return fun(P, Y, design)

    with np.errstate(all="ignore"):  # the first steps overflow
        batch = qn.minimize_many(both, np.zeros(3), jac=True, batch_args=(COUNTS, [design] * 30))
    found = qn.covariance(f, batch, batch_args=COUNTS, vectorized=True).diagonal(0, 1, 2)
    assert found == pytest.approx(fisher_inverse(batch.x, design).diagonal(0, 1, 2), 1e-3, 0)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(("origin", "unit"), [(1.7e9, 1), (0, 1e-9), (0, 1e9)])
def test_a_symmetric_well_in_any_units(origin, unit, exact):
    def f(x):
        return np.log1p(((x[0] - origin - unit) / unit) ** 2 / 2)

    def slope(x):
        return (x - origin - unit) / unit**2 / np.exp(f(x))

    found = qn.covariance(f, {"x": [origin + unit]}, jac=slope if exact else None)
    assert found[0, 0] == pytest.approx(unit**2, rel=1e-3, abs=0)


def test_native_code_threads_and_chunks():
    problem = qn.problems.rosenbrock(4)
    batch = qn.minimize_many(problem.native, np.random.default_rng(1).uniform(0, 2, (50, 4)))
    found = qn.covariance(problem.native, batch)
    assert found == pytest.approx(np.linalg.inv([rosen_hess(x) for x in batch.x]), rel=1e-5)
    with ThreadPoolExecutor(2) as pool:
        for way in ({"workers": 2}, {"executor": pool, "chunksize": 7}):
            assert np.array_equal(qn.covariance(problem.native, batch, **way), found)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    ("level", "slopes", "open_ended"),
    [
        (lambda a, b: a, lambda a, b: (1, 0), [1]),
        (lambda a, b: a + 1e3 * b, lambda a, b: (1, 1e3), [0, 1]),
        (lambda a, b: a * b, lambda a, b: (b, a), [0, 1]),
    ],
    ids=["unused", "sum", "product"],
)
def test_an_undetermined_parameter_leaves_the_others_their_errors(level, slopes, open_ended, exact):
    def f(P, Y):
        a, b, c = P.T
        r = level(a, b)[:, None] + c[:, None] * (T + 1) - Y
        G = np.stack([*(r.sum(axis=1) * slope for slope in slopes(a, b)), r @ (T + 1)], axis=1)
        return (np.sum(r * r, axis=1) / 2, G) if exact else np.sum(r * r, axis=1) / 2

    given = {"batch_args": LEVELS, "vectorized": True}
    batch = qn.minimize_many(f, [1.0, 2, 0], jac=exact or "2-point", **given)
    with pytest.warns(RuntimeWarning, match="In 200 of the 200 .* are not determined"):
        found = qn.covariance(f, batch, **given)
    assert np.isinf(found[:, open_ended]).all() and np.isinf(found[:, :, open_ended]).all()
    assert found[:, 2, 2] == pytest.approx(1 / (T @ T), rel=1e-4)


def test_a_bad_row_spoils_no_other():
    counts, upper = COUNTS.copy(), np.full((30, 3), np.inf)
    counts[2, 0], upper[5, 1] = np.nan, 0.01

    def f(p, y, limit):
        assert np.all(p <= limit)
        return value(p, y)

    batch = qn.minimize_many(f, np.zeros(3), bounds=(-np.inf, upper), batch_args=(counts, upper))
    with pytest.warns(RuntimeWarning) as caught:
        found = qn.covariance(f, batch, batch_args=(counts, upper))
    failed, bound = (str(warning.message) for warning in caught)
    assert "row 2, the run did not" in failed and "row 5, variables [1] are at an" in bound
    assert np.isnan(found[2]).all() and np.isnan(found[5, 1]).all()
    information = np.linalg.inv(fisher_inverse(batch.x[5:6])[0])
    assert found[5, ::2, ::2] == pytest.approx(np.linalg.inv(information[::2, ::2]), rel=1e-4)
    assert found[6:] == pytest.approx(fisher_inverse(batch.x[6:]), rel=1e-4, abs=1e-7)


def test_rows_with_active_constraints_are_nan():
    def f(x, centre):
        return np.sum((x - centre) ** 2)

    limit, centres = {"type": "ineq", "fun": lambda x: 3 - x.sum()}, [[1, 1], [2, 2], [0, 1]]
    batch = qn.minimize_many(f, [0, 0], constraints=limit, batch_args=centres)
    with pytest.warns(RuntimeWarning, match="row 1, there are active constraints"):
        found = qn.covariance(f, batch, batch_args=centres)
    assert np.isnan(found[1]).all() and found[2] == pytest.approx(np.eye(2) / 2, abs=1e-6)


def test_errors():
    with pytest.raises(ValueError, match="a row for each of the 30"):
        qn.covariance(value, BATCH, batch_args=COUNTS[:5])
    with pytest.raises(TypeError, match="what minimize or minimize_many returned"):
        qn.covariance(value, BATCH.x)
    assert qn.covariance(value, BATCH[:0], batch_args=COUNTS[:0]).shape == (0, 3, 3)


@pytest.mark.parametrize("fun", [value, both])
def test_a_quadratic_in_six_calendar_years(fun):
    """Its least eigenvalue is 1e-13 of the largest. The oracle works in centred years."""
    years = 2015 + np.arange(40) % 6
    centred = np.vander(years - 2017, 3, True)
    to_raw = np.array([[1, -2017, 2017**2], [0, 1, -2 * 2017], [0, 0, 1]])
    x = qn.minimize(both, np.zeros(3), (COUNTS[0], centred), jac=True, gtol=1e-9).x
    given = (COUNTS[0], np.vander(years, 3, True)), fun is both
    expected = to_raw @ fisher_inverse(x[None], centred)[0] @ to_raw.T
    assert qn.covariance(fun, {"x": to_raw @ x}, *given) == pytest.approx(expected, rel=0.02)


def test_every_parameter_of_a_dummy_trap_is_open_beside_a_year():
    design = np.c_[np.ones(40), np.eye(3)[np.arange(40) % 3], 2000 + np.arange(40) // 2]
    fits = qn.minimize_many(both, np.zeros(3), jac=True, batch_args=COUNTS)
    fits.x = np.c_[fits.x[:, 0], np.zeros((30, 4))]
    for _ in range(8):  # Newton's method, by least squares
        roots = np.exp(fits.x @ design.T / 2)
        steps = (
            np.linalg.pinv(roots[..., None] * design, 1e-12) @ (COUNTS / roots - roots)[..., None]
        )
        fits.x += steps[..., 0]
    with pytest.warns(RuntimeWarning, match=r"In 30 .* variables \[0, 1, 2, 3\] are not"):
        found = qn.covariance(lambda p, y: value(p, y, design), fits, batch_args=COUNTS)
    assert np.isinf(found[:, :4]).all() and np.isfinite(found[:, 4, 4]).all()


def test_a_step_may_cross_an_edge_that_no_bound_marks():
    def binomial(p):
        return -99_996 * math.log(p[0]) - 4 * math.log(1 - p[0])

    assert qn.covariance(binomial, {"x": [0.99996]})[0, 0] == pytest.approx(4e-10, 1e-3, 0)
    with pytest.raises(ValueError, match="math domain|positive"):
        qn.covariance(binomial, {"x": [2]})
