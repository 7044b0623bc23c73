"""All four batches take starts, bounds and data in the same ways, and their results slice."""

import pickle

import numpy as np
import pytest
from scipy.optimize import Bounds

import qnfast as qn

RNG = np.random.default_rng(0)
CENTRES, LOWER = RNG.normal(size=(12, 3)), RNG.normal(size=(12, 3)) - 0.5
ROOMY = {"type": "ineq", "fun": lambda x: 100 - x.sum()}


def distance(x, centre):
    return np.sum((x - centre) ** 2, axis=-1)


def fit_curves(x0s, batch_args, **keywords):
    n = np.shape(batch_args)[1]

    def model(x, *p):
        return sum(p[j] * (x == j) for j in range(n))

    Y = np.tile(batch_args, 2)
    return qn.curve_fit_many(model, np.tile(np.arange(n), 2), Y, x0s, **keywords)


SOLVERS = {
    "minimize": lambda x0s, **k: qn.minimize_many(distance, x0s, **k),
    "vectorized": lambda x0s, **k: qn.minimize_many(
        distance, x0s, jac="2-point", vectorized=True, chunksize=5, **k
    ),
    "limited": lambda x0s, **k: qn.minimize_many(distance, x0s, form="limited", workers=2, **k),
    "constrained": lambda x0s, **k: qn.minimize_many(distance, x0s, constraints=ROOMY, **k),
    "root": lambda x0s, **k: qn.root_many(np.subtract, x0s, **k),
    "least_squares": lambda x0s, **k: qn.least_squares_many(np.subtract, x0s, **k),
    "curves": fit_curves,
}


@pytest.fixture(params=SOLVERS)
def solve(request):
    return SOLVERS[request.param]


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ([1, 2, 3], np.tile([1, 2, 3], (12, 1))),
        ((LOWER[:, 0], 7, LOWER[:, 2:]), np.c_[LOWER[:, 0], np.full(12, 7), LOWER[:, 2]]),
        (tuple(LOWER.T), LOWER),
        (list(LOWER), LOWER),
    ],
    ids=["shared", "mixed", "columns", "rows"],
)
def test_starts(solve, given, meant):
    batch, expected = solve(given, batch_args=CENTRES), solve(meant, batch_args=CENTRES)
    assert np.array_equal(batch.x, expected.x) and batch.x == pytest.approx(CENTRES, abs=1e-5)


@pytest.mark.parametrize(
    "bounds",
    [
        Bounds(LOWER, LOWER + 1),
        (LOWER, LOWER + 1),
        (tuple(LOWER.T), (LOWER + 1).tolist()),
    ],
    ids=["Bounds", "sides", "columns"],
)
def test_bounds_for_each_row(solve, bounds):
    batch = solve(np.zeros(3), batch_args=CENTRES, bounds=bounds)
    nearest = np.clip(CENTRES, LOWER, LOWER + 1)
    assert np.all((batch.x >= LOWER) & (batch.x <= LOWER + 1))
    if solve is SOLVERS["root"]:
        assert not batch.success[np.any(nearest != CENTRES, axis=1)].any()
        batch = solve(np.zeros(3), batch_args=LOWER + 0.3, bounds=bounds)
        nearest = LOWER + 0.3
    assert batch.success.all() and batch.x == pytest.approx(nearest, abs=1e-5)


@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize("form", ["pairs", "table", "sides"])
def test_minimize_takes_its_own_pairs_too(form, n):
    lower, centres = LOWER[:, :n], CENTRES[:, :n]
    bounds = {
        "pairs": [(column, None) for column in lower.T],
        "table": np.stack([lower, np.full((12, n), np.inf)], axis=-1),
        "sides": (lower[:, 0] if n == 1 else lower, np.inf),
    }[form]
    batch = qn.minimize_many(distance, np.zeros(n), bounds=bounds, batch_args=centres)
    assert batch.x == pytest.approx(np.maximum(centres, lower), abs=1e-5)
    assert np.array_equal(batch.active_mask, -1 * (centres < lower))


def test_a_list_with_a_pair_for_each_problem_of_one_variable():
    pairs = [(lower, lower + 1) for lower in LOWER[:, 0]]
    batch = qn.minimize_many(lambda x: x @ x, 0, bounds=pairs)
    assert batch.x.ravel() == pytest.approx(np.clip(0, *np.transpose(pairs)), abs=1e-5)


def test_bounds_alone_may_count_the_rows():
    batch = qn.minimize_many(lambda x: x @ x, np.zeros(3), bounds=Bounds(LOWER, np.inf))
    assert batch.x == pytest.approx(np.maximum(LOWER, 0), abs=1e-5)


def test_crossed_bounds_fail_their_row_alone(solve):
    lower = np.full((12, 3), -np.inf)
    lower[0, 1], lower[4, 0], lower[7] = 11, np.nan, -9
    batch = solve(np.zeros(3), batch_args=CENTRES, bounds=(lower, np.where(lower > 0, 10, np.inf)))
    assert list(np.flatnonzero(~batch.success)) == [0, 4] and "crossed" in batch[0].message


@pytest.mark.parametrize(
    ("x0s", "keywords", "said"),
    [
        ([1, 2, 3], {"batch_args": CENTRES[:3]}, r"one start for all 3 .* one variable for each"),
        (tuple(LOWER[:3]), {"batch_args": CENTRES[:3]}, "could be rows, or a column for each"),
        ([0, 0], {"batch_args": np.eye(2), "bounds": np.arange(8).reshape(2, 2, 2)}, "could be"),
        ([0, 0], {"bounds": ((0, 1 + LOWER[:, 0] ** 2), (9, 20))}, r"\(lower, upper\), or a pair"),
        ((LOWER[:5, 0], 1, 1), {"batch_args": CENTRES}, r"shape \(12,\) .* entry 0 has shape"),
        ([0, 0, 0], {"batch_args": CENTRES, "bounds": (LOWER[:5], 9)}, r"shape \(12, 3\)"),
    ],
)
def test_a_shape_with_two_readings_or_none_is_refused(x0s, keywords, said):
    with pytest.raises(ValueError, match=said):
        qn.minimize_many(distance, x0s, **keywords)


def test_a_batch_is_indexed_like_its_arrays(solve):
    batch = solve(np.zeros(3), batch_args=CENTRES, bounds=(LOWER - 9, 9))
    for index in (CENTRES[:, 0] > 0, slice(2, 9, 3), [7, 1, 7]):
        part, rows = pickle.loads(pickle.dumps(batch[index])), np.arange(12)[index]
        assert isinstance(part, qn.BatchResult) and f"{len(rows)} of {len(rows)}" in repr(part)
        for one, row in zip(part, rows, strict=True):
            np.testing.assert_equal(dict(one), dict(batch[row]))
    with pytest.raises(IndexError):
        batch[12]


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda: qn.least_squares_many(np.sin, [[1]], sigma=1), "absolute_sigma"),
        (lambda: qn.curve_fit_many(np.multiply, [1], [[1]], [1], masks=1), "mask"),
        (lambda: qn.minimize_many(np.sum, [[1]], batch_arg=1), "batch_args"),
        (lambda: qn.minimize_many(np.sum, [[1]], callbak=1), None),
        (lambda: qn.root_many(np.sin, [[1]], callbacks=1), None),
        (lambda: qn.least_squares(np.sin, [1], sigmas=1), None),
    ],
)
def test_a_hint_names_a_keyword_of_that_function(call, hint):
    with pytest.raises(TypeError, match="unexpected keyword") as caught:
        call()
    said = str(caught.value).partition(";")[2]
    assert f"'{hint}'" in said if hint else "'callback'" not in said and "'sigma'" not in said


def test_a_batch_says_how_it_ran():
    ways = {name: SOLVERS[name](np.zeros(3), batch_args=CENTRES) for name in SOLVERS}
    vectorized = ways.pop("vectorized")
    assert (vectorized.derivatives, vectorized.evaluation) == ("differences", "vectorized")
    assert {(way.derivatives, way.evaluation) for way in ways.values()} == {
        ("autodiff", "recorded")
    }
    plain = SOLVERS["minimize"](np.zeros(3), batch_args=CENTRES, jac="2-point")
    assert "row by row, since vectorized is False" in repr(plain)
    native = qn.minimize_many(qn.problems.rosenbrock().native, np.zeros((1, 2)))
    assert (native.derivatives, native.evaluation) == ("given", "native")


def test_absolute_errors_of_weighted_residuals():
    Y = np.random.default_rng(3).normal(0, 2, (5, 4))
    fits = qn.least_squares_many(lambda p, y: (p - y) / 2, [0], batch_args=Y, absolute_sigma=True)
    assert fits.errors == pytest.approx(np.ones((5, 1)))
