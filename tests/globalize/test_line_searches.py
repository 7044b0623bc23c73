"""Each search's conditions, checked on the steps of real runs."""

import numpy as np
import pytest
from support import ROSENBROCK, assert_stationary, path

import qnfast as qn
from qnfast import line_searches as L

WOOD = qn.problems.wood()
NAMES = ["wolfe", "goldstein", "armijo", "exact", "imperfect", "fletcher", "none"]


@pytest.mark.parametrize(
    ("search", "holds"),
    [
        (L.Wolfe(0.2, 0.3), lambda fall, slope: (fall >= 0.2) & (abs(slope) <= 0.3)),
        (L.Wolfe(strong=False), lambda fall, slope: (fall >= 1e-4) & (slope <= 0.9)),
        (L.Goldstein(0.3, 0.6), lambda fall, slope: (fall >= 0.3) & (fall <= 0.6)),
        (L.Armijo(0.4), lambda fall, slope: fall >= 0.4),
        (L.Fletcher(), lambda fall, slope: (fall >= 1e-4) & (slope < 1)),
        # The shortest step is 2e-4 of x, so a few roundings of x move its slope by 1e-11.
        (L.Exact(), lambda fall, slope: (fall > 0) & (abs(slope) < 1e-10)),
        (L.Imperfect(0.3), lambda fall, slope: abs(slope - 0.3) < 2e-6),
        (L.Imperfect(-0.2), lambda fall, slope: abs(slope + 0.2) < 2e-6),
    ],
    ids=lambda v: repr(v)[:12],
)
@pytest.mark.parametrize("shift", [0, 1e-9, 2e-9, 3e-9])
def test_accepted_steps_meet_the_conditions(search, holds, shift):
    x0 = WOOD.x0 * (1 + shift)  # the same path, with other roundings
    result, X, G = path(WOOD.fun_and_grad, x0, method="bfgs", line_search=search, gtol=1e-3)
    S = np.diff(X, axis=0)
    before, after = np.sum(S * G[:-1], axis=1), np.sum(S * G[1:], axis=1)
    assert_stationary(result, WOOD.fun_and_grad, 1e-3)
    assert np.all(holds(np.diff([WOOD.fun(x) for x in X]) / before, after / before))


@pytest.mark.parametrize("steepness", [1, 30, 1e4])
def test_the_exact_search_stops_at_the_nearest_minimum(steepness):
    def wells(x):  # each is deeper than the one before
        return steepness * (np.cos(5 * x[0]) - x[0]), -steepness * (5 * np.sin(5 * x) + 1)

    result = qn.minimize(wells, [0.1], jac=True, line_search="exact", scaling="none", maxiter=1)
    assert result.x[0] == pytest.approx((np.pi + np.arcsin(0.2)) / 5, abs=1e-9)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("where", ["value", "gradient"])
@pytest.mark.parametrize("name", NAMES)
def test_a_step_that_is_not_finite_is_shortened(name, where, bad):
    def fenced(x):
        f, g = 20 * (x - 1) @ (x - 1), 40 * (x - 1)
        if np.abs(x).max() < 1.3:
            return f, g
        return (bad, g) if where == "value" else (f, np.full(2, bad))

    result = qn.minimize(fenced, [0.0, -1.0], jac=True, line_search=name, scaling="none")
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-6)


@pytest.mark.parametrize("name", NAMES[:-1])
def test_the_slope_carries_a_run_past_the_precision_of_f(name):
    result = qn.minimize(
        lambda x: 1e8 + ROSENBROCK.fun(x),
        ROSENBROCK.x0,
        jac=ROSENBROCK.grad,
        line_search=name,
        gtol=1e-9,
    )
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-8)


def test_scipys_constants_reach_the_search():
    given = path(WOOD.fun_and_grad, WOOD.x0, method="bfgs", c1=0.01, c2=0.2)[1]
    explicit = path(WOOD.fun_and_grad, WOOD.x0, method="bfgs", line_search=L.Wolfe(0.01, 0.2))[1]
    assert np.array_equal(given, explicit)


@pytest.mark.parametrize(
    "make",
    [
        lambda: L.Wolfe(0.5, 0.1),
        lambda: L.Goldstein(0.6, 0.9),
        lambda: L.Imperfect(1.0),
        lambda: L.Armijo(0),
        lambda: L.Exact(-1),
    ],
)
def test_impossible_constants(make):
    with pytest.raises(ValueError, match="needs"):
        make()
