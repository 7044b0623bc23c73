"""Starts that mislead about the sizes of the variables: stray zeros, offsets, and far targets."""

import numpy as np
import pytest
from planted import budget_residual, planted, portfolio
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der
from support import over_seeds

import qnfast as qn

both_forms = pytest.mark.parametrize("form", ["cholesky", "limited"])
exact_or_not = pytest.mark.parametrize("exact", [True, False])


def inequality(fun, jac, exact):
    return {"type": "ineq", "fun": fun} | ({"jac": jac} if exact else {})


@both_forms
@exact_or_not
@pytest.mark.parametrize("stray", [1 - 0.7 - 0.3, 1e-30, 1e-12, 1e-9, 1e-6, 1e-4])
def test_a_stray_zero_in_the_start(stray, exact, form):
    target = np.array([0.2, 0.3, 0.5])
    result = qn.minimize(
        lambda x: (x - target) @ (x - target),
        [0.7, 0.3, stray],
        jac=(lambda x: 2 * (x - target)) if exact else None,
        bounds=Bounds(0, 1),
        constraints=LinearConstraint(np.ones(3), 1, 1),
        form=form,
    )
    assert result.success and result.x == pytest.approx(target, abs=1e-5)


def test_warm_starts_from_other_solutions():
    _, x, budget = portfolio(30)
    for seed in range(20):
        fun, stray = portfolio(30, seed)[0], 10.0 ** -(seed + 3)
        result = qn.minimize(fun, x + stray, jac=True, bounds=Bounds(0, 1), constraints=budget)
        x = result.x
        assert result.success and budget_residual(x, fun(x)[1]) < 1e-4, seed


@both_forms
@exact_or_not
@pytest.mark.parametrize("kind", ["eq", "ineq"])
@pytest.mark.parametrize("start", [0, 1e-12, 1e-8, 1e-4])
def test_a_start_where_the_constraint_is_all_but_flat(start, kind, exact, form):
    circle = inequality(lambda x: x @ x - 1, lambda x: 2 * x, exact) | {"type": kind}
    target = np.array([2, 1]) if kind == "eq" else np.array([0.2, 0.1])
    result = qn.minimize(
        lambda x: (x - target) @ (x - target), [start, start], constraints=circle, form=form
    )
    assert result.success and result.x == pytest.approx(np.array([2, 1]) / 5**0.5, abs=1e-4)


@both_forms
@pytest.mark.parametrize("offset", [1e3, 1e5, 1e6, 1e7, [1e7, 0]])
@pytest.mark.parametrize("start", [[-1.2, 1], [0.1, -0.5], [30, 30]])
def test_variables_with_a_large_offset(offset, start, form):
    def solve(shift):
        disc = NonlinearConstraint(
            lambda x: (x - shift) @ (x - shift), -np.inf, 1, lambda x: 2 * (x - shift)
        )
        return qn.minimize(
            lambda x: (rosen(x - shift), rosen_der(x - shift)),
            np.add(start, shift),
            jac=True,
            constraints=disc,
            form=form,
        )

    plain, shifted = solve(0), solve(offset)
    assert shifted.success and shifted.x - offset == pytest.approx([0.786415, 0.617698], abs=1e-4)
    assert shifted.nfev < max(5 * plain.nfev, 180)


@both_forms
@exact_or_not
@pytest.mark.parametrize("volume, unit", [(1e6, 0.01), (1e12, 1), (1e3, 1e-3), (1e9, 1)])
def test_a_constraint_that_is_met_only_far_away(volume, unit, exact, form):
    """The box of least surface for its volume is a cube."""
    result = qn.minimize(
        lambda x: (x @ np.roll(x, 1), x.sum() - x),
        unit * np.array([1, 2, 3]),
        jac=True,
        bounds=Bounds(1e-3 * unit),
        constraints=inequality(lambda x: x.prod() - volume, lambda x: x.prod() / x, exact),
        form=form,
    )
    assert result.success and result.x == pytest.approx(np.full(3, volume ** (1 / 3)), rel=1e-4)


@pytest.mark.parametrize("offset, near", [(7e6, True), (5e5, False)])
@over_seeds(300)
def test_planted_solutions_far_from_the_origin(offset, near, seed):
    p = planted(seed, curved=seed % 2)
    result = qn.minimize(
        lambda x: p.fun(x - offset),
        near * (p.x0 + offset),
        jac=True,
        bounds=Bounds(np.where(p.bounds.lb == p.x, p.x + offset, -np.inf)),
        constraints=NonlinearConstraint(
            lambda x: p.c(x - offset), p.low, p.high, lambda x: p.jac(x - offset)
        ),
    )
    assert result.success and result.x - offset == pytest.approx(p.x, abs=1e-3)


@both_forms
def test_a_small_conflict_between_large_values(form):
    now = 1.7e9
    rows = LinearConstraint([[1, -1], [1, -1]], [1, -np.inf], [np.inf, 0])
    result = qn.minimize(
        lambda x: ((x - now) @ (x - now), 2 * (x - now)),
        [now, now + 5],
        jac=True,
        constraints=rows,
        form=form,
    )
    assert result.reason == qn.Reason.INFEASIBLE and result.maxcv == pytest.approx(0.5, 1e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e-8, 1e-10])
def test_tiny_variables_that_start_at_zero(unit):
    disc = NonlinearConstraint(lambda x: x @ x / unit**2, -np.inf, 1, lambda x: 2 * x / unit**2)
    result = qn.minimize(
        lambda x: ((z := x / unit - [2, 1]) @ z, 2 * z / unit), [0, 0], jac=True, constraints=disc
    )
    assert result.success and result.maxcv <= 1e-8
    assert result.x / unit == pytest.approx(np.array([2, 1]) / 5**0.5, abs=1e-5)
